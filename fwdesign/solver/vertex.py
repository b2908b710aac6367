"""Thinning a design to a vertex: the same M on rows whose outer products are independent.

This is Caratheodory's construction. It takes the support a group at a time, so that its cost grows
with the number of rows only linearly.
"""

import math

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from fwdesign.solver.monitor import Monitor
from fwdesign.support.arrays import Floats, Indices

#: Rows that join the independent ones at a time: enough to repay factorising those again.
GROUP = 512
#: An outer product of length 1 depends on others if its squared distance from them is below this.
DEPENDENT = 1e-11


def independent_products(x: Floats) -> int:
    """At least the rank of the rows' outer products: how many distinct columns x_a x_b there are.

    In a polynomial model most coincide, and so do their sums under any weights.
    """
    sums = (x.T * np.random.default_rng(0).uniform(1, 2, len(x))) @ x
    sums = np.sort(np.abs(sums[np.triu_indices(len(sums))]))
    return int(np.count_nonzero(np.diff(sums, prepend=0.0) > 1e-12 * sums))


def thinned(z: Floats, weights: Floats, cap: float, monitor: Monitor, first: int = 0) -> Floats:
    """Weights with the same sum and the same M, of which few lie strictly between 0 and the cap.

    The `first` rows are likely to be independent, and are taken at once.
    """
    weights = weights.copy()
    waiting = np.argsort(-weights, kind="stable")
    waiting = waiting[weights[waiting] < cap]
    kept, waiting = waiting[:first], waiting[first:]
    while len(waiting):
        monitor.check_time()
        count = max(GROUP, len(kept) // 4)
        group, waiting = np.append(kept, waiting[:count]), waiting[count:]
        weights[group] = _thin_group(z[group], weights[group], cap)
        kept = group[(weights[group] > 0) & (weights[group] < cap)]
    return weights


def _thin_group(z: Floats, weights: Floats, cap: float) -> Floats:
    # Each row stands for (z z' / n, 1), the last entry being there to keep the weights' sum.
    gram = np.square(z @ z.T / z.shape[1]) + 1
    lengths = np.sqrt(gram.diagonal())
    gram /= np.outer(lengths, lengths)
    factor, order, rank, _ = lapack.dpstrf(gram.T, DEPENDENT, lower=True, overwrite_a=True)
    basis, others = order[:rank] - 1, order[rank:] - 1
    if len(others) == 0:
        return weights
    tableau = solve_triangular(factor[:rank, :rank], factor[rank:, :rank].T, trans=1, lower=True)
    tableau = np.asfortranarray(tableau * lengths[others] / lengths[basis, None])
    for k, row in enumerate(others.tolist()):
        _push_out(row, tableau[:, k:], basis, weights, cap)
    return weights


def _push_out(row: int, tableau: Floats, basis: Indices, weights: Floats, cap: float) -> None:
    """Move a row's weight to the basis, whose combination it is in the tableau's first column.

    If a row of the basis reaches a bound first, the two change places, as in the simplex method.
    """
    shares = tableau[:, 0]
    shares[np.abs(shares) < math.sqrt(DEPENDENT) * 1e-3] = 0.0
    bounds = np.where(shares > 0, cap, 0.0)
    room = np.full(len(basis), np.inf)
    np.divide(bounds - weights[basis], shares, out=room, where=shares != 0)
    leaving = int(room.argmin())
    moved = min(room[leaving], weights[row])
    weights[basis] = np.clip(weights[basis] + moved * shares, 0.0, cap)
    weights[row] -= moved
    if weights[row] > 0:
        weights[basis[leaving]], basis[leaving] = bounds[leaving], row
        if tableau.shape[1] > 1:
            pivot_row, change = tableau[leaving, 1:] / shares[leaving], shares.copy()
            change[leaving] -= 1.0
            blas.dger(-1.0, change, pivot_row, a=tableau[:, 1:], overwrite_a=True)
