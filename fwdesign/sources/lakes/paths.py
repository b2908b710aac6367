"""From a path, glob, folder or list to the files that it means, in the order of their rows."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from fwdesign.sources.lakes.table_formats import TableGuard
from fwdesign.support.errors import InputError, listing, nearest
from fwdesign.support.watching import watched

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")

#: What Hadoop, Spark, Hive, Impala, Flink and copying tools call a folder or file until it is done.
_UNFINISHED = re.compile(
    r"_temporary|_impala_insert_staging|__magic.*|_(task_)?tmp\..*|\.(spark|hive)-staging.*"
    r"|.*\._COPYING_|.*\.inprogress(\..*)?"
    r"|.*\.(parquet|parq|pq)(\.(tmp|temp|part|partial|crdownload)\b.*|#\d+)"
)
#: A file that ends so is read only if it is asked for by that ending.
_SCRATCH_SUFFIX = ".tmp"
#: What writers leave beside the data. A shell's `lake/*` names these too.
_BOOKKEEPING = re.compile(r"_SUCCESS|_(common_)?metadata|_(started|committed)_.*|\..*\.crc")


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
    search = _Search()
    for given in inputs:
        search.add(os.path.expanduser(given))
    if not search.files:
        raise _nothing_found(inputs, search.unfinished)
    _refuse_repeats(search.files)
    root = Path(os.path.commonpath(search.roots))
    partitions = [_partition(file.absolute().parent.relative_to(root)) for file in search.files]
    return Found(search.files, partitions, search.notes())


def one_file(given: str | os.PathLike[str]) -> Path:
    """The single file that a path or glob means."""
    paths = _expand(os.path.expanduser(given))
    if len(paths) > 1 or paths[0].is_dir():
        raise InputError(f"{os.fspath(given)!r} is not a single file.")
    return paths[0]


def is_parquet(path: Path) -> bool:
    if path.name.lower().endswith(PARQUET_SUFFIXES):
        return True
    return path.is_file() and starts_with(path, b"PAR1")


def starts_with(path: Path, magic: bytes) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(magic)) == magic
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from None


class _Search:
    """Collects the files that hold rows, and what was passed over on the way."""

    def __init__(self) -> None:
        self.files: list[Path] = []
        self.roots: list[Path] = []
        self.not_parquet: list[str] = []
        self.unfinished: list[str] = []
        self.guard = TableGuard()

    def add(self, given: str) -> None:
        named = os.path.exists(given)
        for path in watched("listing files", _expand(given)):
            if not self._admits(path, path.parts):
                continue
            if not named and _hidden_from(given, path):
                continue
            if path.is_dir():
                self._add_folder(path, named)
                continue
            if path.suffix == _SCRATCH_SUFFIX and not given.endswith(_SCRATCH_SUFFIX):
                self.unfinished.append(str(path))
                continue
            if is_parquet(path):
                self.guard.check_file(path, named)
            self.files.append(path)
            self.roots.append(path.absolute().parent)

    def notes(self) -> tuple[str, ...]:
        causes = {"Not Parquet": self.not_parquet, "Left by an unfinished write": self.unfinished}
        return tuple(
            f"{cause}, and so not read: {listing(paths, 5)}."
            for cause, paths in causes.items()
            if paths
        )

    def _admits(self, path: Path, names: Sequence[str]) -> bool:
        """Whether the path can hold rows, to judge by these of its names."""
        if _BOOKKEEPING.fullmatch(path.name):
            return False
        if any(map(_UNFINISHED.fullmatch, names)):
            self.unfinished.append(str(path))
            return False
        return True

    def _visible(self, parent: str, names: list[str]) -> list[str]:
        admitted = [name for name in sorted(names) if self._admits(Path(parent, name), [name])]
        return [name for name in admitted if not _is_hidden(name)]

    def _add_folder(self, folder: Path, named: bool) -> None:
        files = self._files_under(folder)
        if files:
            self.files += files
            self.roots.append(folder.absolute())
        elif named and "=" not in folder.name:  # A partition may well be empty.
            raise _nothing_found([folder], self.unfinished)

    def _files_under(self, folder: Path) -> list[Path]:
        def refuse(error: OSError) -> None:
            raise InputError(f"Cannot list {error.filename!r}: {error.strerror}.")

        paths: list[str] = []
        for parent, folders, names in watched(
            "listing files", os.walk(folder, onerror=refuse, followlinks=True)
        ):
            self.guard.check_folder(Path(parent))
            folders[:] = self._visible(parent, folders)
            for name in self._visible(parent, names):
                path = Path(parent, name)
                if not is_parquet(path):
                    self.not_parquet.append(str(path))
                elif path.suffix == _SCRATCH_SUFFIX:
                    self.unfinished.append(str(path))
                else:
                    self.guard.check_file(path, named=False)
                    paths.append(str(path))
        return [Path(path) for path in natural_order(paths)]


def _nothing_found(inputs: Sequence[str | os.PathLike[str]], unfinished: list[str]) -> InputError:
    first = os.fspath(inputs[0])
    if unfinished:
        return InputError(
            f"There is nothing to read but what an unfinished write left: {listing(unfinished, 5)}."
            " Let the write finish, or if the data is complete, rename it."
        )
    if os.path.isdir(os.path.expanduser(first)):
        return InputError(f"There is no Parquet file in the folder {first!r}.")
    return InputError(f"No file matches {first!r} and holds rows.")


def _refuse_repeats(files: Sequence[Path]) -> None:
    seen: set[str] = set()
    for file in files:
        real = os.path.realpath(file)
        if real in seen:
            raise InputError(f"{str(file)!r} is among the inputs twice.")
        seen.add(real)


def _expand(given: str) -> list[Path]:
    if re.match(r"[a-z][a-z0-9]+://", given):
        raise InputError(
            f"{given!r} is a URL, and only local or mounted paths are read. Copy or mount it, or "
            "open it with dask.dataframe.read_parquet and pass that."
        )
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


def _is_hidden(name: str) -> bool:
    """Writers keep their own records, and what they have not committed, under such names."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _hidden_from(pattern: str, match: Path) -> bool:
    """Whether a glob's match has a hidden name at any depth, which the glob does not spell out."""
    spelt_out = [part for part in Path(pattern).parts if _is_hidden(part)]
    return any(
        _is_hidden(name) and not any(fnmatchcase(name, part) for part in spelt_out)
        for name in match.parts
    )


def _partition(folders: Path) -> dict[str, str | None]:
    pairs = [map(unquote, part.split("=", 1)) for part in folders.parts if "=" in part]
    return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}
