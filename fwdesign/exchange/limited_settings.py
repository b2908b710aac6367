"""Moving the continuous settings of an exact design, within the region and the limits on totals.

A budget ties all the runs together, so they move at once, by SciPy's sequential quadratic
programming. Newton's method on a few settings then meets each total to its last digit.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.optimize import Bounds, minimize

from fwdesign.exchange.direct_loss import DirectLoss
from fwdesign.exchange.trial import Plan
from fwdesign.kernels import programs as ops
from fwdesign.limits.polytope import Limits
from fwdesign.limits.rows import LimitedRows
from fwdesign.numerics.whitening import SingularError
from fwdesign.spaces import tuning
from fwdesign.spaces.program import values_at
from fwdesign.spaces.space import Space
from fwdesign.support.arrays import EPS, Floats, Indices, Mask, Rows

#: Slopes are differences over this fraction of a factor's range.
NUDGE = 3e-8
#: Margins are scaled to about 1. A point keeps this far inside them, if it is so already.
INSIDE = 1e-11
#: A margin, or a total over the size of its terms, is tight within this of its bound.
TIGHT = 1e-5
#: A total ends this far within an inequality, so that it is so however its terms are added up.
ROOM = 8 * EPS
NEWTON_STEPS = 6
#: The loss of a singular design, in log(value).
SINGULAR = 1e3


class Local(NamedTuple):
    """Some numbers at each point, and their slopes in its continuous factors, scaled by range."""

    values: Floats  # by point and number
    slopes: Floats  # by point, factor and number

    def part(self, numbers: slice) -> "Local":
        return Local(self.values[:, numbers], self.slopes[:, :, numbers])


class Adjuster:
    def __init__(self, space: Space, limits: Limits) -> None:
        assert space.charges is not None
        self.space, self.charges, self.limits = space, space.charges, limits
        coordinates, builder, totals = space.coordinates, space.builder, space.charges.nodes
        self.factors = np.flatnonzero(coordinates.continuous)
        self.lows, self.highs = coordinates.lows[self.factors], coordinates.highs[self.factors]
        self.at = [family.constraints.start for family in limits.totals]
        margins = space.region.margins
        #: What the totals compare. No slope shows such a jump, so each point keeps to its side.
        jumps = [
            builder.nodes[k].operands[0]
            for k in builder.needed_for(totals)
            if builder.nodes[k].operation == ops.POSITIVE
        ]
        regressors = space.outputs if space.model is None else []  # or else see `DirectLoss`
        self.nodes = [*regressors, *totals, *(margin.node for margin in margins), *jumps]
        self.program = builder.program(margins, [*regressors, *totals])
        n = len(regressors)
        self.regressors, self.totals = slice(n), slice(n, n + len(totals))
        self.margins = slice(n + len(totals), None)
        self.is_equality = np.array([m.is_equality for m in margins] + [False] * len(jumps), bool)
        self.is_jump = np.arange(len(self.is_equality)) >= len(margins)
        self.work = 0.0  # in the pairs by which a search counts its effort

    @property
    def is_free(self) -> bool:
        """Whether only the ranges hold the settings."""
        return not (self.at or len(self.is_equality))

    @property
    def points_at_once(self) -> int:
        """SLSQP's work grows with the cube of the settings, and L-BFGS's only with their number."""
        settings = tuning.FREELY_ADJUSTED_AT_ONCE if self.is_free else tuning.ADJUSTED_AT_ONCE
        return max(settings // len(self.factors), 2)

    def local(self, points: Floats) -> Local:
        """Of the slopes on the two sides it takes the gentler, which does not span a jump."""
        size, ranges, here = len(self.factors), self.highs - self.lows, points[:, self.factors]
        sides = np.array([-NUDGE, NUDGE])[:, None, None]
        there = np.clip(here + sides * ranges, self.lows, self.highs)
        nudged = np.tile(points[None, :, None], (2, 1, size, 1))
        nudged[:, :, np.arange(size), self.factors] = there
        values = values_at(self.program, points, self.nodes)
        others = values_at(self.program, nudged.reshape(-1, points.shape[1]), self.nodes)
        with np.errstate(all="ignore"):
            rises = others.reshape(2, len(points), size, len(self.nodes)) - values[:, None]
            slopes = rises / ((there - here) / ranges)[..., None]
        slopes = np.where(np.isfinite(slopes), slopes, np.inf)
        gentler = np.where(np.abs(slopes[0]) < np.abs(slopes[1]), slopes[0], slopes[1])
        self.work += tuning.ADJUSTING_PAIRS
        return Local(values, np.where(gentler < np.inf, gentler, 0.0))

    def moving_totals(self, points: Floats) -> Mask:
        """Those that change smoothly with some setting of these points."""
        return np.asarray(self.local(points).part(self.totals).slopes.any(axis=(0, 1)))

    def improved(self, plan: Plan, points: Floats, moving: Indices) -> Floats:
        """The plan's points, after some have moved. The limits are then only nearly met.

        A condition that is a function has no slopes, so a point that would break it is held still.
        """
        region = self.space.region
        while len(moving):
            moved = self._improved(plan, points, moving)
            if (stays_in := region.meets(region.opaque, moved[moving])).all():
                return moved
            moving = moving[stays_in]
        return points

    def _improved(self, plan: Plan, points: Floats, moving: Indices) -> Floats:
        problem, moved = _Problem(self, plan, points, moving), points.copy()
        options = {"maxiter": tuning.ADJUSTING_STEPS, "ftol": tuning.ADJUSTING_TOL}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = minimize(
                problem.loss,
                problem.start,
                jac=True,
                method="L-BFGS-B" if self.is_free else "SLSQP",
                bounds=Bounds(0.0, problem.scales.ravel()),
                constraints=problem.constraints(),
                options=options,
            )
        if np.isfinite(found.x).all():
            moved[moving] = self._on_their_sides(problem.points_at(found.x), problem)
        return moved

    def _on_their_sides(self, points: Floats, problem: "_Problem") -> Floats:
        """SLSQP misses margins by a little, and a repair of the region's might cross a jump."""
        for _ in range(2 if problem.has_slope.any() else 0):
            margins = self.local(points).part(self.margins)
            changes = problem.signs * problem.least - margins.values
            is_off = self.is_equality | (problem.signs * changes > 0)
            is_tight = is_off | (np.abs(margins.values) < TIGHT)
            lines = _spread(margins.slopes, is_tight)
            points = self._stepped(points, lines, np.where(is_off, changes, 0.0)[is_tight])
        return points

    def settled(self, points: Floats, counts: Indices) -> Floats | None:
        """Points very near these that are in the region, and meet every limit exactly.

        They use up each total that is nearly used, unless one such stands in another's way.
        """
        filled = self._settled(points, counts, TIGHT)
        return self._settled(points, counts, 2 * ROOM) if filled is None else filled

    def _settled(self, points: Floats, counts: Indices, reach: float) -> Floats | None:
        limits, met = self.limits, None
        lower, upper = limits.lower[self.at], limits.upper[self.at]
        for _ in range(NEWTON_STEPS):
            points, inside = self.space.region.repaired(points, 0)
            if not inside.all():
                break
            rows = LimitedRows(np.arange(len(points)), points, self.charges.traits(points))
            used = limits.used(rows, counts)[self.at]
            sizes = np.abs(rows.traits[[family.trait for family in limits.totals]]) @ counts
            is_high = upper - used < used - lower
            slack, room = (
                np.where(is_high, upper - used, used - lower),
                ROOM * sizes * (lower < upper),
            )
            is_tight = slack < reach * sizes
            is_off = is_tight & ((slack < 0) | (slack > 2 * room))
            if limits.are_met(rows, counts):
                met = points
            if not is_off.any():
                break
            wanted = np.where(is_off, np.where(is_high, 1, -1) * (slack - room), 0.0)
            local = self.local(points)
            totals, margins = local.part(self.totals), local.part(self.margins)
            lines = (totals.slopes * counts[:, None, None]).reshape(-1, len(used)).T[is_tight]
            kept = _spread(margins.slopes, np.abs(margins.values) < TIGHT)
            changes = np.append(wanted[is_tight], np.zeros(len(kept)))
            points = self._stepped(points, np.vstack([lines, kept]), changes)
        return met

    def _stepped(self, points: Floats, lines: Floats, changes: Floats) -> Floats:
        """Make these changes in some numbers that have these slopes, by as few settings as do."""
        here = points[:, self.factors]
        if not changes.any():
            return points
        # A setting at an end may only move inwards, and then only if no other can.
        can_move = ((self.lows < here) & (here < self.highs)).ravel()
        lines = lines * np.where(can_move, 1.0, TIGHT)
        lengths = np.where(lines.any(axis=1), np.linalg.norm(lines, axis=1), np.inf)
        lines, right = lines / lengths[:, None], changes / lengths
        triangle, order = qr(lines, mode="r", pivoting=True)
        chosen = order[: np.count_nonzero(np.abs(triangle.diagonal()) > TIGHT**2)]
        step, moved = np.zeros(here.size), points.copy()
        step[chosen] = np.linalg.lstsq(lines[:, chosen], right)[0]
        shifts = (step * np.where(can_move, 1.0, TIGHT)).reshape(here.shape)
        moved[:, self.factors] = np.clip(
            here + shifts * (self.highs - self.lows), self.lows, self.highs
        )
        return moved


