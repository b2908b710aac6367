"""Delta, Iceberg and Hudi tables, where only a log says which rows of the files are live."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from fwdesign.support.errors import InputError

DELTA_LOG = "_delta_log"
DELTA, ICEBERG = "a Delta table", "an Iceberg table"
LOG_FOLDERS = {
    DELTA_LOG: DELTA,
    ".hoodie": "a Hudi table",
    "_spark_metadata": "the output of a Spark stream",
}
ICEBERG_FOLDER = "metadata"
#: What Iceberg keeps there.
ICEBERG_FILE = re.compile(
    r"(v\d+|\d{5,}(-.*)?)(\.gz)?\.metadata\.json(\.gz)?|version-hint\.text|snap-\d.*\.avro"
)
_DELTA_COMMIT = re.compile(r"(\d{20})\.json")
_DELTA_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint\.parquet")


class TableGuard:
    """Refuses whatever lies in such a table, at any depth. It looks at each folder once."""

    def __init__(self) -> None:
        self._formats: dict[Path, str | None] = {}
        self._live: dict[Path, set[str]] = {}
        self._real: dict[Path, Path] = {}

    def check_folder(self, folder: Path) -> None:
        for table, kind in self._tables_around(folder.resolve()):
            raise refusal(table, kind)

    def check_file(self, file: Path, named: bool) -> None:
        """A Delta table's file passes if the user `named` it and the log vouches for every row."""
        real = self._real_path(file)
        for table, kind in self._tables_around(real.parent):
            if not (named and kind == DELTA):
                raise refusal(table, kind)
            if table not in self._live:
                self._live[table] = _whole_live_files(table / DELTA_LOG)
            if real.relative_to(table).as_posix() not in self._live[table]:
                raise refusal(table, kind, file)

    def _real_path(self, file: Path) -> Path:
        if file.is_symlink():
            return file.resolve()
        if file.parent not in self._real:
            self._real[file.parent] = file.parent.resolve()
        return self._real[file.parent] / file.name

    def _tables_around(self, folder: Path) -> Iterator[tuple[Path, str]]:
        for above in folder, *folder.parents:
            if above not in self._formats:
                self._formats[above] = format_of(above)
            if kind := self._formats[above]:
                yield above, kind


def format_of(folder: Path) -> str | None:
    for log, kind in LOG_FOLDERS.items():
        if os.path.isdir(folder / log):
            return kind
    try:
        names = os.listdir(folder / ICEBERG_FOLDER)
    except OSError:
        return None
    return ICEBERG if any(map(ICEBERG_FILE.fullmatch, names)) else None


def refusal(table: Path | str, kind: str, file: Path | None = None) -> InputError:
    holder = "whose files" if file is None else f"and {str(file)!r}"
    cure = "Read the table with its own library and pass that, or export it to plain Parquet."
    if kind in (DELTA, ICEBERG):
        cure = "Pass the table's own path, alone, and choose rows with where= (--where)."
    return InputError(
        f"{str(table)!r} is {kind}, {holder} may hold rows that were deleted or never committed. "
        + cure
    )


def _whole_live_files(log: Path) -> set[str]:
    """The current files of a Delta table that have no deletion vector. In any doubt, no file."""
    live: dict[str, bool] = {}
    try:
        for actions in _delta_versions(log):
            for action in actions:
                if action.get("remove"):
                    live.pop(unquote(action["remove"]["path"]), None)
            for action in actions:
                if action.get("add"):
                    live[unquote(action["add"]["path"])] = not action["add"].get("deletionVector")
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return set()
    return {path for path, whole in live.items() if whole}


def _delta_versions(log: Path) -> Iterator[list[dict[str, Any]]]:
    """The actions of the last checkpoint, if there is one, and then those of each later commit."""
    names = os.listdir(log)
    commits, checkpoints = _versions(_DELTA_COMMIT, names), _versions(_DELTA_CHECKPOINT, names)
    first = max(checkpoints, default=-1) + 1
    if checkpoints:
        import pyarrow.parquet as pq

        with pq.ParquetFile(log / checkpoints[first - 1]) as checkpoint:
            yield checkpoint.read(["add.path", "add.deletionVector"]).to_pylist()
    for version in range(first, max(commits, default=-1) + 1):
        lines = (log / commits[version]).read_bytes().splitlines()
        yield [json.loads(line) for line in lines if line.strip()]


def _versions(pattern: re.Pattern[str], names: Iterable[str]) -> dict[int, str]:
    return {int(match[1]): name for name in names if (match := pattern.fullmatch(name))}
