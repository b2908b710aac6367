"""Parquet files, streamed by row group."""

import bisect
import hashlib
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fwdesign.sources.datatypes.casts import exact_type
from fwdesign.sources.datatypes.objects import ObjectType
from fwdesign.sources.datatypes.schemas import (
    common_schema,
    label_columns,
    unordered_dictionaries,
    with_declared_levels,
)
from fwdesign.sources.datatypes.views import plain_array, plain_schema
from fwdesign.sources.frames.arrow_source import ArrowSource
from fwdesign.sources.lakes.footers import Footer, RowGroup, integer_span, read_footer
from fwdesign.sources.lakes.partitions import Key, partition_keys
from fwdesign.sources.lakes.paths import Found
from fwdesign.sources.records import whole_table
from fwdesign.sources.source import Part, Source, block_rows, spread_positions, typed_name
from fwdesign.support import tuning
from fwdesign.support.arrays import Indices
from fwdesign.support.arrow import from_numpy
from fwdesign.support.errors import InputError, listing
from fwdesign.support.watching import watched


@dataclass(frozen=True)
class StampedFile:
    """A file as it was when the solve began."""

    path: str  # absolute, since workers have their own working folders
    shown: str  # as the user wrote it
    stamp: tuple[int, int]  # size and time of modification

    @classmethod
    def of(cls, path: Path) -> "StampedFile":
        try:
            status = path.stat()
        except OSError as error:
            raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from None
        return cls(str(path.absolute()), str(path), (status.st_size, status.st_mtime_ns))

    @property
    def size(self) -> int:
        return self.stamp[0]

    def verify(self) -> None:
        try:
            status = os.stat(self.path)
        except OSError as error:
            raise InputError(
                f"Cannot see {self.path!r}: {error.strerror}. It must stay in place during the "
                "solve, and on a cluster every worker needs it at this same path."
            ) from None
        if (status.st_size, status.st_mtime_ns) != self.stamp:
            raise InputError(
                f"{self.shown!r} changed while it was being read, so no certificate would hold. "
                "Solve again when nothing is writing to it."
            )


@dataclass(frozen=True, eq=False)
class ParquetPart(Part):
    file: StampedFile
    groups: tuple[tuple[int, int], ...]  # each row group's index and size
    constants: Mapping[str, tuple[Any, pa.DataType]]  # columns that the file does not hold
    has_views: bool
    int96_unit: str
    start: int
    size: int

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        stored = [column for column in columns if column not in self.constants]
        self.file.verify()
        with self._blame("its footer"):
            # Unbuffered, a reader holds whole column chunks; with pre_buffer it never lets go.
            reader = pq.ParquetFile(
                self.file.path,
                pre_buffer=False,
                buffer_size=tuning.PARQUET_BUFFER_BYTES,
                page_checksum_verification=True,
                coerce_int96_timestamp_unit=self.int96_unit,
            )
        with reader:
            for group, size in self.groups:
                with self._blame(f"row group {group}"):
                    seen = 0
                    batches = reader.iter_batches(batch_rows, [group], stored, use_threads=False)
                    for batch in watched("decoding", batches):
                        seen += len(batch)
                        yield self._complete(batch, columns)
                    if seen != size:
                        raise pa.ArrowInvalid(f"it has {seen} rows, and the footer says {size}")
        self.file.verify()

    def glance(
        self, columns: Sequence[str], count: int, rng: np.random.Generator
    ) -> tuple[Indices, pa.Table, int]:
        """A row group can only be decoded from its beginning."""
        reach = min(self.size, max(tuning.PARQUET_SAMPLE_REACH * count, tuning.PARQUET_SEEK_ROWS))
        offsets = spread_positions(reach, count, rng)
        return offsets, *self.take(columns, offsets)

    def take(self, columns: Sequence[str], offsets: Indices) -> tuple[pa.Table, int]:
        """Skip the row groups that hold none of the rows, and stop at the last one wanted."""
        sizes = np.array([size for _, size in self.groups])
        homes = np.searchsorted(np.cumsum(sizes), offsets, side="right")
        wanted = np.bincount(homes, minlength=len(sizes)) > 0
        offsets = offsets - np.cumsum(sizes * ~wanted)[homes]
        needed = replace(
            self, groups=tuple(g for g, w in zip(self.groups, wanted, strict=True) if w)
        )
        return needed._scan_for(columns, offsets)

    def _scan_for(self, columns: Sequence[str], offsets: Indices) -> tuple[pa.Table, int]:
        pieces, read = [], 0
        for batch in self.read(columns, min(tuning.PARQUET_SEEK_ROWS, block_rows(len(columns)))):
            first, last = np.searchsorted(offsets, [read, read + len(batch)])
            pieces.append(batch.take(from_numpy(offsets[first:last] - read)))
            read += len(batch)
            if last == len(offsets):
                break
        return pa.Table.from_batches(pieces), read

    def _complete(self, batch: pa.RecordBatch, columns: Sequence[str]) -> pa.RecordBatch:
        if not (self.constants or self.has_views):
            return batch
        arrays = []
        for name in columns:
            if name not in self.constants:
                arrays.append(plain_array(batch[name]) if self.has_views else batch[name])
                continue
            value, kind = self.constants[name]
            if value is None:
                arrays.append(pa.nulls(len(batch), kind))
            else:
                arrays.append(pa.repeat(pa.scalar(value, kind), len(batch)))
        return pa.RecordBatch.from_arrays(arrays, list(columns))

    @contextmanager
    def _blame(self, place: str) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError) as error:
            if isinstance(error, MemoryError):
                raise
            self.file.verify()
            reason = " ".join(str(error).split()).rstrip(".")
            raise InputError(f"{self.file.shown!r} is corrupt in {place}: {reason}.") from None


