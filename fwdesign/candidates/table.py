"""Tables: a source of Arrow batches, and an encoder that turns them into regressors."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fwdesign.arrays import Floats, Indices, Rows
from fwdesign.arrow import from_numpy
from fwdesign.candidates.base import Batch, Block, Candidates, Records, spread_positions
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
    parts: Sequence[Part]
    count: int
    in_memory = False
    #: Columns that label the rows, and so are regressors only if they are asked for.
    labels: frozenset[str] = frozenset()
    #: Columns that cannot be used, each with the reason.
    unusable: Mapping[str, str] = {}
    notes: tuple[str, ...] = ()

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
        verbatim = self.encoder.verbatim
        others = [name for name in self.schema.names if name not in verbatim]
        table, read = self.part.take(others, rows.numbers - self.start) if others else (None, 0)
        columns = [
            from_numpy(rows.x[:, verbatim[name]]) if name in verbatim else table[name]  # type: ignore[index]
            for name in self.schema.names
        ]
        columns = [
            column if column.type == kind else column.cast(kind, safe=False)
            for column, kind in zip(columns, self.schema.types, strict=True)
        ]
        return pa.Table.from_arrays(columns, self.schema.names), read

    def _encoded(self, table: pa.Table, offsets: Indices) -> Rows:
        (whole,) = table.combine_chunks().to_batches()
        batch = self.encoder.encode(whole, self.start, offsets)
        return batch.take(np.arange(len(batch.x)))


class TableCandidates(Candidates):
    def __init__(self, source: Source, encoder: Encoder) -> None:
        self.source = source
        self.names, self.precision = encoder.names, encoder.precision
        self.count, self.in_memory = source.count, source.in_memory
        self.notes = source.notes + encoder.notes
        self.blocks = [TableBlock(part, encoder, source.schema) for part in source.parts]

    def place(self, row: int, column: int | str) -> str:
        return super().place(row, column) + self.source.locate(row)

    def verify_unchanged(self) -> None:
        self.source.verify_unchanged()
