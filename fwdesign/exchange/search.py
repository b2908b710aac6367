"""The search for an exact design: many trials on a pool, and a few passes that renew the pool.

Effort is counted in pairs of a run and a row examined, and never in seconds, so that the seed
alone decides the result.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from fwdesign.exchange import rounding
from fwdesign.exchange.partners import Partners
from fwdesign.exchange.trial import Plan, improve
from fwdesign.numerics.blas import serial_blas
from fwdesign.numerics.rank import dependences
from fwdesign.numerics.whitening import SingularError
from fwdesign.passes.proposals import CachedBlock
from fwdesign.passes.selection import promising
from fwdesign.solver.coordinator import Solution
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.settings import Settings
from fwdesign.support.arrays import Floats, Rows, distinct

#: The default effort for up to 100 runs. It grows with them, to three times this.
EFFORT = 4.5e9
#: Beyond this many runs, a fresh start takes too long to catch up with the best design so far.
MANY_RUNS = 100
#: Trials in a generation, for few runs and for many. The thread count must not change them.
TRIALS = 16, 2
#: Steps without a new best that end a trial.
PATIENCE = 200, 100
#: The search ends early within this of the bound, after this many fresh starts have all found the
#: best design, or after this many rounds have not bettered it.
CLOSE, AGREEING, IDLE = 1e-4, 20, 6


class Search:
    """Keeps the best design so far in `best`, so that Ctrl-C loses nothing."""

    def __init__(
        self, relaxed: Solution, runs: int, replicates: bool, settings: Settings, monitor: Monitor
    ) -> None:
        self.runs, self.replicates, self.settings, self.monitor = (
            runs,
            replicates,
            settings,
            monitor,
        )
        self.pricing, optimum = relaxed.pricing, relaxed.iterate
        self.log_bound = optimum.true_log_value + math.log(relaxed.peak)
        self.scores = optimum.metric.score(self.pricing.pool.x).values
        true = replace(optimum.problem, criterion=optimum.problem.criterion.true, cap=math.inf)
        self.optimum = optimum.posed_as(true)
        self.unknown = _uncovered_directions(optimum)
        self.partners = optimum.support
        self.best = self._rounded()
        self.checked: Plan | None = None
        self.work = self.work_of_a_pass = self.generations = self.agreeing = 0

    @property
    def gap(self) -> float:
        return self.log_bound - self.best.iterate.log_value

    @property
    def _at_the_bound(self) -> bool:
        return self.gap <= 2 * self.optimum.problem.tol

    def run(self) -> None:
        """With a time limit, go on until the monitor raises `Stop`."""
        timed = math.isfinite(self.monitor.deadline)
        effort, idle, rounds = EFFORT * min(max(self.runs / MANY_RUNS, 1), 3), 0, 0
        self._descend()
        with ThreadPoolExecutor(self.settings.threads, "fwdesign") as executor:
            while not self._at_the_bound:
                before = self.best
                if rounds == 0 or timed or self.work_of_a_pass < effort / 10:
                    self._check()
                done = self.gap < CLOSE or self.agreeing > AGREEING or idle >= IDLE
                if not timed and (done or self.work > effort):
                    break
                until = self.work + max(effort / 20, self.work_of_a_pass * timed)
                while self.work < until and not self._at_the_bound:
                    self._generation(executor)
                    if self.agreeing > AGREEING and not timed:
                        break
                idle, rounds = (idle + 1) * (self.best is before), rounds + 1
        for _ in range(2):
            self._check()

    def _rounded(self) -> Plan:
        support, weights = self.optimum.support, self.optimum.weights
        apportion = rounding.efficient_rounding if self.replicates else rounding.heaviest
        counts = apportion(weights, self.runs)
        z = self.optimum.whitening.apply(support.x[counts > 0]) @ self.unknown
        if z.shape[1] == 0 or (
            len(z) >= z.shape[1] and np.linalg.svd(z, compute_uv=False)[-1] > 1e-5
        ):
            return Plan(self.optimum.moved(support, counts / self.runs), self.runs)
        return self._drawn(support, weights, np.random.default_rng(self.settings.seed))

    def _drawn(self, rows: Rows, appeal: Floats, rng: np.random.Generator) -> Plan:
        unknown = self.optimum.whitening.apply(rows.x) @ self.unknown
        counts = rounding.around_a_basis(unknown, appeal, self.runs, self.replicates, rng)
        return Plan(self.optimum.moved(rows, counts / self.runs), self.runs)

    def _pool(self, size: int) -> Rows:
        """The partners, and the rows that score best at the approximate optimum.

        Elimination plays no part: good exact designs use rows that it would remove.
        """
        top = promising(self.scores, size + (0 if self.replicates else self.runs))
        spanning = [self.optimum.support] * (self.runs <= MANY_RUNS)
        return Rows.union(
            [self.pricing.pool.take(top), self.partners, self.best.iterate.support, *spanning]
        )

    def _descend(self) -> None:
        rng = np.random.default_rng(self.settings.seed)
        self.best, work = improve(self.best, self._pool(256), self.replicates, 3, rng)
        self.work += work

    def _check(self) -> None:
        """Find each run's best partners among all the rows, and make what exchanges gain."""
        plan, pricing, reader = self.best, self.pricing, self.pricing.reader
        if plan is self.checked or self._at_the_bound:
            return
        runs = plan.iterate.support.x[distinct(plan.movable())]
        floor = float(plan.iterate.metric.score(runs).values.min())
        # Rows just under the floor cannot help now, but may after a few steps of the search.
        task = Partners(plan, plan.local(runs), floor * (1 - min(self.gap, 0.1) ** 0.5), each=8)
        found, scanned = task(CachedBlock(pricing.pool, 0, 0), 0)[0], 0
        blocks = np.flatnonzero(pricing.known.outside.bounds(plan.iterate.metric).overall > floor)
        if len(blocks):
            found = task.merge([reader.scan(task, blocks), found])
            scanned = reader.size_of(blocks) * (40 if reader.candidates.in_memory else 200)
        self.work_of_a_pass = scanned + 2 * found.pairs
        self.work += self.work_of_a_pass
        self.checked, self.partners = plan, found.rows
        self._descend()

    def _generation(self, executor: ThreadPoolExecutor) -> None:
        """Half of the trials start afresh, and half from the best design, shaken."""
        self.monitor.check_time()
        self.monitor.progress.show_search(math.exp(-self.gap))
        many = self.runs > MANY_RUNS
        pools = [self._pool(size) for size in ([64] if many else [256, 1024])]
        self.generations += 1
        trials = [
            executor.submit(
                self._trial, self.best, pools[k // 2 % len(pools)], k % 2 == 1 and not many, k
            )
            for k in range(TRIALS[many])
        ]
        try:
            for k, trial in enumerate(trials):
                plan, work = trial.result()
                self.work += work
                if plan.beats(self.best):
                    self.best, self.agreeing = plan, 0
                elif k % 2 and not many and not self.best.beats(plan):
                    self.agreeing += 1
        finally:
            for trial in trials:
                trial.cancel()

    def _trial(self, best: Plan, pool: Rows, fresh: bool, number: int) -> tuple[Plan, int]:
        rng = np.random.default_rng([self.settings.seed, self.generations, number])
        with serial_blas():
            try:
                if fresh:
                    start = self._drawn(
                        pool, self.optimum.metric.score(pool.x).values ** 4 + 1e-9, rng
                    )
                else:
                    start = self._shaken(best, pool, rng)
                start.iterate.whitening  # noqa: B018  # This raises if M is singular.
            except SingularError:
                start = best
            return improve(start, pool, self.replicates, PATIENCE[self.runs > MANY_RUNS], rng)

    def _shaken(self, plan: Plan, pool: Rows, rng: np.random.Generator) -> Plan:
        counts = plan.counts_on(pool)
        for _ in range(rng.integers(min(self.runs // 4, 10) + 1) if self.runs <= MANY_RUNS else 0):
            entering = rng.integers(len(pool))
            if self.replicates or not counts[entering]:
                counts[rng.choice(np.flatnonzero(counts))] -= 1
                counts[entering] += 1
        return plan.moved(pool, counts)


def _uncovered_directions(optimum: Iterate) -> Floats:
    """A basis, in whitened coordinates, of the directions on which the fixed rows are silent."""
    fixed, n = optimum.problem.fixed, optimum.support.x.shape[1]
    if fixed is None or not len(fixed):
        return np.eye(n)
    uncovered = len(dependences(fixed, np.zeros(n)))
    return np.linalg.svd(optimum.whitening.apply(fixed))[2][n - uncovered :].T
