"""Telling Arrow's types apart, and converting to and from NumPy by way of buffers.

PyArrow's own conversions import pandas when it is installed, which doubles a small command's time.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

_FLOAT64 = np.dtype(np.float64)


def is_number(kind: pa.DataType) -> bool:
    tests = pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_boolean
    return any(test(kind) for test in tests)


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def is_number_list(kind: pa.DataType) -> bool:
    tests = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    return any(test(kind) for test in tests) and is_number(kind.value_type)


def to_numpy(array: pa.Array) -> NDArray[Any]:
    """The values of an array of numbers, not copied if they are floats or integers.

    Those under a null are arbitrary.
    """
    if not (pa.types.is_floating(array.type) or pa.types.is_integer(array.type)):
        array = array.cast(pa.float64())
    if pa.types.is_floating(array.type):
        letter = "f"
    elif pa.types.is_unsigned_integer(array.type):
        letter = "u"
    else:
        letter = "i"
    dtype = np.dtype(f"{letter}{array.type.bit_width // 8}")
    if len(array) == 0:
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def to_floats(array: pa.Array) -> NDArray[np.float64]:
    values = np.asarray(to_numpy(array), np.float64)
    return np.where(null_mask(array), np.nan, values) if array.null_count else values


def null_mask(array: pa.Array) -> NDArray[np.bool_]:
    return to_numpy(array.is_null().cast(pa.uint8())).view(np.bool_)


def from_numpy(values: NDArray[Any]) -> pa.Array:
    if values.dtype.kind == "b":
        return from_numpy(values.astype(np.uint8)).cast(pa.bool_())
    dtype = values.dtype.newbyteorder("=")
    if dtype.itemsize > _FLOAT64.itemsize:  # Arrow has no long double.
        dtype = _FLOAT64
    buffer = pa.py_buffer(np.ascontiguousarray(values, dtype))
    return pa.Array.from_buffers(pa.from_numpy_dtype(dtype), len(values), [None, buffer])


def empty_columns(rows: int, columns: int) -> NDArray[np.float64]:
    """A column-major matrix from Arrow's allocator, which keeps its pages for the next batch.

    Dask's workers tell malloc to return every large block at once, to be faulted in again.
    """
    buffer = pa.allocate_buffer(_FLOAT64.itemsize * rows * columns)
    return np.frombuffer(buffer, np.float64).reshape(columns, rows).T


def matrix_table(matrix: NDArray[Any], names: Sequence[str]) -> pa.Table:
    return pa.Table.from_arrays([from_numpy(column) for column in matrix.T], list(names))
