"""Products of wide rows that touch only a triangle, in float32 or float64.

NumPy has no triangular product, SciPy's holds the GIL, and neither can weight and pick rows without
copying them. Each sum here has a fixed order.
"""

import numpy as np
from numpy.typing import NDArray

from fwdesign.kernels.jit import INDICES, INPUT_MATRICES, VECTOR, in_each_precision, rows_of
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
)

Working = NDArray[np.floating]
Indices = NDArray[np.int64]

#: Sums that share each loaded strip.
ABREAST = 4
#: Rows that are worked on together, so that they stay in the cache.
BAND = 96


def _cut_into_strips(
    matrix: NDArray[np.float64], strips: Working, starts: Indices, depths: Indices
) -> None:
    """Strip k gets the columns from `starts[k]` on. Its rows from `depths[k]` on are zero."""
    count, n, lanes = strips.shape
    for k in range(count):
        # The first strip overlaps the second, since in a triangle it is the cheapest.
        start, depth = max(matrix.shape[1] - (count - k) * lanes, 0), 0
        for a in range(n):
            is_used = False
            for lane in range(lanes):
                strips[k, a, lane] = matrix[a, start + lane]
                is_used |= strips[k, a, lane] != 0.0
            if is_used:
                depth = a + 1
        starts[k], depths[k] = start, depth


def _times_strips(
    x: Working, strips: Working, starts: Indices, depths: Indices, out: Working
) -> None:
    """out = x @ matrix, for at least `ABREAST` rows."""
    (m, n), lanes, width = x.shape, strips.shape[2], out.shape[1]
    for band in range(0, m, BAND):
        for k in range(len(strips)):
            for first in range(band, min(band + BAND, m), ABREAST):
                i = min(first, m - ABREAST)  # The last rows overlap those before them.
                y0 = y1 = y2 = y3 = splat(x, 0.0)
                for a in range(depths[k]):
                    entry = load(strips, (k * n + a) * lanes)
                    y0 = multiply_add(entry, broadcast(x, i * n + a), y0)
                    y1 = multiply_add(entry, broadcast(x, (i + 1) * n + a), y1)
                    y2 = multiply_add(entry, broadcast(x, (i + 2) * n + a), y2)
                    y3 = multiply_add(entry, broadcast(x, (i + 3) * n + a), y3)
                store(out, i * width + starts[k], y0)
                store(out, (i + 1) * width + starts[k], y1)
                store(out, (i + 2) * width + starts[k], y2)
                store(out, (i + 3) * width + starts[k], y3)


def _add_outer_products(
    x: Working, rows: Indices, weights: NDArray[np.float64], out: Working
) -> None:
    """Add w_i x_i x_i' of some rows to the upper triangle of `out`, which is of whole strips."""
    n, width, lanes = x.shape[1], len(out), STRIP_BYTES // x.itemsize
    plain = aligned_zeros(BAND * width, x.dtype).reshape(-1, BAND, lanes)
    weighted = aligned_zeros(BAND * lanes, x.dtype)
    for band in range(0, len(rows), BAND):
        count = min(BAND, len(rows) - band)
        for i in range(count):
            row = rows[band + i]
            for k in range(n // lanes):
                store(plain, (k * BAND + i) * lanes, load(x, row * n + k * lanes))
            for a in range(n - n % lanes, n):
                plain[-1, i, a % lanes] = x[row, a]
        for k in range(len(plain)):
            for i in range(count):
                strip, weight = load(plain, (k * BAND + i) * lanes), weights[rows[band + i]]
                store(weighted, i * lanes, multiply(strip, splat(x, weight)))
            for a in range(0, min((k + 1) * lanes, n), ABREAST):
                y0 = y1 = y2 = y3 = splat(x, 0.0)
                column = a // lanes * BAND * lanes + a % lanes
                for i in range(count):
                    entry = load(weighted, i * lanes)
                    y0 = multiply_add(entry, broadcast(plain, column + i * lanes), y0)
                    y1 = multiply_add(entry, broadcast(plain, column + i * lanes + 1), y1)
                    y2 = multiply_add(entry, broadcast(plain, column + i * lanes + 2), y2)
                    y3 = multiply_add(entry, broadcast(plain, column + i * lanes + 3), y3)
                at = a * width + k * lanes
                store(out, at, add(load(out, at), y0))
                store(out, at + width, add(load(out, at + width), y1))
                store(out, at + 2 * width, add(load(out, at + 2 * width), y2))
                store(out, at + 3 * width, add(load(out, at + 3 * width), y3))


cut_into_strips = in_each_precision(
    _cut_into_strips, lambda real: (INPUT_MATRICES[0], real[:, :, ::1], INDICES, INDICES)
)
times_strips = in_each_precision(
    _times_strips, lambda real: (rows_of(real), real[:, :, ::1], INDICES, INDICES, real[:, ::1])
)
add_outer_products = in_each_precision(
    _add_outer_products, lambda real: (rows_of(real), INDICES, VECTOR, real[:, ::1])
)
