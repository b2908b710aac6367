"""The paper's add, decrease and drop steps, with the pivots taken in turn rather than searched for.

Finding the best pivot needs every point's omega and alpha, at O(k n) a step for k points. Here only
M^-1 is kept, at O(n^2). On a working set, where most points need a step anyway, many cheap steps
beat a few well-chosen ones. The notation is that of `frank_wolfe.py`.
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
from fwdesign.kernels.jit import INDICES, MATRIX, VECTOR, helper, kernel, lean_helper
from fwdesign.kernels.simd import (
    LANES,
    aligned_zeros,
    broadcast,
    load,
    multiply_add,
    splat,
    store,
    sum_of_lanes,
)
from fwdesign.kernels.singles import has_wide_registers

Floats = NDArray[np.float64]

#: Pivots that share one reading of M^-1, and one update of it.
GROUP = 4
#: Vectors of M^-1 that are worked on side by side, so that eight registers hold sums. With fewer,
#: each multiply-add would wait for the one before. No result depends on it.
ABREAST = 2 if has_wide_registers() else 1
STRIP = ABREAST * LANES


@helper
def _padded(rows: Floats, width: int) -> Floats:
    """With zeros, so that each row is whole vectors."""
    padded = aligned_zeros(len(rows) * width).reshape(len(rows), width)
    for j in range(len(rows)):
        for a in range(rows.shape[1]):
            padded[j, a] = rows[j, a]
    return padded


@lean_helper()
def _images(inverse: Floats, z: Floats, j0: int, j1: int, j2: int, j3: int, out: Floats) -> None:
    """The rows of `out` become M^-1 z_j for the four pivots. M^-1 is held in strips of columns."""
    strips, n, _ = inverse.shape
    width = strips * STRIP
    for strip in range(strips):
        y0 = y1 = y2 = y3 = next0 = next1 = next2 = next3 = splat(0.0)
        for a in range(n):
            z0, z1 = broadcast(z, j0 * width + a), broadcast(z, j1 * width + a)
            z2, z3 = broadcast(z, j2 * width + a), broadcast(z, j3 * width + a)
            entry = load(inverse, (strip * n + a) * STRIP)
            y0, y1 = multiply_add(entry, z0, y0), multiply_add(entry, z1, y1)
            y2, y3 = multiply_add(entry, z2, y2), multiply_add(entry, z3, y3)
            if ABREAST == 2:
                entry = load(inverse, (strip * n + a) * STRIP + LANES)
                next0, next1 = multiply_add(entry, z0, next0), multiply_add(entry, z1, next1)
                next2, next3 = multiply_add(entry, z2, next2), multiply_add(entry, z3, next3)
        _store_each(out, strip * STRIP, y0, y1, y2, y3)
        if ABREAST == 2:
            _store_each(out, strip * STRIP + LANES, next0, next1, next2, next3)


@lean_helper()
def _store_each(out: Floats, at: int, y0: Any, y1: Any, y2: Any, y3: Any) -> None:
    width = out.shape[1]
    store(out, at, y0)
    store(out, width + at, y1)
    store(out, 2 * width + at, y2)
    store(out, 3 * width + at, y3)


@lean_helper()
def _downdate(inverse: Floats, images: Floats, etas: Floats) -> None:
    """M^-1 -= eta w w' for each of the four images w."""
    strips, n, _ = inverse.shape
    width = strips * STRIP
    for strip in range(strips):
        scaled = _scaled(images, strip * STRIP, etas)
        next_scaled = _scaled(images, strip * STRIP + STRIP - LANES, etas)
        for a in range(n):
            w0, w1 = broadcast(images, a), broadcast(images, width + a)
            w2, w3 = broadcast(images, 2 * width + a), broadcast(images, 3 * width + a)
            at = (strip * n + a) * STRIP
            _add_products(inverse, at, scaled, w0, w1, w2, w3)
            if ABREAST == 2:
                _add_products(inverse, at + LANES, next_scaled, w0, w1, w2, w3)


