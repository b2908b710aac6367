"""Minimising the quadratic model where rows are mostly zero.

Categories need thousands of support points, nearly as many as M has free entries, so the Hessian is
large and ill-conditioned. But a product by it costs a row only its few entries squared, so a
thousand accelerated steps take less time than one factorisation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from fwdesign.kernels.momentum import centre, judge_step, look_ahead
from fwdesign.kernels.projection import project
from fwdesign.numerics.sparse import SparseRows, pair_table
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.steps.quadratic import Quadratic
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices

#: A step's length grows by the first factor, until the curvature that it meets cuts it back to
#: the second times what is safe. A step that was the third times too long is taken again.
GROWTH, SAFETY, TOO_LONG = 1.02, 0.9, 2.0
#: Steps on the same rows: at first, when those change fast, and at most.
FIRST_STRETCH, LONGEST_STRETCH = 4, 48


def has_sparse_support(iterate: Iterate) -> bool:
    """Whether these steps are likely to be the quickest."""
    x, n = iterate.support.x, iterate.n
    rank = min(len(x), n * (n + 1) // 2)  # of the Hessian, at most
    if iterate.problem.layout.copies > 1 or rank <= tuning.SPARSE_SUPPORT:
        return False
    return SparseRows.of(x[:: len(x) // n + 1]) is not None


@dataclass(frozen=True, eq=False)
class SparseHessian:
    """Multiplies by H without the local coordinates of any row."""

    rows: SparseRows
    bend: Callable[[Floats], Floats]  # from a change in M to that in the scores' matrix
    reliefs: Floats | None

    @classmethod
    def of(cls, model: Quadratic, rows: SparseRows, iterate: Iterate) -> Self:
        to_local, expansion = iterate.local(rows.basis), model.expansion
        reliefs = None if expansion.relief is None else np.square(model.z) @ expansion.relief
        if isinstance(expansion.bending, tuple) and len(expansion.bending) == 1:
            left, right = ((to_local * each) @ to_local.T for each in expansion.bending[0])
            return cls(rows, lambda change: left @ change @ right, reliefs)

        def bend(change: Floats) -> Floats:
            return to_local @ (to_local.T @ change @ to_local * expansion.curvature) @ to_local.T

        return cls(rows, bend, reliefs)

    def take(self, positions: Indices) -> Self:
        reliefs = None if self.reliefs is None else self.reliefs[positions]
        return replace(self, rows=self.rows.take(positions), reliefs=reliefs)

    def times(self, move: Floats) -> Floats:
        product = self.rows.forms(pair_table(self.bend(self.rows.gram(move))))
        if self.reliefs is not None:
            product -= self.reliefs * (self.reliefs @ move)
        return product


class _Pace(NamedTuple):
    length: float  # of a step
    streak: int  # steps since the momentum was last given up


def minimise_with_momentum(
    model: Quadratic, hessian: SparseHessian, slack: float, check_time: Callable[[], None]
) -> tuple[Floats, bool]:
    """Beck and Teboulle's FISTA, restarted as by O'Donoghue and Candès.

    Rows without weight or hope sit out a stretch of steps, which keeps the momentum. Also return
    whether more such steps are worth it.
    """
    v, move, residual = model.u.copy(), np.zeros(len(model.u)), model.gradient.copy()
    first = spread = centre(v, residual, model.cap)
    allowed = max(int(np.count_nonzero(v)) ** 2 // tuning.MOMENTUM_DIVISOR, tuning.LEAST_MOMENTUM)
    pace, steps = _Pace(1.0, 0), 0
    while spread > 2 * slack and steps < allowed:
        check_time()
        count = min(FIRST_STRETCH + steps // 2, LONGEST_STRETCH)
        active = _active(v, move, residual, model.n)
        state = v[active], move[active], residual[active]
        pace = _stretch(hessian.take(active), model.diagonal[active], model.cap, state, pace, count)
        v[active], move[active], steps = state[0], state[1], steps + count
        residual = model.gradient - hessian.times(v - model.u)
        spread = centre(v, residual, model.cap)
    return v, spread <= max(2 * slack, first / tuning.NEWTON_CUT)


def _active(v: Floats, move: Floats, residual: Floats, n: int) -> Indices:
    """The rows that are in motion, and the most hopeful of the others."""
    is_moving = (v > 0) | (move != 0)
    moving = int(np.count_nonzero(is_moving))
    # No optimum needs more than n (n + 1) / 2 points. Past that, ties only spread the weight.
    count = min(int(moving * tuning.MOMENTUM_ACTIVE), n * (n + 1) // 2)
    count = max(count, int(moving * tuning.MOMENTUM_CROWDED) + 1)
    if count >= len(v):
        return np.arange(len(v))
    hopes = np.where(is_moving, np.inf, residual)
    return np.flatnonzero(hopes >= np.partition(hopes, -count)[-count])


def _stretch(
    hessian: SparseHessian,
    diagonal: Floats,
    cap: float,
    state: tuple[Floats, Floats, Floats],
    pace: _Pace,
    count: int,
) -> _Pace:
    """Take some steps. The weights, their last move and the residual change in place."""
    (v, last_move, residual), (length, streak) = state, pace
    last_product = hessian.times(last_move)
    direction, lengths, target = np.empty((3, len(v)))
    for _ in range(count):
        momentum = streak / (streak + 3)
        look_ahead(
            residual, last_move, last_product, diagonal, momentum, length, direction, lengths
        )
        project(v, direction, lengths, cap, target)
        move = target - v
        product = hessian.times(move)
        size, bend, along = judge_step(move, product, last_move, last_product, diagonal, momentum)
        if not size > 0:
            break
        excess = length * bend / size
        length *= GROWTH if excess <= 1 else SAFETY / excess
        if excess < TOO_LONG:
            v[:], last_move[:], last_product = target, move, product
            residual -= product
            streak = streak + 1 if along > 0 else 0
    return _Pace(length, streak)
