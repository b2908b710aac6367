"""Some row groups of a Parquet file, streamed."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fwdesign.sources.datatypes.casts import converted
from fwdesign.sources.datatypes.views import plain_array
from fwdesign.sources.lakes.files import File
from fwdesign.sources.lakes.footers import Footers, RowGroup, leaves_of
from fwdesign.sources.source import Extremes, Part, Stretch
from fwdesign.support import tuning
from fwdesign.support.arrays import Indices
from fwdesign.support.arrow import from_numpy
from fwdesign.support.errors import InputError
from fwdesign.support.watching import watched


class Group(NamedTuple):
    """A row group of a file."""

    number: int
    size: int  # of the rows that are live
    values: float  # that a column stores, on average
    deleted: Indices | None = None  # the ascending offsets of the others

    @property
    def stored_rows(self) -> int:
        return self.size if self.deleted is None else self.size + len(self.deleted)


@dataclass(frozen=True)
class Layout:
    """How a file's columns become the table's."""

    #: Columns that the file does not hold, each with its one value and its type.
    constants: Mapping[str, tuple[Any, pa.DataType]]
    has_views: bool
    int96_unit: str
    nested: frozenset[str]  # the columns of lists or records, by the names in the file
    #: Columns that the file holds under an earlier name, and those that it holds as another type.
    stored_as: Mapping[str, str] = field(default_factory=dict)
    casts: Mapping[str, pa.Field] = field(default_factory=dict)

    def stored(self, columns: Sequence[str]) -> list[str]:
        return [self.stored_as.get(name, name) for name in columns if name not in self.constants]

    def applied(self, batch: pa.RecordBatch, columns: Sequence[str]) -> pa.RecordBatch:
        if not (self.constants or self.has_views or self.stored_as or self.casts):
            return batch
        arrays = [self._column(batch, name) for name in columns]
        return pa.RecordBatch.from_arrays(arrays, list(columns))

    def _column(self, batch: pa.RecordBatch, name: str) -> pa.Array:
        if name in self.constants:
            value, kind = self.constants[name]
            if value is None:
                return pa.nulls(len(batch), kind)
            return pa.repeat(pa.scalar(value, kind), len(batch))
        array = batch[self.stored_as.get(name, name)]
        if self.has_views:
            array = plain_array(array)
        return converted(array, self.casts[name]) if name in self.casts else array


@dataclass(frozen=True, eq=False)
class ParquetPart(Part):
    file: File
    footers: Footers
    layout: Layout
    groups: tuple[Group, ...]
    start: int
    size: int
    dictionaries: frozenset[str] = frozenset()  # the columns whose text is left encoded
    is_glance: bool = False

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        for span in _runs(self.groups, len(self.layout.stored(columns))):
            with self._opened(span, columns) as reader:
                yield from self._batches(reader, span, columns, batch_rows)

    @contextmanager
    def _opened(self, span: Sequence[Group], columns: Sequence[str]) -> Iterator[pq.ParquetFile]:
        numbers, layout = [group.number for group in span], self.layout
        coded = layout.stored([name for name in columns if name in self.dictionaries])
        opening = self.footers.reader(
            self.file, numbers, layout.stored(columns), layout.int96_unit, coded, self.is_glance
        )
        with self._blame("its footer"), opening as reader:
            yield reader

    def _batches(
        self, reader: pq.ParquetFile, span: Sequence[Group], columns: Sequence[str], batch_rows: int
    ) -> Iterator[pa.RecordBatch]:
        stored = self.layout.stored(columns)
        # Arrow cannot take a nested dictionary from one row group on into the next.
        apart = not self.layout.nested.isdisjoint(stored)
        for groups in [(group,) for group in span] if apart else [span]:
            for batch in self._decoded(reader, groups, stored, batch_rows):
                yield self.layout.applied(batch, columns)

    def _decoded(
        self, reader: pq.ParquetFile, groups: Sequence[Group], stored: list[str], batch_rows: int
    ) -> Iterator[pa.RecordBatch]:
        """A batch may span row groups: Python's time for a small one exceeds that of decoding."""
        numbers = [group.number for group in groups]
        place = f"row group {numbers[0]}"
        with self._blame(place if len(groups) == 1 else f"{place} or one of those after it"):
            try:
                batches = reader.iter_batches(batch_rows, numbers, stored, use_threads=False)
                yield from _live_rows(watched("decoding", batches), groups)
            except (pa.ArrowException, OSError) as error:
                if len(groups) > 1 and not isinstance(error, MemoryError):
                    for group in groups:  # The damaged one will name itself.
                        deque(self._decoded(reader, [group], stored, batch_rows), maxlen=0)
                raise

    def coded(self, columns: Collection[str]) -> "ParquetPart":
        return replace(self, dictionaries=frozenset(columns).difference(self.layout.casts))

    def for_a_glance(self) -> "ParquetPart":
        return replace(self, is_glance=True)

    def reach(self, count: int) -> int:
        """A row group can only be decoded from its beginning."""
        return max(tuning.PARQUET_SAMPLE_REACH * count, tuning.PARQUET_SEEK_ROWS)

    def take(self, columns: Sequence[str], offsets: Indices) -> tuple[pa.Table, int]:
        """Skip the row groups that hold none of the rows, and stop at the last one wanted."""
        sizes = np.array([group.size for group in self.groups])
        homes = np.searchsorted(np.cumsum(sizes), offsets, side="right")
        wanted = np.bincount(homes, minlength=len(sizes)) > 0
        offsets = offsets - np.cumsum(sizes * ~wanted)[homes]
        needed = [group for group, w in zip(self.groups, wanted, strict=True) if w]
        tables, start, read = [], 0, 0
        for span in _runs(needed, len(self.layout.stored(columns))):
            stop = start + sum(group.size for group in span)
            own = offsets[slice(*np.searchsorted(offsets, [start, stop]))] - start
            table, scanned = self._scan_for(span, columns, own)
            tables.append(table)
            start, read = stop, read + scanned
        return pa.concat_tables(tables), read

    def _scan_for(
        self, span: Sequence[Group], columns: Sequence[str], offsets: Indices
    ) -> tuple[pa.Table, int]:
        """A few columns at a time, so that their pages stay in cache."""
        width = tuning.PARQUET_SEEK_COLUMNS
        fields, arrays, read = [], [], 0
        with self._opened(span, columns) as reader:
            step = min(_rows_to_seek_by(reader, span[0]), int(offsets[-1]) + 1)
            for k in range(0, len(columns), width):
                batches = self._batches(reader, span, columns[k : k + width], step)
                table, read = _rows_at(batches, offsets)
                fields += table.schema
                arrays += table.columns
        return pa.Table.from_arrays(arrays, schema=pa.schema(fields)), read

    def stretches(self, columns: Sequence[str]) -> list[Stretch]:
        """One for each row group."""
        constants = {n: self.layout.constants[n][0] for n in columns if n in self.layout.constants}
        stored = {name: self.layout.stored_as.get(name, name) for name in columns}
        stored = {name: stored[name] for name in columns if name not in constants}
        if not stored:
            return [Stretch(group.size, constants, {}) for group in self.groups]
        metadata = self.footers.metadata(self.file)
        leaves, stretches = leaves_of(metadata), []
        for group in self.groups:
            chunks, extremes = metadata.row_group(group.number), {}
            for name, leaf in stored.items():
                if leaf in leaves and (found := _extremes(chunks.column(leaves[leaf]))):
                    extremes[name] = found
            stretches.append(Stretch(group.size, constants, extremes))
        return stretches

    def narrowed(self, first: int, stop: int) -> "ParquetPart":
        start = self.start + sum(group.size for group in self.groups[:first])
        groups = self.groups[first:stop]
        return replace(self, groups=groups, start=start, size=sum(g.size for g in groups))

    @contextmanager
    def _blame(self, place: str) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError) as error:
            if isinstance(error, MemoryError):
                raise
            self.file.verify()
            reason = " ".join(str(error).split()).rstrip(".")
            raise InputError(f"{str(self.file)!r} is corrupt in {place}: {reason}.") from None


