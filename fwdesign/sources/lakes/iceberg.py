"""Iceberg tables. pyiceberg reads the manifests, through our files, and we read the data."""

import gzip
import io
import json
import os
import re
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.io import FileIO, InputFile
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.manifest import FileFormat
from pyiceberg.table import FileScanTask, StaticTable, Table
from pyiceberg.table.metadata import TableMetadataUtil
from pyiceberg.transforms import IdentityTransform

from fwdesign.sources.lakes.files import File, LocalFile, RemoteFile
from fwdesign.sources.lakes.paths import ICEBERG_METADATA
from fwdesign.sources.lakes.snapshots import LiveFile, Snapshot, logged_file, table_options
from fwdesign.sources.lakes.table_formats import ICEBERG_FOLDER
from fwdesign.support.errors import InputError, listing
from fwdesign.support.remote.requests import answer, begun
from fwdesign.support.remote.urls import current_options, is_url, local_path, scrubbed, shown

NEWEST = "That is the newest snapshot in its folder: no catalog was asked if it was committed."
_VERSION_HINT = "version-hint.text"
_VERSIONED = re.compile(r"v?(\d+)(-.*)?(\.gz)?\.metadata\.json(\.gz)?")
_FIELD_ID = b"PARQUET:field_id"
_GZIP_MARK = b"\x1f\x8b"


def open_snapshot(given: str | Table) -> Snapshot:
    """The current snapshot of a table object, of a metadata file, or of the newest in a folder."""
    root = given.location() if isinstance(given, Table) else given
    options = table_options(given.io.properties) if isinstance(given, Table) else current_options()
    label = f"the Iceberg table {shown(root)!r}"
    try:
        metadata = given.metadata if isinstance(given, Table) else _metadata_at(given, options)
        table = StaticTable(("table",), metadata, root, _Files(options), NoopCatalog("none"))
        is_folder = isinstance(given, str) and not given.endswith(ICEBERG_METADATA)
        return _snapshot(table, label, options)._replace(notes=(NEWEST,) if is_folder else ())
    except (InputError, MemoryError):
        raise
    except Exception as error:  # From pyiceberg, pydantic, or the decoders of JSON and Avro.
        if "equality deletes" in str(error):
            raise _unsupported(label, "equality deletes") from None
        reason = scrubbed(str(error), root, options)
        raise InputError(f"Cannot read {label}: {type(error).__name__}: {reason}") from None


def _snapshot(table: Table, label: str, options: Mapping[str, Any]) -> Snapshot:
    schema = schema_to_pyarrow(table.schema(), include_field_ids=False)
    files = []
    for task in answer(
        "reading the table's manifests", begun(lambda: [*table.scan().plan_files()])
    ):
        data = task.file
        if task.delete_files:
            raise _unsupported(label, "position deletes or deletion vectors")
        if data.file_format != FileFormat.PARQUET:
            raise _unsupported(label, f"{data.file_format.name} files")
        file = logged_file(data.file_path, data.file_size_in_bytes, options)
        files.append(LiveFile(file, dict(_partition(table, task)), data.record_count))
    defaults = {field.name: field.initial_default for field in table.schema().fields}
    return Snapshot(
        label,
        f"snapshot {table.metadata.current_snapshot_id}",
        schema,
        frozenset(name for _, name in _identities(table, table.spec())),
        files,
        partial(_stored_names, _old_names(table), schema_to_pyarrow(table.schema()), label),
        defaults,
    )


def _unsupported(label: str, feature: str) -> InputError:
    return InputError(
        f"fwdesign cannot read {label}, which has {feature}. Have its data files rewritten, or "
        "read it with an engine that can and pass those rows."
    )


def _identities(table: Table, spec: Any) -> Iterator[tuple[int, str]]:
    """The fields of a partition that are one of the table's columns as it stands."""
    names = {field.field_id: field.name for field in table.schema().fields}
    for position, field in enumerate(spec.fields):
        if isinstance(field.transform, IdentityTransform) and field.source_id in names:
            yield position, names[field.source_id]


def _partition(table: Table, task: FileScanTask) -> Iterator[tuple[str, Any]]:
    for position, name in _identities(table, table.specs()[task.file.spec_id]):
        yield name, task.file.partition[position]


def _old_names(table: Table) -> dict[str, Any] | None:
    """The number of the column that each name has stood for, if the table keeps such a list."""
    mapping = table.name_mapping()
    if mapping is None:
        return None
    return {name: entry.field_id for entry in mapping for name in entry.names}


