"""The columns that a lake's key=value folders stand for."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from fwdesign.support.errors import InputError

_INTEGER = r"-?[0-9]+"
_DECIMAL = r"-?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?"
_INT64 = range(-(2**63), 2**63)


class Key(NamedTuple):
    """A key's type, and its value and its text in each file."""

    kind: pa.DataType
    values: Sequence[Any]
    texts: Sequence[str | None]

    @property
    def is_plain(self) -> bool:
        """Whether the values tell the text, as 2020 and 0.5 do, and 01, 1.10 and 1E5 do not."""
        return all(
            text is None or text in (str(value), str(value).removesuffix(".0"))
            for value, text in zip(self.values, self.texts, strict=True)
        )


def partition_keys(
    partitions: Sequence[Mapping[str, str | None]], files: Sequence[str], stored: Sequence[str]
) -> dict[str, Key]:
    """The keys of the folders above some files, but for those that the files store as columns."""
    keys = {}
    for name in dict.fromkeys(name for partition in partitions for name in partition):
        if name in stored:
            continue
        for file, partition in zip(files, partitions, strict=True):
            if name not in partition:
                raise InputError(
                    f"{file!r} is not in a folder {name}=..., as the other files are. "
                    "If it is not part of the table, move it away."
                )
        keys[name] = _key([partition[name] for partition in partitions])
    return keys


def _key(texts: list[str | None]) -> Key:
    present = {text for text in texts if text is not None}
    numbers: Mapping[str, float]
    if all(re.fullmatch(_INTEGER, text) and int(text) in _INT64 for text in present):
        kind, numbers = pa.int64(), {text: int(text) for text in present}
    elif all(re.fullmatch(_DECIMAL, text) for text in present):
        kind, numbers = pa.float64(), {text: float(text) for text in present}
    else:
        return Key(pa.string(), texts, texts)
    if len(set(numbers.values())) < len(present):  # 1.1 and 1.10 are labels.
        return Key(pa.string(), texts, texts)
    return Key(kind, [None if text is None else numbers[text] for text in texts], texts)