def _rows_to_seek_by(reader: pq.ParquetFile, group: Group) -> int:
    """Fewer if cells are long, as embeddings are."""
    stored = reader.metadata.row_group(group.number)
    columns = max(stored.num_columns / tuning.PARQUET_SEEK_COLUMNS, 1)
    row_bytes = stored.total_byte_size / columns / max(stored.num_rows, 1)
    return min(tuning.PARQUET_SEEK_ROWS, int(tuning.PARQUET_SEEK_BYTES / max(row_bytes, 1)) + 1)


def _rows_at(batches: Iterator[pa.RecordBatch], offsets: Indices) -> tuple[pa.Table, int]:
    """And how many rows were read: no batch after the last one wanted."""
    pieces, read = [], 0
    for batch in batches:
        first, last = np.searchsorted(offsets, [read, read + len(batch)])
        if last > first:
            pieces.append(batch.take(from_numpy(offsets[first:last] - read)))
        read += len(batch)
        if last == len(offsets):
            break
    return pa.Table.from_batches(pieces), read


def _live_rows(
    batches: Iterator[pa.RecordBatch], groups: Sequence[Group]
) -> Iterator[pa.RecordBatch]:
    expected, offsets = 0, [np.empty(0, np.int64)]
    for group in groups:
        if group.deleted is not None:
            offsets.append(expected + group.deleted)
        expected += group.stored_rows
    seen, deleted = 0, np.concatenate(offsets)
    for batch in batches:
        first, seen = seen, seen + len(batch)
        if not len(deleted):
            yield batch
        elif (live := ~np.isin(np.arange(first, seen), deleted, kind="table")).any():
            yield batch.filter(from_numpy(live))
    if seen != expected:
        raise pa.ArrowInvalid(f"it has {seen} rows, and the footer says {expected}")