class ParquetSource(Source):
    def __init__(self, found: Found) -> None:
        self.stamped = [StampedFile.of(path) for path in watched("listing files", found.files)]
        first = self.stamped[0].shown
        self.label = repr(first) if len(self.stamped) == 1 else f"{first!r} and the other files"
        stamps = [
            (Path(file.path).name, file.stamp, partition)
            for file, partition in zip(self.stamped, found.partitions, strict=True)
        ]
        self.identity = hashlib.sha256(repr(stamps).encode()).hexdigest()
        self.notes = found.notes

        # A file without rows has no say in the columns: its writer often had to guess their types.
        footers = self._footers_with_rows(found.files)
        self.files = [self.stamped[k] for k in footers]
        schemas = {repr(self.stamped[k].shown): plain_schema(footers[k].schema) for k in footers}
        stored, self.unusable = common_schema(schemas)
        self.exact_types = _exact_types(stored, [found.files[k] for k in footers], schemas.values())
        partitions = [found.partitions[k] for k in footers]
        keys = partition_keys(partitions, [file.shown for file in self.files], stored.names)
        self.schema = pa.schema([*stored, *(pa.field(name, keys[name].kind) for name in keys)])
        self.as_typed = {name: pa.string() for name, key in keys.items() if not key.is_plain}
        self.labels = frozenset(keys).union(*map(label_columns, schemas.values()))

        parts, self.starts, self.count = [], [], 0
        for k, (footer, own) in enumerate(zip(footers.values(), schemas.values(), strict=True)):
            layout = self._constants(keys, k, own), own != footer.schema, footer.int96_unit
            self.starts.append(self.count)
            for run in _runs(footer.groups):
                size = sum(size for _, size in run)
                parts.append(ParquetPart(self.files[k], run, *layout, self.count, size))
                self.count += size
        self.parts = parts

    def _footers_with_rows(self, paths: Sequence[Path]) -> dict[int, Footer]:
        """The footer of each file that has rows, by its position."""
        blank = {k: file.shown for k, file in enumerate(self.stamped) if file.size == 0}
        if len(blank) == len(paths):
            raise InputError(f"{blank[0]!r} is empty.")
        if blank:
            self.notes += (f"Of 0 bytes, and so not read: {listing(list(blank.values()), 5)}.",)
        footers = {
            k: read_footer(path)
            for k, path in enumerate(watched("reading footers", paths))
            if k not in blank
        }
        footers = {k: footer for k, footer in footers.items() if footer.rows}
        if not footers:
            raise InputError(f"The candidates are empty: there are no rows in {self.label}.")
        return footers

    def _constants(
        self, keys: Mapping[str, Key], k: int, own: pa.Schema
    ) -> dict[str, tuple[Any, pa.DataType]]:
        """The columns that file k does not hold: its folders' keys, and nulls for any it lacks."""
        absent = set(self.schema.names).difference(own.names)
        constants: dict[str, tuple[Any, pa.DataType]]
        constants = {name: (None, self.schema.field(name).type) for name in absent}
        for name, key in keys.items():
            constants[name] = key.values[k], key.kind
            if name in self.as_typed:
                constants[typed_name(name)] = key.texts[k], pa.string()
        return constants

    def accidental_orders(self) -> frozenset[str]:
        unordered = unordered_dictionaries(self.schema)
        if not unordered:
            return unordered
        stored = pq.read_schema(self.files[0].path)
        return unordered - with_declared_levels(stored, unordered)

    def locate(self, row: int) -> str:
        k = bisect.bisect_right(self.starts, row) - 1
        within = f"row {row - self.starts[k]} of " if len(self.stamped) > 1 else "in "
        return f" ({within}{self.files[k].shown!r})"

    def verify_unchanged(self) -> None:
        for file in self.stamped:
            file.verify()


def open_lake(found: Found) -> Source:
    lake = ParquetSource(found)
    if not any(isinstance(kind, ObjectType) for kind in lake.schema.types):
        return lake
    # A result of ours. Only all of a column of objects tells whether it is numbers or labels.
    whole = ArrowSource(whole_table(lake), lake.label)
    whole.labels, whole.notes, whole.unusable = lake.labels, lake.notes, lake.unusable
    return whole


def _exact_types(
    common: pa.Schema, paths: Sequence[Path], schemas: Collection[pa.Schema]
) -> dict[str, pa.DataType]:
    """For each column whose values the common type would change, a type that would not."""
    if all(schema == common for schema in schemas):
        return {}
    stored: dict[str, dict[Path, pa.DataType]] = {name: {} for name in common.names}
    for path, schema in zip(paths, schemas, strict=True):
        for field in schema:
            stored[field.name][path] = field.type
    exact = {}
    for field in common:
        kinds = stored[field.name]
        integral = [path for path, kind in kinds.items() if pa.types.is_integer(kind)]
        span = partial(integer_span, integral, field.name)
        kind = exact_type(list(kinds.values()), field.type, span)
        if kind != field.type:
            exact[field.name] = kind
    return exact


def _runs(groups: list[RowGroup]) -> Iterator[tuple[tuple[int, int], ...]]:
    run: list[tuple[int, int]] = []
    held = 0
    for index, (size, values) in enumerate(groups):
        if run and held + values > tuning.PARQUET_PART_VALUES:
            yield tuple(run)
            run, held = [], 0
        if size:
            run.append((index, size))
            held += values
    if run:
        yield tuple(run)
