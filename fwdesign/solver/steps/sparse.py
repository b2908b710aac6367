"""Minimising the quadratic model where rows are mostly zero.

Categories need thousands of support points, nearly as many as M has free entries, so the Hessian is
large and ill-conditioned. But a product by it costs a row only its few entries squared, so a
thousand accelerated steps take less time than one factorisation.
"""

from collections.abc import Callable

import numpy as np

from fwdesign.kernels.momentum import centre, judge_step, look_ahead
from fwdesign.kernels.projection import project
from fwdesign.numerics.sparse import SparseRows, pair_table
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.steps.quadratic import Quadratic
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats

#: A step's length grows by the first factor, until the curvature that it meets cuts it back to
#: the second times what is safe. A step that was the third times too long is taken again.
GROWTH, SAFETY, TOO_LONG = 1.02, 0.9, 2.0
#: Steps between two looks at the violation and the clock.
CHECKED_EVERY = 8


def has_sparse_support(iterate: Iterate) -> bool:
    """Whether these steps are likely to be the quickest."""
    x, n = iterate.support.x, iterate.n
    if iterate.problem.layout.copies > 1 or len(x) <= tuning.SPARSE_SUPPORT:
        return False
    return SparseRows.of(x[:: len(x) // n + 1]) is not None


def hessian_product(
    model: Quadratic, rows: SparseRows, iterate: Iterate
) -> Callable[[Floats], Floats]:
    """A function that multiplies by H, without the local coordinates of any row."""
    to_local, expansion = iterate.local(rows.basis), model.expansion
    reliefs = None if expansion.relief is None else np.square(model.z) @ expansion.relief
    sides = []
    if isinstance(expansion.bending, tuple) and len(expansion.bending) == 1:
        sides = [(to_local * each) @ to_local.T for each in expansion.bending[0]]

    def multiply(move: Floats) -> Floats:
        change = rows.gram(move)
        if sides:
            bent = sides[0] @ change @ sides[1]
        else:
            bent = to_local @ (to_local.T @ change @ to_local * expansion.curvature) @ to_local.T
        product = rows.forms(pair_table(bent))
        if reliefs is not None:
            product -= reliefs * (reliefs @ move)
        return product

    return multiply


def minimise_with_momentum(
    model: Quadratic,
    multiply: Callable[[Floats], Floats],
    slack: float,
    check_time: Callable[[], None],
) -> tuple[Floats, bool]:
    """Beck and Teboulle's FISTA, restarted as by O'Donoghue and Candès.

    Also return whether the optimality conditions were met within `slack`.
    """
    v, residual, diagonal = model.u, model.gradient.copy(), model.diagonal
    last_move, last_product, direction, lengths = np.zeros((4, len(v)))
    length, streak = 1.0, 0
    for step in range(tuning.MOMENTUM_STEPS):
        if step % CHECKED_EVERY == CHECKED_EVERY - 1:
            check_time()
            if centre(v, residual, model.cap) <= 2 * slack:
                return v, True
        momentum, target = streak / (streak + 3), np.empty(len(v))
        look_ahead(
            residual, last_move, last_product, diagonal, momentum, length, direction, lengths
        )
        project(v, direction, lengths, model.cap, target)
        move = target - v
        product = multiply(move)
        size, bend, along = judge_step(move, product, last_move, last_product, diagonal, momentum)
        if not size > 0:
            break
        excess = length * bend / size
        length *= GROWTH if excess <= 1 else SAFETY / excess
        if excess < TOO_LONG:
            v, last_move, last_product = target, move, product
            residual -= product
            streak = streak + 1 if along > 0 else 0
    return v, centre(v, residual, model.cap) <= 2 * slack
