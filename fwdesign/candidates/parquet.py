"""Parquet files, streamed by row group."""

import bisect
import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fwdesign.arrays import Indices
from fwdesign.candidates.base import spread_positions
from fwdesign.candidates.partitions import partition_keys
from fwdesign.candidates.paths import Found, starts_with
from fwdesign.candidates.schemas import common_schema, label_columns
from fwdesign.candidates.table import Part, Source, typed_name
from fwdesign.errors import InputError

#: Small row groups are read together, up to this many stored values.
PART_VALUES = 1 << 22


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
                buffer_size=1 << 16,
                page_checksum_verification=True,
            )
        with reader:
            for group, size in self.groups:
                with self._blame(f"row group {group}"):
                    seen = 0
                    for batch in reader.iter_batches(
                        batch_rows, [group], stored, use_threads=False
                    ):
                        seen += len(batch)
                        yield self._complete(batch, columns)
                    if seen != size:
                        raise pa.ArrowInvalid(f"it has {seen} rows, and the footer says {size}")
        self.file.verify()

    def glance(
        self, columns: Sequence[str], count: int, rng: np.random.Generator
    ) -> tuple[Indices, pa.Table, int]:
        """A row group can only be decoded from its beginning."""
        reach = min(self.size, max(8 * count, 1 << 14))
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
        return Part.take(needed, columns, offsets)

    def _complete(self, batch: pa.RecordBatch, columns: Sequence[str]) -> pa.RecordBatch:
        if not self.constants:
            return batch
        arrays = [
            pa.repeat(pa.scalar(*self.constants[name]), len(batch))
            if name in self.constants
            else batch[name]
            for name in columns
        ]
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
        self.files = [StampedFile.of(path) for path in found.files]
        first = self.files[0].shown
        self.label = repr(first) if len(self.files) == 1 else f"{first!r} and the other files"
        footers = [_footer(path) for path in found.files]
        schemas = {
            repr(file.shown): schema for file, (schema, _) in zip(self.files, footers, strict=True)
        }
        schema, self.unusable = common_schema(schemas)
        keys = partition_keys(found.partitions, [file.shown for file in self.files], schema.names)
        self.schema = pa.schema(
            [*schema, *(pa.field(name, key.kind) for name, key in keys.items())]
        )
        self.as_typed = frozenset(name for name, key in keys.items() if not key.is_plain)
        self.labels = frozenset(keys).union(*map(label_columns, schemas.values()))
        self.notes = found.notes
        stamps = [
            (Path(f.path).name, f.stamp, p)
            for f, p in zip(self.files, found.partitions, strict=True)
        ]
        self.identity = hashlib.sha256(repr(stamps).encode()).hexdigest()

        parts, self.starts, self.count = [], [], 0
        for k, (file, (own, groups)) in enumerate(zip(self.files, footers, strict=True)):
            constants = {name: (key.values[k], key.kind) for name, key in keys.items()}
            for name in self.as_typed:
                constants[typed_name(name)] = keys[name].texts[k], pa.string()
            absent = set(schema.names).difference(own.names)
            constants |= {name: (None, schema.field(name).type) for name in absent}
            self.starts.append(self.count)
            for run in _runs(groups):
                size = sum(size for _, size in run)
                parts.append(ParquetPart(file, run, constants, self.count, size))
                self.count += size
        self.parts = parts
        if self.count == 0:
            raise InputError(f"The candidates are empty: there are no rows in {self.label}.")

    def locate(self, row: int) -> str:
        k = bisect.bisect_right(self.starts, row) - 1
        within = f"row {row - self.starts[k]} of " if len(self.files) > 1 else "in "
        return f" ({within}{self.files[k].shown!r})"

    def verify_unchanged(self) -> None:
        for file in self.files:
            file.verify()


def open_parquet(path: Path) -> pq.ParquetFile:
    """Open a file, or say in plain words what is wrong with it."""
    name = repr(str(path))
    if not starts_with(path, b"PAR"):
        empty = path.stat().st_size == 0
        raise InputError(f"{name} is empty." if empty else f"{name} is not a Parquet file.")
    try:
        return pq.ParquetFile(path)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"{name} is truncated or corrupt: its Parquet footer cannot be read. Was it still "
            f"being written or copied? ({' '.join(str(error).split())})"
        ) from None


def _footer(path: Path) -> tuple[pa.Schema, list[tuple[int, int]]]:
    """A file's schema, and the rows and stored values of each row group."""
    with open_parquet(path) as reader:
        groups = [reader.metadata.row_group(k) for k in range(reader.num_row_groups)]
        values = [
            (g.num_rows, max(g.num_rows * g.num_columns, g.total_byte_size // 8)) for g in groups
        ]
        return reader.schema_arrow, values


def _runs(groups: list[tuple[int, int]]) -> Iterator[tuple[tuple[int, int], ...]]:
    run: list[tuple[int, int]] = []
    held = 0
    for index, (size, values) in enumerate(groups):
        if run and held + values > PART_VALUES:
            yield tuple(run)
            run, held = [], 0
        if size:
            run.append((index, size))
            held += values
    if run:
        yield tuple(run)
