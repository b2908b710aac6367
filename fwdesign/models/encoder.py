"""Candidates whose regressors an encoder makes from Arrow batches."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import pyarrow as pa

from fwdesign.models.missing import complete_rows
from fwdesign.numerics.layout import Layout
from fwdesign.passes.candidates import Batch, Block, Candidates, Scorable
from fwdesign.sources.deferred import mapped
from fwdesign.sources.faults import SKIP_ADVICE, UNDEFINED
from fwdesign.sources.records import assemble, record_schema
from fwdesign.sources.source import Part, Records, Source, block_rows, typed_name
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows

Encoded = TypeVar("Encoded", bound=Scorable)


class Encoder(ABC):
    """Turns rows of a table into regressors, each row on its own."""

    columns: tuple[str, ...]  # that it reads
    names: tuple[str, ...]  # of the regressors
    precision: Floats
    #: Columns that are a regressor exactly, with its position: these need not be read again.
    verbatim: Mapping[str, int] = {}
    #: Whether a NaN in a column is sure to show in a regressor of the same name.
    passes_nan = False
    notes: tuple[str, ...] = ()
    layout = Layout()

    @property
    def width(self) -> int:
        """The numbers that it makes of one row."""
        return len(self.names)

    @abstractmethod
    def encode(self, batch: pa.RecordBatch, start: int, offsets: Indices | None = None) -> Batch:
        """Encode rows whose numbers are as in `Batch`."""

    @property
    def labels(self) -> frozenset[str]:
        """Columns of text that it would rather have as dictionaries."""
        return frozenset()

    @property
    def scored_width(self) -> int:
        """The numbers that `to_score` makes of one row."""
        return self.width

    def to_score(self, batch: pa.RecordBatch, start: int, offsets: Indices | None) -> Scorable:
        return self.encode(batch, start, offsets)


@dataclass(frozen=True, eq=False)
class TableBlock(Block):
    part: Part
    encoder: Encoder
    schema: pa.Schema  # of the records
    skip_missing: bool
    as_typed: frozenset[str]  # columns of the records that hold the text as it was typed

    @property
    def start(self) -> int:  # type: ignore[override]
        return self.part.start

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.part.size

    def batches(self) -> Iterator[Batch]:
        for batch, start in self._read(self.encoder.width):
            yield self._encode(self.encoder.encode, batch, start, None)

    def to_score(self) -> Iterator[Scorable]:
        for batch, start in self._read(self.encoder.scored_width):
            yield self._encode(self.encoder.to_score, batch, start, None)

    def _read(self, width: int) -> Iterator[tuple[pa.RecordBatch, int]]:
        start, batch_rows = self.start, block_rows(width) // tuning.TABLE_BATCH_DIVISOR
        for batch in self.part.coded(self.encoder.labels).read(self.encoder.columns, batch_rows):
            yield batch, start
            start += len(batch)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Rows, int]:
        offsets, table, read = self.part.glance(self.encoder.columns, count, rng)
        return self._encoded(table, offsets), read

    def pick(self, numbers: Indices) -> tuple[Rows, int]:
        if len(numbers) == 0:  # They were in a part that a filter has left out.
            return Rows(numbers, np.empty((0, self.encoder.width))), 0
        table, read = self.part.take(self.encoder.columns, numbers - self.start)
        return self._encoded(table, numbers - self.start), read

    def records(self, numbers: Indices, x: Floats | None) -> tuple[Records, int]:
        known = {} if x is None else {name: x[:, k] for name, k in self.encoder.verbatim.items()}
        others = [name for name in self.schema.names if name not in known]
        if not others:
            return assemble(self.schema, known, None), 0
        stored = [typed_name(name) if name in self.as_typed else name for name in others]
        table, read = self.part.take(stored, numbers - self.start)
        return assemble(self.schema, known, table.select(stored).rename_columns(others)), read

    def _encode(
        self,
        encode: Callable[[pa.RecordBatch, int, Indices | None], Encoded],
        batch: pa.RecordBatch,
        start: int,
        offsets: Indices | None,
    ) -> Encoded | Batch:
        nan_too = self.skip_missing or not self.encoder.passes_nan
        batch, offsets = complete_rows(batch, start, offsets, self.skip_missing, nan_too)
        if len(batch) == 0:
            return Batch(np.empty((0, self.encoder.width)), start)
        return encode(batch, start, offsets)

    def _encoded(self, table: pa.Table, offsets: Indices) -> Rows:
        (whole,) = table.combine_chunks().to_batches()
        batch = self._encode(self.encoder.encode, whole, self.start, offsets)
        return batch.take(np.arange(len(batch.x)))


class TableCandidates(Candidates):
    def __init__(self, source: Source, encoder: Encoder, skip_missing: bool = False) -> None:
        self.source, self.encoder = source, encoder
        self.names, self.precision = encoder.names, encoder.precision
        self.layout, self.is_sparse = encoder.layout, encoder.scored_width < encoder.width
        self.count, self.in_memory = source.count, source.in_memory
        self.notes = source.notes + encoder.notes
        self.transparent = encoder.passes_nan and encoder.names == encoder.columns
        self.identity, self.rows_read_opening = source.identity, source.rows_read_opening
        schema = record_schema(source, encoder.columns)
        as_modelled = set(encoder.columns).difference(source.exact_types)
        as_typed = frozenset(source.as_typed).difference(as_modelled)
        block = partial(
            TableBlock, encoder=encoder, schema=schema, skip_missing=skip_missing, as_typed=as_typed
        )
        self.blocks = [mapped(part, block) for part in source.searched_parts]
        self.nan_advice = SKIP_ADVICE if encoder.passes_nan else UNDEFINED
        self.random_access, self.factors = source.random_access, encoder.columns
        if skip_missing:
            self.incomplete = "skipped"
        elif source.filtered:
            self.incomplete = "filtered"

    def place(self, row: int, column: int | str | None) -> str:
        return super().place(row, column) + self.source.locate(row)

    def known_records(self, rows: Rows) -> "Records | None":
        schema, verbatim = self.source.schema, self.encoder.verbatim
        if len(verbatim) < len(schema):
            return None
        return assemble(schema, {name: rows.x[:, k] for name, k in verbatim.items()}, None)

    def verify_unchanged(self) -> None:
        self.source.verify_unchanged()
