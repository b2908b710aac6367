"""The paper's add, decrease and drop steps, with the pivots taken in turn rather than searched for.

Finding the best pivot needs every point's omega and alpha, at O(k n) a step for k points. Here only
M^-1 is kept, at O(n^2). On a working set, where most points need a step anyway, many cheap steps
beat a few well-chosen ones. The notation is that of `frank_wolfe.py`.

What is stored is how far M^-1 has moved from the identity. Its rounding errors are then a fraction
of that distance, so float32 will do for a few digits of progress, however near the optimum is.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwdesign.kernels.frank_wolfe import (
    ADD,
    CONVERGED,
    DECREASE,
    DRIFTED,
    DROP,
    OUT_OF_STEPS,
    VIOLENT,
    step_length,
)
from fwdesign.kernels.jit import (
    INDICES,
    MATRIX,
    VECTOR,
    helper,
    in_each_precision,
    lean_helper,
    rows_of,
)
from fwdesign.kernels.strips import (
    STRIP_BYTES,
    add,
    aligned_zeros,
    broadcast,
    load,
    multiply,
    multiply_add,
    splat,
    store,
    total,
)

Floats = NDArray[np.float64]
Working = NDArray[np.floating]

#: Pivots that share one reading of M^-1, and one update of it.
GROUP = 4


@helper
def _padded(rows: Working, width: int, dtype: Any) -> Working:
    """With zeros, so that each row is whole strips."""
    padded: Working = aligned_zeros(len(rows) * width, dtype).reshape(len(rows), width)
    for j in range(len(rows)):
        for a in range(rows.shape[1]):
            padded[j, a] = rows[j, a]
    return padded


@lean_helper()
def _images(change: Working, z: Working, j0: int, j1: int, j2: int, j3: int, out: Working) -> None:
    """The rows of `out` become (M^-1 - I) z_j for the four pivots."""
    strips, n, lanes = change.shape
    width = strips * lanes
    for strip in range(strips):
        y0 = y1 = y2 = y3 = splat(z, 0.0)
        for a in range(n):
            entry = load(change, (strip * n + a) * lanes)
            y0 = multiply_add(entry, broadcast(z, j0 * width + a), y0)
            y1 = multiply_add(entry, broadcast(z, j1 * width + a), y1)
            y2 = multiply_add(entry, broadcast(z, j2 * width + a), y2)
            y3 = multiply_add(entry, broadcast(z, j3 * width + a), y3)
        store(out, strip * lanes, y0)
        store(out, width + strip * lanes, y1)
        store(out, 2 * width + strip * lanes, y2)
        store(out, 3 * width + strip * lanes, y3)


@lean_helper()
def _downdate(change: Working, images: Working, etas: Floats) -> None:
    """M^-1 -= eta w w' for each of the four images w."""
    strips, n, lanes = change.shape
    width = strips * lanes
    for strip in range(strips):
        first = strip * lanes
        w0 = multiply(load(images, first), splat(images, -etas[0]))
        w1 = multiply(load(images, width + first), splat(images, -etas[1]))
        w2 = multiply(load(images, 2 * width + first), splat(images, -etas[2]))
        w3 = multiply(load(images, 3 * width + first), splat(images, -etas[3]))
        for a in range(n):
            at = (strip * n + a) * lanes
            entry = multiply_add(w0, broadcast(images, a), load(change, at))
            entry = multiply_add(w1, broadcast(images, width + a), entry)
            entry = multiply_add(w2, broadcast(images, 2 * width + a), entry)
            store(change, at, multiply_add(w3, broadcast(images, 3 * width + a), entry))


@lean_helper()
def _caught_up(
    images: Working, etas: Floats, k: int, z: Working, j: int, shares: Working
) -> tuple[float, float]:
    """Make image k the whole of M^-1 z_j, after the steps taken since it was computed.

    Return how far the point's omega and alpha have moved from the start.
    """
    width, lanes = z.shape[1], STRIP_BYTES // z.itemsize
    for earlier in range(k):
        if etas[earlier] != 0.0:
            sums = splat(z, 0.0)
            for a in range(0, width, lanes):
                sums = multiply_add(load(images, earlier * width + a), load(z, j * width + a), sums)
            overlap = splat(z, -etas[earlier] * total(sums))
            for a in range(0, width, lanes):
                image, other = load(images, k * width + a), load(images, earlier * width + a)
                store(images, k * width + a, multiply_add(overlap, other, image))
    omega = alpha = splat(z, 0.0)
    for a in range(0, width, lanes):
        moved, point = load(images, k * width + a), load(z, j * width + a)
        image = add(moved, point)
        store(images, k * width + a, image)
        omega = multiply_add(moved, point, omega)
        alpha = multiply_add(multiply(moved, load(shares, a)), add(image, point), alpha)
    return total(omega), total(alpha)


