"""Exchanging the runs of an exact design for other rows: a tabu search, and finding partners.

With V = M^-1 and a diagonal S of shares, omega_ij = x_i' V x_j and alpha_ij = x_i' V S V x_j.
Replacing run i by row j multiplies det M by Fedorov's

    delta = (1 + omega_j) (1 - omega_i) + omega_ij^2,

and lowers trace(S V) by

    ((1 - omega_i) alpha_j + 2 omega_ij alpha_ij - (1 + omega_j) alpha_i) / delta.

With no shares, the criterion is D.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwdesign.kernels.jit import INDICES, MATRIX, VECTOR, helper, kernel, summing_helper
from fwdesign.kernels.simd import (
    LANES,
    if_greater,
    lane,
    load,
    multiply_add,
    splat,
    store,
)

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

#: No exchange may shrink det M by more than this factor, which keeps the updates accurate.
LEAST_DELTA = 1e-3
#: Rows of the array `pool`. The last four hold one exchange's two rank-one updates.
OMEGA, ALPHA, BARRED, P_IN, Q_IN, P_OUT, Q_OUT = range(7)


class Tables(NamedTuple):
    """Each run against each row of the pool. Keeping them makes a pair cost O(1), not O(n)."""

    omega: Floats
    alpha: Floats  # empty, for D
    pool: Floats


@helper
def _update_and_rate(tables: Tables, run: int, row: int, eta_in: float, eta_out: float) -> float:
    """Apply the last exchange to one run's entries, and return its best gain."""
    omega, alpha, pool = tables
    width, is_d = pool.shape[1], len(alpha) == 0
    in_p, out_p = splat(-eta_in * pool[P_IN, row]), splat(-eta_out * pool[P_OUT, row])
    in_q, out_q = splat(-eta_in * pool[Q_IN, row]), splat(-eta_out * pool[Q_OUT, row])
    left, alpha_i = splat(1.0 - pool[OMEGA, row]), splat(pool[ALPHA, row])
    one, never, least = splat(1.0), splat(-math.inf), splat(LEAST_DELTA)
    best = never
    for j in range(0, width, LANES):
        at = run * width + j
        p_in, p_out = load(pool, P_IN * width + j), load(pool, P_OUT * width + j)
        omega_ij = multiply_add(in_p, p_in, multiply_add(out_p, p_out, load(omega, at)))
        store(omega, at, omega_ij)
        grown = one + load(pool, OMEGA * width + j)
        gain = delta = multiply_add(omega_ij, omega_ij, grown * left)
        if not is_d:
            alpha_ij = multiply_add(in_q, p_in, multiply_add(out_q, p_out, load(alpha, at)))
            alpha_ij = multiply_add(in_p, load(pool, Q_IN * width + j), alpha_ij)
            alpha_ij = multiply_add(out_p, load(pool, Q_OUT * width + j), alpha_ij)
            store(alpha, at, alpha_ij)
            fall = left * load(pool, ALPHA * width + j) - grown * alpha_i
            gain = if_greater(
                delta, least, multiply_add(omega_ij + omega_ij, alpha_ij, fall) / delta, never
            )
        gain = gain + load(pool, BARRED * width + j)
        best = if_greater(gain, best, gain, best)
    top = lane(best, 0)
    for k in range(1, LANES):
        top = max(top, lane(best, k))
    return top


@helper
def exchange_gain(
    omega_i: float, omega_j: float, omega_ij: float, alphas: tuple[float, float, float], is_d: bool
) -> float:
    """delta for D, or else the fall in the trace. `alphas` are those of i, of j, and of both."""
    delta = (1.0 + omega_j) * (1.0 - omega_i) + omega_ij * omega_ij
    if delta <= LEAST_DELTA:
        return -math.inf
    fall = (1.0 - omega_i) * alphas[1] + 2.0 * omega_ij * alphas[2] - (1.0 + omega_j) * alphas[0]
    return delta if is_d else fall / delta


@helper
def _best_partner(tables: Tables, run: int, row: int, first: int) -> tuple[int, float]:
    """Ties go to the earliest row from `first` on, so that a random `first` breaks them fairly."""
    omega, alpha, pool = tables
    is_d, width = len(alpha) == 0, pool.shape[1]
    partner, best = -1, -math.inf
    for k in range(first, first + width):
        j = k - width if k >= width else k
        if pool[BARRED, j] == 0.0:
            alphas = pool[ALPHA, row], pool[ALPHA, j], 0.0 if is_d else alpha[run, j]
            gain = exchange_gain(pool[OMEGA, row], pool[OMEGA, j], omega[run, j], alphas, is_d)
            if gain > best + 1e-13:
                partner, best = j, gain
    return partner, best


@summing_helper
def _times(matrix: Floats, vector: Floats, out: Floats) -> None:
    """out = vector @ matrix."""
    for j in range(len(out)):
        out[j] = 0.0
    for a in range(len(vector)):
        entry = vector[a]
        for j in range(len(out)):
            out[j] += entry * matrix[a, j]


