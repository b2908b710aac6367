"""Telling what kind of input the user gave. Each reader is imported only when it is needed."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fwdesign.sources.lakes.paths import Dialect, Found, find_files, is_parquet, starts_with
from fwdesign.sources.matrix import (
    NumpySource,
    as_matrix,
    check_matrix,
    column_labels,
    rounds_integers,
)
from fwdesign.sources.source import Source
from fwdesign.support.errors import InputError


def as_paths(given: object) -> list[str | os.PathLike[str]] | None:
    """The paths that `given` holds, if it is a path or a list of them."""
    items: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    return items if items and all(isinstance(item, str | os.PathLike) for item in items) else None


def open_input(given: object) -> Source:
    """Anything but a Dask collection, which `cluster.collections` opens."""
    if isinstance(given, Source):
        return given
    if isinstance(given, np.ndarray) and not given.dtype.names:
        return _open_matrix(given)
    if (paths := as_paths(given)) is not None:
        return _open_files(find_files(paths), getattr(given, "dialect", Dialect()))

    from fwdesign.sources.frames.frame_source import FrameSource
    from fwdesign.sources.grids import Grid, GridSource

    if isinstance(given, Grid):
        return GridSource(given)
    marks = "__arrow_c_stream__", "iloc", "collect"
    if isinstance(given, Mapping | np.ndarray) or any(hasattr(given, mark) for mark in marks):
        return FrameSource(given)
    return _open_matrix(given)


def is_lazy(given: object) -> bool:
    """Whether it is a Dask collection."""
    return hasattr(given, "__dask_graph__")


def computed(given: Any) -> Any:
    """A small input, such as some runs, in memory even if it came as a Dask collection."""
    return given.compute() if is_lazy(given) else given


def _open_matrix(given: object) -> Source:
    matrix = as_matrix(given)
    if not rounds_integers(given, matrix):
        return NumpySource(matrix)
    columns = np.array(given, object).T  # As a table, each column keeps its own type.
    return open_input(dict(zip(column_labels(len(columns)), columns, strict=True)))


def _open_files(found: Found, dialect: Dialect) -> Source:
    first, suffix = found.files[0], found.files[0].suffix.lower()
    if suffix == ".npy" or starts_with(first, b"\x93NUMPY"):
        if len(found.files) > 1:
            raise InputError(f"{str(first)!r} is a .npy file, and those are read one at a time.")
        return NumpySource(_map_npy(first))
    if is_parquet(first):
        from fwdesign.sources.lakes.parquet import open_lake

        return open_lake(found)

    from fwdesign.sources.sheets.sheet_source import SheetSource

    sheets = SheetSource(found.files, dialect)
    sheets.notes += found.notes
    return sheets


def _map_npy(path: Path) -> NDArray[Any]:
    name = repr(str(path))
    if not starts_with(path, b"\x93NUMPY"):
        raise InputError(f"{name} is {'not a .npy file' if path.stat().st_size else 'empty'}.")
    try:
        array: NDArray[Any] = np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except (ValueError, OSError, EOFError, SyntaxError) as error:
        cause = "holds Python objects, not numbers" if "object" in str(error) else "is truncated"
        raise InputError(f"{name} {cause} ({error}).") from None
    check_matrix(array.shape, array.dtype, f"The candidates in {name}")
    return array
