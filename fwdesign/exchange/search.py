"""The search for an exact design: many trials on a pool, and a few passes that renew the pool."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from fwdesign.exchange import rounding
from fwdesign.exchange.annealing import annealed
from fwdesign.exchange.direct_trial import Unlimited, improve_directly
from fwdesign.exchange.effort import Effort
from fwdesign.exchange.gains import suits_the_kernels
from fwdesign.exchange.partners import Partners
from fwdesign.exchange.trial import Plan, improve, shaken
from fwdesign.numerics.blas import serial_blas
from fwdesign.numerics.rank import dependences
from fwdesign.numerics.whitening import SingularError
from fwdesign.passes.proposals import CachedBlock
from fwdesign.passes.selection import promising
from fwdesign.solver.coordinator import Solution
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor, Stop
from fwdesign.solver.pricing import Pricing
from fwdesign.solver.problem import Allowed
from fwdesign.solver.settings import Settings
from fwdesign.solver.steps.gradient import suits_gradient_steps
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows, distinct
from fwdesign.support.errors import InputError, count_of
from fwdesign.support.history import Status

#: Whitened runs whose least singular value is below this are too near singular to start from.
NEARLY_SINGULAR = 1e-5


class Search:
    """Keeps the best design so far in `best`, so that Ctrl-C loses nothing."""

    def __init__(
        self, relaxed: Solution, runs: int, replicates: bool, settings: Settings, monitor: Monitor
    ) -> None:
        self.runs, self.replicates = runs, replicates
        self.settings, self.monitor = settings, monitor
        self.pricing, optimum = relaxed.pricing, relaxed.iterate
        self.interrupted = relaxed.status is Status.interrupted
        self.log_bound = optimum.true_log_value + math.log(relaxed.peak)
        self.scores = optimum.metric.score(self.pricing.pool.x).values
        uncapped = Allowed(limits=optimum.problem.allowed.limits)
        true = replace(optimum.problem, criterion=optimum.problem.criterion.true, allowed=uncapped)
        self.optimum = optimum.posed_as(true)
        self.typical = _in_one_scenario(self.optimum)
        self.unknown = _uncovered_directions(self.typical)
        self.partners = optimum.support
        self.best = self._rounded()
        self.checked: Plan | None = None
        self.effort = Effort(self._size, timed=math.isfinite(monitor.deadline))
        if self._is_wide:
            self.effort.patience = tuning.WIDE_IDLE
        self.generations = 0

    @property
    def gap(self) -> float:
        return self.log_bound - self.best.iterate.log_value

    @property
    def efficiency_bound(self) -> float:
        return min(1.0, math.exp(-self.gap)) / (1 + 2 * self.best.iterate.noise)

    @property
    def _at_the_bound(self) -> bool:
        return self.gap <= 2 * self.optimum.problem.tol

    @property
    def _size(self) -> int:
        """What the effort grows with."""
        return self.runs

    @property
    def _many(self) -> bool:
        return self._size > tuning.MANY_RUNS

    @property
    def _is_wide(self) -> bool:
        return suits_gradient_steps(self.optimum) and self.optimum.problem.allowed.limits is None

    def run(self) -> None:
        """Until the effort is spent, the time is up, or Ctrl-C comes."""
        try:
            if not self.interrupted:
                self._search()
        except Stop:
            pass
        except KeyboardInterrupt:
            self.interrupted = True

    def _search(self) -> None:
        if self._is_wide and not self._at_the_bound:
            self._anneal()
        self._descend()
        with ThreadPoolExecutor(self.settings.threads, "fwdesign") as executor:
            while not self._at_the_bound:
                before = self.best
                if self.effort.affords_a_pass:
                    self._check_every_row()
                if self.effort.is_spent(self.gap):
                    break
                self._round(executor)
                self.effort.count_round(improved=self._has_gained_on(before))
        self._check_every_row()
        self._check_every_row()  # in case the last one found something

    def _has_gained_on(self, earlier: Plan) -> bool:
        """On wide rows there is always a sliver more to gain, and it is dear."""
        if not self._is_wide:
            return self.best is not earlier
        gain = self.best.iterate.log_value - earlier.iterate.log_value
        return gain > tuning.WIDE_GAIN * self.gap

    def _round(self, executor: ThreadPoolExecutor) -> None:
        end = self.effort.end_of_round()
        while self.effort.work < end and not self._at_the_bound:
            self._generation(executor)
            if self.effort.is_convinced:
                break

    def _rounded(self) -> Plan:
        support, weights = self.optimum.support, self.optimum.weights
        apportion = rounding.efficient_rounding if self.replicates else rounding.heaviest
        counts = apportion(weights, self.runs)
        if self._spans(support, counts):
            return Plan(self.optimum.moved(support, counts / self.runs), self.runs)
        rng = np.random.default_rng(self.settings.seed)
        for _ in range(tuning.FIRST_TRIALS):
            plan = self._drawn(support, weights, rng)
            if self.optimum.problem.layout.copies == 1 or self._spans(
                plan.iterate.support, plan.counts
            ):
                return plan
        raise InputError(
            f"No design of {count_of(self.runs, 'run')} was found that can estimate the model. "
            "Allow more runs."
        )

    def _anneal(self) -> None:
        support = self.optimum.support
        counts = annealed(self.optimum, self.runs, self.replicates, self.monitor)
        try:
            plan = Plan(self.optimum.moved(support, counts / self.runs).factorised(), self.runs)
        except SingularError:
            return
        self._hear(plan, 0, is_fresh=False)
        self.partners = self.best.iterate.support  # The rest of the support has had its chance.

    def _directions(self, rows: Rows) -> Floats:
        """By candidate and row, the components in which no earlier run has told anything."""
        layout = self.optimum.problem.layout
        single_rows = layout.in_scenario(layout.single_rows(rows.x), 0)
        components = self.typical.whitening.apply(single_rows) @ self.unknown
        return components.reshape(len(rows), layout.rows, self.unknown.shape[1])

    def _drawn(self, rows: Rows, appeal: Floats, rng: np.random.Generator) -> Plan:
        unknown = self._directions(rows)
        counts = rounding.around_a_basis(unknown, appeal, self.runs, self.replicates, rng)
        return Plan(self.optimum.moved(rows, counts / self.runs), self.runs)

    def _pool(self, size: int) -> Rows:
        """The partners, and the rows that score best at the approximate optimum.

        Elimination plays no part: good exact designs use rows that it would remove.
        """
        top = promising(self.scores, size + (0 if self.replicates else self.runs))
        parts = [self.pricing.pool.take(top), self.partners, self.best.iterate.support]
        if not self._many:  # A fresh start needs rows that span.
            parts.append(self.optimum.support)
        return Rows.union(parts)

    def _descend(self) -> None:
        rng, pool = np.random.default_rng(self.settings.seed), self._pool(tuning.DESCENT_POOL)
        self._hear(*self._improved(self.best, pool, tuning.DESCENT_PATIENCE, rng), is_fresh=False)

    def _check_every_row(self) -> None:
        """Find each run's best partners among all the rows, and make what exchanges gain."""
        assert isinstance(self.pricing, Pricing)
        plan, reader = self.best, self.pricing.reader
        if self._at_the_bound or (self.checked and not self._has_gained_on(self.checked)):
            return
        if not suits_the_kernels(plan.iterate.problem):  # The pool's best will have to do.
            scores = plan.iterate.metric.score(self.pricing.pool.x).values
            self.checked = plan
            self.partners = self.pricing.pool.take(promising(scores, tuning.LIMITED_PARTNERS))
            self._descend()
            return
        runs = plan.iterate.support.x[distinct(plan.movable())]
        floor = float(plan.iterate.metric.score(runs).values.min())
        # Rows just under the floor cannot help now, but may after a few steps of the search.
        margin = min(self.gap, 0.1) ** 0.5
        paired = tuning.PAIRED_PER_REGRESSOR * plan.iterate.n if self._is_wide else math.inf
        task = Partners(plan, plan.local(runs), floor * (1 - margin), tuning.PARTNERS)
        on_pool = replace(task, share=min(paired / len(self.pricing.pool), 1.0))
        found, scanned = on_pool(CachedBlock(self.pricing.pool, 0, 0), 0)[0], 0
        outside = self.pricing.coverage.outside.bounds(plan.iterate.metric).overall
        if len(blocks := np.flatnonzero(outside > floor)):
            task = replace(task, share=min(paired / reader.size_of(blocks), 1.0))
            found = task.merge([reader.scan(task, blocks), found])
            each = tuning.PAIRS_IN_MEMORY if reader.candidates.in_memory else tuning.PAIRS_STREAMED
            scanned = reader.size_of(blocks) * each
        self.effort.work_of_a_pass = scanned + 2 * found.pairs
        self.effort.work += self.effort.work_of_a_pass
        self.checked, self.partners = plan, found.rows
        self._descend()

    def _generation(self, executor: ThreadPoolExecutor) -> None:
        """Of few runs, half of the trials start afresh, and half from the best design, shaken."""
        self.monitor.check_time()
        self.monitor.progress.show_search(math.exp(-self.gap))
        sizes = tuning.MANY_RUNS_POOLS if self._many else tuning.FEW_RUNS_POOLS
        count = tuning.MANY_RUNS_TRIALS if self._many else tuning.FEW_RUNS_TRIALS
        if not suits_the_kernels(self.optimum.problem):
            count = min(count, tuning.DIRECT_TRIALS)
        pools = [self._pool(size) for size in sizes]
        fresh = [k % 2 == 1 and not self._many for k in range(count)]
        self.generations += 1
        trials = [
            executor.submit(self._trial, self.best, pools[k // 2 % len(pools)], fresh[k], k)
            for k in range(count)
        ]
        try:
            for trial, is_fresh in zip(trials, fresh, strict=True):
                self._hear(*trial.result(), is_fresh)
        finally:
            for trial in trials:
                trial.cancel()

    def _hear(self, plan: Plan | None, work: int, is_fresh: bool) -> None:
        self.effort.work += work
        if plan is None:
            return
        if plan.beats(self.best):
            self.best, self.effort.agreeing = plan, 0
        elif is_fresh and not self.best.beats(plan):
            self.effort.agreeing += 1

    def _trial(self, best: Plan, pool: Rows, fresh: bool, number: int) -> tuple[Plan | None, int]:
        rng = np.random.default_rng([self.settings.seed, self.generations, number])
        patience = tuning.MANY_RUNS_PATIENCE if self._many else tuning.FEW_RUNS_PATIENCE
        with serial_blas():
            try:
                start = self._start(best, pool, fresh, rng)
                start.iterate.factorised()
            except SingularError:
                start = best
            return self._improved(start, pool, patience, rng)

    def _start(self, best: Plan, pool: Rows, fresh: bool, rng: np.random.Generator) -> Plan:
        if not fresh:
            return shaken(best, pool, self.replicates, rng)
        appeal = self.optimum.metric.score(pool.x).values ** tuning.APPEAL_POWER
        return self._drawn(pool, appeal + 1e-9, rng)

    def _improved(
        self, start: Plan, pool: Rows, patience: int, rng: np.random.Generator
    ) -> tuple[Plan | None, int]:
        """The best design that a trial meets, which under limits may be none, and its work."""
        if not suits_the_kernels(start.iterate.problem):
            rules = Unlimited(pool, self.runs if self.replicates else 1)
            return improve_directly(start, rules, patience, rng)
        return improve(start, pool, self.replicates, patience, rng)

    def _spans(self, rows: Rows, counts: Indices) -> bool:
        used = rows.take(np.flatnonzero(counts))
        z, n = self._directions(used), self.unknown.shape[1]
        if n == 0:
            return len(used) > 0
        z = z.reshape(-1, n)
        if len(z) < n or np.linalg.svd(z, compute_uv=False)[-1] <= NEARLY_SINGULAR:
            return False
        return not (
            self.optimum.has_scenarios
            and self.optimum.problem.unestimated(used.x, np.zeros(self.optimum.n))
        )


def _in_one_scenario(optimum: Iterate) -> Iterate:
    """Which rows span seldom depends on the scenario."""
    if not optimum.has_scenarios:
        return optimum
    problem, support = optimum.problem, optimum.support
    rows = Rows(support.numbers, problem.layout.in_scenario(support.x, 0))
    return Iterate(problem.in_scenario(0), rows, optimum.weights, None)


def _uncovered_directions(optimum: Iterate) -> Floats:
    """A basis, in whitened coordinates, of the directions on which the prior is silent."""
    prior, n = optimum.problem.prior, optimum.n
    if prior is None or not len(prior.rows):
        return np.eye(n)
    uncovered = len(dependences(prior.rows, np.zeros(n)))
    return np.linalg.svd(optimum.whitening.apply(prior.rows))[2][n - uncovered :].T
