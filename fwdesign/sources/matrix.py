"""Arrays, memory maps and .npy files, read where they lie."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fwdesign.sources.base import (
    Batch,
    Block,
    Candidates,
    Records,
    cell_place,
    mapped,
    spread_positions,
)
from fwdesign.sources.columns import choose_positions
from fwdesign.support.arrays import EPS, Floats, Indices, Matrix, Rows
from fwdesign.support.errors import InputError

#: Matrix entries in a block: enough to dwarf Python's overhead, few enough to share among threads.
BLOCK_ENTRIES = 1 << 21
LARGEST_EXACT_INTEGER = 2**53  # in float64


@dataclass(frozen=True, eq=False)
class MatrixBlock(Block):
    array: NDArray[Any]
    start: int
    columns: tuple[int, ...] | None = None

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.array)

    def batches(self) -> Iterator[Batch]:
        step = block_rows(self.array.shape[1])
        for first in range(0, self.size, step):
            yield Batch(self._regressors(self.array[first : first + step]), self.start + first)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Rows, int]:
        return self.pick(self.start + spread_positions(self.size, count, rng))

    def pick(self, numbers: Indices) -> tuple[Rows, int]:
        x = self._regressors(self.array[numbers - self.start])
        return Rows(numbers, np.asarray(x, np.float64)), len(numbers)

    def records(self, numbers: Indices, x: Floats | None) -> tuple[Records, int]:
        return np.asarray(self.array[numbers - self.start]), len(numbers)

    def _regressors(self, part: NDArray[Any]) -> Matrix:
        if self.columns is not None:
            part = part[:, self.columns]
        if part.dtype in (np.float64, np.float32) and part.flags.aligned:
            return part
        with np.errstate(over="ignore"):  # An overflow is then reported as the infinity it makes.
            return part.astype(np.float64)


def block_rows(n: int) -> int:
    return max(BLOCK_ENTRIES // max(n, 4), 8)


class ArrayCandidates(Candidates):
    """Columns of an array, in memory or not."""

    chosen: tuple[int, ...] | None = None
    transparent = True

    def __init__(self, width: int, dtype: np.dtype[Any]) -> None:
        self.dtype, self.names = dtype, column_labels(width)
        self.factors, self.precision = self.names, np.full(width, stored_precision(dtype))

    def choosing(self, columns: Sequence[str | int] | None) -> Self:
        if columns is None or columns is self.names:
            return self
        other, chosen = copy.copy(self), choose_positions(columns, self.names)
        other.chosen, other.precision = chosen, self.precision[: len(chosen)]
        other.names = other.factors = tuple(self.names[j] for j in chosen)
        other.blocks = [mapped(block, partial(replace, columns=chosen)) for block in self.blocks]
        return other

    def place(self, row: int, column: int | str | None) -> str:
        chosen = self.chosen
        return cell_place(row, chosen[column] if chosen and isinstance(column, int) else column)


class MatrixCandidates(ArrayCandidates):
    in_memory = random_access = True

    def __init__(self, array: NDArray[Any]) -> None:
        super().__init__(array.shape[1], array.dtype)
        self.array = array
        self.count, most = len(array), block_rows(array.shape[1])
        step = min(most, max(-(-self.count // 4), most // 4))  # Even a small array is shared out.
        self.blocks = [MatrixBlock(array[k : k + step], k) for k in range(0, self.count, step)]

    def as_it_lies(self) -> Floats | None:
        ready = self.array.dtype == np.float64 and self.array.flags.c_contiguous
        return (
            self.array
            if ready and self.array.flags.aligned and self.chosen is None and self.count
            else None
        )


def column_labels(count: int) -> tuple[str, ...]:
    return tuple(f"x{j}" for j in range(count))


def stored_precision(dtype: np.dtype[Any]) -> float:
    return max(float(np.finfo(dtype).eps), EPS) if dtype.kind == "f" else EPS


def as_matrix(value: object, what: str = "The candidates", start: int = 0) -> NDArray[Any]:
    """A two-dimensional array of real numbers, not copied if `value` is one already."""
    if isinstance(value, np.ma.MaskedArray) and value.ndim == 2 and np.ma.is_masked(value):
        row, column = np.argwhere(np.ma.getmaskarray(value))[0]
        raise InputError(f"There is a masked value at row {start + row}, column {column}.")
    if hasattr(value, "toarray"):
        raise InputError(f"{what} are a sparse matrix. Pass a dense one, with .toarray().")
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{what} have rows of different lengths{_odd_row(value)}.") from None
    if array.ndim == 0:
        raise InputError(f"{what} must be an array, a table or a path, not {type(value).__name__}.")
    if array.dtype.kind == "O" and array.ndim == 2:
        array = _from_objects(array)
    check_matrix(array.shape, array.dtype, what)
    return array


def rounds_integers(given: Any, matrix: NDArray[Any]) -> bool:
    """Whether `as_matrix` has changed one of Python's integers in lists or an array of objects."""
    is_objects = isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.object_
    if not is_objects or matrix.dtype.kind != "f":
        return False
    for row, column in np.argwhere(np.abs(matrix) >= LARGEST_EXACT_INTEGER):
        cell = given[row][column]
        if isinstance(cell, int | np.integer) and int(cell) != float(matrix[row, column]):
            return True
    return False


def check_matrix(shape: tuple[float, ...], dtype: np.dtype[Any], what: str) -> None:
    if shape == (0,):
        raise InputError(f"{what} are empty: there are no rows.")
    if len(shape) != 2:
        hint = " For a single regressor, pass x[:, None]." if len(shape) == 1 else ""
        raise InputError(
            f"{what} must have two dimensions, rows by columns, but have shape {shape}.{hint}"
        )
    if dtype.kind not in "biuf":
        raise InputError(f"{what} must be real numbers, but their type is {dtype}.")


def _odd_row(rows: Any) -> str:
    lengths = [len(row) if hasattr(row, "__len__") else 1 for row in rows]
    odd = next((i for i, length in enumerate(lengths) if length != lengths[0]), None)
    return "" if odd is None else f": row 0 has {lengths[0]} entries, row {odd} has {lengths[odd]}"


def _from_objects(array: NDArray[Any]) -> NDArray[Any]:
    for (row, column), cell in np.ndenumerate(array):
        if isinstance(cell, complex) or not hasattr(cell, "__float__"):
            raise InputError(f"There is {cell!r}, not a number, at row {row}, column {column}.")
    return array.astype(np.float64)
