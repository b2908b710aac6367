"""Algorithms 1 and 2 of Ahipaşaoğlu's paper, and its variant ALL, as one loop.

The names are the paper's. With M = sum u_i x_i x_i' and a diagonal matrix S of `shares`,

    omega_i = x_i' M^-1 x_i,    alpha_i = x_i' M^-1 S M^-1 x_i,    trace = trace(S M^-1).

The loop minimises `trace`, which is the A criterion in suitable coordinates. With no shares it
maximises det M: omega then takes alpha's part, and n that of the trace.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import prange, types
from numpy.typing import NDArray

from fwdesign.kernels.jit import (
    INDICES,
    MATRIX,
    TENSOR,
    VECTOR,
    Kernel,
    helper,
    parallel_turn,
    summing_helper,
)
from fwdesign.kernels.simd import (
    LANES,
    broadcast,
    if_greater,
    lane,
    lane_numbers,
    load,
    load_ahead,
    multiply_add,
    splat,
    store,
)

Floats = NDArray[np.float64]

#: Pivot rules: Algorithm 1, Algorithm 2, and ALL.
TOWARD, AWAY, BEST = range(3)
#: Kinds of step, as positions in `counts`.
ADD, DECREASE, DROP = range(3)
#: Why the loop returned. After DRIFTED, the state must be rebuilt from the weights.
CONVERGED, OUT_OF_STEPS, DRIFTED = range(3)

#: Tiles in one thread's piece of a sweep. It is fixed, so no result depends on the thread count.
CHUNK = 256
#: Below this many matrix entries, waking the threads costs more than a sweep.
PARALLEL_ENTRIES = 1 << 17
#: A step that stretches M by more than this factor loses digits in the rank-one updates.
VIOLENT = 1e3


class State(NamedTuple):
    """What the loop updates in place. Vectors over the points are padded to whole tiles."""

    tiles: Floats  # tiles[t, j, l] is coordinate j of point LANES * t + l
    u: Floats
    omega: Floats  # for A, empty unless the rule is BEST: the others need only the pivot's
    alpha: Floats  # the same array as omega, for D
    inverse: Floats  # M^-1
    shares: Floats  # empty, for D


class Update(NamedTuple):
    """One step towards or away from point j, as the sweep needs it."""

    omega_row: Floats  # M^-1 x_j, so that omega_ij = x_i' omega_row
    alpha_row: Floats  # M^-1 S M^-1 x_j, so that alpha_ij = x_i' alpha_row
    growth: float  # 1 + lambda
    eta: float
    alpha_j: float


@helper
def step_length(omega_j: float, alpha_j: float, trace: float, u_j: float, is_d: bool) -> float:
    """The exact line search: the best lambda >= -u_j in u+ = (u + lambda e_j) / (1 + lambda)."""
    if omega_j <= 1.0:
        return -u_j
    if is_d:
        best = (omega_j - trace) / ((trace - 1.0) * omega_j)
    else:
        slack = omega_j * trace - alpha_j  # Zero at worst, by the Cauchy-Schwarz inequality.
        ratio = max(alpha_j, 0.0) * (omega_j - 1.0) / slack if slack > 0.0 else math.inf
        best = (math.sqrt(ratio) - 1.0) / omega_j
    return max(-u_j, min(best, VIOLENT))


@helper
def _gain(omega_j: float, alpha_j: float, trace: float, u_j: float, is_d: bool) -> float:
    """How much the objective improves if point j is the pivot."""
    lam = step_length(omega_j, alpha_j, trace, u_j, is_d)
    if is_d:
        return math.log1p(lam * omega_j) - trace * math.log1p(lam)
    return lam * ((1.0 + lam) * alpha_j / (1.0 + lam * omega_j) - trace)


@helper
def _sweep(state: State, update: Update, chunk: int, found: Floats) -> None:
    """Update omega and alpha on a chunk of points, and find its two pivots in the same sweep.

    `found[chunk]` gets the largest alpha and its point, then the least on the support and its.
    """
    tiles, u, omega, alpha = state.tiles, state.u, state.omega, state.alpha
    omega_row, alpha_row = update.omega_row, update.alpha_row
    n = tiles.shape[1]
    terms = n if update.eta else 0  # A sweep that only searches need not read the points.
    zero, infinity = splat(0.0), splat(math.inf)
    growth, eta = splat(update.growth), splat(update.eta)
    high, low = splat(-math.inf), infinity
    high_at = low_at = zero
    for t in range(chunk * CHUNK, min((chunk + 1) * CHUNK, len(tiles))):
        i = t * LANES
        omega_ij = alpha_ij = zero
        if len(state.shares) == 0:
            for j in range(terms):
                x = load_ahead(tiles, (t * n + j) * LANES)
                omega_ij = multiply_add(x, broadcast(omega_row, j), omega_ij)
            score = growth * (load(alpha, i) - eta * omega_ij * omega_ij)
        else:
            for j in range(terms):
                x = load_ahead(tiles, (t * n + j) * LANES)
                omega_ij = multiply_add(x, broadcast(omega_row, j), omega_ij)
                alpha_ij = multiply_add(x, broadcast(alpha_row, j), alpha_ij)
            pull = eta * omega_ij
            if len(omega):
                store(omega, i, growth * (load(omega, i) - pull * omega_ij))
            change = pull * (pull * splat(update.alpha_j) - (alpha_ij + alpha_ij))
            # The paper prints (1 + lambda^2) here, a misprint for (1 + lambda)^2.
            score = growth * growth * (load(alpha, i) + change)
        store(alpha, i, score)

        at = splat(i) + lane_numbers()
        high_at = if_greater(score, high, at, high_at)
        high = if_greater(score, high, score, high)
        score = if_greater(load(u, i), zero, score, infinity)
        low_at = if_greater(low, score, at, low_at)
        low = if_greater(low, score, score, low)

    top = bottom = 0
    for k in range(1, LANES):
        top = k if lane(high, k) > lane(high, top) else top
        bottom = k if lane(low, k) < lane(low, bottom) else bottom
    found[chunk, 0], found[chunk, 1] = lane(high, top), lane(high_at, top)
    found[chunk, 2], found[chunk, 3] = lane(low, bottom), lane(low_at, bottom)


@helper
def _rank_by_gain(state: State, trace: float, mass: float, chunk: int, found: Floats) -> None:
    """For ALL: add the largest gain in a chunk, still in cache from its sweep, and its point."""
    u, omega, alpha = state.u, state.omega, state.alpha
    best, best_at = -math.inf, 0
    for i in range(chunk * CHUNK * LANES, min((chunk + 1) * CHUNK * LANES, len(u))):
        if alpha[i] > trace or u[i] > 0.0:
            gain = _gain(omega[i], alpha[i], trace, u[i] / mass, len(state.shares) == 0)
            if gain > best:
                best, best_at = gain, i
    found[chunk, 4], found[chunk, 5] = best, best_at


@helper
def _extreme(found: Floats, column: int, sign: float) -> int:
    """The point of the chunk whose entry in a column is the largest, times `sign`."""
    best = 0
    for chunk in range(1, len(found)):
        if sign * found[chunk, column] > sign * found[best, column]:
            best = chunk
    return int(found[best, column + 1])


@summing_helper
def _multiply(matrix: Floats, vector: Floats, out: Floats) -> float:
    """Set `out = matrix @ vector`, and return `vector @ out`."""
    form = 0.0
    for a in range(len(vector)):
        total = 0.0
        for b in range(len(vector)):
            total += matrix[a, b] * vector[b]
        out[a] = total
        form += total * vector[a]
    return form


@helper
def _update_inverse(inverse: Floats, update: Update) -> None:
    row = update.omega_row
    for a in range(len(row)):
        pull = update.eta * row[a]
        for b in range(len(row)):
            inverse[a, b] = update.growth * (inverse[a, b] - pull * row[b])


def _loop(
    tiles: Floats,
    vectors: tuple[Floats, Floats, Floats],
    inverse: Floats,
    shares: Floats,
    rule: int,
    epsilon: float,
    steps: int,
    counts: NDArray[np.int64],
) -> tuple[int, float, float]:
    u, omega, alpha = vectors
    n, is_d = tiles.shape[1], len(shares) == 0
    found = np.empty(((len(tiles) + CHUNK - 1) // CHUNK, 6))
    x_j, omega_row, alpha_row = np.zeros(n), np.zeros(n), np.zeros(n)
    trace = float(n) if is_d else 0.0
    for a in range(len(shares)):
        trace += shares[a] * inverse[a, a]
    mass = 1.0  # The weights are u / mass, so that a step changes one entry of u.
    growth, eta, alpha_j = 1.0, 0.0, 0.0  # The first sweep only searches.
    progress = gap = 0.0
    outcome = OUT_OF_STEPS

    for step in range(steps + 1):
        # Step 4, fused with the search of Step 1.
        for chunk in prange(len(found)):
            state = State(tiles, u, omega, alpha, inverse, shares)
            _sweep(state, Update(omega_row, alpha_row, growth, eta, alpha_j), chunk, found)
            if rule == BEST:
                _rank_by_gain(state, trace, mass, chunk, found)

        # Step 1: stop, or choose the pivot.
        j, i = _extreme(found, 0, 1.0), _extreme(found, 2, -1.0)
        gap = alpha[j] / trace - 1.0
        shortfall = 0.0 if rule == TOWARD else 1.0 - alpha[i] / trace
        if gap <= epsilon and shortfall <= epsilon:
            outcome = CONVERGED
            break
        if step == steps:
            break
        if rule == BEST:
            j = _extreme(found, 4, 1.0)
        elif shortfall >= gap:
            j = i

        # Steps 2 and 3: move by exact line search.
        for a in range(n):
            x_j[a] = tiles[j // LANES, a, j % LANES]
        alpha_j = omega_j = _multiply(inverse, x_j, omega_row)
        if not is_d:
            alpha_j = 0.0
            for a in range(n):
                x_j[a] = shares[a] * omega_row[a]
                alpha_j += x_j[a] * omega_row[a]
            _multiply(inverse, x_j, alpha_row)
        u_j = u[j] / mass
        lam = step_length(omega_j, alpha_j, trace, u_j, is_d)
        stretch = 1.0 + lam * omega_j
        drift = abs(alpha_j - alpha[j]) > 0.1 * abs(alpha_j - trace)
        violent = not 1 / VIOLENT < stretch < VIOLENT or lam == VIOLENT
        if step > 0 and (drift or violent):
            outcome = DRIFTED
            break
        if stretch < VIOLENT**-2:  # Leave enough weight for M to stay clear of singular.
            lam = (VIOLENT**-2 - 1.0) / omega_j
            stretch = 1.0 + lam * omega_j

        counts[ADD if lam > 0.0 else DROP if lam == -u_j else DECREASE] += 1
        u[j] = 0.0 if lam == -u_j else u[j] + lam * mass
        growth, eta = 1.0 + lam, lam / stretch
        mass *= growth
        if is_d:
            progress += math.log(stretch) / n - math.log(growth)
        else:
            progress -= math.log(growth * (1.0 - eta * alpha_j / trace))
            trace = growth * (trace - eta * alpha_j)
        if violent:
            outcome = DRIFTED
            break
        _update_inverse(inverse, Update(omega_row, alpha_row, growth, eta, alpha_j))

    for k in range(len(u)):
        u[k] /= mass
    return outcome, gap, progress


_SIGNATURE = (
    *(TENSOR, types.UniTuple(VECTOR, 3), MATRIX, VECTOR),
    *(types.int64, types.float64, types.int64, INDICES),
)
_serial_loop = Kernel(_loop, (_SIGNATURE,))
_parallel_loop = Kernel(_loop, (_SIGNATURE,), parallel=True)


class Stretch(NamedTuple):
    """What a run of steps did."""

    outcome: int
    gap: float  # max alpha / trace - 1
    progress: float  # the rise in the logarithm of the criterion's value
    counts: NDArray[np.int64]


def take_steps(state: State, rule: int, epsilon: float, steps: int, threads: int) -> Stretch:
    """Step until the rule's stopping test holds at `epsilon`, at most `steps` times."""
    counts = np.zeros(3, np.int64)
    vectors = state.u, state.omega, state.alpha
    with parallel_turn(threads if state.tiles.size >= PARALLEL_ENTRIES else 1) as parallel:
        loop = _parallel_loop if parallel else _serial_loop
        outcome, gap, progress = loop(
            state.tiles, vectors, state.inverse, state.shares, rule, epsilon, steps, counts
        )
    return Stretch(outcome, gap, progress, counts)
