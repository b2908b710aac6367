"""The paper's add, decrease and drop steps, with the pivots taken in turn rather than searched for.

Finding the best pivot needs every point's omega and alpha, at O(k n) a step for k points. Here only
M^-1 is kept, at O(n^2). On a working set, where most points need a step anyway, many cheap steps
beat a few well-chosen ones. The notation is that of `frank_wolfe.py`.
"""

import math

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
from fwdesign.kernels.jit import INDICES, MATRIX, VECTOR, helper, kernel, summing_helper
from fwdesign.kernels.simd import LANES, aligned_zeros, broadcast, load, multiply_add, splat, store

Floats = NDArray[np.float64]

#: Pivots that share one reading of M^-1, and one update of it.
GROUP = 4


@helper
def _images(inverse: Floats, z: Floats, j0: int, j1: int, j2: int, j3: int, out: Floats) -> None:
    """The rows of `out` become M^-1 z_j for the four pivots."""
    blocks, n, _ = inverse.shape
    width = blocks * LANES
    for b in range(blocks):
        y0 = y1 = y2 = y3 = splat(0.0)
        for a in range(n):
            entry = load(inverse, (b * n + a) * LANES)
            y0 = multiply_add(entry, broadcast(z, j0 * n + a), y0)
            y1 = multiply_add(entry, broadcast(z, j1 * n + a), y1)
            y2 = multiply_add(entry, broadcast(z, j2 * n + a), y2)
            y3 = multiply_add(entry, broadcast(z, j3 * n + a), y3)
        store(out, b * LANES, y0)
        store(out, width + b * LANES, y1)
        store(out, 2 * width + b * LANES, y2)
        store(out, 3 * width + b * LANES, y3)


@helper
def _downdate(inverse: Floats, images: Floats, etas: Floats) -> None:
    """M^-1 -= eta w w' for each of the four images w."""
    blocks, n, _ = inverse.shape
    width = blocks * LANES
    for b in range(blocks):
        w0 = load(images, b * LANES) * splat(-etas[0])
        w1 = load(images, width + b * LANES) * splat(-etas[1])
        w2 = load(images, 2 * width + b * LANES) * splat(-etas[2])
        w3 = load(images, 3 * width + b * LANES) * splat(-etas[3])
        for a in range(n):
            at = (b * n + a) * LANES
            entry = multiply_add(w0, broadcast(images, a), load(inverse, at))
            entry = multiply_add(w1, broadcast(images, width + a), entry)
            entry = multiply_add(w2, broadcast(images, 2 * width + a), entry)
            store(inverse, at, multiply_add(w3, broadcast(images, 3 * width + a), entry))


@summing_helper
def _caught_up(
    images: Floats, etas: Floats, k: int, z: Floats, j: int, shares: Floats
) -> tuple[float, float]:
    """Correct image k for the steps taken since it was computed. Return its omega and alpha."""
    n = z.shape[1]
    for earlier in range(k):
        if etas[earlier] != 0.0:
            overlap = 0.0
            for a in range(n):
                overlap += images[earlier, a] * z[j, a]
            overlap *= etas[earlier]
            for a in range(n):
                images[k, a] -= overlap * images[earlier, a]
    omega = alpha = 0.0
    for a in range(n):
        omega += images[k, a] * z[j, a]
    for a in range(len(shares)):
        alpha += images[k, a] * images[k, a] * shares[a]
    return omega, alpha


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
    blocks = (n + LANES - 1) // LANES
    inverse = aligned_zeros(blocks * n * LANES).reshape(blocks, n, LANES)
    images, etas = aligned_zeros(GROUP * blocks * LANES).reshape(GROUP, -1), np.zeros(GROUP)
    for a in range(n):
        inverse[a // LANES, a, a % LANES] = 1.0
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
            _images(inverse, z, order[first], j1, j2, order[last], images)
            etas[0] = etas[1] = etas[2] = etas[3] = 0.0
            for k in range(last + 1 - first):
                j = order[first + k]
                omega, alpha = _caught_up(images, etas, k, z, j, shares)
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
