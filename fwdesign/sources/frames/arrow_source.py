"""An Arrow table as a source, which is what every table in memory becomes."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from fwdesign.sources.datatypes.objects import ObjectType
from fwdesign.sources.datatypes.schemas import (
    common_schema,
    label_columns,
)
from fwdesign.sources.datatypes.views import plain_table
from fwdesign.sources.matrix import LARGEST_EXACT_INTEGER
from fwdesign.sources.source import Part, Source, block_rows, typed_name
from fwdesign.support import tuning
from fwdesign.support.arrays import Indices
from fwdesign.support.arrow import (
    from_numpy,
    is_number,
    is_text,
    to_floats,
)
from fwdesign.support.errors import InputError


@dataclass(frozen=True, eq=False)
class ArrowPart(Part):
    table: pa.Table
    start: int
    dictionaries: frozenset[str] = frozenset()  # the columns that may be read as they are coded
    #: Columns of text that have been coded, so that no later pass need hash them again.
    codes: dict[str, pa.Array] = field(default_factory=dict)

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.table)

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        table = self.table.select(columns)
        for k, name in enumerate(columns):
            if name in self.dictionaries and is_text(table.field(k).type):
                if name not in self.codes:
                    self.codes[name] = _coded(table[k])
                table = table.set_column(k, name, self.codes[name])
        for first in range(0, self.size, batch_rows):
            yield from table.slice(first, batch_rows).combine_chunks().to_batches()

    def coded(self, columns: Collection[str]) -> "ArrowPart":
        return replace(self, dictionaries=frozenset(columns))

    def take(self, columns: Sequence[str], offsets: Indices) -> tuple[pa.Table, int]:
        return self.table.select(columns).take(from_numpy(offsets)), len(offsets)


def _coded(text: pa.ChunkedArray) -> pa.Array:
    coded = text.combine_chunks().dictionary_encode()
    if len(coded.dictionary) > np.iinfo(np.int8).max:
        return coded
    return pa.DictionaryArray.from_arrays(
        coded.indices.cast(pa.int8()), coded.dictionary, safe=False
    )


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
        batch_rows = block_rows(table.num_columns) // tuning.TABLE_BATCH_DIVISOR
        step = max(batch_rows, tuning.LEAST_BLOCK_ROWS)
        originals = {**objects, **(as_typed or {})}
        self.as_typed = {name: column.type for name, column in originals.items()}
        self.exact_types = {name: objects[name].type for name in objects if _rounds(table[name])}
        for name, column in originals.items():
            table = table.append_column(typed_name(name), column)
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


def _usable(table: pa.Table) -> tuple[pa.Table, dict[str, pa.ChunkedArray]]:
    """The table with any columns of objects made numbers or labels, and those as they were."""
    objects = {}
    for k, column in enumerate(table.schema):
        if isinstance(column.type, ObjectType):
            from fwdesign.sources.datatypes.series import as_series, usable_column

            objects[column.name] = table[k]
            table = table.set_column(k, column.name, usable_column(as_series(table[k])))
    return plain_table(table) if objects else table, objects


def _rounds(column: pa.ChunkedArray) -> bool:
    """Whether these numbers may be integers that have been rounded."""
    if not pa.types.is_floating(column.type):
        return False
    return bool((np.abs(to_floats(column.combine_chunks())) >= LARGEST_EXACT_INTEGER).any())