def _stored_names(
    numbers: Mapping[str, int] | None, numbered: pa.Schema, label: str, file: File, own: pa.Schema
) -> dict[str, str]:
    """Columns are known by number. In a file that has none, the table's old names give them."""
    stored: dict[int | None, pa.Field]
    stored = {_number(field): field for field in own if _number(field) is not None}
    if not stored:
        if numbers is None:
            raise _unsupported(label, f"no field ids or name mapping for {str(file)!r}")
        stored = {numbers[field.name]: field for field in own if field.name in numbers}
    names = {}
    for field in numbered:
        if (found := stored.get(_number(field))) is not None:
            if _members_were_renamed(found.type, field.type):
                raise _unsupported(label, f"renamed or replaced members in column {field.name!r}")
            names[field.name] = found.name
    return names


def _number(field: pa.Field) -> int | None:
    number = (field.metadata or {}).get(_FIELD_ID)
    return None if number is None else int(number)


def _members_were_renamed(stored: pa.DataType, current: pa.DataType) -> bool:
    """A cast matches the members of structs by name, and would then mix them up."""
    before, now = dict(_members(stored)), dict(_members(current))
    shared = [number for number in before if number in now]
    reused = set(before.values()) & {now[number] for number in now if number not in before}
    return bool(before and reused) or any(before[number] != now[number] for number in shared)


def _members(kind: pa.DataType, path: str = "") -> Iterator[tuple[int, str]]:
    for field in map(kind.field, range(kind.num_fields)):
        name = f"{path}.{field.name if pa.types.is_struct(kind) else ''}"
        if (number := _number(field)) is not None:
            yield number, name
        yield from _members(field.type, name)


def _metadata_at(path: str, options: Mapping[str, Any]) -> Any:
    if not path.endswith(ICEBERG_METADATA):
        path = _newest(f"{path.rstrip('/')}/{ICEBERG_FOLDER}", options)
    content = answer("reading the table's metadata", begun(_content, path, options))
    if content.startswith(_GZIP_MARK):
        content = gzip.decompress(content)
    return TableMetadataUtil.parse_obj(json.loads(content))


def _newest(folder: str, options: Mapping[str, Any]) -> str:
    """The metadata file with the highest number. Of several, a hint may name one."""
    if is_url(folder):
        from fwdesign.support.remote.stores import Location

        names = list(answer("listing files", begun(Location.of(folder, options).objects)))
    else:
        names = os.listdir(folder)
    versions = {name: int(match[1]) for name in names if (match := _VERSIONED.fullmatch(name))}
    newest = [name for name in sorted(versions) if versions[name] == max(versions.values())]
    if _VERSION_HINT in names and len(newest) > 1:
        hint = _content(f"{folder}/{_VERSION_HINT}", options).decode().strip()
        newest = [name for name in newest if name.startswith(hint)] or newest
    if len(newest) != 1:
        found = listing(newest) if newest else "no metadata file"
        raise InputError(
            f"Only a catalog knows the current version in {shown(folder)!r}, which has {found}. "
            "Pass the catalog's table object, or the path of one .metadata.json file."
        )
    return f"{folder}/{newest[0]}"


def _content(uri: str, options: Mapping[str, Any]) -> bytes:
    file: File
    if is_url(uri):
        from fwdesign.support.remote.stores import Location

        location = Location.of(uri, options)
        if (stamp := location.stamp()) is None:
            raise InputError(f"{shown(uri)!r} is not a single file.")
        file = RemoteFile(location, stamp)
    else:
        file = LocalFile.of(Path(local_path(uri)))
    return file.read(0, file.size)


class _Files(FileIO):
    """So that pyiceberg has our clients, options and retries, and makes none of its own."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__()
        self.options = options

    def new_input(self, location: str) -> InputFile:
        return _Input(location, _content(location, self.options))

    def new_output(self, location: str) -> Any:
        raise io.UnsupportedOperation("fwdesign only reads tables")

    def delete(self, location: Any) -> None:
        raise io.UnsupportedOperation("fwdesign only reads tables")


class _Input(InputFile):
    def __init__(self, location: str, content: bytes) -> None:
        super().__init__(location)
        self.content = content

    def __len__(self) -> int:
        return len(self.content)

    def exists(self) -> bool:
        return True

    def open(self, seekable: bool = True) -> Any:
        return io.BytesIO(self.content)
