"""Newton steps under limits: each minimises the quadratic model over their polytope.

The program's multipliers are the limits' prices, which rank the rows and prove the bound.
"""

import numpy as np

from fwdesign.limits.polytope import Limits
from fwdesign.limits.proposals import best_rows
from fwdesign.limits.rows import traits_of
from fwdesign.numerics.metric import Scores
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.steps.low_rank import LEAST_GAP, InteriorPoint, LowRankProgram
from fwdesign.solver.steps.methods import Round
from fwdesign.solver.steps.newton import Position, searched_line
from fwdesign.solver.steps.working_set import WorkingSet, new_rows_for_newton
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Mask, Rows, distinct

#: The constraints are met only to within rounding, which changes log(value) by up to this much.
DRIFT = 1e-12


class LimitedSteps(WorkingSet):
    def __init__(self, monitor: Monitor, threads: int) -> None:
        super().__init__(monitor, threads)
        #: The last working set's row numbers, and the violation that it began with.
        self.last: tuple[Indices, float] = np.empty(0, np.int64), np.inf

    def improve(self, now: Round) -> Iterate:
        epsilon = max(now.goal, min(now.violation, 1.0) / tuning.LIMITED_CUT)
        return self.polish(Position(now.iterate, self._rows_in_play(now)), epsilon)

    def _rows_in_play(self, now: Round) -> Rows:
        iterate, rows = now.iterate, now.rows
        if len(rows) <= tuning.SMALL_SET:
            return rows
        limits, prices = iterate.limits, iterate.prices
        support = rows.find(iterate.support.numbers)
        net = now.scores - limits.charges(rows, prices)
        net[support] = -np.inf
        net[limits.box(rows)[1] <= 0] = -np.inf
        capped = np.count_nonzero(iterate.weights >= limits.box(iterate.support)[1] / limits.scale)
        extra = new_rows_for_newton(iterate) + 2 * (len(limits) + int(capped))
        parts = [support, best_rows(limits, rows, net, extra)]
        numbers, violation = self.last
        if now.violation > violation / 2:  # Prices that are not unique can make the sets cycle.
            parts.append(np.flatnonzero(np.isin(rows.numbers, numbers)))
        chosen = rows.take(distinct(*parts))
        self.last = chosen.numbers, now.violation
        return chosen

    def polish(self, position: Position, epsilon: float) -> Iterate:
        for _ in range(tuning.NEWTON_STEPS):
            self.monitor.allowance(1)
            violation = min(max(position.violation, epsilon), 1.0)
            gap = max(min(violation**2, violation / 100) / 1000, LEAST_GAP)
            found = Polytope(position).minimum(position.scores, violation, gap, self.monitor)
            if found is None:
                break
            target, prices = found
            priced = Position(position.iterate.priced(prices), position.rows)
            slope = float(position.scores @ (target - position.u))
            moved = searched_line(priced, target, slope, DRIFT)
            position = moved or priced
            self.monitor.count(1, [0, 0, 0, 1])
            self.monitor.note("newton", position.iterate, position.violation)
            if moved is None or position.violation <= epsilon:
                break
        return position.iterate


