"""The search for an exact design in a space that is not listed: annealed coordinate exchange."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fwdesign.exchange import constructions, orthogonal_arrays, rounding
from fwdesign.exchange.moving_runs import Mover, Schedule
from fwdesign.exchange.trial import Plan, improve
from fwdesign.kernels.jit import clock
from fwdesign.numerics.blas import serial_blas
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.problem import Problem
from fwdesign.spaces import polishing, sampling, tuning
from fwdesign.spaces.pricing import SpacePricing
from fwdesign.spaces.taylor import INDICATOR
from fwdesign.support.arrays import Floats, Mask, Rows
from fwdesign.support.errors import InputError


class Relaxed(NamedTuple):
    """A distribution of points that is near the approximate optimum."""

    points: Floats
    weights: Floats


class Found(NamedTuple):
    points: Floats  # one for each run that may move
    log_value: float  # over that of the reference
    work: float


class SpaceSearch:
    """Keeps the best design so far in `best`, so that Ctrl-C loses nothing."""

    def __init__(
        self,
        problem: Problem,
        pricing: SpacePricing,
        relaxed: Relaxed,
        runs: int,
        taken: Floats | None,
        seed: int,
        monitor: Monitor,
    ) -> None:
        """Without replicates, `taken` holds the points that have been run already."""
        self.pricing, self.space, self.relaxed = pricing, pricing.space, relaxed
        self.runs, self.taken, self.seed, self.monitor = runs, taken, seed, monitor
        self.problem = replace(problem, criterion=problem.criterion.true)
        self.reference = Iterate.at(self.problem, pricing.sample, np.ones(len(pricing.sample)))
        self.movable = runs if runs <= tuning.MOST_MOVABLE_RUNS else tuning.MOVABLE_OF_MANY
        self.held = rounding.efficient_rounding(relaxed.weights, runs - self.movable)
        held = self.space.encode(relaxed.points[self.held > 0])
        held *= np.sqrt(self.held[self.held > 0])[:, None]
        self.mover = Mover(self.space, self.reference, runs, held, taken)
        self.anchors = np.vstack([relaxed.points, pricing.points.of(pricing.sample)])
        self.is_small = self.mover.n <= tuning.JUMPING_REGRESSORS
        self.matrices = constructions.near_orthogonal(runs) if self._is_screening() else []
        self.best = Found(relaxed.points[:0], -math.inf, 0.0)
        self.interrupted, self.work, self.trials, self.agreeing = False, 0.0, 0, 0
        self.gain = math.inf  # in log(value), by the last generation

    def _is_screening(self) -> bool:
        """Whether the model has only main effects, each of one degree of freedom."""
        space, count = self.space, len(self.space.coordinates.names)
        if space.region.margins or not space.bounder.is_polynomial or self.movable < self.runs:
            return False
        degrees = map(space.expander.algebra.degree, space.bounder.terms)
        is_linear = max(degrees) == 1 and INDICATOR not in space.expander.algebra.symbols
        return is_linear and self.runs <= tuning.LARGEST_CONSTRUCTION and count > 1

    @property
    def gap(self) -> float:
        return self.pricing.log_upper - self.reference.log_value - self.best.log_value

    def run(self, executor: Executor) -> None:
        """Until the effort is spent, the time is up, or Ctrl-C comes."""
        self._hear(self._trial(0, 0))
        try:
            if self.space.region.opaque:
                self._search_blindly()
                return
            self._try_orthogonal_arrays()
            while not self._is_over():
                self._generation(executor)
            self._hear(self._polished(self.best.points, tuning.LAST_POLISH_SWEEPS))
        except KeyboardInterrupt:
            self.interrupted = True

    def _try_orthogonal_arrays(self) -> None:
        """For main effects of categories with equally many levels."""
        space, coordinates = self.space, self.space.coordinates
        is_whole = not (space.region.grid._filters or space.region.margins)
        if not is_whole or coordinates.continuous.any() or self.movable < self.runs:
            return
        levels, factors = coordinates.variables[0].count, len(coordinates.names)
        are_alike = all(variable.count == levels for variable in coordinates.variables)
        if not (are_alike and levels > 2 and self.mover.n == 1 + factors * (levels - 1)):
            return
        rng = np.random.default_rng(self.seed)
        if (array := orthogonal_arrays.stacked(levels, factors, self.runs, rng)) is not None:
            rest = rng.permutation(self._drawn(rng))[len(array) :]
            self._hear(self._annealed(np.vstack([array, rest]), np.empty(0), rng, self._goes_on))

    def _goes_on(self) -> bool:
        return not self.interrupted and clock() < self.monitor.deadline

    @property
    def _sweep_work(self) -> float:
        return self.movable * self.mover.work_of_a_run(False, self._jumps)

    @property
    def _jumps(self) -> int:
        return tuning.JUMPS if self.is_small else 0

    @property
    def _budget(self) -> float:
        """Small designs get a fixed effort, and large ones more, within a limit."""
        least, most = tuning.EXACT_WORK
        least = tuning.SCREENING_WORK if self.matrices else least
        return min(max(tuning.SWEEPS_WANTED * self._sweep_work, least), most)

    def _is_over(self) -> bool:
        if self.gap <= 2 * self.problem.tol or not self._goes_on():
            return True
        if math.isfinite(self.monitor.deadline):
            return False
        is_convinced = self.gap < tuning.CLOSE or self.agreeing >= tuning.AGREEING
        is_convinced |= self.trials >= tuning.MOST_TRIALS or self._has_levelled_off
        return is_convinced or self.work > self._budget * (1 - 1 / tuning.GENERATIONS / 2)

    @property
    def _has_levelled_off(self) -> bool:
        """With many runs, thrice the work gains less and less, and there are no leaps to miss."""
        if self.runs < tuning.SMOOTH_RUNS_PER_REGRESSOR * self.mover.n or self.gap > tuning.NEAR:
            return False
        return self.trials >= tuning.LEAST_GENERATIONS * tuning.TRIALS and self.gain < tuning.CLOSE

    def _generation(self, executor: Executor) -> None:
        """Trials grow longer: an easy problem needs many starts, and a hard one slow cooling."""
        self.monitor.progress.show_search(math.exp(-self.gap))
        longest = self._budget / tuning.TRIALS / tuning.GENERATIONS / self._sweep_work
        sweeps = int(
            min(
                longest,
                tuning.FIRST_SWEEPS * 3 ** min(self.trials // tuning.TRIALS, 20),
                self._most_sweeps,
            )
        )
        numbers = range(self.trials + 1, self.trials + 1 + tuning.TRIALS)
        self.trials += tuning.TRIALS
        before = self.best.log_value
        for found in executor.map(lambda number: self._trial(number, sweeps), numbers):
            self._hear(found)
        self.gain = self.best.log_value - before

    @property
    def _most_sweeps(self) -> float:
        return tuning.SWEEPS_PER_REGRESSOR * self.mover.n

    def _hear(self, found: Found) -> None:
        self.work += found.work
        if found.log_value > self.best.log_value + tuning.SAME_VALUE:
            self.agreeing = 0
        elif found.log_value > self.best.log_value - tuning.SAME_VALUE:
            self.agreeing += 1
        if found.log_value > self.best.log_value or not len(self.best.points):
            self.best = found

    def _trial(self, number: int, sweeps: int) -> Found:
        rng = np.random.default_rng([self.seed, number])
        is_constructed = bool(self.matrices) and number % tuning.TRIALS < tuning.TRIALS - 1
        with serial_blas():
            if is_constructed:
                start, heat = self._constructed(number, rng), tuning.CONSTRUCTION_HEAT
            else:
                start, heat = self._rounded() if number == 0 else self._drawn(rng), tuning.HEAT
            cooling = np.linspace(*heat, sweeps) * self._usual_loss()
            return self._annealed(start, cooling, rng, self._goes_on if number else lambda: True)

    def _annealed(
        self, start: Floats, cooling: Floats, rng: np.random.Generator, goes_on: Callable[[], bool]
    ) -> Found:
        start = self._without_replicates(start, rng)
        if self.space.region.opaque:
            return Found(start, self.mover.log_value(start), 0.0)
        schedule = Schedule(np.append(cooling, np.zeros(tuning.DESCENT_SWEEPS)), self._jumps)
        points, work = self.mover.move(start, schedule, self.anchors, rng, goes_on)
        found = self._polished(points, tuning.POLISH_SWEEPS)
        return found._replace(work=found.work + work)

    def _usual_loss(self) -> float:
        """About what changing one factor of one run costs a good design, in n log(value)."""
        factors = int(np.count_nonzero(self.space.expander.relevant))
        leverage = self.mover.n / max(self.runs / self.problem.new_share, self.mover.n)
        return leverage**2 / max(factors, 2) * min(1.0, leverage / tuning.COOLER_BELOW)

    def _polished(self, points: Floats, sweeps: int) -> Found:
        """With line searches. A design that rounding took out of the region is void."""
        work, rng = 0.0, np.random.default_rng(self.seed)
        if self.mover.work_of_a_run(True, 0) > self.mover.work_of_a_run(False, 0):
            sweep = self.movable * self.mover.work_of_a_run(True, 0)
            sweeps = int(
                np.clip(
                    self._budget * tuning.POLISH_SHARE * sweeps / tuning.LAST_POLISH_SWEEPS / sweep,
                    1,
                    sweeps,
                )
            )
            schedule = Schedule(np.zeros(sweeps), fine=True)
            points, work = self.mover.move(points, schedule, self.anchors, rng, self._goes_on)
        if self.space.region.grid._filters and not self.space.region.admits(points).all():
            return Found(self.best.points, -math.inf, work)
        return Found(points, self.mover.log_value(points), work)

    def _rounded(self) -> Floats:
        counts = rounding.efficient_rounding(self.relaxed.weights, self.runs) - self.held
        if counts.min() < 0:
            counts = rounding.efficient_rounding(self.relaxed.weights, self.movable)
        return self.relaxed.points.repeat(counts, axis=0)

    def _drawn(self, rng: np.random.Generator) -> Floats:
        """Systematically, so that each point gets its share of the runs to within one."""
        order = rng.permutation(len(self.relaxed.weights))
        marks = (np.arange(self.movable) + rng.random()) / self.movable
        chosen = np.searchsorted(np.cumsum(self.relaxed.weights[order])[:-1], marks)
        return self.relaxed.points[order[chosen]]

    def _constructed(self, number: int, rng: np.random.Generator) -> Floats:
        coordinates, matrix = self.space.coordinates, self.matrices[number % len(self.matrices)]
        signs = constructions.resized(matrix, self.runs, len(coordinates.names), rng)
        return np.where(signs > 0, coordinates.highs, coordinates.lows)

    def _without_replicates(self, points: Floats, rng: np.random.Generator) -> Floats:
        if self.taken is None:
            return points
        for _ in range(tuning.DISTINCT_TRIES):
            everything = np.vstack([self.taken, points])
            firsts = np.sort(np.unique(everything, return_index=True, axis=0)[1])
            points = everything[firsts[firsts >= len(self.taken)]][: self.runs]
            if len(points) == self.runs:
                return points
            known = np.vstack([points, self.space.sample])
            starts = known[rng.integers(len(known), size=2 * (self.runs - len(points)) + 8)]
            points = np.vstack([points, sampling.moves_from(self.space.region, starts, rng)])
        raise InputError(
            f"Without replicates, {self.runs:,} runs need as many points, and so many were not "
            "found in the region."
        )

    def _search_blindly(self) -> None:
        """A function can only be tried on points, so runs move to points that it admits."""
        rng, points, plan = np.random.default_rng(self.seed), self.pricing.points, None
        known = np.vstack([self.anchors, self.best.points])
        for round_ in range(tuning.BLIND_ROUNDS):
            if round_ and not self._goes_on():
                break
            runs = self.best.points[rng.permutation(self.movable)[: tuning.BLIND_RUNS]]
            near = sampling.moves_from(self.space.region, runs.repeat(tuning.BLIND_MOVES, 0), rng)
            offered = np.vstack([known, near])
            if self.taken is not None:
                offered = offered[~np.isin(points.numbered(offered), points.numbered(self.taken))]
            pool = points.rows(np.vstack([offered, self.best.points]))
            plan = self._regular_plan(pool, rng)
            plan = improve(plan, pool, self.taken is None, tuning.BLIND_PATIENCE, rng)[0]
            found = points.of(plan.iterate.support).repeat(plan.counts, axis=0)
            self._hear(Found(found, self.mover.log_value(found), 0.0))

    def _regular_plan(self, pool: Rows, rng: np.random.Generator) -> Plan:
        if math.isfinite(self.best.log_value):
            return self._plan(self.best.points)
        z = self.reference.whitening.apply(pool.x)
        counts = rounding.around_a_basis(
            z[:, None], np.ones(len(z)), self.runs, self.taken is None, rng
        )
        return Plan(self.reference.moved(pool, counts / self.runs), self.runs)

    def _plan(self, points: Floats) -> Plan:
        everything = np.vstack([points, self.relaxed.points[self.held > 0]])
        counts = np.append(np.ones(len(points)), self.held[self.held > 0].astype(np.float64))
        rows, counts = self.pricing.points.design(everything, counts)
        return Plan(self.reference.moved(rows, counts / self.runs), self.runs)

    def plan(self) -> Plan:
        """The best design, with its continuous settings in as few digits as cost nothing."""
        points, log_value = self.best.points, self.best.log_value
        if self.space.coordinates.continuous.any():

            def is_as_good(trial: Floats) -> Mask:
                loss = log_value - self.mover.log_value(trial)
                return np.full(len(trial), loss <= tuning.DIGITS_LOSS)

            points = polishing.shortened(self.space.region, points, is_as_good)
        try:
            plan = self._plan(points)
            plan.iterate.factorised()
        except SingularError:
            raise InputError(
                f"No design of {self.runs:,} runs was found that can estimate the model. "
                "Allow more runs, or more time."
            ) from None
        return plan
