"""Some row groups of a Parquet file, streamed."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fwdesign.sources.datatypes.casts import converted
from fwdesign.sources.datatypes.views import plain_array
from fwdesign.sources.lakes.files import File
from fwdesign.sources.lakes.footers import Footers, RowGroup, leaves_of
from fwdesign.sources.source import Extremes, Part, Stretch, block_rows
from fwdesign.support import tuning
from fwdesign.support.arrays import Indices
from fwdesign.support.arrow import from_numpy
from fwdesign.support.errors import InputError
from fwdesign.support.watching import watched


class Group(NamedTuple):
    """A row group of a file."""

    number: int
    size: int  # of the rows that are live
    deleted: Indices | None = None  # the ascending offsets of the others


@dataclass(frozen=True)
class Layout:
    """How a file's columns become the table's."""

    #: Columns that the file does not hold, each with its one value and its type.
    constants: Mapping[str, tuple[Any, pa.DataType]]
    has_views: bool
    int96_unit: str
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

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        stored, numbers = self.layout.stored(columns), [group.number for group in self.groups]
        opening = self.footers.reader(self.file, numbers, stored, self.layout.int96_unit)
        with self._blame("its footer"), opening as reader:
            for group in self.groups:
                with self._blame(f"row group {group.number}"):
                    batches = reader.iter_batches(
                        batch_rows, [group.number], stored, use_threads=False
                    )
                    for batch in _live_rows(watched("decoding", batches), group):
                        yield self.layout.applied(batch, columns)

    def reach(self, count: int) -> int:
        """A row group can only be decoded from its beginning."""
        return max(tuning.PARQUET_SAMPLE_REACH * count, tuning.PARQUET_SEEK_ROWS)

    def take(self, columns: Sequence[str], offsets: Indices) -> tuple[pa.Table, int]:
        """Skip the row groups that hold none of the rows, and stop at the last one wanted."""
        sizes = np.array([group.size for group in self.groups])
        homes = np.searchsorted(np.cumsum(sizes), offsets, side="right")
        wanted = np.bincount(homes, minlength=len(sizes)) > 0
        offsets = offsets - np.cumsum(sizes * ~wanted)[homes]
        needed = replace(
            self, groups=tuple(g for g, w in zip(self.groups, wanted, strict=True) if w)
        )
        return needed._scan_for(columns, offsets)

    def _scan_for(self, columns: Sequence[str], offsets: Indices) -> tuple[pa.Table, int]:
        pieces, read = [], 0
        step = min(tuning.PARQUET_SEEK_ROWS, block_rows(len(columns)), int(offsets[-1]) + 1)
        for batch in self.read(columns, step):
            first, last = np.searchsorted(offsets, [read, read + len(batch)])
            if last > first:
                pieces.append(batch.take(from_numpy(offsets[first:last] - read)))
            read += len(batch)
            if last == len(offsets):
                break
        return pa.Table.from_batches(pieces), read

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


def _live_rows(batches: Iterator[pa.RecordBatch], group: Group) -> Iterator[pa.RecordBatch]:
    seen, deleted = 0, group.deleted
    for batch in batches:
        first, seen = seen, seen + len(batch)
        if deleted is None:
            yield batch
        elif (live := ~np.isin(np.arange(first, seen), deleted, kind="table")).any():
            yield batch.filter(from_numpy(live))
    expected = group.size if deleted is None else group.size + len(deleted)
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
    parts = []
    for run in _runs(groups, deleted):
        parts.append(ParquetPart(file, footers, layout, run, start, sum(g.size for g in run)))
        start += parts[-1].size
    return parts


def _runs(groups: Sequence[RowGroup], deleted: Indices | None) -> Iterator[tuple[Group, ...]]:
    """The row groups that have live rows, with small ones together."""
    run: list[Group] = []
    held = first = 0
    for number, (size, values) in enumerate(groups):
        if run and held + values > tuning.PARQUET_PART_VALUES:
            yield tuple(run)
            run, held = [], 0
        group = Group(number, size)
        if deleted is not None:
            own = deleted[slice(*np.searchsorted(deleted, [first, first + size]))] - first
            group = Group(number, size - len(own), own) if len(own) else group
        first += size
        if group.size:
            run.append(group)
            held += values
    if run:
        yield tuple(run)