@helper
def rank_one(
    z: Floats, inverse: Floats, shares: Floats, pool: Floats, row: int, sign: float, work: Floats
) -> float:
    """Add a row to M, or take it away. Update V, omega and alpha, leave p and q, and return eta.

    Then omega_ij falls by eta p_i p_j, and alpha_ij by eta (p_i q_j + q_i p_j).
    """
    p, q = (pool[P_IN], pool[Q_IN]) if sign > 0 else (pool[P_OUT], pool[Q_OUT])
    x, image, weighed = work[0], work[1], work[2]
    for a in range(len(x)):
        x[a] = z[a, row]
    _times(inverse, x, image)
    _times(z, image, p)
    eta = sign / (1.0 + sign * p[row])
    if len(shares):
        for a in range(len(x)):
            x[a] = shares[a] * image[a]
        _times(inverse, x, weighed)
        _times(z, weighed, q)
        half = 0.5 * eta * q[row]
        for j in range(len(q)):
            q[j] -= half * p[j]
            pool[ALPHA, j] -= 2.0 * eta * p[j] * q[j]
    for j in range(len(p)):
        pool[OMEGA, j] -= eta * p[j] * p[j]
    for a in range(len(x)):
        for b in range(len(x)):
            inverse[a, b] -= eta * image[a] * image[b]
    return eta


@helper
def restart_run(tables: Tables, run: int, row: int, eta_in: float) -> None:
    """Give a run its new row's entries as they were before the exchange, like every other run's."""
    omega, alpha, pool = tables
    for j in range(pool.shape[1]):
        omega[run, j] = pool[P_IN, j]
    if len(alpha):
        own = pool[Q_IN, row] / (1.0 - 0.5 * eta_in * pool[P_IN, row])
        for j in range(pool.shape[1]):
            alpha[run, j] = pool[Q_IN, j] + 0.5 * eta_in * own * pool[P_IN, j]


@kernel(
    (MATRIX, VECTOR, MATRIX, MATRIX, MATRIX, INDICES, INDICES, types.int64[:, ::1], types.int64)
)
def tabu_search(
    z: Floats,
    shares: Floats,
    omega: Floats,
    alpha: Floats,
    pool: Floats,
    runs: Indices,
    room: Indices,
    dice: Indices,
    patience: int,
) -> tuple[float, int]:
    """Make the best allowed exchange, good or bad, until `patience` of them bring no new best.

    `z` has the pool's rows as columns, in coordinates where M = I. `runs` holds positions in it,
    and is left as the best design met. `room` says how many more runs each row may take. Each
    step has three dice: how long the old row stays out, how long the new stays in, and a tie-break.
    Return the rise in log det M or fall in log trace, and the number of steps.
    """
    tables, n, width = Tables(omega, alpha, pool), z.shape[0], z.shape[1]
    inverse, work = np.zeros((n, n)), np.empty((3, n))
    for a in range(n):
        inverse[a, a] = 1.0
    now, out_until, in_until = runs.copy(), np.zeros(width, np.int64), np.zeros(width, np.int64)
    eta_in = eta_out = progress = record = 0.0
    trace, record_step = 1.0, 0
    for step in range(len(dice)):
        for j in range(width):
            pool[BARRED, j] = -math.inf if room[j] == 0 or out_until[j] > step else 0.0
        chosen, best = -1, -math.inf
        for k in range(len(now)):
            run = (k + dice[step, 2]) % len(now)
            row = now[run]
            barred, pool[BARRED, row] = pool[BARRED, row], -math.inf
            gain = _update_and_rate(tables, run, row, eta_in, eta_out)
            pool[BARRED, row] = barred
            if gain > best + 1e-13 and in_until[row] <= step:
                chosen, best = run, gain
        if chosen < 0 or step - record_step > patience:
            return record, step
        leaving = now[chosen]
        pool[BARRED, leaving] = -math.inf
        entering, gain = _best_partner(tables, chosen, leaving, dice[step, 2] % width)
        if entering < 0 or (len(shares) > 0 and not 1e-3 * trace < trace - gain < 1e3 * trace):
            if entering >= 0 and gain > 0.0:  # So great a gain would spoil the tables' digits.
                now[chosen] = entering
                for run in range(len(now)):
                    runs[run] = now[run]
                return record + 1.0, step
            return record, step

        eta_in = rank_one(z, inverse, shares, pool, entering, 1.0, work)
        eta_out = rank_one(z, inverse, shares, pool, leaving, -1.0, work)
        restart_run(tables, chosen, entering, eta_in)
        now[chosen] = entering
        room[leaving] += 1
        room[entering] -= 1
        out_until[leaving], in_until[entering] = step + 1 + dice[step, 0], step + 1 + dice[step, 1]
        if len(shares):
            progress -= math.log(1.0 - gain / trace)
            trace -= gain
        else:
            progress += math.log(gain)
        if progress > record + 1e-11:
            record, record_step = progress, step
            for run in range(len(now)):
                runs[run] = now[run]
    return record, len(dice)


@kernel((MATRIX, MATRIX, MATRIX, MATRIX, types.int64, MATRIX, types.int64[:, ::1]))
def keep_best_partners(
    omega: Floats,
    alpha: Floats,
    of_runs: Floats,
    of_rows: Floats,
    first: int,
    gains: Floats,
    partners: Indices,
) -> None:
    """Merge some rows, numbered from `first`, into each run's list of best partners.

    `of_runs` and `of_rows` hold their own omega and alpha. `gains` descend along each list.
    """
    is_d, last = len(alpha) == 0, gains.shape[1] - 1
    for i in range(len(gains)):
        omega_i, alpha_i = of_runs[0, i], of_runs[1, i]
        for j in range(omega.shape[1]):
            alphas = alpha_i, of_rows[1, j], 0.0 if is_d else alpha[i, j]
            gain = exchange_gain(omega_i, of_rows[0, j], omega[i, j], alphas, is_d)
            if gain > gains[i, last]:
                k = last
                while k > 0 and gain > gains[i, k - 1]:
                    gains[i, k], partners[i, k] = gains[i, k - 1], partners[i, k - 1]
                    k -= 1
                gains[i, k], partners[i, k] = gain, first + j
