"""Sweeps over rows that each belong to a level."""

import math

import numpy as np
from numpy.typing import NDArray

from fwdesign.kernels.jit import INDICES, MATRIX, VECTOR, kernel

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]


@kernel((VECTOR, INDICES, MATRIX, INDICES))
def mark_best_of_levels(values: Floats, levels: Indices, best: Floats, marks: Indices) -> None:
    """Set `marks` to 1 at each level's highest values.

    `best` begins as minus infinity, with a line for each level and a column for each place.
    """
    holders, last = np.empty(best.shape, np.int64), best.shape[1] - 1
    for i in range(len(values)):
        level, value = levels[i], values[i]
        if value > best[level, last]:
            k = last
            while k > 0 and value > best[level, k - 1]:
                best[level, k], holders[level, k] = best[level, k - 1], holders[level, k - 1]
                k -= 1
            best[level, k], holders[level, k] = value, i
    for level in range(len(best)):
        for k in range(last + 1):
            if best[level, k] > -math.inf:
                marks[holders[level, k]] = 1


@kernel((MATRIX, VECTOR, INDICES, MATRIX, VECTOR, MATRIX))
def centre_in_groups(
    rows: Floats, weights: Floats, groups: Indices, means: Floats, sums: Floats, out: Floats
) -> None:
    """out = sqrt(weights) * (rows - their group's weighted mean). `means` and `sums` begin as 0."""
    for i in range(len(rows)):
        sums[groups[i]] += weights[i]
    for i in range(len(rows)):
        if weights[i] > 0.0:
            mean, share = means[groups[i]], weights[i] / sums[groups[i]]
            for j in range(len(mean)):
                mean[j] += share * rows[i, j]
    for i in range(len(rows)):
        mean, root = means[groups[i]], math.sqrt(weights[i])
        for j in range(len(mean)):
            out[i, j] = root * (rows[i, j] - mean[j])


@kernel((INDICES, MATRIX, MATRIX, MATRIX, MATRIX, INDICES))
def extremes_of_levels(
    levels: Indices, least: Floats, greatest: Floats, low: Floats, high: Floats, example: Indices
) -> None:
    """Lower `low` and raise `high` at each row's level, line by line, and note one such row."""
    for i in range(len(levels)):
        level = levels[i]
        example[level] = i
        for k in range(len(least)):
            low[k, level] = min(low[k, level], least[k, i])
            high[k, level] = max(high[k, level], greatest[k, i])
