"""From a URL, which may be a folder or a glob, to the objects that it means."""

import glob
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import NamedTuple

from fwdesign.sources.lakes import names
from fwdesign.sources.lakes.files import File, RemoteFile, for_each
from fwdesign.sources.lakes.table_formats import (
    ICEBERG,
    ICEBERG_FILE,
    ICEBERG_FOLDER,
    LOG_FOLDERS,
    refusal,
)
from fwdesign.support.errors import InputError
from fwdesign.support.remote.clients import Stamp
from fwdesign.support.remote.faults import AbsentError, DeniedError
from fwdesign.support.remote.requests import answer, answers, begun
from fwdesign.support.remote.stores import Location
from fwdesign.support.remote.urls import WEB, protocol_of, shown


class Listed(NamedTuple):
    files: list[RemoteFile]
    #: The folders from which their key=value names count.
    roots: list[str]
    not_parquet: list[str]
    unfinished: list[str]


class Buckets:
    """Lists URLs. It asks only once whether a folder is a table with a log."""

    def __init__(self) -> None:
        self._formats: dict[Location, str | None] = {}

    def format_at(self, url: str) -> str | None:
        """The kind of table that has its root here, if any."""
        if _is_one_object(url) or glob.has_magic(url):
            return None
        folder = Location.of(_split_glob(url)[0])
        return dict(self._tables_around(folder)).get(folder)

    def listed(self, url: str) -> Listed:
        base, pattern = _split_glob(url)
        location = Location.of(base)
        objects = answer("listing files", begun(_objects_at, location, bool(pattern)))
        if not objects:
            absent = "No file matches" if pattern else "There is no such object or folder:"
            raise InputError(f"{absent} {shown(url)!r}.")
        if "" in objects:
            return self._one(RemoteFile(location, objects[""]), url)
        for table, kind in self._tables_around(location):
            raise refusal(str(table), kind)
        literal = "/".join(pattern)
        if pattern and any(f"{path}/".startswith(f"{literal}/") for path in objects):
            pattern = [glob.escape(part) for part in pattern]  # A name such as x[1].parquet.
        listed = _chosen(location, objects, pattern)
        if not (listed.files or listed.unfinished or pattern):
            raise InputError(f"There is no Parquet file in the folder {shown(url)!r}.")
        return listed

    def _one(self, file: RemoteFile, url: str) -> Listed:
        if names.is_unfinished(str(file).split("/")):
            return Listed([], [], [], [str(file)])
        folder = file.location.parent
        if folder is not None and not _is_one_object(url) and file.is_parquet():
            for table, kind in self._tables_around(folder):
                raise refusal(str(table), kind)
        return Listed([file], [os.path.dirname(str(file))], [], [])

    def _tables_around(self, folder: Location | None) -> list[tuple[Location, str]]:
        folders = []
        while folder is not None:
            folders.append(folder)
            folder = folder.parent
        new = [each for each in folders if each not in self._formats]
        marks = [(each, mark) for each in new for mark in (*LOG_FOLDERS, ICEBERG_FOLDER)]
        for (each, _), kind in zip(marks, answers("listing files", _marked, marks), strict=True):
            self._formats[each] = self._formats.get(each) or kind
        return [(each, kind) for each in folders if (kind := self._formats[each])]


def one_object(url: str) -> RemoteFile:
    location = Location.of(url)
    if (stamp := answer("listing files", begun(location.stamp))) is None:
        raise InputError(f"{shown(url)!r} is not a single file.")
    return RemoteFile(location, stamp)


def _is_one_object(url: str) -> bool:
    """The web has no folders to list, and nor has a URL with a query."""
    return protocol_of(url) in WEB or ("?" in url and "?" not in shown(url))


def _split_glob(url: str) -> tuple[str, list[str]]:
    """The folder to list, and the pattern's parts below it."""
    if _is_one_object(url):
        return url, []
    parts = url.rstrip("/").split("/")
    first = next((k for k, part in enumerate(parts) if glob.has_magic(part)), len(parts))
    is_rooted = bool("/".join(parts[:first]).partition("://")[2])
    if not (is_rooted or (protocol_of(url) == "memory" and first < len(parts))):
        raise InputError(f"{shown(url)!r} must begin with the name of one bucket or host.")
    return "/".join(parts[:first]) + ("" if is_rooted else "/"), parts[first:]


