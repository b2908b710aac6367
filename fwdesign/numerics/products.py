"""Products of many wide rows, by BLAS on every core.

BLAS's own threads would cut a product differently for each thread count, and so round it
differently. Here the shape alone decides the pieces, and each is one thread's work.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from fwdesign.numerics.blas import serial_blas
from fwdesign.support import tuning
from fwdesign.support.arrays import Matrix
from fwdesign.support.lazy import lazy

Part = TypeVar("Part")


class _Helpers:
    """Threads that start when they are first needed."""

    def __init__(self, count: int) -> None:
        self.count = count

    @lazy
    def executor(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.count, "fwdesign")


# Other threads do not inherit it, so work that is shared out already is not shared out again.
_helpers: ContextVar[_Helpers | None] = ContextVar("helpers", default=None)


@contextmanager
def sharing(threads: int) -> Iterator[None]:
    """Let the products that this thread asks for use so many threads in all."""
    helpers = _Helpers(threads - 1)
    token = _helpers.set(helpers if threads > 1 else None)
    try:
        yield
    finally:
        _helpers.reset(token)
        if "executor" in vars(helpers):
            helpers.executor.shutdown(wait=False)


def in_pieces(work: Callable[[slice], Part], rows: int, row_cost: int) -> list[Part]:
    """The results, in order, of some work on slices of rows that each cost so many products."""
    worthwhile = min(rows * row_cost // tuning.PIECE_WORK, rows // tuning.PIECE_ROWS)
    if worthwhile < 2:
        return [work(slice(0, rows))]
    count = min(1 << worthwhile.bit_length() - 1, tuning.MOST_PIECES)  # Cores come in twos.
    waiting = enumerate(list(pairwise(k * rows // count for k in range(count + 1))))
    parts: list[Any] = [None] * count

    def take_turns() -> None:
        for k, (first, last) in waiting:
            parts[k] = work(slice(first, last))

    helpers, turns = _helpers.get(), []
    if helpers is not None:
        helping = serial_blas()(take_turns)
        turns = [helpers.executor.submit(helping) for _ in range(min(helpers.count, count - 1))]
    token = _helpers.set(None)
    try:
        take_turns()
    finally:
        _helpers.reset(token)
    for turn in turns:
        turn.result()
    return parts


def times(x: Matrix, matrix: Matrix) -> Any:
    """x @ matrix. If that is upper triangular, most of its zeros are passed over."""
    if x.shape[1] < 2 * tuning.PANEL_COLUMNS and len(x) < 2 * tuning.PIECE_ROWS:
        return x @ matrix
    out = np.empty((len(x), matrix.shape[1]), np.result_type(x, matrix))
    panels = _panels(len(matrix)) if matrix.shape[0] == matrix.shape[1] else []
    is_upper = len(panels) > 1 and not any(matrix[b:, a:b].any() for a, b in panels)

    def fill(rows: slice) -> None:
        if is_upper:
            _times_upper(x[rows].astype(out.dtype, copy=False), matrix, out[rows])
        else:
            np.matmul(x[rows], matrix, out=out[rows])

    in_pieces(fill, len(x), matrix.size)
    return out


def _times_upper(x: Matrix, upper: Matrix, out: Matrix) -> None:
    for first, last in _panels(len(upper)):
        np.matmul(x[:, :last], upper[:last, first:last], out=out[:, first:last])


def quadratic_forms(x: Matrix, symmetric: Matrix) -> Any:
    """x_i' S x_i for each row, in the precision of x. Only the upper triangle of S is read."""
    halved = np.triu(symmetric.astype(x.dtype))
    halved[np.diag_indices(len(halved))] /= 2

    def forms(rows: slice) -> Any:
        images = np.empty_like(x[rows])
        _times_upper(x[rows], halved, images)
        return 2 * np.vecdot(images, x[rows])

    return np.concatenate(in_pieces(forms, len(x), halved.size))


def weighted_gram(x: Matrix, weights: Matrix) -> Any:
    """The upper triangle of sum w_i x_i x_i', in the precision of x. Below it is anything."""
    n, used = x.shape[1], np.flatnonzero(weights)

    def gram(rows: slice) -> Any:
        part, total = x.take(used[rows], axis=0), np.zeros((n, n), x.dtype)
        weighted = part * weights[used[rows], None].astype(x.dtype)
        for first, last in _panels(n):
            np.matmul(part[:, :last].T, weighted[:, first:last], out=total[:last, first:last])
        return total

    return summed(in_pieces(gram, len(used), n * n))


def summed(parts: list[Any]) -> Any:
    """In order, and in the first one's place."""
    for part in parts[1:]:
        parts[0] += part
    return parts[0]


def _panels(n: int) -> list[tuple[int, int]]:
    """NumPy has no triangular product, and SciPy's holds the GIL. So a triangle becomes steps."""
    width = tuning.PANEL_COLUMNS * (1 + n // (12 * tuning.PANEL_COLUMNS))
    return list(pairwise([*range(0, max(n - width // 2, 1), width), n]))
