"""From a path, glob, folder or list to the files that it means, in the order of their rows."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from fwdesign.errors import InputError, listing, nearest

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")


class Found(NamedTuple):
    files: list[Path]
    #: For each file, the key=value folders above it.
    partitions: list[dict[str, str | None]]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Dialect:
    """How to read a text or spreadsheet file. What is None is found from the file itself."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and not re.fullmatch(r"[\t -!#-~]", str(self.delimiter)):
            raise InputError(f"The delimiter must be one ASCII character, not {self.delimiter!r}.")


class PathsIn(list[str]):
    """Paths that come with a dialect."""

    def __init__(self, paths: Iterable[str], dialect: Dialect) -> None:
        super().__init__(paths)
        self.dialect = dialect


def natural_order(paths: Iterable[str]) -> list[str]:
    """Sort as people count: part-2 before part-10."""

    def key(path: str) -> tuple[list[list[int | str]], str]:
        pieces = [re.split(r"([0-9]+)", part) for part in Path(path).parts]
        return [[int(t) if k % 2 else t for k, t in enumerate(piece)] for piece in pieces], path

    return sorted(paths, key=key)


def find_files(inputs: Sequence[str | os.PathLike[str]]) -> Found:
    files: list[Path] = []
    roots: list[Path] = []
    passed_over: list[str] = []
    for given in inputs:
        for path in _expand(os.fspath(given)):
            if path.is_dir():
                files += _folder(path, passed_over)
            else:
                files.append(path)
            roots.append(path.absolute() if path.is_dir() else path.absolute().parent)
    seen: dict[str, Path] = {}
    for file in files:
        if seen.setdefault(os.path.realpath(file), file) is not file:
            raise InputError(f"{str(file)!r} is among the inputs twice.")
    root = Path(os.path.commonpath(roots))
    partitions = [_partition(file.absolute().parent.relative_to(root)) for file in files]
    notes = (f"Not Parquet, and so not read: {listing(passed_over, 5)}.",) if passed_over else ()
    return Found(files, partitions, notes)


def starts_with(path: Path, magic: bytes) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(magic)) == magic
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from None


def _expand(given: str) -> list[Path]:
    if re.match(r"[a-z][a-z0-9]+://", given):
        raise InputError(
            f"{given!r} is a URL, and only local or mounted paths are read. Copy or mount it, or "
            "open it with dask.dataframe.read_parquet and pass that."
        )
    given = os.path.expanduser(given)
    if given and os.path.exists(given):
        if not (os.path.isfile(given) or os.path.isdir(given)):
            raise InputError(f"{given!r} is a pipe or device. It must be a file, to be read twice.")
        return [Path(given)]
    if glob.has_magic(given):
        matches = [match for match in glob.glob(given, recursive=True) if not _is_hidden(match)]
        if "**" in given:
            matches = [match for match in matches if not os.path.isdir(match)]
        if not matches:
            raise InputError(f"No file matches {given!r}.")
        return [Path(match) for match in natural_order(matches)]
    folder, name = os.path.split(given)
    try:
        guess = nearest(name, os.listdir(folder or "."))
    except OSError:
        guess = None
    hint = f" Did you mean {os.path.join(folder, guess)!r}?" if guess else ""
    raise InputError(f"There is no such file or folder: {given!r}.{hint}")


def _is_hidden(path: str) -> bool:
    """Writers keep their own records, such as _SUCCESS and _metadata, under such names."""
    name = os.path.basename(path)
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _folder(folder: Path, passed_over: list[str]) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"Cannot list {error.filename!r}: {error.strerror}.")

    paths: list[str] = []
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        if "_delta_log" in folders:
            raise InputError(
                f"{parent!r} is a Delta table, whose folder also holds deleted rows. "
                "Pass the list of its current files."
            )
        folders[:] = [name for name in folders if not _is_hidden(name)]
        for path in (os.path.join(parent, name) for name in names if not _is_hidden(name)):
            is_parquet = path.lower().endswith(PARQUET_SUFFIXES) or (
                os.path.isfile(path) and starts_with(Path(path), b"PAR1")
            )
            (paths if is_parquet else passed_over).append(path)
    if not paths:
        raise InputError(f"There is no Parquet file in the folder {str(folder)!r}.")
    return [Path(path) for path in natural_order(paths)]


def _partition(folders: Path) -> dict[str, str | None]:
    pairs = [map(unquote, part.split("=", 1)) for part in folders.parts if "=" in part]
    return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}
