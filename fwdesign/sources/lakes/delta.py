"""Delta tables. deltalake replays the log, and we read the files that it names."""

import json
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from deltalake import DeltaTable

from fwdesign.sources.lakes.files import File
from fwdesign.sources.lakes.snapshots import LiveFile, Snapshot, logged_file, table_options
from fwdesign.sources.lakes.table_formats import DELTA_LOG
from fwdesign.support.arrays import Indices
from fwdesign.support.arrow import to_numpy
from fwdesign.support.errors import InputError, listing
from fwdesign.support.remote.requests import answer, answers, begun
from fwdesign.support.remote.urls import current_options, is_url, local_path, scrubbed, shown

if TYPE_CHECKING:
    from fwdesign.support.remote.clients import Stamp
    from fwdesign.support.remote.stores import Location

NEWEST_READER_VERSION = 3
#: Features that a reader must understand, and that we do. Column mapping is so only while off.
KNOWN_FEATURES = frozenset(
    ["columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "typeWidening-preview"]
) | {"v2Checkpoint", "vacuumProtocolCheck", "variantType"}

_LAST_CHECKPOINT = "_last_checkpoint"
_LOG_ENTRY = re.compile(r"(\d{20})\.(json|checkpoint\..*)")
_BACKTRACE = re.compile(r"\n +0: .*", re.DOTALL)
_VECTOR_FILE = re.compile(r"(.*/)?deletion_vector_[-0-9a-f]+\.bin")


def open_snapshot(given: str | DeltaTable) -> Snapshot:
    """The latest version at a path, or the one that a table object has loaded."""
    if isinstance(given, DeltaTable):
        uri, settings = given.table_uri, getattr(given, "_storage_options", None) or {}
        root = (unquote(uri) if "://" in uri else uri).rstrip("/")
        root = root if is_url(root) else local_path(root)
        with _blaming(root, settings):
            return _snapshot(given, root, table_options(settings))
    root = given.rstrip("/") or given
    if not is_url(root):
        with _blaming(root, {}):
            return _snapshot(DeltaTable(Path(root).absolute()), root, {})

    from fwdesign.support.remote.stores import Location

    # deltalake has clients of its own, with other options, and for fewer stores. So copy the log.
    with tempfile.TemporaryDirectory(prefix="fwdesign-") as folder, _blaming(root, {}):
        location = Location.of(root)
        _copy_log(location / DELTA_LOG, Path(folder, DELTA_LOG))
        table = DeltaTable(folder)
        if _has_vectors(table):
            objects = answer("listing files", begun(location.objects))
            _copy(location, objects, list(filter(_VECTOR_FILE.fullmatch, objects)), Path(folder))
        return _snapshot(table, root, current_options())


def _snapshot(table: DeltaTable, root: str, options: Mapping[str, Any]) -> Snapshot:
    label = f"the Delta table {shown(root)!r}"
    _refuse_unknown_features(table, label)
    schema = pa.schema(table.schema().to_arrow())
    keys = table.metadata().partition_columns
    files = []
    deleted = dict(_deletions(table)) if _has_vectors(table) else {}
    for add in _adds(table):
        path = unquote(add["path"])
        is_absolute = re.match(r"/|[a-z][a-z0-9]*:/", path)
        file = logged_file(path if is_absolute else f"{root}/{path}", add["size_bytes"], options)
        partition = {key: add["partition"][key] for key in keys}
        gone = deleted.pop(path if is_absolute else f"{_root_of(table)}/{path}", None)
        files.append(LiveFile(file, partition, add.get("num_records"), gone))
    if deleted:
        raise InputError(f"A deletion vector of {label} cannot be matched with its file.")

    def stored_names(file: File, own: pa.Schema) -> dict[str, str]:
        """Delta takes no account of case."""
        folded = {name.lower(): name for name in own.names}
        return {name: folded[name.lower()] for name in schema.names if name.lower() in folded}

    version = f"version {table.version()}"
    return Snapshot(label, version, schema, frozenset(keys), files, stored_names)


def _adds(table: DeltaTable) -> list[dict[str, Any]]:
    if not table.file_uris():
        return []
    adds = pa.table(table.get_add_actions(flatten=False))
    names = ["partition" if name == "partition_values" else name for name in adds.column_names]
    wanted = [name for name in ("path", "size_bytes", "num_records", "partition") if name in names]
    return adds.rename_columns(names).select(wanted).to_pylist()


def _root_of(table: DeltaTable) -> str:
    return unquote(table.table_uri).rstrip("/")


def _refuse_unknown_features(table: DeltaTable, label: str) -> None:
    protocol, settings = table.protocol(), table.metadata().configuration
    unknown = sorted(set(protocol.reader_features or ()) - KNOWN_FEATURES)
    if settings.get("delta.columnMapping.mode", "none") != "none":
        feature = "column mapping"
    elif unknown:
        feature = f"the reader feature {listing(unknown)}"
    elif protocol.min_reader_version > NEWEST_READER_VERSION:
        feature = f"reader version {protocol.min_reader_version}"
    elif _has_vectors(table) and not hasattr(table, "deletion_vectors"):
        raise InputError(f"To read the deletion vectors of {label}: pip install -U deltalake")
    else:
        return
    raise InputError(
        f"fwdesign cannot read {label}, which uses {feature}. Read it with an engine that can, "
        "and pass those rows."
    )


def _has_vectors(table: DeltaTable) -> bool:
    return "deletionVectors" in (table.protocol().reader_features or ())


def _deletions(table: DeltaTable) -> Iterator[tuple[str, Indices]]:
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, kept in zip(batch["filepath"], batch["selection_vector"], strict=True):
            yield unquote(uri.as_py()), np.flatnonzero(to_numpy(kept.values.cast(pa.uint8())) == 0)


def _copy_log(log: "Location", folder: Path) -> None:
    """From the last checkpoint on, as it stands at one listing."""
    objects = answer("listing files", begun(log.objects))
    versions = {path: int(m[1]) for path in objects if (m := _LOG_ENTRY.fullmatch(path))}
    first = answer("reading the table's log", begun(_last_checkpoint, log, objects))
    if not any(version == first and "checkpoint" in path for path, version in versions.items()):
        first = 0
    wanted = [path for path, version in versions.items() if version >= first]
    _copy(
        log, objects, wanted + [path for path in objects if path.startswith("_sidecars/")], folder
    )


def _last_checkpoint(log: "Location", objects: Mapping[str, "Stamp"]) -> int:
    if _LAST_CHECKPOINT not in objects:
        return 0
    try:
        return int(json.loads((log / _LAST_CHECKPOINT).read(objects[_LAST_CHECKPOINT]))["version"])
    except (ValueError, KeyError, TypeError):
        return 0  # It is only a hint, and a writer may be replacing it.


def _copy(
    origin: "Location", objects: Mapping[str, "Stamp"], paths: Sequence[str], folder: Path
) -> None:
    def copy(path: str) -> None:
        target = folder / path
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes((origin / path).read(objects[path]))

    inside = [path for path in paths if ".." not in Path(path).parts]
    list(answers("reading the table's log", copy, inside))


@contextmanager
def _blaming(root: str, settings: Mapping[str, Any]) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # deltalake raises even plain Exceptions.
        reason = scrubbed(_BACKTRACE.sub("", str(error)), root, settings)
        raise InputError(f"Cannot read the Delta table {shown(root)!r}: {reason}") from None
