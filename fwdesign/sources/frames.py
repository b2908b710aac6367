"""Tables in memory: pandas, Polars and Arrow."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from fwdesign.sources.datatypes.objects import ObjectType, object_array
from fwdesign.sources.datatypes.schemas import (
    LABEL,
    common_schema,
    label_columns,
    unordered_dictionaries,
    with_declared_levels,
)
from fwdesign.sources.datatypes.views import plain_table
from fwdesign.sources.matrix import LARGEST_EXACT_INTEGER
from fwdesign.sources.source import Part, Source, block_rows, typed_name
from fwdesign.support import tuning
from fwdesign.support.arrays import Indices
from fwdesign.support.arrow import (
    from_numpy,
    is_number,
    is_number_list,
    is_text,
    to_floats,
)
from fwdesign.support.errors import InputError


@dataclass(frozen=True, eq=False)
class ArrowPart(Part):
    table: pa.Table
    start: int

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.table)

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        table = self.table.select(columns)
        for first in range(0, self.size, batch_rows):
            yield from table.slice(first, batch_rows).combine_chunks().to_batches()

    def take(self, columns: Sequence[str], offsets: Indices) -> tuple[pa.Table, int]:
        return self.table.select(columns).take(from_numpy(offsets)), len(offsets)


class ArrowSource(Source):
    in_memory = random_access = True

    def __init__(
        self,
        table: pa.Table,
        label: str = "the table",
        as_typed: Mapping[str, pa.Array | pa.ChunkedArray] | None = None,
    ) -> None:
        """`as_typed` holds the text, row for row, of columns whose numbers do not tell it."""
        self.label, self.count = label, len(table)
        if self.count == 0:
            raise InputError(f"The input is empty: there are no rows in {label}.")
        own = own_columns(table)
        self.labels = frozenset(label_columns(table.schema)).union(own if "row" in own else ())
        table, objects = _usable(plain_table(table))
        self.schema, _ = common_schema({label: table.schema})
        step = max(
            block_rows(table.num_columns) // tuning.TABLE_BATCH_DIVISOR, tuning.LEAST_BLOCK_ROWS
        )
        originals = {**objects, **(as_typed or {})}
        self.as_typed = {name: column.type for name, column in originals.items()}
        self.exact_types = {name: objects[name].type for name in objects if _rounds(table[name])}
        for name, column in originals.items():
            table = table.append_column(typed_name(name), column)
        self.parts = [ArrowPart(table.slice(k, step), k) for k in range(0, self.count, step)]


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


def own_columns(table: pa.Table) -> list[str]:
    """Those of `row`, `run` and `weight` that are a result's own, to judge by their numbers."""
    found = {
        name: to_floats(table[name].combine_chunks())
        for name in ("run", "row", "weight")
        if table.column_names.count(name) == 1 and is_number(table[name].type)
    }
    own = []
    if "weight" in found and abs(found["weight"].sum() - 1) < 1e-3 and found["weight"].min() >= 0:
        own.append("weight")
    if "row" in found and pa.types.is_integer(table["row"].type):
        # A run sheet that has been cut, or joined to another, still begins as ours do.
        leading = table.column_names[:2] == ["run", "row"]
        if "run" in found and (
            leading or np.array_equal(np.sort(found["run"]), np.arange(len(table)) + 1)
        ):
            own += ["run", "row"]
        elif own or (np.diff(found["row"]) > 0).all():
            own.append("row")
    return own


def _usable(table: pa.Table) -> tuple[pa.Table, dict[str, pa.ChunkedArray]]:
    """The table with any columns of objects made numbers or labels, and those as they were."""
    objects = {}
    for k, field in enumerate(table.schema):
        if isinstance(field.type, ObjectType):
            from fwdesign.sources.datatypes.series import as_series, usable_column

            objects[field.name] = table[k]
            table = table.set_column(k, field.name, usable_column(as_series(table[k])))
    return plain_table(table) if objects else table, objects


def _rounds(column: pa.ChunkedArray) -> bool:
    """Whether these numbers may be integers that have been rounded."""
    if not pa.types.is_floating(column.type):
        return False
    return bool((np.abs(to_floats(column.combine_chunks())) >= LARGEST_EXACT_INTEGER).any())


def as_arrow(given: Any) -> pa.Table:
    """From a DataFrame of any library that speaks Arrow, a dict of columns or a record array."""
    if isinstance(given, pa.Table):
        return given
    if hasattr(given, "iloc"):
        frame = given if given.ndim == 2 else given.to_frame()
        index = frame.index
        plain = is_position(index) and (index == np.arange(len(index))).all()
        from fwdesign.sources.datatypes.series import exact_column

        return _frame_table(frame, not plain, exact_column)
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
    import pandas as pd

    from fwdesign.sources.datatypes.series import exact_column

    return exact_column(pd.Series(values, dtype=getattr(values, "dtype", object)))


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


def is_position(index: Any) -> bool:
    """Whether a pandas index may be no more than a count of the rows."""
    return index.name is None and index.dtype.kind == "i"


def from_pandas(frame: Any, with_index: bool) -> pa.Table:
    """A DataFrame as a model can use it."""
    from fwdesign.sources.datatypes.series import usable_column

    return plain_table(_frame_table(frame, with_index, usable_column))


def _frame_table(frame: Any, with_index: bool, convert: Callable[[Any], pa.Array]) -> pa.Table:
    """A DataFrame's columns, not copied where they are numbers, and then its index as labels."""
    columns = [convert(frame.iloc[:, position]) for position in range(frame.shape[1])]
    table, index = pa.Table.from_arrays(columns, list(map(str, frame.columns))), frame.index
    for level, name in enumerate(index.names if with_index else ()):
        name = str(name or ("index" if index.nlevels == 1 else f"level_{level}"))
        while name in table.column_names:
            name += "_index"
        column = convert(index.get_level_values(level).to_series())
        table = table.append_column(pa.field(name, column.type, metadata=LABEL), column)
    return table