def _extremes(chunk: Any) -> Extremes | None:
    statistics = chunk.statistics
    if statistics is None or not statistics.has_min_max or chunk.physical_type == "INT96":
        return None
    try:
        low, high = statistics.min, statistics.max
    except (ValueError, OverflowError):  # Text may be cut short in the middle of a character.
        return None
    if low != low or high != high:  # Old writers let NaN into their statistics.
        return None
    may_hold_nan = chunk.physical_type in ("FLOAT", "DOUBLE")
    has_no_null = statistics.has_null_count and statistics.null_count == 0
    return Extremes(low, high, complete=has_no_null and not may_hold_nan)


def parts_of(
    file: File,
    footers: Footers,
    groups: Sequence[RowGroup],
    layout: Layout,
    start: int,
    deleted: Indices | None = None,
) -> list[ParquetPart]:
    """Of a wide file, a solve seldom reads all the columns, so its parts are made longer."""
    parts, columns = [], min(groups[0].columns, tuning.PARQUET_PART_COLUMNS)
    for run in _runs(_live_groups(groups, deleted), columns):
        parts.append(ParquetPart(file, footers, layout, run, start, sum(g.size for g in run)))
        start += parts[-1].size
    return parts


def _live_groups(groups: Sequence[RowGroup], deleted: Indices | None) -> Iterator[Group]:
    first = 0
    for number, (size, values, columns) in enumerate(groups):
        group = Group(number, size, values / max(columns, 1))
        if deleted is not None:
            own = deleted[slice(*np.searchsorted(deleted, [first, first + size]))] - first
            group = group._replace(size=size - len(own), deleted=own) if len(own) else group
        first += size
        if group.size:
            yield group


def _runs(groups: Iterable[Group], columns: int) -> Iterator[tuple[Group, ...]]:
    """Small row groups together, to judge by this many of their columns."""
    run: list[Group] = []
    held = 0.0
    for group in groups:
        if run and held + columns * group.values > tuning.PARQUET_PART_VALUES:
            yield tuple(run)
            run, held = [], 0.0
        run.append(group)
        held += columns * group.values
    if run:
        yield tuple(run)
