"""Tables: a source of Arrow batches, and an encoder that turns them into regressors."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from fwdesign.arrays import Floats, Indices, Rows
from fwdesign.arrow import from_numpy
from fwdesign.candidates.base import Batch, Block, Candidates, Deferred, Records, spread_positions
from fwdesign.candidates.matrix import block_rows
from fwdesign.errors import InputError


class Part(ABC):
    """A recipe for reading some consecutive rows of a table."""

    start: int
    size: int

    @abstractmethod
    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]: ...

    def glance(
        self, columns: Sequence[str], count: int, rng: np.random.Generator
    ) -> tuple[Indices, pa.Table, int]:
        """Offsets and contents of about `count` rows that are cheap to get, and the rows read."""
        offsets = spread_positions(self.size, count, rng)
        return offsets, *self.take(columns, offsets)

    def take(self, columns: Sequence[str], offsets: Indices) -> tuple[pa.Table, int]:
        """The rows at these ascending offsets, and how many had to be read to get them."""
        pieces, read = [], 0
        for batch in self.read(columns, min(1 << 14, block_rows(len(columns)))):
            first, last = np.searchsorted(offsets, [read, read + len(batch)])
            pieces.append(batch.take(from_numpy(offsets[first:last] - read)))
            read += len(batch)
            if last == len(offsets):
                break
        return pa.Table.from_batches(pieces), read


class Source:
    """A table's columns and parts."""

    label: str  # how messages call it
    schema: pa.Schema
    parts: Sequence[Part | Deferred]
    count: int
    in_memory = False
    #: Columns that label the rows, and so are regressors only if they are asked for.
    labels: frozenset[str] = frozenset()
    #: Columns that cannot be used, each with the reason.
    unusable: Mapping[str, str] = {}
    notes: tuple[str, ...] = ()
    identity: str | None = None  # as in `Candidates`
    rows_read_opening = 0

    def locate(self, row: int) -> str:
        """Words to put after a row number and column, if they help to find the row."""
        return ""

    def verify_unchanged(self) -> None:
        """Raise an InputError if the table has changed since it was opened."""

    def require(self, columns: Sequence[str]) -> None:
        for column in columns:
            if column in self.unusable:
                raise InputError(self.unusable[column])


class Encoder(ABC):
    """Turns rows of a table into regressors, each row on its own."""

    columns: tuple[str, ...]  # that it reads
    names: tuple[str, ...]  # of the regressors
    precision: Floats
    #: Columns that are a regressor exactly, with its position: these need not be read again.
    verbatim: Mapping[str, int] = {}
    notes: tuple[str, ...] = ()

    @abstractmethod
    def encode(self, batch: pa.RecordBatch, start: int, offsets: Indices | None = None) -> Batch:
        """Encode rows whose numbers are as in `Batch`."""


@dataclass(frozen=True, eq=False)
class TableBlock(Block):
    part: Part
    encoder: Encoder
    schema: pa.Schema

    @property
    def start(self) -> int:  # type: ignore[override]
        return self.part.start

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.part.size

    def batches(self) -> Iterator[Batch]:
        start, encoder = self.start, self.encoder
        for batch in self.part.read(encoder.columns, block_rows(len(encoder.names)) // 2):
            yield encoder.encode(batch, start)
            start += len(batch)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Rows, int]:
        offsets, table, read = self.part.glance(self.encoder.columns, count, rng)
        return self._encoded(table, offsets), read

    def pick(self, numbers: Indices) -> tuple[Rows, int]:
        table, read = self.part.take(self.encoder.columns, numbers - self.start)
        return self._encoded(table, numbers - self.start), read

    def records(self, rows: Rows) -> tuple[Records, int]:
        others = [name for name in self.schema.names if name not in self.encoder.verbatim]
        table, read = self.part.take(others, rows.numbers - self.start) if others else (None, 0)
        return _assemble(self.schema, self.encoder, rows, table), read

    def _encoded(self, table: pa.Table, offsets: Indices) -> Rows:
        (whole,) = table.combine_chunks().to_batches()
        batch = self.encoder.encode(whole, self.start, offsets)
        return batch.take(np.arange(len(batch.x)))


def _assemble(schema: pa.Schema, encoder: Encoder, rows: Rows, others: Any) -> pa.Table:
    """All of some rows' columns: from their regressors where that is exact, or else `others`."""
    columns = []
    for field in schema:
        position = encoder.verbatim.get(field.name)
        column = others[field.name] if position is None else from_numpy(rows.x[:, position])
        columns.append(column if column.type == field.type else column.cast(field.type, safe=False))
    return pa.Table.from_arrays(columns, schema.names)


class TableCandidates(Candidates):
    def __init__(self, source: Source, encoder: Encoder) -> None:
        self.source, self.encoder = source, encoder
        self.names, self.precision = encoder.names, encoder.precision
        self.count, self.in_memory = source.count, source.in_memory
        self.notes = source.notes + encoder.notes
        self.identity, self.rows_read_opening = source.identity, source.rows_read_opening
        block = partial(TableBlock, encoder=encoder, schema=source.schema)
        self.blocks = [p.then(block) if isinstance(p, Deferred) else block(p) for p in source.parts]

    def place(self, row: int, column: int | str) -> str:
        return super().place(row, column) + self.source.locate(row)

    def known_records(self, rows: Rows) -> "Records | None":
        schema, encoder = self.source.schema, self.encoder
        return (
            _assemble(schema, encoder, rows, None) if len(encoder.verbatim) == len(schema) else None
        )

    def verify_unchanged(self) -> None:
        self.source.verify_unchanged()
