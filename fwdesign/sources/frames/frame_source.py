"""A frame of any library as a source. pandas is imported only for what needs it."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from fwdesign.sources.datatypes.objects import object_array
from fwdesign.sources.datatypes.schemas import unordered_dictionaries, with_declared_levels
from fwdesign.sources.frames.arrow_source import ArrowSource
from fwdesign.support.arrow import is_number, is_number_list, is_text
from fwdesign.support.errors import InputError


class FrameSource(ArrowSource):
    """A DataFrame of any library that speaks Arrow, a dict of columns or a record array."""

    def __init__(self, frame: Any) -> None:
        super().__init__(as_arrow(frame))
        self.frame = frame

    def accidental_orders(self) -> frozenset[str]:
        frame, unordered = self.frame, unordered_dictionaries(self.schema)
        if isinstance(frame, Mapping):
            in_pandas = {str(name) for name, column in frame.items() if _is_categorical(column)}
            return unordered - in_pandas
        if hasattr(frame, "iloc"):
            return frozenset()
        if hasattr(frame, "collect_schema"):  # Polars, whose Enums are ordered by now
            return unordered
        if isinstance(getattr(frame, "schema", None), pa.Schema):
            return unordered - with_declared_levels(frame.schema, unordered)
        return frozenset()


def _is_categorical(column: Any) -> bool:
    return type(getattr(column, "dtype", None)).__name__ == "CategoricalDtype"


def as_arrow(given: Any) -> pa.Table:
    """From a DataFrame of any library that speaks Arrow, a dict of columns or a record array."""
    if isinstance(given, pa.Table):
        return given
    if hasattr(given, "iloc"):
        from fwdesign.sources.frames.pandas_frames import exact_table

        return exact_table(given if given.ndim == 2 else given.to_frame())
    if getattr(getattr(given, "dtype", None), "names", None):
        given = {name: given[name] for name in given.dtype.names}
    try:
        given = given.collect() if hasattr(given, "collect") else given
        if isinstance(given, Mapping):
            return pa.table({name: _dict_column(values) for name, values in given.items()})
        return _with_polars_types(pa.table(given), given)
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        _refuse_foreign_column(given)
        raise InputError(f"The columns do not make a table: {error}") from None


def _dict_column(values: Any) -> Any:
    """A dict's column for Arrow, which refuses some values and guesses a lossy type for others."""
    if isinstance(values, np.ndarray) and values.dtype != object:
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        if values.ndim == 1 and values.dtype.kind != "c":
            return values
        values = values.tolist()
    if isinstance(values, list | tuple | np.ndarray):
        with suppress(pa.ArrowException, TypeError, OverflowError):
            column = pa.array(values)
            if is_number(column.type) or is_number_list(column.type) or is_text(column.type):
                return column
    elif _is_polars_enum(values):
        return _ordered_levels(values)
    elif not type(values).__module__.startswith("pandas"):
        return values

    from fwdesign.sources.frames.pandas_frames import exact_values

    return exact_values(values)


def _with_polars_types(table: pa.Table, given: Any) -> pa.Table:
    """Polars hands over only the addresses of Python objects, and may not mark an Enum ordered."""
    for k, series in enumerate(given.get_columns() if hasattr(given, "get_columns") else ()):
        if str(series.dtype) == "Object":
            table = table.set_column(k, series.name, object_array(series.to_list()))
        elif _is_polars_enum(series):
            table = table.set_column(k, series.name, _ordered_levels(series))
    return table


def _is_polars_enum(column: Any) -> bool:
    return type(getattr(column, "dtype", None)).__name__ == "Enum"


def _ordered_levels(enum: Any) -> pa.Array:
    codes = enum.to_physical().to_arrow().cast(pa.int32())
    return pa.DictionaryArray.from_arrays(codes, enum.dtype.categories.to_arrow(), ordered=True)


def _refuse_foreign_column(given: Any) -> None:
    """Polars has types that Arrow lacks, and Arrow's error does not say where."""
    for series in given.get_columns() if hasattr(given, "get_columns") else ():
        try:
            pa.table(series.head(1).to_frame())
        except pa.ArrowException:
            raise InputError(
                f"Column {series.name!r} has the type {series.dtype}, which Arrow cannot hold. "
                "Cast it or drop it."
            ) from None
