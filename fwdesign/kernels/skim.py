"""Picking a few rows out of a block's scores, in one sweep."""

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwdesign.kernels.jit import INDICES, VECTOR, kernel
from fwdesign.kernels.simd import LANES, any_greater, if_greater, lane, lane_numbers, load, splat


@kernel((VECTOR, types.float64, types.int64, INDICES))
def skim(
    scores: NDArray[np.float64], cutoff: float, stretch: int, out: NDArray[np.int64]
) -> tuple[int, int]:
    """List the scores above `cutoff` from the front of `out`, and from its back the best score of
    each stretch of tiles. Return how many of each there are, or -1 if they do not fit.
    """
    tiles, count, back = len(scores) // LANES, 0, len(out)
    for first in range(0, tiles, stretch):
        best, best_at = splat(-1.0), splat(0.0)
        for i in range(first * LANES, min(first + stretch, tiles) * LANES, LANES):
            score = load(scores, i)
            best_at = if_greater(score, best, splat(i), best_at)
            best = if_greater(score, best, score, best)
            if any_greater(score, splat(cutoff)):
                if count + 2 * LANES >= back:
                    return -1, -1
                for k in range(i, i + LANES):
                    out[count] = k
                    count += scores[k] > cutoff
        top = 0
        for k in range(1, LANES):
            top = k if lane(best, k) > lane(best, top) else top
        if count + 2 * LANES >= back:
            return -1, -1
        back -= 1
        out[back] = int(lane(best_at + lane_numbers(), top))
    for k in range(tiles * LANES, len(scores)):
        out[count] = k
        count += scores[k] > cutoff
    return count, len(out) - back