def _objects_at(location: Location, is_folder: bool) -> Mapping[str, Stamp]:
    """One may have leave to read an object and not to list, so try first what it looks like."""
    if _is_one_object(location.url):
        stamp = location.stamp()
        return {} if stamp is None else {"": stamp}
    if "." in location.name and location.parent is not None and not is_folder:
        try:
            if (stamp := location.stamp()) is not None:
                return {"": stamp}
        except AbsentError:
            return {}
    objects = location.objects()
    if list(objects) == [""] and (stamp := location.stamp()) is not None:
        return {"": stamp}
    return {path: stamp for path, stamp in objects.items() if path}


def _marked(place: tuple[Location, str]) -> str | None:
    folder, mark = place
    with suppress(DeniedError):  # Keys are often good for one prefix only.
        if not (folder / mark).is_folder():
            return None
        if mark in LOG_FOLDERS:
            return LOG_FOLDERS[mark]
        if any(map(ICEBERG_FILE.fullmatch, (folder / mark).objects())):
            return ICEBERG
    return None


def _chosen(folder: Location, objects: Mapping[str, Stamp], pattern: Sequence[str]) -> Listed:
    """By the rules for a local folder or glob."""
    listed, tables = Listed([], [], [], []), dict(_tables_among(objects))
    wants_scratch = bool(pattern) and pattern[-1].endswith(names.SCRATCH_SUFFIX)
    found: list[tuple[RemoteFile, list[str], bool]] = []
    for path in names.natural_order(objects):
        parts = path.split("/")
        depth = _matched_depth(pattern, parts)
        if depth is None or names.is_bookkeeping(parts[-1]):
            continue
        file, is_named = RemoteFile(folder / path, objects[path], folder), depth == len(parts)
        is_scratch = path.endswith(names.SCRATCH_SUFFIX) and not wants_scratch
        if is_scratch or names.is_unfinished(parts):
            listed.unfinished.append(str(file))
        elif not names.hidden_from(pattern, parts):
            for k in range(len(parts)):
                if kind := tables.get(table := "/".join(parts[:k])):
                    raise refusal(str(folder / table), kind)
            found.append((file, parts[: min(depth, len(parts) - 1)], is_named))
    unsure = [file for file, _, is_named in found if not is_named]
    is_parquet = dict(zip(unsure, for_each("listing files", File.is_parquet, unsure), strict=True))
    for file, root, is_named in found:
        if is_named or is_parquet[file]:
            listed.files.append(file)
            listed.roots.append(str(folder / "/".join(root)).rstrip("/"))
        else:
            listed.not_parquet.append(str(file))
    return listed


def _tables_among(objects: Mapping[str, Stamp]) -> Iterator[tuple[str, str]]:
    for path in objects:
        *folders, name = path.split("/")
        for k, folder in enumerate(folders):
            if folder in LOG_FOLDERS:
                yield "/".join(folders[:k]), LOG_FOLDERS[folder]
        if folders[-1:] == [ICEBERG_FOLDER] and ICEBERG_FILE.fullmatch(name):
            yield "/".join(folders[:-1]), ICEBERG


def _matched_depth(pattern: Sequence[str], parts: Sequence[str]) -> int | None:
    """How many of a path's parts the glob matches: all, or those of a folder above it."""
    if "**" in pattern:
        return len(parts) if _matches(pattern, parts) else None
    return len(pattern) if _matches(pattern, parts[: len(pattern)]) else None


def _matches(pattern: Sequence[str], parts: Sequence[str]) -> bool:
    if not pattern:
        return not parts
    if pattern[0] == "**":
        return any(_matches(pattern[1:], parts[k:]) for k in range(len(parts) + 1))
    return bool(parts) and fnmatchcase(parts[0], pattern[0]) and _matches(pattern[1:], parts[1:])
