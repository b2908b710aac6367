"""Telling what kind of input the user gave. Each reader is imported only when it is needed."""

import io
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fwdesign.sources.choices import Choices
from fwdesign.sources.lakes.files import File, LocalFile
from fwdesign.sources.lakes.paths import Dialect, Found, LoggedTable, find_table
from fwdesign.sources.lakes.table_formats import DELTA, ICEBERG
from fwdesign.sources.matrix import (
    NumpySource,
    as_matrix,
    check_matrix,
    column_labels,
    rounds_integers,
)
from fwdesign.sources.source import Source
from fwdesign.support import options
from fwdesign.support.errors import InputError

#: An array in a store cannot be mapped, so it is read whole, if it has at most this many bytes.
MOST_REMOTE_NPY_BYTES = 10**9
_NPY_MARK = b"\x93NUMPY"


def as_paths(given: object) -> list[str | os.PathLike[str]] | None:
    """The paths that `given` holds, if it is a path or a list of them."""
    items: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    return items if items and all(isinstance(item, str | os.PathLike) for item in items) else None


def open_input(given: object) -> Source:
    """Anything but a Dask collection, which `cluster.collections` opens."""
    if isinstance(given, Source):
        return given
    if isinstance(given, Choices):
        raise InputError("choices() makes candidates. Here a table of rows is needed.")
    if isinstance(given, np.ndarray) and not given.dtype.names:
        return _open_matrix(given)
    if (paths := as_paths(given)) is not None:
        found = find_table(paths)
        if isinstance(found, LoggedTable):
            return open_snapshot(found.kind, found.path)
        return _open_files(found, getattr(given, "dialect", Dialect()))
    if (kind := table_format(given)) is not None:
        return open_snapshot(kind, given)

    from fwdesign.sources.frames.frame_source import FrameSource
    from fwdesign.sources.grids import Grid, GridSource

    if isinstance(given, Grid):
        return GridSource(given)
    marks = "__arrow_c_stream__", "iloc", "collect"
    if isinstance(given, Mapping | np.ndarray) or any(hasattr(given, mark) for mark in marks):
        return FrameSource(given)
    return _open_matrix(given)


def table_format(given: object) -> str | None:
    """That of one of deltalake's or pyiceberg's table objects."""
    classes = {(kind.__module__, kind.__name__) for kind in type(given).__mro__}
    if ("deltalake.table", "DeltaTable") in classes:
        return DELTA
    return ICEBERG if ("pyiceberg.table", "Table") in classes else None


def open_snapshot(kind: str, given: Any) -> Source:
    from fwdesign.sources.lakes.snapshots import SnapshotSource

    try:
        if kind == DELTA:
            from fwdesign.sources.lakes import delta

            return SnapshotSource(delta.open_snapshot(given))
        from fwdesign.sources.lakes import iceberg

        return SnapshotSource(iceberg.open_snapshot(given))
    except ImportError as error:
        extra = "delta" if kind == DELTA else "iceberg"
        raise InputError(
            f"This is {kind}, whose library is not installed ({error}): "
            f"pip install 'fwdesign[{extra}]'"
        ) from None


def open_parquet(given: object) -> Source:
    """Parquet files, or a table that is made of them."""
    from fwdesign.sources.lakes.parquet import ParquetSource

    if (kind := table_format(given)) is not None:
        return open_snapshot(kind, given)
    found = find_table(as_paths(given) or [options.path("source", given)])
    if isinstance(found, LoggedTable):
        return open_snapshot(found.kind, found.path)
    return ParquetSource(found)


def is_lazy(given: object) -> bool:
    """Whether it is a Dask collection."""
    return hasattr(given, "__dask_graph__")


def computed(given: Any) -> Any:
    """A small input, such as some runs, in memory even if it came as a Dask collection."""
    return given.compute() if is_lazy(given) else given


def _open_matrix(given: object) -> Source:
    matrix = as_matrix(given, several_rows=True)
    if not rounds_integers(given, matrix):
        return NumpySource(matrix)
    columns = np.array(given, object).T  # As a table, each column keeps its own type.
    return open_input(dict(zip(column_labels(len(columns)), columns, strict=True)))


def _open_files(found: Found, dialect: Dialect) -> Source:
    first = found.files[0]
    is_parquet = first.is_parquet()
    if first.suffix == ".npy" or (not is_parquet and first.starts_with(_NPY_MARK)):
        if len(found.files) > 1:
            raise InputError(f"{str(first)!r} is a .npy file, and those are read one at a time.")
        return NumpySource(_map_npy(first))
    if is_parquet:
        from fwdesign.sources.lakes.parquet import open_lake

        return open_lake(found)

    from fwdesign.sources.sheets.sheet_source import SheetSource

    sheets = SheetSource(found.files, dialect)
    sheets.notes += found.notes
    return sheets


def _map_npy(file: File) -> NDArray[Any]:
    name = repr(str(file))
    if not file.starts_with(_NPY_MARK):
        raise InputError(f"{name} is {'not a .npy file' if file.size else 'empty'}.")
    if not isinstance(file, LocalFile) and file.size > MOST_REMOTE_NPY_BYTES:
        raise InputError(
            f"{name} is past the limit of {MOST_REMOTE_NPY_BYTES / 1e9:g} GB for a .npy file in a "
            "store. Copy it here, or convert it to Parquet, which is streamed."
        )
    try:
        if isinstance(file, LocalFile):
            array: NDArray[Any] = np.asarray(np.load(file.path, mmap_mode="r", allow_pickle=False))
        else:
            array = np.load(io.BytesIO(file.content()), allow_pickle=False)
    except InputError:
        raise
    except (ValueError, OSError, EOFError, SyntaxError) as error:
        cause = "holds Python objects, not numbers" if "object" in str(error) else "is truncated"
        raise InputError(f"{name} {cause} ({error}).") from None
    check_matrix(array.shape, array.dtype, f"The candidates in {name}")
    return array