def _spread(slopes: Floats, chosen: Mask) -> Floats:
    """The slopes of some points' own margins, in the settings of all the points."""
    point, margin = np.nonzero(chosen)
    lines = np.zeros((len(point), *slopes.shape[:2]))
    lines[np.arange(len(point)), point] = slopes[point, :, margin]
    return lines.reshape(len(point), slopes.shape[0] * slopes.shape[1])


class _Problem:
    """For SLSQP, scaled so that the Hessian is roughly the identity, as it first assumes."""

    def __init__(self, adjuster: Adjuster, plan: Plan, points: Floats, moving: Indices) -> None:
        self.adjuster, self.points, self.counts = adjuster, points[moving], plan.counts[moving]
        limits, support, criterion = (
            adjuster.limits,
            plan.iterate.support,
            plan.iterate.problem.criterion,
        )
        self.iterate, self.moving = plan.iterate, moving
        if not criterion.has_rank_one_steps:  # It may have kinks, which its stages smooth.
            self.iterate = plan.iterate.under(criterion.stages(0.0, tuning.ADJUSTING_BLUR)[-1][0])
        self.direct: DirectLoss | None = None
        if adjuster.space.model is not None:
            self.direct = DirectLoss(adjuster.space, self.iterate, moving, adjuster.factors)
        self.runs = float(plan.counts.sum())
        roots = tuning.ADJUSTING_SCALE * np.sqrt(self.counts)
        self.scales = np.tile(roots[:, None], len(adjuster.factors))
        places = (self.points[:, adjuster.factors] - adjuster.lows) / (
            adjuster.highs - adjuster.lows
        )
        self.start = (places * self.scales).ravel()
        self.last = self.start.copy(), adjuster.local(self.points)

        totals, margins = self.last[1].part(adjuster.totals), self.last[1].part(adjuster.margins)
        self.rest = limits.used(support, plan.counts)[adjuster.at] - self.counts @ totals.values
        self.sizes = np.linalg.norm(totals.slopes, axis=(0, 1))
        self.signs = np.where(adjuster.is_jump & (margins.values > 0), 1.0, -1.0)
        self.least = np.where(
            adjuster.is_equality, 0.0, np.minimum(self.signs * margins.values, INSIDE)
        )
        self.has_slope = margins.slopes.any(axis=1)

    def points_at(self, x: Floats) -> Floats:
        adjuster, points = self.adjuster, self.points.copy()
        places = x.reshape(self.scales.shape) / self.scales
        places = np.where(places < NUDGE, 0.0, np.where(places > 1 - NUDGE, 1.0, places))
        moved = np.clip(
            adjuster.lows * (1 - places) + adjuster.highs * places, adjuster.lows, adjuster.highs
        )
        is_still = (x == self.start).reshape(places.shape)
        points[:, adjuster.factors] = np.where(is_still, points[:, adjuster.factors], moved)
        return points

    def _local(self, x: Floats, numbers: slice) -> Local:
        if not np.array_equal(x, self.last[0]):
            self.last = x.copy(), self.adjuster.local(self.points_at(x))
        values, slopes = self.last[1].part(numbers)
        return Local(values, slopes / self.scales[..., None])

    def loss(self, x: Floats) -> tuple[float, Floats]:
        """The fall in log(value) times the runs, and its gradient."""
        if self.direct is not None:
            self.adjuster.work += self.direct.work
            if (found := self.direct(self.points_at(x))) is None:
                return SINGULAR * self.runs, np.zeros(len(x))
            return found[0] * self.runs, (found[1] * self.runs / self.scales).ravel()
        values, slopes = self._local(x, self.adjuster.regressors)
        iterate, regressors = self.iterate, self.iterate.support.x.copy()
        regressors[self.moving] = values
        if not np.isfinite(values).all():
            return SINGULAR * self.runs, np.zeros(len(x))
        trial = iterate.moved(Rows(iterate.support.numbers, regressors), iterate.weights)
        try:
            loss, root = iterate.log_value - trial.log_value, trial.metric.root()
        except SingularError:
            return SINGULAR * self.runs, np.zeros(len(x))
        pulls = 2 * iterate.weights[self.moving, None] * (values @ root.T @ root)
        return loss * self.runs, -self.runs * np.einsum("pfa,pa->pf", slopes, pulls).ravel()

    def constraints(self) -> list[dict[str, object]]:
        """Those that no setting moves are left out, since SLSQP wants them independent."""
        adjuster = self.adjuster
        lower, upper = adjuster.limits.lower[adjuster.at], adjuster.limits.upper[adjuster.at]
        moves, is_exact = self.sizes > 0, lower == upper
        above, below = (moves & ~is_exact & np.isfinite(each) for each in (lower, upper))
        exact, is_equality = moves & is_exact, self.has_slope & adjuster.is_equality
        is_inequality = self.has_slope & ~adjuster.is_equality
        return [
            *self._constraint("eq", self._of_totals(exact, lower, 1.0), exact.any()),
            *self._constraint("ineq", self._of_totals(above, lower, 1.0), above.any()),
            *self._constraint("ineq", self._of_totals(below, upper, -1.0), below.any()),
            *self._constraint("eq", self._of_margins(is_equality), is_equality.any()),
            *self._constraint("ineq", self._of_margins(is_inequality), is_inequality.any()),
        ]

    @staticmethod
    def _constraint(
        kind: str, both: Callable[[Floats], Local], is_needed: object
    ) -> list[dict[str, object]]:
        if not is_needed:
            return []
        return [{"type": kind, "fun": lambda x: both(x).values, "jac": lambda x: both(x).slopes}]

    def _of_totals(self, chosen: Mask, bounds: Floats, sign: float) -> Callable[[Floats], Local]:
        def room(x: Floats) -> Local:
            values, slopes = self._local(x, self.adjuster.totals)
            excess, scales = self.counts @ values + self.rest - bounds, sign / self.sizes[chosen]
            lines = (slopes * self.counts[:, None, None]).reshape(len(x), -1).T
            return Local(excess[chosen] * scales, lines[chosen] * scales[:, None])

        return room

    def _of_margins(self, chosen: Mask) -> Callable[[Floats], Local]:
        def room(x: Floats) -> Local:
            values, slopes = self._local(x, self.adjuster.margins)
            lines = _spread(slopes * self.signs[:, None], chosen)
            return Local((self.signs * values - self.least)[chosen], lines)

        return room
