"""One version of a Delta or Iceberg table as a source: its live files, under its own schema."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from fwdesign.sources.datatypes.views import plain_schema
from fwdesign.sources.lakes.files import File, LocalFile, RemoteFile, for_each
from fwdesign.sources.lakes.footers import Footer, Footers
from fwdesign.sources.lakes.names import natural_order
from fwdesign.sources.lakes.parquet import FileSource
from fwdesign.sources.lakes.parts import Layout, ParquetPart, parts_of
from fwdesign.sources.source import Excludes, Part, Stretch
from fwdesign.support.arrays import Indices
from fwdesign.support.errors import InputError
from fwdesign.support.lazy import lazy
from fwdesign.support.remote.urls import current_options, is_url, local_path


class LiveFile(NamedTuple):
    file: File
    partition: Mapping[str, Any]  # values that hold in all its rows
    rows: int | None  # by the log, with any that are deleted
    deleted: Indices | None = None  # ascending positions


class Snapshot(NamedTuple):
    label: str  # such as "the Delta table 'lake'"
    version: str  # such as "version 3"
    schema: pa.Schema
    partition_columns: frozenset[str]
    files: Sequence[LiveFile]
    #: Given a file and its schema, the name there of each of the table's columns that it holds.
    stored_names: Callable[[File, pa.Schema], Mapping[str, str]]
    defaults: Mapping[str, Any] = {}  # of columns, in files that are older than they
    notes: tuple[str, ...] = ()


class SnapshotSource(FileSource):
    """Rows are numbered through the live rows of the files, in the natural order of their paths."""

    def __init__(self, snapshot: Snapshot) -> None:
        by_path = {str(live.file): live for live in snapshot.files}
        if len(by_path) < len(snapshot.files):
            raise InputError(f"The log of {snapshot.label} lists a file twice. Repair the table.")
        files = [by_path[path] for path in natural_order(by_path)]
        super().__init__([live.file for live in files])
        self.label, self.labels = snapshot.label, snapshot.partition_columns
        self.schema = pa.schema(f.remove_metadata() for f in plain_schema(snapshot.schema))
        self.notes = (f"Read {snapshot.version} of {snapshot.label}.", *snapshot.notes)
        stamps = [(live.file.name, live.file.size) for live in files]
        self.identity = hashlib.sha256(repr((snapshot.version, stamps)).encode()).hexdigest()
        self._excludes: Excludes = lambda stretches: [False] * len(stretches)

        uncounted = [live.file for live in files if live.rows is None]
        footers = for_each("reading footers", self.footers.summary, uncounted)
        counts = {file: footer.rows for file, footer in zip(uncounted, footers, strict=True)}
        table = _Table(self.label, self.schema, snapshot.stored_names, snapshot.defaults)
        self._logged: list[_LoggedPart] = []
        for live in files:
            rows = counts[live.file] if live.rows is None else live.rows
            size = rows if live.deleted is None else rows - len(live.deleted)
            if size:
                counted = live._replace(rows=rows)
                self._logged.append(_LoggedPart(counted, table, self.footers, self.count, size))
                self.append(live.file, size)
        if self.count == 0:
            raise InputError(f"The candidates are empty: there are no rows in {self.label}.")

    def expect_filter(self, excludes: Excludes) -> None:
        self._excludes = excludes

    @lazy
    def parts(self) -> Sequence[Part]:  # type: ignore[override]
        """The files that a filter excludes by their partition stay unopened."""
        excluded = self._excludes([part.stretches(())[0] for part in self._logged])
        pairs = zip(self._logged, excluded, strict=True)
        wanted = {part.live.file: part for part, is_excluded in pairs if not is_excluded}
        opened = for_each("reading footers", lambda file: wanted[file].opened(), list(wanted))
        found = dict(zip(wanted, opened, strict=True))
        return [each for part in self._logged for each in found.get(part.live.file, [part])]


class _Table(NamedTuple):
    label: str
    schema: pa.Schema
    stored_names: Callable[[File, pa.Schema], Mapping[str, str]]
    defaults: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class _LoggedPart(Part):
    """A whole file, of which only what the log says is known so far."""

    live: LiveFile
    table: _Table
    footers: Footers
    start: int
    size: int

    def opened(self) -> list[ParquetPart]:
        file, _, rows, deleted = self.live
        footer = self.footers.summary(file)
        if footer.rows != rows:
            raise InputError(
                f"{str(file)!r} has {footer.rows:,} rows, and the log of {self.table.label} says "
                f"{rows:,}. Was it overwritten?"
            )
        layout = self._layout(footer)
        return parts_of(file, self.footers, footer.groups, layout, self.start, deleted)

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        return self._whole().read(columns, batch_rows)

    def take(self, columns: Sequence[str], offsets: Indices) -> tuple[pa.Table, int]:
        return self._whole().take(columns, offsets)

    def stretches(self, columns: Sequence[str]) -> list[Stretch]:
        return [Stretch(self.size, self.live.partition, {})]

    def _whole(self) -> ParquetPart:
        parts = self.opened()
        groups = tuple(group for part in parts for group in part.groups)
        return replace(parts[0], groups=groups, size=self.size)

    def _layout(self, footer: Footer) -> Layout:
        own, partition = plain_schema(footer.schema), self.live.partition
        stored = self.table.stored_names(self.live.file, footer.schema)
        constants, stored_as, casts = {}, {}, {}
        for field in self.table.schema:
            name = field.name
            if name in partition:
                constants[name] = partition[name], field.type
            elif name not in stored:
                constants[name] = self.table.defaults.get(name), field.type
            else:
                if stored[name] != name:
                    stored_as[name] = stored[name]
                if own.field(stored[name]).type != field.type:
                    casts[name] = field
        # Both formats keep microseconds, which as nanoseconds might wrap around.
        return Layout(constants, own != footer.schema, "us", footer.nested, stored_as, casts)


def logged_file(uri: str, size: int, options: Mapping[str, Any]) -> File:
    """A file that a log names. Tables never rewrite one, so its size is stamp enough."""
    if not is_url(uri):
        return LocalFile.of(Path(local_path(uri)))

    from fwdesign.support.remote.clients import Stamp
    from fwdesign.support.remote.stores import Location

    return RemoteFile(Location.of(uri, options), Stamp(size, None))


def table_options(settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """The call's `storage_options`, or else s3fs's form of a table object's settings for S3."""
    if current_options():
        return current_options()
    known = {}
    for name, value in settings.items():
        words = name.lower().replace("-", "_").replace(".", "_")
        known[words.removeprefix("aws_").removeprefix("s3_").removeprefix("client_")] = value
    options = {ours: known[theirs] for theirs, ours in _S3_SETTINGS.items() if known.get(theirs)}
    if region := known.get("region") or known.get("default_region"):
        options["client_kwargs"] = {"region_name": region}
    if any(str(known.get(name)).lower() == "true" for name in ("anonymous", "skip_signature")):
        options["anon"] = True
    return {"s3": options, "s3a": options}


_S3_SETTINGS = {
    "access_key_id": "key",
    "secret_access_key": "secret",
    "session_token": "token",
    "endpoint": "endpoint_url",
    "endpoint_url": "endpoint_url",
    "profile": "profile",
    "profile_name": "profile",
}
