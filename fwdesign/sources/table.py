"""Tables: a source of Arrow batches, and an encoder that turns them into regressors."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from fwdesign.sources.base import (
    NULL,
    SKIP_ADVICE,
    BadCellError,
    Batch,
    Block,
    Candidates,
    Deferred,
    Records,
    cell_place,
    mapped,
    spread_positions,
)
from fwdesign.sources.datatypes.casts import converted
from fwdesign.sources.matrix import block_rows
from fwdesign.support.arrays import Floats, Indices, Mask, Rows
from fwdesign.support.arrow import from_numpy, is_number_list, null_mask, to_floats, to_numpy
from fwdesign.support.errors import InputError

#: A source may add a column of this name to its batches, false in rows that are no candidates.
ADMITTED = "__fwdesign_admitted__"

WHOLE_BATCH_ROWS = 1 << 16

UNDEFINED = "The formula is undefined there. (A factor that is coded runs from -1 to 1.)"


def typed_name(column: str) -> str:
    """The name under which parts offer the text of a column in `Source.as_typed`."""
    return f"__fwdesign_typed__{column}"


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
    """A table's columns and parts.

    Reading text as a number can lose what was typed: `01`, `1.10`, `1E5`. A source lists such
    columns in `as_typed`, and its parts offer each one's text as a further column, called
    `typed_name(column)`, which is not in `schema`. A model sees the numbers. A result holds the
    numbers if the model uses the column, and the text if it does not. For a table in memory, pass
    the text to `ArrowSource(table, label, as_typed={column: text})`. The same goes for pandas'
    objects, which a model sees as text or numbers.
    """

    label: str  # how messages call it
    schema: pa.Schema
    parts: Sequence[Part | Deferred]
    count: int
    in_memory = random_access = False
    filtered = False  # whether its batches have the column ADMITTED
    #: Columns that label the rows, and so are regressors only if they are asked for.
    labels: frozenset[str] = frozenset()
    #: Columns that a result keeps as they were typed, unless the model uses them, with that type.
    as_typed: Mapping[str, pa.DataType] = {}
    #: Columns whose values `schema`'s type would change, with the type that any result gives them.
    exact_types: Mapping[str, pa.DataType] = {}
    #: Columns that cannot be used, each with the reason.
    unusable: Mapping[str, str] = {}
    #: For a file of text: columns that are numbers but for some cell, each with where that is.
    strays: Mapping[str, str] | None = None
    notes: tuple[str, ...] = ()
    identity: str | None = None  # as in `Candidates`
    rows_read_opening = 0

    def locate(self, row: int) -> str:
        """Words to put after a row number and column, if they help to find the row."""
        return ""

    def place(self, row: int, column: object) -> str:
        return cell_place(row, column) + self.locate(row)

    def verify_unchanged(self) -> None:
        """Raise an InputError if the table has changed since it was opened."""

    def whole(self) -> pa.Table:
        """All of a small table."""
        stored = {
            name: kind for name, kind in self.exact_types.items() if name not in self.as_typed
        }
        schema, tables = _retyped(self.schema, stored), []
        for part in self.parts:
            assert isinstance(part, Part), "A lazy table is computed first."
            for batch in part.read(schema.names, WHOLE_BATCH_ROWS):
                table = pa.Table.from_batches([batch])
                tables.append(table if self.filtered else _assemble(schema, {}, table))
        return pa.concat_tables(tables)

    def record_schema(self, used: Sequence[str]) -> pa.Schema:
        """The columns of a result, when the model uses these."""
        types = {name: kind for name, kind in self.as_typed.items() if name not in used}
        return _retyped(self.schema, {**types, **self.exact_types})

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
    #: Whether a NaN in a column is sure to show in a regressor of the same name.
    passes_nan = False
    notes: tuple[str, ...] = ()

    @abstractmethod
    def encode(self, batch: pa.RecordBatch, start: int, offsets: Indices | None = None) -> Batch:
        """Encode rows whose numbers are as in `Batch`."""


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
        start, encoder = self.start, self.encoder
        for batch in self.part.read(encoder.columns, block_rows(len(encoder.names)) // 2):
            yield self._encode(batch, start, None)
            start += len(batch)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Rows, int]:
        offsets, table, read = self.part.glance(self.encoder.columns, count, rng)
        return self._encoded(table, offsets), read

    def pick(self, numbers: Indices) -> tuple[Rows, int]:
        table, read = self.part.take(self.encoder.columns, numbers - self.start)
        return self._encoded(table, numbers - self.start), read

    def records(self, numbers: Indices, x: Floats | None) -> tuple[Records, int]:
        known = {} if x is None else {name: x[:, k] for name, k in self.encoder.verbatim.items()}
        others = [name for name in self.schema.names if name not in known]
        if not others:
            return _assemble(self.schema, known, None), 0
        stored = [typed_name(name) if name in self.as_typed else name for name in others]
        table, read = self.part.take(stored, numbers - self.start)
        return _assemble(self.schema, known, table.select(stored).rename_columns(others)), read

    def _encode(self, batch: pa.RecordBatch, start: int, offsets: Indices | None) -> Batch:
        nan_too = self.skip_missing or not self.encoder.passes_nan
        batch, offsets = complete_rows(batch, start, offsets, self.skip_missing, nan_too)
        if len(batch) == 0:
            return Batch(np.empty((0, len(self.encoder.names))), start)
        return self.encoder.encode(batch, start, offsets)

    def _encoded(self, table: pa.Table, offsets: Indices) -> Rows:
        (whole,) = table.combine_chunks().to_batches()
        batch = self._encode(whole, self.start, offsets)
        return batch.take(np.arange(len(batch.x)))


def complete_rows(
    batch: pa.RecordBatch, start: int, offsets: Indices | None, skip: bool, nan_too: bool
) -> tuple[pa.RecordBatch, Indices | None]:
    """The rows that are candidates, and their offsets. A missing value is skipped or refused."""
    keep = None
    if ADMITTED in batch.schema.names:
        keep, batch = to_numpy(batch[ADMITTED]) > 0, batch.drop_columns([ADMITTED])
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        missing = _missing(column, nan_too)
        if missing is not None and skip:
            keep = ~missing if keep is None else keep & ~missing
        elif missing is not None:
            k = int(missing.argmax())
            found = "NaN" if pa.types.is_floating(column.type) and column[k].is_valid else NULL
            raise BadCellError(start + int(k if offsets is None else offsets[k]), name, found)
    if keep is None:
        return batch, offsets
    positions = np.flatnonzero(keep)
    return batch.take(from_numpy(positions)), positions if offsets is None else offsets[positions]


def _missing(column: pa.Array, nan_too: bool) -> Mask | None:
    missing = null_mask(column) if column.null_count else None
    if nan_too and pa.types.is_floating(column.type) and (nan := np.isnan(to_numpy(column))).any():
        missing = nan if missing is None else missing | nan
    if is_number_list(column.type) and (inner := _missing(column.flatten(), nan_too)) is not None:
        lengths = np.nan_to_num(to_floats(column.value_lengths())).astype(np.int64)
        missing = null_mask(column).copy()
        missing[np.repeat(np.arange(len(column)), lengths)[inner]] = True
    return missing


def _retyped(schema: pa.Schema, types: Mapping[str, pa.DataType]) -> pa.Schema:
    return pa.schema(field.with_type(types.get(field.name, field.type)) for field in schema)


def _assemble(schema: pa.Schema, known: Mapping[str, Floats], others: Any) -> pa.Table:
    """Records, from the columns that are `known` from the regressors and a table of the others."""
    columns = []
    for field in schema:
        column = from_numpy(known[field.name]) if field.name in known else others[field.name]
        columns.append(converted(column, field))
    return pa.Table.from_arrays(columns, schema=schema)


class TableCandidates(Candidates):
    def __init__(self, source: Source, encoder: Encoder, skip_missing: bool = False) -> None:
        self.source, self.encoder = source, encoder
        self.names, self.precision = encoder.names, encoder.precision
        self.count, self.in_memory = source.count, source.in_memory
        self.notes, self.transparent = (
            source.notes + encoder.notes,
            encoder.passes_nan and encoder.names == encoder.columns,
        )
        self.identity, self.rows_read_opening = source.identity, source.rows_read_opening
        schema = source.record_schema(encoder.columns)
        as_modelled = set(encoder.columns).difference(source.exact_types)
        as_typed = frozenset(source.as_typed).difference(as_modelled)
        block = partial(
            TableBlock, encoder=encoder, schema=schema, skip_missing=skip_missing, as_typed=as_typed
        )
        self.blocks = [mapped(part, block) for part in source.parts]
        self.nan_advice = SKIP_ADVICE if encoder.passes_nan else UNDEFINED
        self.random_access, self.factors = source.random_access, encoder.columns
        self.incomplete = "skipped" if skip_missing else "filtered" if source.filtered else None

    def place(self, row: int, column: int | str | None) -> str:
        return super().place(row, column) + self.source.locate(row)

    def known_records(self, rows: Rows) -> "Records | None":
        schema, verbatim = self.source.schema, self.encoder.verbatim
        if len(verbatim) < len(schema):
            return None
        return _assemble(schema, {name: rows.x[:, k] for name, k in verbatim.items()}, None)

    def verify_unchanged(self) -> None:
        self.source.verify_unchanged()
