"""Arrays, memory maps and .npy files, read where they lie."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fwdesign.sources.source import Part, Source, block_rows
from fwdesign.support import tuning
from fwdesign.support.arrays import Indices
from fwdesign.support.errors import InputError
from fwdesign.support.lazy import lazy

if TYPE_CHECKING:
    import pyarrow as pa


LARGEST_EXACT_INTEGER = 2**53  # in float64
NOT_A_TABLE = (
    "An array of three dimensions holds each candidate's regressors, and has no columns for a "
    "model, a condition or a limit to read. For those, give a table and group=."
)


@dataclass(frozen=True, eq=False)
class MatrixPart(Part):
    array: NDArray[Any]
    start: int

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.array)

    def read(self, columns: Sequence[str], batch_rows: int) -> "Iterator[pa.RecordBatch]":
        for first in range(0, self.size, batch_rows):
            yield from _as_table(self.array[first : first + batch_rows], columns).to_batches()

    def take(self, columns: Sequence[str], offsets: Indices) -> "tuple[pa.Table, int]":
        return _as_table(self.array[offsets], columns), len(offsets)

    def piece(self, first: int, size: int) -> Part:
        return MatrixPart(self.array[first : first + size], self.start + first)


class MatrixSource(Source):
    """An array, in memory or not, whose columns are called x0, x1, ..."""

    label = "the array"
    named = False

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self.dtype, self._names = dtype, column_labels(shape[-1])
        self.rows_each = shape[1] if len(shape) == 3 else None

    def require(self, columns: Sequence[str]) -> None:
        if columns and self.rows_each is not None:
            raise InputError(NOT_A_TABLE)

    @property
    def names(self) -> Sequence[str]:
        return self._names

    @lazy
    def schema(self) -> "pa.Schema":
        return _as_table(np.empty((0, len(self.names)), self.dtype), self.names).schema


class NumpySource(MatrixSource):
    in_memory = random_access = True

    def __init__(self, array: NDArray[Any]) -> None:
        super().__init__(array.shape, array.dtype)
        self.array, self.count = array, len(array)
        most, shares = block_rows(math.prod(array.shape[1:])), tuning.ARRAY_SHARES
        step = min(most, max(math.ceil(self.count / shares), most // shares))
        if array.ndim == 2 and array.shape[1] < tuning.WIDE:
            step *= min(max(round(array.size / tuning.LONG_ARRAY), 1), tuning.LONGEST_BLOCK)
        self.parts = [MatrixPart(array[k : k + step], k) for k in range(0, self.count, step)]

    def in_one_piece(self) -> NDArray[Any]:
        return self.array


def _as_table(rows: NDArray[Any], columns: Sequence[str]) -> "pa.Table":
    from fwdesign.support.arrow import matrix_table

    if rows.ndim == 3:
        raise InputError(NOT_A_TABLE)
    positions = [int(name.removeprefix("x")) for name in columns]
    return matrix_table(rows[:, positions], columns)


def column_labels(count: int) -> tuple[str, ...]:
    return tuple(f"x{j}" for j in range(count))


def as_matrix(
    value: object, what: str = "The candidates", start: int = 0, several_rows: bool = False
) -> NDArray[Any]:
    """Rows of real numbers, not copied if `value` is an array of them already.

    With `several_rows` it may also be candidates by rows by columns.
    """
    if isinstance(value, np.ma.MaskedArray) and value.ndim in (2, 3) and np.ma.is_masked(value):
        first, *rest = np.argwhere(np.ma.getmaskarray(value))[0].tolist()
        raise InputError(f"There is a masked value at {array_place(start + first, *rest)}.")
    if hasattr(value, "toarray"):
        raise InputError(f"{what} are a sparse matrix. Pass a dense one, with .toarray().")
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{what} have rows of different lengths{_odd_row(value)}.") from None
    if array.ndim == 0:
        raise InputError(f"{what} must be an array, a table or a path, not {type(value).__name__}.")
    if array.dtype.kind == "O" and array.ndim in (2, 3):
        array = _from_objects(array)
    check_matrix(array.shape, array.dtype, what, several_rows)
    return array


def array_place(*index: int) -> str:
    axes = ("candidate", "row", "column")[-len(index) :]
    return ", ".join(f"{axis} {at}" for axis, at in zip(axes, index, strict=True))


def rounds_integers(given: Any, matrix: NDArray[Any]) -> bool:
    """Whether `as_matrix` has changed one of Python's integers in lists or an array of objects."""
    is_objects = isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.object_
    if not is_objects or matrix.dtype.kind != "f" or matrix.ndim != 2:
        return False
    for row, column in np.argwhere(np.abs(matrix) >= LARGEST_EXACT_INTEGER):
        cell = given[row][column]
        if isinstance(cell, int | np.integer) and int(cell) != float(matrix[row, column]):
            return True
    return False


def check_matrix(
    shape: tuple[float, ...], dtype: np.dtype[Any], what: str, several_rows: bool = True
) -> None:
    if shape == (0,) or (len(shape) == 3 and shape[1] == 0):
        raise InputError(f"{what} are empty: there are no rows.")
    if len(shape) > 3 and several_rows:
        raise InputError(
            f"{what} must have two dimensions, rows by columns, or three, candidates by rows by "
            f"columns, but have shape {shape}."
        )
    if len(shape) != 2 and not (len(shape) == 3 and several_rows):
        hint = " For a single regressor, pass x[:, None]." if len(shape) == 1 else ""
        raise InputError(
            f"{what} must have two dimensions, rows by columns, but have shape {shape}.{hint}"
        )
    if dtype.kind not in "biuf":
        raise InputError(f"{what} must be real numbers, but their type is {dtype}.")


def _odd_row(rows: Any) -> str:
    lengths = [len(row) if hasattr(row, "__len__") else 1 for row in rows]
    odd = next((i for i, length in enumerate(lengths) if length != lengths[0]), None)
    if odd is None:
        return ""
    if hasattr(rows[0], "__len__") and len(rows[0]) and hasattr(rows[0][0], "__len__"):
        return (
            f": candidate 0 has {lengths[0]} rows, and candidate {odd} has {lengths[odd]}. "
            "For unequal numbers of rows, give a table and group="
        )
    return f": row 0 has {lengths[0]} entries, row {odd} has {lengths[odd]}"


def _from_objects(array: NDArray[Any]) -> NDArray[Any]:
    for index, cell in np.ndenumerate(array):
        if isinstance(cell, complex) or not hasattr(cell, "__float__"):
            raise InputError(f"There is {cell!r}, not a number, at {array_place(*index)}.")
    return array.astype(np.float64)
