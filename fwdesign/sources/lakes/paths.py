"""From a path, URL, glob, folder or list to the files that it means, in the order of their rows."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from fwdesign.sources.lakes.files import PARQUET_SUFFIXES, File, LocalFile
from fwdesign.sources.lakes.names import (
    SCRATCH_SUFFIX,
    hidden_from,
    is_bookkeeping,
    is_hidden,
    is_unfinished,
    natural_order,
    partition_of,
)
from fwdesign.sources.lakes.table_formats import DELTA, ICEBERG, TableGuard, format_of
from fwdesign.support.errors import InputError, listing, nearest
from fwdesign.support.lazy import lazy
from fwdesign.support.remote.urls import is_url, local_path, shown
from fwdesign.support.watching import watched

if TYPE_CHECKING:
    from fwdesign.sources.lakes.buckets import Buckets

#: How the name of one version of an Iceberg table ends.
ICEBERG_METADATA = ".metadata.json", ".metadata.json.gz"


class Found(NamedTuple):
    files: list[File]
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


class LoggedTable(NamedTuple):
    """A Delta or Iceberg table, whose files only its log can tell."""

    kind: str
    path: str  # of its root, or of one of Iceberg's metadata files


def find_table(inputs: Sequence[str | os.PathLike[str]]) -> Found | LoggedTable:
    search = _Search()
    if len(inputs) == 1 and (table := search.table_at(inputs[0])):
        return table
    return search.found(inputs)


def find_files(inputs: Sequence[str | os.PathLike[str]]) -> Found:
    return _Search().found(inputs)


def one_file(given: str | os.PathLike[str]) -> File:
    """The single file that a path, URL or glob means."""
    if is_url(given):
        from fwdesign.sources.lakes.buckets import one_object

        return one_object(os.fspath(given))
    paths = _expand(local_path(given))
    if len(paths) > 1 or paths[0].is_dir():
        raise InputError(f"{os.fspath(given)!r} is not a single file.")
    return LocalFile.of(paths[0])


def _is_parquet(path: Path) -> bool:
    if path.name.lower().endswith(PARQUET_SUFFIXES):
        return True
    return path.is_file() and LocalFile.of(path).is_parquet()


class _Search:
    """Collects the files that hold rows, and what was passed over on the way."""

    def __init__(self) -> None:
        self.files: list[File] = []
        self.folders: list[tuple[str, ...]] = []  # above each file
        #: The folders that the user named. Keys count from what these have in common.
        self.roots: list[tuple[str, ...]] = []
        self.not_parquet: list[str] = []
        self.unfinished: list[str] = []
        self.guard = TableGuard()

    @lazy
    def buckets(self) -> "Buckets":
        from fwdesign.sources.lakes.buckets import Buckets

        return Buckets()

    def table_at(self, given: str | os.PathLike[str]) -> LoggedTable | None:
        path = os.fspath(given) if is_url(given) else local_path(given)
        if path.endswith(ICEBERG_METADATA):
            return LoggedTable(ICEBERG, path)
        kind = self.buckets.format_at(path) if is_url(path) else format_of(Path(path))
        return LoggedTable(kind, path) if path and kind in (DELTA, ICEBERG) else None

    def found(self, inputs: Sequence[str | os.PathLike[str]]) -> Found:
        for given in inputs:
            if is_url(given):
                self._add_url(os.fspath(given))
            else:
                self._add_path(local_path(given))
        if not self.files:
            raise _nothing_found(inputs, self.unfinished)
        _refuse_repeats(self.files)
        shared = _shared_depth(self.roots)
        partitions = [partition_of(folders[shared:]) for folders in self.folders]
        return Found(self.files, partitions, self.notes())

    def _add_url(self, url: str) -> None:
        listed = self.buckets.listed(url)
        self.files += listed.files
        self.folders += [tuple(str(file).split("/")[:-1]) for file in listed.files]
        self.roots += [tuple(root.split("/")) for root in listed.roots]
        self.not_parquet += listed.not_parquet
        self.unfinished += listed.unfinished

    def _add_files(self, paths: Sequence[Path], root: Path) -> None:
        self.files += map(LocalFile.of, watched("listing files", paths))
        self.folders += [path.absolute().parts[:-1] for path in paths]
        self.roots.append(root.absolute().parts)

    def _add_path(self, given: str) -> None:
        named = os.path.exists(given)
        for path in watched("listing files", _expand(given)):
            if not self._admits(path):
                continue
            if not named and hidden_from(Path(given).parts, path.parts):
                continue
            if path.is_dir():
                self._add_folder(path, named)
                continue
            if path.suffix == SCRATCH_SUFFIX and not given.endswith(SCRATCH_SUFFIX):
                self.unfinished.append(str(path))
                continue
            if _is_parquet(path):
                self.guard.check_file(path, named)
            self._add_files([path], path.parent)

    def notes(self) -> tuple[str, ...]:
        causes = {"Not Parquet": self.not_parquet, "Left by an unfinished write": self.unfinished}
        return tuple(
            f"{cause}, and so not read: {listing(paths, 5)}."
            for cause, paths in causes.items()
            if paths
        )

    def _admits(self, path: Path) -> bool:
        """Whether the path can hold rows, to judge by its names."""
        if is_bookkeeping(path.name):
            return False
        if is_unfinished(path.parts):
            self.unfinished.append(str(path))
            return False
        return True

    def _visible(self, parent: str, names: list[str]) -> list[str]:
        visible = []
        for name in sorted(names):
            if is_unfinished([name]) and not is_bookkeeping(name):
                self.unfinished.append(str(Path(parent, name)))
            elif not (is_bookkeeping(name) or is_hidden(name)):
                visible.append(name)
        return visible

    def _add_folder(self, folder: Path, named: bool) -> None:
        files = self._files_under(folder)
        if files:
            self._add_files(files, folder)
        elif named and "=" not in folder.name:  # A partition may well be empty.
            raise _nothing_found([folder], self.unfinished)

    def _files_under(self, folder: Path) -> list[Path]:
        def refuse(error: OSError) -> None:
            raise InputError(f"Cannot list {error.filename!r}: {error.strerror}.")

        paths: dict[str, Path] = {}
        for parent, folders, names in watched(
            "listing files", os.walk(folder, onerror=refuse, followlinks=True)
        ):
            self.guard.check_folder(here := Path(parent))
            folders[:] = self._visible(parent, folders)
            for name in self._visible(parent, names):
                path = here / name
                if not _is_parquet(path):
                    self.not_parquet.append(str(path))
                elif path.suffix == SCRATCH_SUFFIX:
                    self.unfinished.append(str(path))
                else:
                    if path.is_symlink():  # Any other lies in the folder that has been checked.
                        self.guard.check_file(path, named=False)
                    paths[str(path)] = path
        return [paths[name] for name in natural_order(paths)]


def _nothing_found(inputs: Sequence[str | os.PathLike[str]], unfinished: list[str]) -> InputError:
    first = shown(inputs[0])
    if unfinished:
        return InputError(
            f"There is nothing to read but what an unfinished write left: {listing(unfinished, 5)}."
            " Let the write finish, or if the data is complete, rename it."
        )
    if os.path.isdir(os.path.expanduser(first)):
        return InputError(f"There is no Parquet file in the folder {first!r}.")
    return InputError(f"No file matches {first!r} and holds rows.")


def _shared_depth(folders: Sequence[tuple[str, ...]]) -> int:
    depth = 0
    for names in zip(*folders, strict=False):
        if len(set(names)) > 1:
            break
        depth += 1
    return depth


def _refuse_repeats(files: Sequence[File]) -> None:
    seen: set[object] = set()
    for file in files:
        real = file.place()
        if real in seen:
            raise InputError(f"{str(file)!r} is among the inputs twice.")
        seen.add(real)


def _expand(given: str) -> list[Path]:
    if given and os.path.exists(given):
        if not (os.path.isfile(given) or os.path.isdir(given)):
            raise InputError(f"{given!r} is a pipe or device. It must be a file, to be read twice.")
        return [Path(given)]
    if glob.has_magic(given):
        matches = list(watched("listing files", glob.iglob(given, recursive=True)))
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
