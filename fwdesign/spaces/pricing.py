"""Pricing a space: a search proposes points to the coordinator, and boxes bound all the rest."""

import math
from concurrent.futures import Executor

import numpy as np

from fwdesign.kernels.jit import clock
from fwdesign.solver.iterate import Iterate, Tangent
from fwdesign.solver.monitor import Monitor, Stop
from fwdesign.solver.pricing import Priced
from fwdesign.spaces import sampling, tuning
from fwdesign.spaces.climbing import Climber
from fwdesign.spaces.direct_climbing import DirectClimber
from fwdesign.spaces.proof import prove
from fwdesign.spaces.score_bounds import Form
from fwdesign.spaces.space import Space
from fwdesign.support.arrays import Floats, Indices, Rows, distinct
from fwdesign.support.history import Status

#: The part of the tolerance that maximising polynomials roughly may take.
SLACK = 0.02


class Points:
    """The points that have been met, numbered as they came."""

    def __init__(self, space: Space) -> None:
        self.space, self.numbers = space, dict[bytes, int]()
        self.all = np.empty((0, len(space.coordinates.names)))

    def numbered(self, points: Floats) -> Indices:
        known, points = len(self.numbers), points + 0.0  # There is only one zero.
        keys = (point.tobytes() for point in points)
        numbers = np.array(
            [self.numbers.setdefault(key, len(self.numbers)) for key in keys], np.int64
        )
        self.all = np.vstack([self.all, np.empty((len(self.numbers) - known, points.shape[1]))])
        self.all[numbers] = points
        return numbers

    def rows(self, points: Floats) -> Rows:
        numbers = distinct(self.numbered(points))
        return self.space.rows(numbers, self.all[numbers])

    def design(self, points: Floats, weights: Floats) -> tuple[Rows, Floats]:
        rows = self.rows(points)
        summed = np.bincount(rows.find(self.numbered(points)), weights, len(rows))
        return rows, np.asarray(summed, np.float64)

    def of(self, rows: Rows) -> Floats:
        return self.all[rows.numbers]


