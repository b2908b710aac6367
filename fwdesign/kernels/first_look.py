"""|R x|^2 for every row x in float32, which has twice the lanes. R is upper triangular."""

import math
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwdesign.kernels.jit import INPUT_MATRICES, VECTOR, Kernel, kernel, lean_helper
from fwdesign.kernels.scores import PANEL
from fwdesign.kernels.singles import (
    SQUARE,
    TILE_ROWS,
    TURNED,
    add,
    broadcast,
    down_column,
    empty_tile,
    larger,
    least_from,
    load,
    multiply_add,
    prefetch_run,
    splat,
    store,
    turn,
)

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]

#: The cache is filled this many cells ahead of the arithmetic, or so many rows down each column.
CELLS_AHEAD, ROWS_AHEAD = 1536, 128
#: Long sums are made in runs of this many terms, so that each term is rounded only a few times.
RUN = 32


def roundings(n: int) -> int:
    """The most that a product of an entry of R and a cell goes through on its way into R x."""
    return min(n, RUN) + (n - 1) // RUN


@lean_helper()
def _run(panels: Singles, p: int, first: int, tile: Singles) -> Any:
    """The part of four entries of R x that is due to a run of columns."""
    n = panels.shape[1]
    y0 = y1 = y2 = y3 = splat(0.0)
    for j in range(first, min(first + RUN, n)):
        column = load(tile, j * TILE_ROWS)
        at = (p * n + j) * PANEL
        y0 = multiply_add(broadcast(panels, at), column, y0)
        y1 = multiply_add(broadcast(panels, at + 1), column, y1)
        y2 = multiply_add(broadcast(panels, at + 2), column, y2)
        y3 = multiply_add(broadcast(panels, at + 3), column, y3)
    return y0, y1, y2, y3


@kernel(*[(x, types.float32[:, :, ::1], types.float64, VECTOR) for x in INPUT_MATRICES])
def look_at_rows(x: Floats, panels: Singles, floor: float, scores: Floats) -> tuple[bool, float]:
    """Fill in the scores of at least `TILE_ROWS` rows. `panels` are those of `to_panels`.

    Return whether every cell and sum was finite in float32, and the least score from `floor` up.
    """
    m, n = x.shape
    tile, peak, least = empty_tile(max(n, SQUARE)), splat(0.0), splat(math.inf)
    by_columns = x.strides[0] == x.itemsize
    by_rows = x.strides[1] == x.itemsize and x.strides[0] >= n * x.itemsize
    ahead = max(CELLS_AHEAD // n, TILE_ROWS)
    for first in range(0, m, TILE_ROWS):
        i = min(first, m - TILE_ROWS)  # The last tile overlaps the one before it.
        # A square runs on from a short row into those after it, so there must be some.
        if by_rows and (n >= SQUARE or i + TILE_ROWS + SQUARE <= m):
            for lane in range(0, TILE_ROWS, TURNED):
                for j in range(0, n, SQUARE):
                    turn(x, i + lane, max(min(j, n - SQUARE), 0), tile, lane)
        elif by_columns:
            for j in range(n):
                store(tile, j * TILE_ROWS, down_column(x, i, j))
        else:
            for k in range(TILE_ROWS):
                for j in range(n):
                    tile[j * TILE_ROWS + k] = x[i + k, j]
        score = splat(0.0)
        for p in range(len(panels)):
            # Asked for a few at a time, the lines of a later tile arrive during the arithmetic.
            for j in range(PANEL * p, min(PANEL * p + PANEL, n)):
                if by_columns:
                    prefetch_run(x, i + ROWS_AHEAD, j)
                else:
                    prefetch_run(x, i + ahead, j * TILE_ROWS)
            y0, y1, y2, y3 = _run(panels, p, PANEL * p, tile)
            for j in range(PANEL * p + RUN, n, RUN):
                more = _run(panels, p, j, tile)
                y0, y1 = add(y0, more[0]), add(y1, more[1])
                y2, y3 = add(y2, more[2]), add(y3, more[3])
            score = multiply_add(y0, y0, multiply_add(y1, y1, score))
            score = multiply_add(y2, y2, multiply_add(y3, y3, score))
        store(scores, i, score)
        peak, least = larger(peak, score), least_from(least, score, splat(floor))
    store(tile, 0, peak)
    store(tile, TILE_ROWS, least)
    are_finite, nearest = True, math.inf
    for k in range(TILE_ROWS):
        are_finite &= tile[k] < math.inf
        nearest = min(nearest, tile[TILE_ROWS + k])
    return are_finite, nearest


#: The same, but filling in only the scores' grades: an eighth of the memory to write and search.
grade_rows = Kernel(
    look_at_rows.function,
    tuple((x, types.float32[:, :, ::1], types.float64, types.uint8[::1]) for x in INPUT_MATRICES),
)
