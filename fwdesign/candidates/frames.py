"""Tables in memory: pandas, Polars and Arrow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import pyarrow as pa

from fwdesign.arrays import Indices
from fwdesign.arrow import from_numpy
from fwdesign.candidates.matrix import block_rows
from fwdesign.candidates.schemas import common_schema, index_columns
from fwdesign.candidates.table import Part, Source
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
    in_memory = True

    def __init__(self, table: pa.Table, label: str = "the table") -> None:
        self.label, self.count = label, len(table)
        if self.count == 0:
            raise InputError(f"The candidates are empty: there are no rows in {label}.")
        self.labels = frozenset(index_columns(table.schema))
        self.schema, _ = common_schema({label: table.schema})
        step = max(block_rows(table.num_columns) // 2, 8)
        self.parts = [ArrowPart(table.slice(k, step), k) for k in range(0, self.count, step)]


def from_pandas(frame: Any, start: int | None) -> pa.Table:
    """A DataFrame's columns, not copied where they are numbers. `start` numbers its first row."""
    columns = []
    for position, name in enumerate(frame.columns):
        series = frame.iloc[:, position]
        try:
            # NaN is left as it is among floats: marking it as null would take a pass.
            plain_floats = getattr(series.dtype, "char", "") in ("f", "d")
            columns.append(pa.array(series.to_numpy()) if plain_floats else pa.array(series))
        except (pa.ArrowException, TypeError, OverflowError) as error:
            raise InputError(
                _mixed(series, str(name), start) or f"Column {name!r}: {error}"
            ) from None
    return pa.Table.from_arrays(columns, [str(name) for name in frame.columns])


def _mixed(series: Any, name: str, start: int | None) -> str | None:
    """Point at the odd one out in a column of both numbers and other things."""
    cells = [(k, cell) for k, cell in enumerate(series) if cell is not None and cell == cell]
    numbers = [pair for pair in cells if isinstance(pair[1], Real)]
    others = [pair for pair in cells if not isinstance(pair[1], Real)]
    if not (numbers and others):
        return None
    position, cell = min(others, numbers, key=len)[0]
    row = f"index {series.index[position]!r}" if start is None else f"row {start + position}"
    return f"Column {name!r} mixes numbers and text: there is {cell!r} at {row}. Correct that cell."
