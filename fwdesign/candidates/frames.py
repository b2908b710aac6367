"""Tables in memory: pandas, Polars and Arrow."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from fwdesign.arrays import Indices
from fwdesign.arrow import from_numpy, is_number, matrix_table, to_floats
from fwdesign.candidates.base import mapped
from fwdesign.candidates.matrix import ArrayCandidates, MatrixBlock, block_rows
from fwdesign.candidates.schemas import LABEL, common_schema, label_columns
from fwdesign.candidates.table import Part, Source, typed_name
from fwdesign.errors import InputError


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
        table = _without_views(table)
        self.schema, _ = common_schema({label: table.schema})
        step = max(block_rows(table.num_columns) // 2, 8)
        self.as_typed = frozenset(as_typed or ())
        for column, text in (as_typed or {}).items():
            table = table.append_column(typed_name(column), text)
        self.parts = [ArrowPart(table.slice(k, step), k) for k in range(0, self.count, step)]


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


def _without_views(table: pa.Table) -> pa.Table:
    """Polars exports string views, which few of Arrow's functions accept."""
    columns = []
    for column in table.columns:
        kind = column.type
        if pa.types.is_string_view(kind):
            column = column.cast(pa.large_string())
        elif pa.types.is_dictionary(kind) and pa.types.is_string_view(kind.value_type):
            chunks = [(c.indices, c.dictionary.cast(pa.large_string())) for c in column.chunks]
            column = pa.chunked_array([pa.DictionaryArray.from_arrays(*chunk) for chunk in chunks])
        columns.append(column)
    return pa.Table.from_arrays(columns, table.column_names)


class ArraySource(Source):
    """An array, in memory or not, seen as a table with the columns x0, x1, ..."""

    label = "the array"

    def __init__(self, array: ArrayCandidates) -> None:
        self.schema = matrix_table(np.empty((0, len(array.names)), array.dtype), array.names).schema
        self.count, self.rows_read_opening = array.count, array.rows_read_opening
        self.in_memory = self.random_access = array.in_memory
        self.parts = [mapped(block, _ArrayPart) for block in array.blocks]


class _ArrayPart(Part):
    def __init__(self, block: MatrixBlock) -> None:
        self.array, self.start, self.size = block.array, block.start, block.size

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        for first in range(0, self.size, batch_rows):
            yield from self._table(columns, slice(first, first + batch_rows)).to_batches()

    def take(self, columns: Sequence[str], offsets: Indices) -> tuple[pa.Table, int]:
        return self._table(columns, offsets), len(offsets)

    def _table(self, columns: Sequence[str], rows: Any) -> pa.Table:
        return matrix_table(self.array[rows][:, [int(name[1:]) for name in columns]], columns)


def as_arrow(given: Any) -> pa.Table:
    """From a DataFrame of any library that speaks Arrow, a dict of columns or a record array."""
    if isinstance(given, pa.Table):
        return given
    if hasattr(given, "iloc"):
        frame = given if given.ndim == 2 else given.to_frame()
        index = frame.index
        plain = is_position(index) and (index == np.arange(len(index))).all()
        return from_pandas(frame, with_index=not plain)
    if getattr(getattr(given, "dtype", None), "names", None):
        given = {name: given[name] for name in given.dtype.names}
    try:
        given = given.collect() if hasattr(given, "collect") else given
        return pa.table(given)
    except (pa.ArrowException, TypeError, ValueError) as error:
        _refuse_foreign_column(given)
        raise InputError(f"The columns do not make a table: {error}") from None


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
    """A DataFrame's columns, not copied where they are numbers, and then its index as labels."""
    columns = [_column(frame.iloc[:, position]) for position in range(frame.shape[1])]
    table, index = pa.Table.from_arrays(columns, list(map(str, frame.columns))), frame.index
    for level, name in enumerate(index.names if with_index else ()):
        name = str(name or ("index" if index.nlevels == 1 else f"level_{level}"))
        while name in table.column_names:
            name += "_index"
        column = _column(index.get_level_values(level).to_series())
        table = table.append_column(pa.field(name, column.type, metadata=LABEL), column)
    return table


def _column(series: Any) -> pa.Array:
    import pandas as pd

    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if getattr(series.dtype, "char", "") in ("f", "d"):
        return pa.array(series.to_numpy())  # Marking NaN as null would take a pass.
    try:
        column = pa.array(series)
        if not isinstance(getattr(column.type, "value_type", column.type), pa.BaseExtensionType):
            return column
    except (pa.ArrowException, TypeError, OverflowError):
        pass
    # Intervals, periods and mixed objects become text. A stray among numbers is reported if used.
    if isinstance(series.dtype, pd.CategoricalDtype):
        return pa.array(series.cat.rename_categories(str))
    text = series.astype(object).map(str, na_action="ignore")
    try:
        return pa.array(pd.to_numeric(text).astype(float))
    except (ValueError, TypeError):
        return pa.array(text, pa.string())
