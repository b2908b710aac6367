"""What the names of files and folders say: their order, their keys, and whether they hold rows."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import PurePath
from urllib.parse import unquote

#: What Hadoop, Spark, Hive, Impala, Flink and copying tools call a folder or file until it is done.
_UNFINISHED = re.compile(
    r"_temporary|_impala_insert_staging|__magic.*|_(task_)?tmp\..*|\.(spark|hive)-staging.*"
    r"|.*\._COPYING_|.*\.inprogress(\..*)?"
    r"|.*\.(parquet|parq|pq)(\.(tmp|temp|part|partial|crdownload)\b.*|#\d+)"
)
#: A file that ends so is read only if it is asked for by that ending.
SCRATCH_SUFFIX = ".tmp"
#: What writers leave beside the data. A shell's `lake/*` names these too.
_BOOKKEEPING = re.compile(
    r"_SUCCESS|_(common_)?metadata|_(started|committed)_.*|\..*\.crc|.*_\$folder\$"
)


def natural_order(paths: Iterable[str]) -> list[str]:
    """Sort as people count: part-2 before part-10."""

    def key(path: str) -> tuple[list[list[int | str]], str]:
        pieces = [re.split(r"([0-9]+)", part) for part in PurePath(path).parts]
        return [[int(t) if k % 2 else t for k, t in enumerate(piece)] for piece in pieces], path

    return sorted(paths, key=key)


def is_bookkeeping(name: str) -> bool:
    return _BOOKKEEPING.fullmatch(name) is not None


def is_unfinished(names: Sequence[str]) -> bool:
    return any(map(_UNFINISHED.fullmatch, names))


def is_hidden(name: str) -> bool:
    """Writers keep their own records, and what they have not committed, under such names."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def hidden_from(pattern: Sequence[str], match: Sequence[str]) -> bool:
    """Whether a glob's match has a hidden name at any depth, which the glob does not spell out."""
    spelt_out = [part for part in pattern if is_hidden(part)]
    return any(
        is_hidden(name) and not any(fnmatchcase(name, part) for part in spelt_out) for name in match
    )


def partition_of(folders: Sequence[str]) -> dict[str, str | None]:
    pairs = [map(unquote, part.split("=", 1)) for part in folders if "=" in part]
    return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}