class Polytope:
    """The quadratic model at a position, with the limits as bounds on a move from there."""

    def __init__(self, position: Position) -> None:
        self.position, self.limits = position, position.iterate.limits
        limits, rows, u = self.limits, position.rows, position.u
        self.floors, self.caps = (bound / limits.scale for bound in limits.box(rows))
        self.dense, lines = _dense_constraints(limits, rows)
        self.grouped, self.groups = _groups(limits, rows)
        self.constraints = np.append(self.dense, self.grouped)

        # With a fixed number of runs, a total less its mean is as good, and better conditioned.
        self.means = np.zeros(len(lines))
        if limits.runs is not None:
            self.means[: len(limits.totals)] = (lines @ u)[: len(limits.totals)]
            lines = lines - self.means[:, None]
        self.sizes = np.abs(lines) @ u / u.sum()
        is_idle = self.sizes <= 1e-9 * limits.sizes[self.dense]
        self.sizes[is_idle] = limits.sizes[self.dense][is_idle]
        self.sizes[len(limits.totals) :] = 1.0
        self.lines = lines / self.sizes[:, None]

    def minimum(
        self, gradient: Floats, violation: float, gap: float, monitor: Monitor
    ) -> tuple[Floats, Floats] | None:
        """The weights that minimise the model with this gradient, and the limits' prices."""
        position, limits, u = self.position, self.limits, self.position.u
        iterate, count = position.iterate, len(self.dense)
        sizes = np.append(self.sizes, np.ones(len(self.grouped)))
        used = limits.used(position.rows, u)[self.constraints]
        lower, upper = limits.lower[self.constraints], limits.upper[self.constraints]
        # Staying put is always allowed, though rounding may have left the design just outside.
        below = np.where(lower < upper, np.minimum(lower / limits.scale - used, 0.0), 0.0) / sizes
        above = np.where(lower < upper, np.maximum(upper / limits.scale - used, 0.0), 0.0) / sizes

        # The number of runs comes after the dense constraints, and the rows of no group last.
        lines, prices = self.lines, iterate.prices[self.constraints] * sizes
        if gradient is not position.scores:
            prices = np.zeros(len(prices))
        is_fixed = limits.runs is not None
        if is_fixed:
            level = iterate.tangent(Scores(position.scores, 0.0), position.rows).level
            level += float(self.means @ iterate.prices[self.dense])
            prices = np.insert(prices, count, level if gradient is position.scores else 0.0)
            lines = np.vstack([lines, np.ones(len(u))])
            below, above = np.insert(below, count, 0.0), np.insert(above, count, 0.0)
        factor = position.model.factor()
        program = LowRankProgram(
            np.ascontiguousarray(np.hstack([factor, lines.T])),
            factor.shape[1],
            self.groups,
            gradient,
            np.concatenate([np.minimum(self.floors - u, 0.0), below, [-np.inf]]),
            np.concatenate([np.maximum(self.caps - u, 0.0), above, [np.inf]]),
            np.maximum(position.model.diagonal, len(u) / u.sum() ** 2),
            float(u.sum()),
        )
        reach = float(np.clip(violation**0.5, tuning.LEAST_REACH, 1.0))
        method = InteriorPoint(program, np.append(prices, 0.0), reach)
        if (found := method.minimum(gap, monitor.check_time)) is None:
            return None

        move = found.move
        target = np.where(move <= program.lower[: len(u)], self.floors, u + move)
        target = np.where(move >= program.upper[: len(u)], self.caps, target)
        own = np.delete(found.prices, count) if is_fixed else found.prices
        prices = np.zeros(len(limits))
        prices[self.constraints] = own[:-1] / sizes
        if not is_fixed:  # A cheap row could have many runs, so none may score above its charge.
            prices *= 1 + min(iterate.problem.tol, 1e-6) / 100
        return np.clip(target, self.floors, self.caps), limits.valid(prices)


def _is_bounded(limits: Limits, constraints: Indices) -> Mask:
    return np.isfinite(limits.lower[constraints]) | np.isfinite(limits.upper[constraints])


def _dense_constraints(limits: Limits, rows: Rows) -> tuple[Indices, Floats]:
    """The totals, and the levels of every count but the largest: indices and coefficients."""
    indices = [np.array([family.constraints.start for family in limits.totals], np.int64)]
    lines = [traits_of(rows)[[family.trait for family in limits.totals]]]
    for family in limits.counts[1:]:
        levels = limits.levels_of(rows, family)
        present = distinct(levels)
        indices.append(present[_is_bounded(limits, present)])
        lines.append((levels == indices[-1][:, None]).astype(np.float64))
    return np.concatenate(indices), np.vstack(lines)


def _groups(limits: Limits, rows: Rows) -> tuple[Indices, Indices]:
    """The largest count's constraints on these rows, and each row's position among them.

    A row in none of them gets the position after the last.
    """
    if not limits.counts:
        return np.empty(0, np.int64), np.zeros(len(rows), np.int64)
    levels = limits.levels_of(rows, limits.counts[0])
    present = distinct(levels)
    present = present[_is_bounded(limits, present)]
    return present, np.where(
        _is_bounded(limits, levels), present.searchsorted(levels), len(present)
    )


def at_a_vertex(iterate: Iterate, monitor: Monitor) -> Iterate | None:
    """Where the weights are not unique, the same M on fewer rows.

    An interior-point method ends in the middle of a flat optimum. A slight tilt leads to a corner.
    """
    position, tol = Position(iterate, iterate.support), iterate.problem.tol
    slope = min(max(tol / 100, 1e-9), 1e-7) / float(iterate.weights.sum())
    tilt = slope * np.random.default_rng(0).random(len(position.rows))
    found = Polytope(position).minimum(tilt, slope, slope * 1e-9, monitor)
    if found is None or found[0].all():
        return None
    return iterate.moved(position.rows, found[0])
