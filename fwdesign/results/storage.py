"""Results in Parquet files. docs/formats.md describes the format."""

import base64
import json
import os
import zlib
from dataclasses import MISSING, fields
from typing import Any

import numpy as np
import pyarrow as pa

from fwdesign.reports.column_types import describe_types, refuse_unstorable, restore_types
from fwdesign.reports.tables import TEXT_DELIMITERS, as_table, table_writer
from fwdesign.results.base import Result
from fwdesign.results.design import Design
from fwdesign.results.ellipsoid import Ball, Ellipsoid
from fwdesign.results.exact import ExactDesign
from fwdesign.sources.lakes.footers import open_parquet, read_footer
from fwdesign.sources.lakes.paths import one_file
from fwdesign.support.arrow import to_numpy
from fwdesign.support.errors import InputError
from fwdesign.support.history import History, Record, Status

FORMAT_VERSION = 1
KEY = b"fwdesign"
KINDS = {cls._kind: cls for cls in (Design, ExactDesign, Ellipsoid, Ball)}


def save(result: Result, path: str | os.PathLike[str]) -> None:
    table, own = result.to_arrow(), len(result._own_columns())
    metadata = {
        "format_version": FORMAT_VERSION,
        "kind": result._kind,
        "input_columns": as_table(result._records).column_names,
        "input_types": describe_types(as_table(result._records)),
        "checksum": _checksum(table, own),
    }
    for field in fields(result):
        if field.name != "_records":
            metadata[field.name.lstrip("_")] = _encode(getattr(result, field.name))
    table = table.replace_schema_metadata({KEY: json.dumps(metadata, allow_nan=False)})
    try:
        with table_writer(path) as write:
            write(table)
    except pa.ArrowNotImplementedError:
        refuse_unstorable(table)
        raise


def load(path: str | os.PathLike[str]) -> Result:
    name = repr(os.fspath(path))
    found = one_file(path)
    if found.suffix.lower() in TEXT_DELIMITERS:
        raise InputError(f"{name} holds only a table. Save to Parquet to keep the certificate.")
    stored = (read_footer(found).schema.metadata or {}).get(KEY)
    with open_parquet(found) as file:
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
            return _restore(metadata, file.read(use_threads=False))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, OSError, pa.ArrowException) as error:
            raise InputError(f"{name} is damaged ({type(error).__name__}: {error}).") from None


def _restore(metadata: dict[str, Any], table: pa.Table) -> Result:
    cls, names = KINDS[metadata["kind"]], metadata["input_columns"]
    own = table.num_columns - len(names)
    if _checksum(table, own) != metadata["checksum"]:
        raise ValueError("its rows were edited, and so its certificate is void")
    records = pa.Table.from_arrays(table.columns[own:], names)
    if "input_types" in metadata:
        records = restore_types(records, metadata["input_types"])
    values = {"_records": records}
    for field in fields(cls):
        is_later = field.default is not MISSING and field.name.lstrip("_") not in metadata
        if field.name not in values and not is_later:  # A field added later has a default.
            values[field.name] = _decode(field.name, metadata[field.name.lstrip("_")])
    return cls(**values)


def _checksum(table: pa.Table, own: int) -> int:
    columns = (to_numpy(column.combine_chunks()) for column in table.columns[: max(own, 0)])
    return zlib.crc32(b"".join(column.astype("<f8").tobytes() for column in columns))


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        dtype = "<i8" if value.dtype.kind == "i" else "<f8"
        data = base64.b64encode(value.astype(dtype).tobytes()).decode()
        return {"shape": value.shape, "dtype": dtype, "base64": data}
    if isinstance(value, History):
        return [[_encode(entry) for entry in record] for record in value]
    return str(value) if isinstance(value, float) and np.isinf(value) else value


def _decode(name: str, value: Any) -> Any:
    if name == "status":
        return Status(value)
    if name == "history":
        return History(Record(*(_decode("", entry) for entry in record)) for record in value)
    if isinstance(value, dict):
        dtype = {"<i8": "<i8", "<f8": "<f8"}[value["dtype"]]
        return np.frombuffer(base64.b64decode(value["base64"]), dtype).reshape(value["shape"])
    if isinstance(value, list):
        return tuple(value)
    return float(value) if value in ("inf", "-inf") else value
