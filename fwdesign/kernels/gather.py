"""Copying scattered rows out of a matrix that is far larger than the cache."""

import numpy as np
from numpy.typing import NDArray

from fwdesign.kernels.jit import INDICES, INPUT_MATRICES, MATRIX, kernel
from fwdesign.kernels.simd import CACHE_LINE, prefetch

Floats = NDArray[np.float64]

#: About this many cache lines are on their way at once.
LINES_AHEAD = 48


@kernel(*[(x, INDICES, MATRIX) for x in INPUT_MATRICES])
def gather_rows(x: Floats, positions: NDArray[np.int64], out: Floats) -> None:
    """out = x[positions], for positions that are in range. NumPy would wait for each row."""
    count, n = out.shape
    in_a_line = max(CACHE_LINE // max(abs(x.strides[1]), 1), 1)
    ahead = LINES_AHEAD * in_a_line // (n + in_a_line) + 1
    for k in range(count):
        later = positions[min(k + ahead, count - 1)]
        for j in range(0, n, in_a_line):
            prefetch(x, later, j)
        prefetch(x, later, n - 1)
        row = np.uint64(positions[k])
        for j in range(n):
            out[k, j] = x[row, j]
