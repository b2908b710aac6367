"""The quadratic model at a position, with the limits as bounds on a move from there."""

from typing import NamedTuple

import numpy as np

from fwdesign.limits.polytope import Limits
from fwdesign.limits.rows import traits_of
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.steps.low_rank import InteriorPoint, LowRankProgram
from fwdesign.solver.steps.newton import Position
from fwdesign.support.arrays import Floats, Indices, Mask, Rows, distinct


class Prices(NamedTuple):
    of_limits: Floats
    of_a_run: float  # if their number is fixed


class LimitedModel:
    """Only the `movable` rows' weights may change.

    The program's constraints are the totals and the lesser counts, then the number of runs, then
    the largest count's levels, and last a group without bounds for the rows of no such level.
    """

    def __init__(self, position: Position, movable: Indices) -> None:
        self.position, self.movable, self.limits = position, movable, position.iterate.limits
        limits, rows, self.u = self.limits, position.rows.take(movable), position.u[movable]
        self.floors, self.caps = (bound / limits.scale for bound in limits.box(rows))
        self.dense, lines = _dense_constraints(limits, rows)
        grouped, self.groups = _groups(limits, rows)
        self.constraints = np.append(self.dense, grouped)

        # With a fixed number of runs, a total less its mean is as good, and better conditioned.
        totals, shares = len(limits.totals), self.u / (self.u.sum() or 1.0)
        self.means = np.zeros(len(lines))
        if limits.runs is not None:
            self.means[:totals] = lines[:totals] @ shares
        lines = lines - self.means[:, None]
        spreads, typical = np.abs(lines[:totals]) @ shares, limits.sizes[self.dense[:totals]]
        self.sizes = np.ones(len(self.constraints))
        self.sizes[:totals] = np.where(spreads > 1e-9 * typical, spreads, typical)
        self.lines = lines / self.sizes[: len(lines), None]
        if limits.runs is not None:
            self.lines = np.vstack([self.lines, np.ones(len(movable))])

    def minimum(
        self, gradient: Floats, guess: Prices, reach: float, gap: float, monitor: Monitor
    ) -> tuple[Floats, Floats] | None:
        """The weights that minimise the model with this gradient, and the limits' prices."""
        program, size = self._program(gradient), len(self.u)
        of_a_run = guess.of_a_run + float(self.means @ guess.of_limits[self.dense])
        prices = self._in_order(guess.of_limits[self.constraints] * self.sizes, of_a_run, 0.0)
        found = InteriorPoint(program, prices, reach).minimum(gap, monitor.check_time)
        if found is None:
            return None

        moved = np.where(found.move <= program.lower[:size], self.floors, self.u + found.move)
        moved = np.where(found.move >= program.upper[:size], self.caps, moved)
        target, prices = self.position.u.copy(), np.zeros(len(self.limits))
        target[self.movable] = np.clip(moved, self.floors, self.caps)
        own = found.prices[:-1]
        if self.limits.runs is not None:
            own = np.delete(own, len(self.dense))
        prices[self.constraints] = own / self.sizes
        return target, self.limits.valid(prices)

    def _in_order(self, of_limits: Floats, of_the_runs: float, of_no_level: float) -> Floats:
        dense, grouped = np.split(of_limits, [len(self.dense)])
        runs = [] if self.limits.runs is None else [of_the_runs]
        return np.concatenate([dense, runs, grouped, [of_no_level]])

    def _program(self, gradient: Floats) -> LowRankProgram:
        position, limits, u = self.position, self.limits, self.u
        used = limits.used(position.rows, position.u)[self.constraints]
        lower, upper = limits.lower[self.constraints], limits.upper[self.constraints]
        # Staying put is always allowed, though rounding may have left the design just outside.
        below = np.where(lower < upper, np.minimum(lower / limits.scale - used, 0.0), 0.0)
        above = np.where(lower < upper, np.maximum(upper / limits.scale - used, 0.0), 0.0)
        below = self._in_order(below / self.sizes, 0.0, -np.inf)
        above = self._in_order(above / self.sizes, 0.0, np.inf)
        model, mass = position.model.restricted(self.movable), float(position.u.sum())
        factor = model.factor()
        return LowRankProgram(
            np.ascontiguousarray(np.hstack([factor, self.lines.T])),
            factor.shape[1],
            self.groups,
            gradient,
            np.append(np.minimum(self.floors - u, 0.0), below),
            np.append(np.maximum(self.caps - u, 0.0), above),
            np.maximum(model.diagonal, len(position.u) / mass**2),
            mass,
            mass / len(position.u),
        )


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
