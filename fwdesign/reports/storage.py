"""Results in Parquet files. docs/formats.md describes the format."""

import base64
import json
import os
import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from fwdesign.reports.column_types import describe_types, refuse_unstorable, restore_types
from fwdesign.reports.tables import TEXT_DELIMITERS, WORKBOOK, as_table, table_writer
from fwdesign.sources.lakes.footers import Footers
from fwdesign.sources.lakes.paths import one_file
from fwdesign.sources.source import Records
from fwdesign.support.arrow import to_numpy
from fwdesign.support.errors import InputError
from fwdesign.support.history import History, Record, Status
from fwdesign.support.remote.urls import shown

#: Version 2 lets a candidate have several lines. A file that needs no more than 1 is marked so.
FORMAT_VERSION = 2
KEY = b"fwdesign"

Built = TypeVar("Built")


class Saved(NamedTuple):
    """What a file holds."""

    kind: str
    #: The input's own columns.
    records: pa.Table
    metadata: Mapping[str, Any]

    def value(self, name: str) -> Any:
        return _decode(name, self.metadata[name])


def write(
    path: str | os.PathLike[str],
    kind: str,
    table: pa.Table,
    records: Records,
    values: Mapping[str, Any],
) -> None:
    """Write a table that ends with the columns of `records`, and `values` as its metadata."""
    inputs = as_table(records)
    metadata = {
        "format_version": 1 if values.get("sizes") is None else 2,
        "kind": kind,
        "input_columns": inputs.column_names,
        "input_types": describe_types(inputs),
        "checksum": _checksum(table, table.num_columns - inputs.num_columns),
    }
    metadata |= {name: _encode(value) for name, value in values.items()}
    table = table.replace_schema_metadata({KEY: json.dumps(metadata, allow_nan=False)})
    try:
        with table_writer(path) as append:
            append(table)
    except pa.ArrowNotImplementedError:
        refuse_unstorable(table)
        raise


def read(path: str | os.PathLike[str], build: Callable[[Saved], Built]) -> Built:
    """What `build` makes of a file. If it lacks something that `build` needs, it is damaged."""
    name = repr(shown(path))
    found = one_file(path)
    if found.suffix in (*TEXT_DELIMITERS, WORKBOOK):
        raise InputError(f"{name} holds only a table. Save to Parquet to keep the certificate.")
    footers = Footers()
    footer = footers.summary(found)
    stored = (footer.schema.metadata or {}).get(KEY)
    columns = [] if stored is None else footer.schema.names
    with footers.reader(found, range(len(footer.groups)), columns) as file:
        if stored is None:
            raise InputError(f"{name} was not saved by fwdesign: it has no certificate.")
        try:
            metadata = json.loads(stored)
            version = metadata["format_version"]
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{name} has format version {version}, and this fwdesign reads up to "
                    f"{FORMAT_VERSION}. Upgrade fwdesign."
                )
            records = _records(file.read(use_threads=False), metadata)
            return build(Saved(metadata["kind"], records, metadata))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, OSError, pa.ArrowException) as error:
            raise InputError(f"{name} is damaged ({type(error).__name__}: {error}).") from None


def _records(table: pa.Table, metadata: Mapping[str, Any]) -> pa.Table:
    """The input's columns, once those before them are known to be as they were written."""
    names = metadata["input_columns"]
    own = table.num_columns - len(names)
    if _checksum(table, own) != metadata["checksum"]:
        raise ValueError("its rows were edited, and so its certificate is void")
    records = pa.Table.from_arrays(table.columns[own:], names)
    if "input_types" in metadata:
        records = restore_types(records, metadata["input_types"])
    return records


def _checksum(table: pa.Table, own: int) -> int:
    columns = (to_numpy(column.combine_chunks()) for column in table.columns[: max(own, 0)])
    return zlib.crc32(b"".join(column.astype("<f8").tobytes() for column in columns))


def _encode(value: Any) -> Any:
    if isinstance(value, History):
        return [[_encode(entry) for entry in record] for record in value]
    return str(value) if isinstance(value, float) and np.isinf(value) else _encode_arrays(value)


def _encode_arrays(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_encode_arrays(each) for each in value]
    if not isinstance(value, np.ndarray):
        return value
    dtype = {"i": "<i8", "b": "|b1"}.get(value.dtype.kind, "<f8")
    data = base64.b64encode(value.astype(dtype).tobytes()).decode()
    return {"shape": value.shape, "dtype": dtype, "base64": data}


def _decode(name: str, value: Any) -> Any:
    if name == "status":
        return Status(value)
    if name == "history":
        return History(Record(*(_decode("", entry) for entry in record)) for record in value)
    return float(value) if value in ("inf", "-inf") else _decode_arrays(value)


def _decode_arrays(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_decode_arrays, value))
    if not isinstance(value, dict):
        return value
    dtype = {"<i8": "<i8", "<f8": "<f8", "|b1": "|b1"}[value["dtype"]]
    return np.frombuffer(base64.b64decode(value["base64"]), dtype).reshape(value["shape"])
