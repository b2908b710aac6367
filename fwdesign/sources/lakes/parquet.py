"""Parquet files as a source."""

import bisect
import hashlib
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import pyarrow as pa

from fwdesign.sources.datatypes.casts import exact_type
from fwdesign.sources.datatypes.objects import ObjectType
from fwdesign.sources.datatypes.schemas import (
    common_schema,
    label_columns,
    unordered_dictionaries,
    with_declared_levels,
)
from fwdesign.sources.datatypes.views import plain_schema
from fwdesign.sources.frames.arrow_source import ArrowSource
from fwdesign.sources.lakes.files import File, RemoteFile, for_each, verify_all
from fwdesign.sources.lakes.footers import Footer, Footers
from fwdesign.sources.lakes.partitions import Key, partition_keys
from fwdesign.sources.lakes.parts import Layout, parts_of
from fwdesign.sources.lakes.paths import Found
from fwdesign.sources.lakes.ranges import Spares
from fwdesign.sources.records import whole_table
from fwdesign.sources.source import Source, typed_name
from fwdesign.support.errors import InputError, listing


class FileSource(Source):
    """The rows of some Parquet files, one file after another."""

    def __init__(self, offered: Sequence[File]) -> None:
        self.offered, self.footers = offered, Footers(Spares())
        self.remote = any(isinstance(file, RemoteFile) for file in offered)
        self.files: list[File] = []  # those that have rows
        self.starts: list[int] = []
        self.count = 0

    def append(self, file: File, rows: int) -> None:
        self.files.append(file)
        self.starts.append(self.count)
        self.count += rows

    def locate(self, row: int) -> str:
        k = bisect.bisect_right(self.starts, row) - 1
        within = f"row {row - self.starts[k]} of " if len(self.offered) > 1 else "in "
        return f" ({within}{str(self.files[k])!r})"


class ParquetSource(FileSource):
    """Plain files, which have only their own schemas and their folders' names to go by."""

    def __init__(self, found: Found) -> None:
        super().__init__(found.files)
        first = str(found.files[0])
        self.label = repr(first) if len(found.files) == 1 else f"{first!r} and the other files"
        stamps = [
            (file.name, tuple(file.stamp), partition)
            for file, partition in zip(found.files, found.partitions, strict=True)
        ]
        if all(file.stamp[1] is not None for file in found.files):  # A size alone proves nothing.
            self.identity = hashlib.sha256(repr(stamps).encode()).hexdigest()
        self.notes = found.notes

        # A file without rows has no say in the columns: its writer often had to guess their types.
        footers = self._footers_with_rows()
        files = [found.files[k] for k in footers]
        distinct = {id(footer.schema): footer.schema for footer in footers.values()}
        plain = {key: plain_schema(schema) for key, schema in distinct.items()}
        owns = [plain[id(footer.schema)] for footer in footers.values()]
        stored, self.unusable = common_schema(
            {repr(str(file)): own for file, own in zip(files, owns, strict=True)}
        )
        self.exact_types = self._exact_types(stored, files, owns)
        partitions = [found.partitions[k] for k in footers]
        keys = partition_keys(partitions, list(map(str, files)), stored.names)
        self.schema = pa.schema([*stored, *(pa.field(name, keys[name].kind) for name in keys)])
        self.as_typed = {name: pa.string() for name, key in keys.items() if not key.is_plain}
        self.labels = frozenset(keys).union(*map(label_columns, plain.values()))
        parts = []
        for k, (footer, own) in enumerate(zip(footers.values(), owns, strict=True)):
            constants, has_views = self._constants(keys, k, own), own != footer.schema
            layout = Layout(constants, has_views, footer.int96_unit, footer.nested)
            parts += parts_of(files[k], self.footers, footer.groups, layout, self.count)
            self.append(files[k], footer.rows)
        self.parts = parts

    def _footers_with_rows(self) -> dict[int, Footer]:
        """The footer of each file that has rows, by its position."""
        blank = [str(file) for file in self.offered if file.size == 0]
        if len(blank) == len(self.offered):
            raise InputError(f"{blank[0]!r} is empty.")
        if blank:
            self.notes += (f"Of 0 bytes, and so not read: {listing(blank, 5)}.",)
        filled = {k: file for k, file in enumerate(self.offered) if file.size}
        read = for_each("reading footers", self.footers.summary, list(filled.values()))
        footers = {k: footer for k, footer in zip(filled, read, strict=True) if footer.rows}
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

    def _exact_types(
        self, common: pa.Schema, files: Sequence[File], schemas: Collection[pa.Schema]
    ) -> dict[str, pa.DataType]:
        """For each column whose values the common type would change, a type that would not."""
        if all(schema == common for schema in schemas):
            return {}
        stored: dict[str, dict[File, pa.DataType]] = {name: {} for name in common.names}
        for file, schema in zip(files, schemas, strict=True):
            for field in schema:
                stored[field.name][file] = field.type
        exact = {}
        for field in common:
            kinds = stored[field.name]
            integral = [file for file, kind in kinds.items() if pa.types.is_integer(kind)]
            span = partial(self.footers.integer_span, integral, field.name)
            kind = exact_type(list(kinds.values()), field.type, span)
            if kind != field.type:
                exact[field.name] = kind
        return exact

    def accidental_orders(self) -> frozenset[str]:
        unordered = unordered_dictionaries(self.schema)
        if not unordered:
            return unordered
        stored = self.footers.summary(self.files[0]).schema
        return unordered - with_declared_levels(stored, unordered)

    def verify_unchanged(self) -> None:
        verify_all(self.offered)


def open_lake(found: Found) -> Source:
    lake = ParquetSource(found)
    if not any(isinstance(kind, ObjectType) for kind in lake.schema.types):
        return lake
    # A result of ours. Only all of a column of objects tells whether it is numbers or labels.
    whole = ArrowSource(whole_table(lake), lake.label)
    whole.labels, whole.notes, whole.unusable = lake.labels, lake.notes, lake.unusable
    return whole
