"""Picking a few rows out of a block's scores, in one sweep."""

import math

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwdesign.kernels.jit import INDICES, VECTOR, kernel, lean_helper
from fwdesign.kernels.simd import LANES, any_greater, if_greater, lane, load, splat

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

_ALL_BUT_THE_SIGN = 2**63 - 1


def skim(
    scores: Floats, guess: float, wanted: int, stretches: int
) -> tuple[Indices, Indices, float]:
    """The positions of the `wanted` highest scores and of each stretch's best, and the next score.

    Only scores above the `guess` are sure to be seen, so all is void if the next one is not.
    """
    positions, keys = np.empty((2, 2 * wanted + 3 * LANES), np.int64)
    leaders = np.empty(max(stretches, 1), np.int64)
    count, following = _skim(scores, guess, wanted, positions, keys, leaders)
    return positions[:wanted], leaders[: min(count, stretches)], following


@lean_helper(called=True)
def _keep_best(scores: Floats, positions: Indices, keys: Indices, count: int, wanted: int) -> float:
    """Leave the `wanted` best of `count` positions at the front, and return the next score."""
    low, high = _ALL_BUT_THE_SIGN, -_ALL_BUT_THE_SIGN
    for k in range(count):
        bits = np.float64(scores[positions[k]]).view(np.int64)
        keys[k] = bits ^ ((bits >> 63) & _ALL_BUT_THE_SIGN)  # These sort as the scores do.
        low, high = min(low, keys[k]), max(high, keys[k])
    above = 0  # how many exceed `high`, which falls by bisection while they are not too many
    while low < high and above < wanted:
        middle, exceeding = max((low >> 1) + (high >> 1), low), 0
        for k in range(count):
            exceeding += keys[k] > middle
        if exceeding > wanted:
            low = middle + 1
        else:
            high, above = middle, exceeding
    kept, ties, following = 0, wanted - above, -math.inf
    for k in range(count):
        position, is_tie = positions[k], (keys[k] == high) & (ties > 0)
        stays = (keys[k] > high) | is_tie
        positions[kept], kept, ties = position, kept + stays, ties - is_tie
        following = max(following, -math.inf if stays else scores[position])
    return following


@kernel((VECTOR, types.float64, types.int64, INDICES, INDICES, INDICES))
def _skim(
    scores: Floats, guess: float, wanted: int, positions: Indices, keys: Indices, leaders: Indices
) -> tuple[int, float]:
    tiles, room = len(scores) // LANES, 2 * wanted + LANES
    stretch, stretches = tiles // len(leaders) + 1, 0
    # The first few are taken as they come. Then a score must beat the highest that was let go.
    count = taken = min((wanted // LANES + 1) * LANES, tiles * LANES)
    for i in range(taken):
        positions[i] = i
    following, bar = -math.inf, splat(guess)
    for first in range(0, tiles, stretch):
        best, best_at = splat(-math.inf), splat(first * LANES)
        for i in range(first * LANES, min(first + stretch, tiles) * LANES, LANES):
            score = load(scores, i)
            best_at = if_greater(score, best, splat(i), best_at)
            best = if_greater(score, best, score, best)
            if any_greater(score, bar) and i >= taken:
                for k in range(LANES):
                    positions[count] = i + k
                    count += lane(score, k) > lane(bar, 0)
                if count >= room:
                    following = _keep_best(scores, positions, keys, count, wanted)
                    count, bar = wanted, splat(max(following, guess))
        top = 0
        for k in range(1, LANES):
            top = k if lane(best, k) > lane(best, top) else top
        leaders[stretches], stretches = int(lane(best_at, top)) + top, stretches + 1
    for i in range(tiles * LANES, len(scores)):
        positions[count], count = i, count + 1
    if count > wanted:
        following = max(following, _keep_best(scores, positions, keys, count, wanted))
    return stretches, following