class SpacePricing:
    """It keeps the least bound on the optimum that any dual has given."""

    def __init__(
        self, space: Space, seed: int, proof_work: float, executor: Executor, monitor: Monitor
    ) -> None:
        self.space, self.monitor, self.proof_work = space, monitor, proof_work
        if space.is_opaque and space.coordinates.continuous.any():
            self.proof_work = 0.0
        self.rng = np.random.default_rng(seed)
        kind = Climber if space.model is None else DirectClimber
        self.points, self.climber = Points(space), kind(space, executor, self.rng)
        size = max(tuning.POOL_PER_REGRESSOR * len(space.names), tuning.LEAST_POOL)
        even = space.sample[:: len(space.sample) // size + 1]
        corners = sampling.cornered(space.region, size, self.rng)
        #: Under limits, a point at each level that is counted.
        self.examples = even[:0] if space.charges is None else space.charges.terms.examples
        self.pool = self.sample = self.points.rows(np.vstack([even, corners, self.examples]))
        self.count = 0  # of the points that have been scored
        self.gap = 1.0  # of the last round
        self.rounds, self.work, self.round_work = 0, 0.0, tuning.ROUND_WORK
        self.proving = True  # whether to split boxes, once the search finds nothing
        self.log_upper = math.inf
        #: The design whose own scores were last bounded, and the peak that they give.
        self.proven: tuple[Iterate, float] | None = None

    def include(self, rows: Rows) -> None:
        self.pool = rows.union([self.pool, rows])

    def guide_tolerance(self, tol: float, n: int) -> float | None:
        return self.gap / tuning.ROUND_CUT if self.gap > tuning.ROUND_CUT * tol else None

    def save(self, iterate: Iterate) -> None:
        """There are no checkpoints, since a search is never long."""

    def extent(self) -> Floats:
        outputs = self.space.expander.expand(self.space.expander.whole)[0]
        return np.array([np.max(np.abs([output.low, output.high])) for output in outputs])

    def proves_by_scores(self, iterate: Iterate, peak: float) -> bool:
        return self.proven is not None and self.proven[0] is iterate and self.proven[1] <= peak

    def proven_peak(self, iterate: Iterate, on_pool: Tangent) -> float:
        if math.isinf(self.log_upper):
            return math.inf
        by_the_best_dual = math.exp(min(self.log_upper - iterate.true_log_value, 700))
        peak = max(by_the_best_dual, 1.0) * (1 + 2 * iterate.noise)
        if self.proven is None or self.proven[0] is not iterate:
            return peak
        return self.proven[1] if self.proven[1] <= max(peak, 1 + iterate.problem.tol) else peak

    def propose(self, iterate: Iterate, tangent: Tangent, in_parts: bool) -> Priced | None:
        """None if there is nothing to add. Without `in_parts`, only the bound is wanted."""
        tol = iterate.problem.tol
        if not in_parts:
            if self.proving and (self.proven is None or self.proven[0] is not iterate):
                closed = self.proven_peak(iterate, tangent) <= 1 + tol
                self.bound_by(iterate, 0.0 if closed else self.proof_work, stop_at_violators=False)
            return None
        if self.proven_peak(iterate, tangent) <= 1 + tol and self.proving:
            return None
        self._count_round(iterate)
        is_rough = self.guide_tolerance(tol, iterate.n) is not None
        rows = self.points.rows(
            self.climber.best_near(self.starts(iterate.support), Form.of(iterate))
        )
        scores = net_scores(iterate, rows)
        limit = max(tangent.level, (1 + tol / 2) / iterate.proven_peak(1.0) - tangent.prior_share)
        if not (is_rough or scores.max(initial=-np.inf) > limit + 1e-13 * abs(limit)):
            violators = self.bound_by(iterate, self.proof_work, True) if self.proving else ()
            if not len(violators):
                return None
            rows = self.points.rows(np.asarray(violators))
            scores = net_scores(iterate, rows)
        self.count += len(rows)
        peak = float(scores.max(initial=tangent.level))
        self.gap = min(peak + tangent.prior_share - 1, 1.0)
        self._renew_pool(iterate, rows.take(np.flatnonzero(scores > tangent.level - 3 * self.gap)))
        return Priced(len(rows), peak, complete=False)

    def bound_by(self, iterate: Iterate, work: float, stop_at_violators: bool) -> Floats:
        """Bound the optimum by a design's dual. Return any points found that score too much."""
        tol, monitor, form = iterate.problem.tol, self.monitor, Form.of(iterate)
        limit = (1 + tol) / iterate.proven_peak(1.0) / (1 + 1e-15) - iterate.prior_share
        proof = prove(
            self.space,
            form,
            max(limit, (1 - iterate.prior_share) * (1 + 1e-9)),
            SLACK * tol,
            work,
            self.climber,
            lambda: clock() < monitor.deadline + (0 if stop_at_violators else monitor.grace),
            stop_at_violators,
        )
        # Where the limits decide the runs, weight may go unused, and so earn only the credit.
        best = max(proof.peak, form.credit) if iterate.problem.allowed.decides_runs else proof.peak
        peak = iterate.proven_peak(iterate.prior_share + best)
        self.log_upper = min(self.log_upper, iterate.true_log_value + math.log(peak))
        self.proven = None if len(proof.violators) and stop_at_violators else (iterate, peak)
        return proof.violators

    def _count_round(self, iterate: Iterate) -> None:
        self.monitor.check_time()
        self.rounds += 1
        size = len(iterate.support)
        self.work += 10 * size * iterate.n**2 + (size**3 if self.gap < tuning.ROUGH_TOL else 0)
        if self.rounds > tuning.MOST_ROUNDS or self.work + self.climber.work > self.round_work:
            raise Stop(Status.bound_limit)

    def starts(self, rows: Rows) -> Floats:
        """For a search: some of these rows, and some points at random."""
        support = self.rng.permutation(self.points.of(rows))
        count = max(tuning.STARTS_PER_REGRESSOR * len(self.space.names), tuning.LEAST_STARTS)
        even = self.space.sample[self.rng.integers(len(self.space.sample), size=count)]
        corners = sampling.cornered(self.space.region, count, self.rng)
        return np.vstack([support[: tuning.MOST_SUPPORT_STARTS], even, corners, self.examples])

    def _renew_pool(self, iterate: Iterate, proposed: Rows) -> None:
        """Older points stay as long as they score about as well as the support."""
        if iterate.problem.allowed.limits is not None:
            self.include(proposed)  # Prices that are not unique would bring dropped points back.
            return
        scores = iterate.metric.score(self.pool.x).values + iterate.prior_share
        kept = self.pool.take(np.flatnonzero(scores > 1 - max(10 * self.gap, 1e-3)))
        self.pool = Rows.union([kept, iterate.support, self.sample, proposed])


def net_scores(iterate: Iterate, rows: Rows) -> Floats:
    """The scores, less any charges."""
    scores, limits = iterate.metric.score(rows.x).values, iterate.problem.allowed.limits
    return scores if limits is None else scores - limits.charges(rows, iterate.prices)