@lean_helper()
def _scaled(images: Floats, at: int, etas: Floats) -> Any:
    width = images.shape[1]
    return (
        load(images, at) * splat(-etas[0]),
        load(images, width + at) * splat(-etas[1]),
        load(images, 2 * width + at) * splat(-etas[2]),
        load(images, 3 * width + at) * splat(-etas[3]),
    )


@lean_helper()
def _add_products(out: Floats, at: int, four: Any, w0: Any, w1: Any, w2: Any, w3: Any) -> None:
    entry = multiply_add(four[1], w1, multiply_add(four[0], w0, load(out, at)))
    store(out, at, multiply_add(four[3], w3, multiply_add(four[2], w2, entry)))


@lean_helper()
def _caught_up(
    images: Floats, etas: Floats, k: int, z: Floats, j: int, shares: Floats
) -> tuple[float, float]:
    """Correct image k for the steps taken since it was computed. Return its omega and alpha."""
    width = z.shape[1]
    for earlier in range(k):
        if etas[earlier] != 0.0:
            overlap = splat(-etas[earlier] * _dot(images, earlier, z, j))
            for a in range(0, width, LANES):
                image, other = load(images, k * width + a), load(images, earlier * width + a)
                store(images, k * width + a, multiply_add(overlap, other, image))
    alpha = splat(0.0)
    for a in range(0, shares.size, LANES):
        image = load(images, k * width + a)
        alpha = multiply_add(image * image, load(shares, a), alpha)
    return _dot(images, k, z, j), sum_of_lanes(alpha)


@lean_helper()
def _dot(images: Floats, k: int, z: Floats, j: int) -> Any:
    width, sums = z.shape[1], splat(0.0)
    for a in range(0, width, LANES):
        sums = multiply_add(load(images, k * width + a), load(z, j * width + a), sums)
    return sum_of_lanes(sums)


@kernel((MATRIX, VECTOR, VECTOR, INDICES, types.float64, types.int64, types.int64, INDICES))
def cycle(
    z: Floats,
    u: Floats,
    shares: Floats,
    order: NDArray[np.int64],
    epsilon: float,
    cycles: int,
    steps: int,
    counts: NDArray[np.int64],
) -> tuple[int, float, float]:
    """Visit the points in `order`, round and round, until a cycle finds them all within `epsilon`.

    M must be the identity at first, and `shares` empty for D. `order` is spoilt. Return why the
    loop ended, the last cycle's largest violation, and the rise in the logarithm of the value.
    """
    n, is_d = z.shape[1], len(shares) == 0
    width = n + -n % STRIP
    points, padded_shares = _padded(z, width), _padded(shares.reshape(1, -1), 0 if is_d else width)
    inverse = aligned_zeros(n * width).reshape(-1, n, STRIP)
    images, etas = aligned_zeros(GROUP * width).reshape(GROUP, width), np.zeros(GROUP)
    for a in range(n):
        inverse[a // STRIP, a, a % STRIP] = 1.0
    # The weights are u / mass, and `inverse` is that of sum u z z', so no step rescales either.
    mass, trace, progress = 1.0, 1.0, 0.0
    # Near the optimum it pays to overshoot, the more so as the support nears n (n + 1) / 2.
    support = 0
    for weight in u:
        support += weight > 0.0
    relaxation = 1.0 + min(1.4 * support / (n * (n + 1)), 0.4)
    visiting, violation, outcome = len(order), math.inf, OUT_OF_STEPS
    for _ in range(cycles):
        kept, previous, violation = 0, violation, 0.0
        for first in range(0, visiting, GROUP):
            last = min(first + GROUP, visiting) - 1
            j1, j2 = order[min(first + 1, last)], order[min(first + 2, last)]
            _images(inverse, points, order[first], j1, j2, order[last], images)
            etas[0] = etas[1] = etas[2] = etas[3] = 0.0
            for k in range(last + 1 - first):
                j = order[first + k]
                omega, alpha = _caught_up(images, etas, k, points, j, padded_shares)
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
                trace -= etas[k] * alpha
                progress += math.log(stretch) / n if is_d else 0.0
            if etas[0] != 0.0 or etas[1] != 0.0 or etas[2] != 0.0 or etas[3] != 0.0:
                _downdate(inverse, images, etas)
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
