"""The search for an exact design: many trials on a pool, and a few passes that renew the pool."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from fwdesign.arrays import Floats, Rows
from fwdesign.exchange import rounding
from fwdesign.exchange.partners import Found, Partners
from fwdesign.exchange.trial import Plan, improve
from fwdesign.numerics.blas import serial_blas
from fwdesign.numerics.rank import dependences
from fwdesign.numerics.whitening import SingularError
from fwdesign.passes.selection import promising
from fwdesign.passes.survey import Remnant
from fwdesign.solver.coordinator import Solution
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.settings import Settings

P = lambda k, d: float(os.environ.get(k, d))
#: The default effort, in pairs of a run and a row, for up to 50 runs. It grows with more.
EFFORT = P("EFFORT", 5e9)
#: Trials in a generation. It is fixed, so that the result does not depend on the thread count.
TRIALS = 16
#: Within this of the bound, a local optimum is good enough.
CLOSE = 1e-4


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
        self.census, optimum = relaxed.census, relaxed.iterate
        self.log_bound = optimum.true_log_value + math.log(relaxed.peak)
        problem = optimum.problem
        self.optimum = optimum.posed_as(
            replace(problem, criterion=problem.criterion.true, cap=math.inf)
        )
        self.scores = optimum.metric.score(self.census.pool.x).values
        self.unknown = _not_yet_covered(
            self.optimum.whitening.apply, problem.fixed, optimum.support
        )
        self.partners = optimum.support
        self.best = self._rounded()
        self.work = self.generations = self.hits = 0
        self.rounded_from = self.best

    @property
    def gap(self) -> float:
        return self.log_bound - self.best.iterate.log_value

    def run(self) -> None:
        timed = math.isfinite(self.monitor.deadline)
        effort = EFFORT * min(max(self.runs / 50, 1), 8)
        with ThreadPoolExecutor(self.settings.threads, "fwdesign") as executor:
            self._descend()
            idle, passes, self.checked = 0, 0, None
            while self.gap > self.optimum.problem.tol:
                before, began = self.best, self.work
                cheap = self.census.holds_everything or self.work_of_pass < effort / 10
                if self.checked is not self.best and (passes < 2 or cheap or timed):
                    self._check()
                    passes += 1
                if not timed and (
                    self.gap < CLOSE or self.work > effort or idle > 5 or self.hits > 20
                ):
                    break
                began = self.work
                while (
                    self.work < began + max(effort / 12, self.work_of_pass)
                    and self.hits <= 20 + 1e9 * timed
                ):
                    self._generation(executor)
                    if self.gap <= self.optimum.problem.tol:
                        return
                idle = 0 if self.best is not before else idle + 1
            for _ in range(3):
                if self.checked is self.best or self.gap <= self.optimum.problem.tol:
                    break
                self._check()

    work_of_pass = 0

    def _rounded(self) -> Plan:
        support, weights = self.optimum.support, self.optimum.weights
        apportion = rounding.efficient_rounding if self.replicates else rounding.heaviest
        counts = apportion(weights, self.runs)
        x = np.vstack([support.x[counts > 0], *self.optimum.problem.fixed_rows])
        if not dependences(x, np.full(x.shape[1], 1e-7)):
            return Plan(self.optimum.moved(support, counts / self.runs), self.runs)
        return self._drawn(support, weights, np.random.default_rng(self.settings.seed))

    def _drawn(self, rows: Rows, appeal: Floats, rng: np.random.Generator) -> Plan:
        unknown = self.optimum.whitening.apply(rows.x) @ self.unknown
        counts = rounding.around_a_basis(unknown, appeal, self.runs, self.replicates, rng)
        return Plan(self.optimum.moved(rows, counts / self.runs), self.runs)

    def _pool(self, size: int) -> Rows:
        """The rows that score best at the approximate optimum, eliminated or not, and the partners."""
        top = self.census.pool.take(
            promising(self.scores, size + (0 if self.replicates else self.runs))
        )
        return Rows.union([top, self.partners, self.optimum.support, self.best.iterate.support])

    def _descend(self) -> None:
        rng = np.random.default_rng(self.settings.seed)
        self.best, work = improve(self.best, self._pool(256), self.replicates, 3, rng)
        self.work += work

    def _check(self) -> None:
        """Find each run's best partners among all the rows, and make what exchanges gain."""
        plan, census, reader = self.best, self.census, self.census.reader
        runs = plan.iterate.support.x[np.unique(plan.movable())]
        floor = float(plan.iterate.metric.score(runs).values.min())
        task = Partners(
            plan,
            plan.local(runs),
            floor * (1 - 3 * min(self.gap, 0.1) ** 0.5 * P("FL", 0.3)),
            each=int(P("EACH", 8)),
        )
        found: Found = task(Remnant(census.pool, 0, 0), 0)[0]
        pairs = 0
        if not census.holds_everything:
            blocks = np.flatnonzero(census.known.ledger.bounds(plan.iterate.metric).overall > floor)
            if len(blocks):
                found = task.merge([reader.scan(task, blocks), found])
                pairs = 40 * reader.size_of(blocks)
        self.work_of_pass = pairs + found.pairs * 2
        self.work += self.work_of_pass
        self.checked, self.partners = plan, found.rows
        self._descend()

    def _generation(self, executor: ThreadPoolExecutor) -> None:
        self.monitor.check_time()
        self.monitor.progress.show_search(math.exp(-self.gap))
        sizes = [int(P("S1", 256)), int(P("S2", 1024))]
        pools = [self._pool(size) for size in sizes]
        big = self.runs > 100
        trials = [
            executor.submit(
                self._trial,
                pools[k // 2 % 2],
                k % 2 == 0 and not big,
                [self.settings.seed, self.generations, k],
            )
            for k in range(2 if big else TRIALS)
        ]
        self.generations += 1
        try:
            for trial in trials:
                plan, fresh, work = trial.result()
                self.work += work
                if plan.beats(self.best):
                    self.best, self.hits = plan, 0
                    if os.environ.get("V"):
                        print(
                            self.generations,
                            "%.2g" % self.work,
                            fresh,
                            math.exp(-self.gap),
                            len(pools[0]),
                        )
                elif not self.best.beats(plan):
                    self.hits += fresh
        finally:
            for trial in trials:
                trial.cancel()

    def _trial(self, pool: Rows, fresh: bool, seed: list[int]) -> tuple[Plan, bool, int]:
        rng, best = np.random.default_rng(seed), self.best
        with serial_blas():
            try:
                if fresh:
                    start = self._drawn(
                        pool, self.optimum.metric.score(pool.x).values ** 4 + 1e-9, rng
                    )
                else:
                    start = self._shaken(best, pool, rng)
                start.iterate.whitening  # noqa: B018
            except SingularError:
                start = best
            plan, work = improve(start, pool, self.replicates, int(P("PAT", 200)), rng)
        return plan, fresh, work

    def _shaken(self, plan: Plan, pool: Rows, rng: np.random.Generator) -> Plan:
        counts = plan.counts_on(pool)
        moves = int(rng.integers(0, min(self.runs // 4, 10) + 1)) * (self.runs <= 100)
        for _ in range(moves):
            entering = rng.integers(len(pool))
            if self.replicates or not counts[entering]:
                counts[rng.choice(np.flatnonzero(counts))] -= 1
                counts[entering] += 1
        return plan.moved(pool, counts)


def _not_yet_covered(
    whiten: Callable[[Floats], Floats], fixed: Floats | None, rows: Rows
) -> Floats:
    """A basis, in whitened coordinates, of the directions on which the fixed rows are silent."""
    n = rows.x.shape[1]
    if fixed is None:
        return np.eye(n)
    unknown = len(dependences(fixed, np.zeros(n)))
    return np.linalg.svd(whiten(fixed))[2][n - unknown :].T if len(fixed) else np.eye(n)
