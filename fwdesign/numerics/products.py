"""Products of many wide rows, on every core.

BLAS's own threads would cut a product differently for each thread count, and so round it
differently. Here the shape alone decides the pieces, and each is one thread's work.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from fwdesign.kernels.products import ABREAST, add_outer_products, cut_into_strips, times_strips
from fwdesign.kernels.strips import STRIP_BYTES, aligned_zeros
from fwdesign.numerics.blas import serial_blas
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Matrix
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
    least = max(tuning.PIECE_ROWS, math.isqrt(row_cost))  # A square result is then no larger.
    worthwhile = min(rows * row_cost // tuning.PIECE_WORK, rows // least)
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


class Multiplier:
    """A matrix, made ready to multiply many rows in one precision.

    Zeros at the foot of its columns cost nothing, so a triangle takes half the time.
    """

    def __init__(self, matrix: Matrix, real: Any) -> None:
        (n, width), lanes = matrix.shape, STRIP_BYTES // np.dtype(real).itemsize
        self.matrix, self.real = matrix, real
        self.strips: tuple[Matrix, Indices, Indices] | None = None
        if min(n, width) >= max(tuning.OWN_PRODUCTS, lanes):
            count = -(-width // lanes)
            strips = aligned_zeros(count * n * lanes, real).reshape(count, n, lanes)
            self.strips = strips, np.empty(count, np.int64), np.empty(count, np.int64)
            cut_into_strips[real](np.asarray(matrix, np.float64), *self.strips)

    def __call__(self, x: Matrix, out: Matrix | None = None) -> Any:
        """x @ matrix, on this thread."""
        x = np.ascontiguousarray(x, self.real)
        if self.strips is None or len(x) < ABREAST:
            return np.matmul(x, self.matrix, out=out, dtype=self.real)
        out = np.empty((len(x), self.matrix.shape[1]), self.real) if out is None else out
        times_strips[self.real](x, *self.strips, out)
        return out


def times(x: Matrix, matrix: Matrix) -> Any:
    """x @ matrix."""
    is_small = x.shape[1] < tuning.OWN_PRODUCTS and len(x) < 2 * tuning.PIECE_ROWS
    if is_small or len(x) < tuning.OWN_PRODUCTS:
        return x @ matrix
    out = np.empty((len(x), matrix.shape[1]), np.result_type(x, matrix))
    multiply = Multiplier(matrix, out.dtype.type)
    in_pieces(lambda rows: multiply(x[rows], out[rows]), len(x), matrix.size)
    return out


def quadratic_forms(x: Matrix, symmetric: Matrix) -> Any:
    """x_i' S x_i for each row, in the precision of x. Only the upper triangle of S is read."""
    halved = np.triu(symmetric.astype(x.dtype))
    halved.flat[:: len(halved) + 1] /= 2
    multiply = Multiplier(halved, x.dtype.type)

    def forms(rows: slice) -> Any:
        return 2 * np.vecdot(multiply(x[rows]), x[rows])

    return np.concatenate(in_pieces(forms, len(x), halved.size))


def weighted_gram(x: Matrix, weights: Floats) -> Any:
    """The upper triangle of sum w_i x_i x_i', in the precision of x. Below it is anything."""
    x, weights = np.ascontiguousarray(x), np.array(weights, np.float64)
    n, used = x.shape[1], np.flatnonzero(weights)
    width = n + -n % (STRIP_BYTES // x.itemsize)

    def gram(rows: slice) -> Any:
        if n < tuning.OWN_PRODUCTS:
            part = x.take(used[rows], axis=0)
            return (part.T * weights[used[rows]].astype(x.dtype)) @ part
        total = aligned_zeros(width * width, x.dtype).reshape(width, width)
        add_outer_products[x.dtype.type](x, used[rows], weights, total)
        return total

    return summed(in_pieces(gram, len(used), n * n))[:n, :n]


def summed(parts: list[Any]) -> Any:
    """In order, and in the first one's place."""
    for part in parts[1:]:
        parts[0] += part
    return parts[0]
