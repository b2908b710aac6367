"""The pass over the candidates: |R x|^2 for every row x, with R upper triangular."""

import numpy as np
from numpy.typing import NDArray

from fwdesign.kernels.jit import INPUT_MATRICES, MATRIX, TENSOR, VECTOR, kernel
from fwdesign.kernels.simd import (
    LANES,
    aligned_zeros,
    broadcast,
    gather,
    larger_magnitude,
    load,
    multiply_add,
    prefetch,
    product_error,
    splat,
    store,
)

Floats = NDArray[np.float64]

#: Rows of R applied at once: enough independent sums to hide the latency of a multiply-add.
PANEL = 4
#: How many rows ahead of the arithmetic the cache is filled.
AHEAD = 96


def to_panels(factor: Floats) -> Floats:
    """Lay out R for `score_rows`: `panels[p, j, k] = R[PANEL * p + k, j]`."""
    rows, n = factor.shape
    padded = np.zeros((rows + -rows % PANEL, n))
    padded[:rows] = factor
    return np.ascontiguousarray(padded.reshape(-1, PANEL, n).transpose(0, 2, 1))


def score_rows(x: NDArray[np.floating], panels: Floats) -> tuple[Floats, Floats]:
    """Return each row's score, and each column's largest magnitude.

    A row that holds NaN or infinity gets a score that is not finite, and so does its column.
    """
    full = _at_least_one_tile(x)
    scores, reach = np.empty(len(full)), aligned_zeros(x.shape[1] * LANES)
    _score_rows(full, panels, scores, reach)
    return scores[: len(x)], reach.reshape(-1, LANES).max(axis=1)


def _at_least_one_tile(x: NDArray[np.floating]) -> NDArray[np.floating]:
    return x if len(x) >= LANES else np.vstack([x, np.zeros((LANES - len(x), x.shape[1]))])


@kernel(*[(matrix, TENSOR, VECTOR, VECTOR) for matrix in INPUT_MATRICES])
def _score_rows(x: Floats, panels: Floats, scores: Floats, reach: Floats) -> None:
    m, n = x.shape
    tile = aligned_zeros(n * LANES)
    # A tile is n cache lines. They lie this many columns apart, running on into the next rows.
    line = LANES if abs(x.strides[1]) < abs(x.strides[0]) else 1
    for first in range(0, m, LANES):
        i = min(first, m - LANES)  # The last tile overlaps the one before it.
        for j in range(n):
            column = gather(x, i, j)
            store(tile, j * LANES, column)
            store(reach, j * LANES, larger_magnitude(load(reach, j * LANES), column))
        for j in range(PANEL * len(panels), n):
            prefetch(x, i + AHEAD, j * line)
        score = splat(0.0)
        for p in range(len(panels)):
            for k in range(PANEL):  # Asked for a few at a time, they arrive during the arithmetic.
                prefetch(x, i + AHEAD, (PANEL * p + k) * line)
            y0 = y1 = y2 = y3 = splat(0.0)
            for j in range(PANEL * p, n):
                column = load(tile, j * LANES)
                at = (p * n + j) * PANEL
                y0 = multiply_add(broadcast(panels, at), column, y0)
                y1 = multiply_add(broadcast(panels, at + 1), column, y1)
                y2 = multiply_add(broadcast(panels, at + 2), column, y2)
                y3 = multiply_add(broadcast(panels, at + 3), column, y3)
            score = multiply_add(y0, y0, multiply_add(y1, y1, score))
            score = multiply_add(y2, y2, multiply_add(y3, y3, score))
        store(scores, i, score)


def transform_compensated(x: NDArray[np.floating], lower: Floats) -> Floats:
    """Return `x @ lower.T` as if computed in twice the working precision and rounded once.

    This is Dot2 of Ogita, Rump and Oishi (2005), for a lower triangular matrix.
    """
    full = _at_least_one_tile(x)
    transposed = np.empty(full.shape[::-1])
    _transform_compensated(full, np.ascontiguousarray(lower), transposed)
    return transposed.T[: len(x)]


@kernel(*[(matrix, MATRIX, MATRIX) for matrix in INPUT_MATRICES])
def _transform_compensated(x: Floats, lower: Floats, transposed: Floats) -> None:
    m, n = x.shape
    tile = aligned_zeros(n * LANES)
    for first in range(0, m, LANES):
        i = min(first, m - LANES)
        for a in range(n):
            store(tile, a * LANES, gather(x, i, a))
            total = error = splat(0.0)
            for j in range(a + 1):
                entry, column = broadcast(lower, a * n + j), load(tile, j * LANES)
                product = entry * column
                rounded = total + product
                added = rounded - total
                sum_error = (total - (rounded - added)) + (product - added)
                error = error + (sum_error + product_error(entry, column, product))
                total = rounded
            store(transposed, a * m + i, total + error)
