"""An exact design on choice sets: between the trials, a run's alternatives change one at a time."""

from typing import Any

import numpy as np

from fwdesign.exchange.gains import exchange_gains, work_of_a_pair
from fwdesign.exchange.search import Search
from fwdesign.exchange.trial import Plan
from fwdesign.numerics.whitening import SingularError
from fwdesign.spaces.choices import tuning
from fwdesign.spaces.choices.space import SetSpace
from fwdesign.spaces.choices.variances import Variances
from fwdesign.support.arrays import Rows


class SetSearch(Search):
    def __init__(self, *arguments: Any, space: SetSpace) -> None:
        super().__init__(*arguments)
        self.space = space

    def _check_every_row(self) -> None:
        """Sweep the runs until none gains by a new alternative."""
        before = self.effort.work
        while self.best is not self.checked and not self._at_the_bound:
            self.checked = self.best
            rng = np.random.default_rng([self.settings.seed, self.generations, self.effort.work])
            numbers = rng.permutation(self.best.iterate.support.numbers)
            for number in numbers[: tuning.MOST_RUNS_TRIED]:
                self.monitor.check_time()
                try:
                    self._hear(*self._with_run_changed(self.best, number, rng), is_fresh=False)
                except SingularError:
                    continue
            self.effort.work_of_a_pass = self.effort.work - before
            if self.effort.work > self.effort.budget and not self.effort.timed:
                self.checked = self.best

    def _with_run_changed(
        self, plan: Plan, number: int, rng: np.random.Generator
    ) -> tuple[Plan | None, int]:
        """None if no neighbour gains. And the work done."""
        neighbours, work = self._neighbours(plan, number, rng)
        rows = Rows.union([plan.iterate.support, neighbours])
        counts, leaving = plan.counts_on(rows), rows.find(np.array([number]))
        entering = np.flatnonzero(rows.numbers != number if self.replicates else counts == 0)
        if not len(entering):
            return None, work
        scores = plan.iterate.metric.score(rows.x).values
        gains = exchange_gains(plan, rows.x, scores, leaving, entering, rng)[0, :-1]
        work += int(2 * len(entering) * work_of_a_pair(plan.iterate)) + 20 * rows.x.size
        counts[leaving] -= 1
        counts[entering[gains.argmax()]] += 1
        return plan.moved(rows, counts) if gains.max() > 0 else None, work

    def _neighbours(self, plan: Plan, number: int, rng: np.random.Generator) -> tuple[Rows, int]:
        """The sets that differ from a run in one alternative, and score best in its absence."""
        space, support = self.space, plan.iterate.support
        counts = plan.counts - (1 - tuning.LEFT_IN) * (support.numbers == number)
        metric = plan.iterate.moved(support, counts / plan.runs).metric
        scenarios = rng.permutation(space.scenarios)[: tuning.JUDGING_SCENARIOS].tolist()
        variances = Variances(space.profiles, metric, scenarios)
        (members,) = space.numbering.members_of(np.array([number]))
        partial = np.array([np.delete(members, k) for k in range(space.size)])
        found = variances.best_completions(partial, tuning.TRIED)[0].reshape(-1, space.size)
        return space.rows(found), 5 * len(scenarios) * variances.count * plan.iterate.n
