"""Telling what kind of input the user gave. Each reader is imported only when it is needed."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fwdesign.candidates.matrix import as_matrix, check_matrix
from fwdesign.candidates.paths import find_files, starts_with
from fwdesign.errors import InputError

if TYPE_CHECKING:
    from fwdesign.candidates.table import Source


def as_paths(given: object) -> list[str | os.PathLike[str]] | None:
    """The paths that `given` holds, if it is a path or a list of them."""
    items: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    return items if items and all(isinstance(item, str | os.PathLike) for item in items) else None


def open_input(given: object) -> "NDArray[Any] | Source":
    """An array, or a table, from anything but a Dask collection."""
    paths = as_paths(given)
    if paths is None:
        return as_matrix(given)
    found = find_files(paths)
    first = found.files[0]
    if first.suffix.lower() == ".npy" or starts_with(first, b"\x93NUMPY"):
        if len(found.files) > 1:
            raise InputError(f"{str(first)!r} is a .npy file, and those are read one at a time.")
        return _map_npy(first)

    from fwdesign.candidates.parquet import ParquetSource

    return ParquetSource(found)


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
