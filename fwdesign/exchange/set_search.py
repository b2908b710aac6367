"""An exact design on choice sets: each trial goes on among sets that suit the runs it has."""

from typing import Any

import numpy as np

from fwdesign.exchange.search import Search
from fwdesign.exchange.trial import Plan
from fwdesign.kernels.jit import clock
from fwdesign.numerics.whitening import SingularError
from fwdesign.spaces.choices import tuning
from fwdesign.spaces.choices.space import SetSpace
from fwdesign.spaces.choices.variances import Variances
from fwdesign.support.arrays import Rows
from fwdesign.support.tuning import DESCENT_PATIENCE


class SetSearch(Search):
    def __init__(self, *arguments: Any, space: SetSpace) -> None:
        self.space = space
        super().__init__(*arguments)

    def _check_every_row(self) -> None:
        """The trials have done so, as far as exchanges of alternatives can."""

    def _improved(
        self, start: Plan, pool: Rows, patience: int, rng: np.random.Generator
    ) -> tuple[Plan | None, int]:
        plan, work = super()._improved(start, pool, patience, rng)
        for _ in range(tuning.MOST_SWEEPS):
            if plan is None or clock() >= self.monitor.deadline:
                break
            try:
                partners, cost = self._partners(plan, rng)
            except SingularError:
                break
            better, more = super()._improved(plan, partners, DESCENT_PATIENCE, rng)
            work += cost + more
            if better is None or not better.beats(plan):
                break
            plan = better
        return plan, work

    def _partners(self, plan: Plan, rng: np.random.Generator) -> tuple[Rows, int]:
        """The design's own sets, and those that could best replace each. And the work done.

        Those differ from a run in one alternative, and score highest in its absence.
        """
        space, support = self.space, plan.iterate.support
        scenarios = rng.permutation(space.scenarios)[: tuning.JUDGING_SCENARIOS].tolist()
        members, found = space.members_of(support), []
        for k in rng.permutation(len(support))[: tuning.MOST_RUNS_TRIED]:
            counts = plan.counts.astype(float)
            counts[k] -= 1 - tuning.LEFT_IN
            metric = plan.iterate.moved(support, counts / plan.runs).metric
            partial = np.array([np.delete(members[k], place) for place in range(space.size)])
            variances = Variances(space.profiles, metric, scenarios)
            found.append(variances.best_completions(partial, tuning.TRIED)[0])
        each = tuning.PARTNER_OVERHEAD + tuning.PARTNER_WORK * space.profiles.x[:, :, 0].size
        partners = space.rows(np.vstack(found).reshape(-1, space.size))
        return Rows.union([support, partners]), len(found) * len(scenarios) * each