def _cycle(
    z: Working,
    start: Floats,
    u: Floats,
    shares: Floats,
    order: NDArray[np.int64],
    epsilon: float,
    cycles: int,
    steps: int,
    counts: NDArray[np.int64],
) -> tuple[int, float, float]:
    """Visit the points in `order`, round and round, until a cycle finds them all within `epsilon`.

    M must be the identity at first, when the two lines of `start` are omega and alpha. `shares` is
    empty for D, and `order` is spoilt. Return why the loop ended, the last cycle's largest
    violation, and the rise in the logarithm of the value.
    """
    n, is_d, dtype = z.shape[1], len(shares) == 0, z.dtype
    lanes, is_single = STRIP_BYTES // z.itemsize, z.itemsize == 4
    width = n + -n % lanes
    points, weighing = _padded(z, width, dtype), _padded(shares.reshape(1, -1), width, dtype)
    change = aligned_zeros(n * width, dtype).reshape(-1, n, lanes)  # M^-1 - I, in strips of columns
    images, etas = aligned_zeros(GROUP * width, dtype).reshape(GROUP, width), np.zeros(GROUP)
    # The weights are u / mass, and M is sum u z z', so no step rescales either.
    mass, trace, progress = 1.0, 1.0, 0.0
    visiting, violation, outcome = len(order), math.inf, OUT_OF_STEPS
    for _ in range(cycles):
        # Near the optimum it pays to overshoot, the more so as the support nears n (n + 1) / 2.
        support = 0
        for weight in u:
            support += weight > 0.0
        relaxation = 1.0 + min(1.4 * support / (n * (n + 1)), 0.4)
        kept, previous, violation = 0, violation, 0.0
        for first in range(0, visiting, GROUP):
            last = min(first + GROUP, visiting) - 1
            j1, j2 = order[min(first + 1, last)], order[min(first + 2, last)]
            _images(change, points, order[first], j1, j2, order[last], images)
            etas[0] = etas[1] = etas[2] = etas[3] = 0.0
            for k in range(last + 1 - first):
                j = order[first + k]
                omega, alpha = _caught_up(images, etas, k, points, j, weighing)
                omega, alpha = start[0, j] + omega, start[1, j] + alpha
                if is_single and not start[0, j] / VIOLENT <= omega <= start[0, j] * VIOLENT:
                    outcome = DRIFTED
                omega_j, u_j = omega * mass, u[j] / mass
                level = float(n) if is_d else trace * mass
                alpha_j = omega_j if is_d else alpha * mass * mass
                excess = alpha_j / level - 1.0
                if u_j > 0.0 or excess > -previous:  # Others have no hope for now, and are let go.
                    order[kept], kept = j, kept + 1
                if not (excess > 0.0 or u_j > 0.0) or outcome == DRIFTED:
                    continue
                violation = max(violation, abs(excess))
                if (
                    abs(excess) < 0.1 * epsilon
                    or counts[ADD] + counts[DECREASE] + counts[DROP] == steps
                ):
                    continue
                lam = step_length(omega_j, alpha_j, level, u_j, is_d)
                if abs(excess) < 0.1:
                    lam = max(relaxation * lam, -u_j)
                if not 1 / VIOLENT < 1.0 + lam * omega_j < VIOLENT or lam == VIOLENT:
                    lam, outcome = max(lam, (VIOLENT**-1 - 1.0) / omega_j), DRIFTED
                stretch = 1.0 + lam * omega_j
                counts[ADD if lam > 0.0 else DROP if lam == -u_j else DECREASE] += 1
                u[j] = 0.0 if lam == -u_j else u[j] + lam * mass
                etas[k] = lam * mass / stretch
                mass *= 1.0 + lam
                trace -= 0.0 if is_d else etas[k] * alpha
                progress += math.log(stretch) / n if is_d else 0.0
            if etas[0] != 0.0 or etas[1] != 0.0 or etas[2] != 0.0 or etas[3] != 0.0:
                _downdate(change, images, etas)
        visiting = kept
        if not (is_d or trace > 1 / VIOLENT) or not mass < VIOLENT:
            outcome = DRIFTED
        if outcome == OUT_OF_STEPS and violation <= epsilon:
            outcome = CONVERGED
        if outcome != OUT_OF_STEPS or counts[ADD] + counts[DECREASE] + counts[DROP] == steps:
            break
    for j in range(len(u)):
        u[j] /= mass
    return outcome, violation, progress - math.log(mass * abs(trace))


_OTHERS = (MATRIX, VECTOR, VECTOR, INDICES, types.float64, types.int64, types.int64, INDICES)
cycle_in = in_each_precision(_cycle, lambda real: (rows_of(real), *_OTHERS))
