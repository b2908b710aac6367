"""A column between pandas and Arrow: as a model can use it, and exactly as it was."""

import datetime as dt
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fwdesign.sources.datatypes.objects import ObjectType, decode, encode, object_array
from fwdesign.support.arrow import is_number_list, is_text

#: Arrow holds a column of objects exactly if all are of one of these types.
_SCALARS = {str, bytes, bool, int, float, dt.date, dt.timedelta}


def usable_column(series: Any) -> pa.Array:
    """Numbers or labels. Intervals, periods and mixed objects become text."""
    series = _dense(series)
    column = _native(series)
    if column is not None:
        return column
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = [str(level) for level in series.cat.categories]
        if len(set(levels)) < len(levels):  # 1 and "1"
            levels = [repr(level) for level in series.cat.categories]
        return pa.array(series.cat.rename_categories(levels))
    text = series.astype(object).map(str, na_action="ignore")
    try:
        if pd.api.types.infer_dtype(series) in ("integer", "mixed-integer-float"):
            return pa.array(series.astype(float))
        return pa.array(pd.to_numeric(text).astype(float))
    except (ValueError, TypeError, OverflowError):
        return pa.array(text, pa.string())  # A stray among numbers is reported if it is used.


def exact_column(series: Any) -> pa.Array:
    """In one of Arrow's own types if that changes no value, and otherwise as `ObjectType`."""
    series = _dense(series)
    column = _native(series)
    if column is not None and _is_faithful(column, series):
        return column
    if series.dtype == object:
        return object_array(series.where(series.notna(), None))
    kind = ObjectType(_describe(series.dtype))
    if isinstance(series.dtype, pd.CategoricalDtype):  # Its levels, as they will be read back.
        codes, distinct = series.cat.codes.to_numpy(), decode(kind.dtype.decode())[0]
    else:
        codes, distinct = pd.factorize(series)
    values = object_array(distinct, kind)
    return values.take(pa.array(codes, mask=codes < 0))


def as_series(column: pa.ChunkedArray) -> Any:
    """As pandas' own conversion has it, but for what that would round or refuse."""
    kind = column.type
    if isinstance(kind, ObjectType):
        return _from_objects(column)
    if column.null_count and pa.types.is_integer(kind):
        nullable = pd.api.types.pandas_dtype(str(kind).replace("u", "U").replace("int", "Int"))
        return column.to_pandas(types_mapper={kind: nullable}.get)
    if pa.types.is_union(kind):
        return pd.Series(column.to_pylist(), dtype=object)
    try:
        return pa.table([column], ["only"]).to_pandas(integer_object_nulls=True)["only"]
    except (pa.ArrowException, ValueError, OverflowError):
        return pd.Series(pd.arrays.ArrowExtensionArray(column))


def _dense(series: Any) -> Any:
    return series.sparse.to_dense() if isinstance(series.dtype, pd.SparseDtype) else series


def _native(series: Any) -> pa.Array | None:
    """The column in one of Arrow's own types, if it can be had."""
    if getattr(series.dtype, "char", "") in ("f", "d"):
        return pa.array(series.to_numpy())  # Marking NaN as null would take a pass.
    try:
        try:
            column = pa.array(series)
        except OverflowError:
            column = pa.array(series, pa.uint64())
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        return None
    if isinstance(getattr(column.type, "value_type", column.type), pa.BaseExtensionType):
        return None
    return column


def _is_faithful(column: pa.Array, series: Any) -> bool:
    """Arrow turns 1 into 1.0 beside 2.5, a time into a date beside a date, and more."""
    if series.dtype != object:
        return True
    values = series.dropna().tolist()
    types = set(map(type, values))
    if not types or (len(types) == 1 and types <= _SCALARS):
        return True
    if types == {Decimal}:  # 1.1 would become 1.10 beside 2.25.
        return all(map(values[0].same_quantum, values))
    if types <= {list, np.ndarray} and _is_flat_list(column.type):
        return True
    return encode(column.drop_null().to_pylist()) == encode(values)


def _is_flat_list(kind: pa.DataType) -> bool:
    return is_number_list(kind) or (pa.types.is_list(kind) and is_text(kind.value_type))


def _describe(dtype: Any) -> bytes:
    if isinstance(dtype, pd.CategoricalDtype):
        return encode([list(dtype.categories), dtype.ordered]).encode()
    return encode(str(dtype)).encode()


def _from_objects(column: pa.ChunkedArray) -> Any:
    storage = [chunk.storage for chunk in column.chunks]
    texts = pa.chunked_array(storage, column.type.storage_type).combine_chunks().dictionary_encode()
    distinct = [column.type.value_of(text) for text in texts.dictionary.to_pylist()]
    if texts.null_count:
        distinct.append(None)
    codes = texts.indices.fill_null(len(distinct) - 1).to_numpy()
    values = pd.Series(np.fromiter(distinct, object), dtype=object)
    dtype = decode(column.type.dtype.decode()) if column.type.dtype else object
    if isinstance(dtype, list):
        dtype = pd.CategoricalDtype(*dtype)
    try:
        values = values.astype(dtype)
    except (TypeError, ValueError, NotImplementedError):
        pass  # It is another library's type, and the values stay objects.
    return values.take(codes).reset_index(drop=True)
