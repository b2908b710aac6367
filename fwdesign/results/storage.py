"""Results in Parquet files. docs/formats.md describes the format."""

import base64
import json
import os
import zlib
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from fwdesign.arrow import to_numpy
from fwdesign.candidates.parquet import open_parquet
from fwdesign.candidates.paths import find_files
from fwdesign.errors import InputError
from fwdesign.files import replacing
from fwdesign.history import History, Record, Status
from fwdesign.results.design import Design
from fwdesign.results.tables import as_table

FORMAT_VERSION = 1
KEY = b"fwdesign"

#: For each kind of result, its class and the attributes that are columns of the table.
KINDS: dict[str, tuple[Any, dict[str, str]]] = {
    "design": (Design, {"support": "row", "weights": "weight"}),
}


def save(result: Any, path: str | os.PathLike[str]) -> None:
    kind, own = next((k, own) for k, (cls, own) in KINDS.items() if type(result) is cls)
    metadata = {"format_version": FORMAT_VERSION, "kind": kind}
    metadata["input_columns"] = as_table(result._records).column_names
    metadata["checksum"] = _checksum(getattr(result, name) for name in own)
    for field in fields(result):
        if field.name not in own and field.name != "_records":
            metadata[field.name.lstrip("_")] = _encode(getattr(result, field.name))
    table = result.to_arrow().replace_schema_metadata({KEY: json.dumps(metadata, allow_nan=False)})
    with replacing(path) as scratch:
        pq.write_table(table, scratch, write_page_checksum=True)


def load(path: str | os.PathLike[str]) -> Any:
    name = repr(os.fspath(path))
    files = find_files([path]).files
    if len(files) > 1 or Path(path).is_dir():
        raise InputError(f"{name} is not a single file.")
    with open_parquet(files[0]) as file:
        stored = (file.schema_arrow.metadata or {}).get(KEY)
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
            return _restore(metadata, file.read())
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, OSError, pa.ArrowException) as error:
            raise InputError(f"{name} is damaged ({type(error).__name__}: {error}).") from None


def _restore(metadata: dict[str, Any], table: pa.Table) -> Any:
    cls, own = KINDS[metadata["kind"]]
    values = {name: to_numpy(table[column].combine_chunks()) for name, column in own.items()}
    records = table.drop_columns(list(own.values())).replace_schema_metadata(None)
    values["_records"] = records.rename_columns(metadata["input_columns"])
    for field in fields(cls):
        if field.name not in values:
            values[field.name] = _decode(field.name, metadata[field.name.lstrip("_")])
    if _checksum(values[name] for name in own) != metadata["checksum"]:
        raise ValueError("its rows were edited, and so its certificate is void")
    return cls(**values)


def _checksum(columns: Iterable[NDArray[Any]]) -> int:
    return zlib.crc32(b"".join(column.astype("<f8").tobytes() for column in columns))


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        data = base64.b64encode(value.astype("<f8").tobytes()).decode()
        return {"shape": value.shape, "float64": data}
    if isinstance(value, History):
        return [record._replace(gap=None) if record.gap == np.inf else record for record in value]  # type: ignore[arg-type]
    return value


def _decode(name: str, value: Any) -> Any:
    if name == "status":
        return Status(value)
    if name == "history":
        records = (Record(*entries) for entries in value)
        return History(r._replace(gap=np.inf) if r.gap is None else r for r in records)
    if isinstance(value, dict):
        return np.frombuffer(base64.b64decode(value["float64"]), "<f8").reshape(value["shape"])
    return tuple(value) if isinstance(value, list) else value
