"""Shortening regressors' names, so that they can still be told apart."""

import re
from collections.abc import Sequence
from itertools import pairwise, takewhile

#: The fewest characters to which a factor's name is shortened.
LEAST_PART = 8


def short_names(names: Sequence[str], width: int) -> list[str]:
    """Each factor of a name loses its middle, and also its end if the others' are like it."""
    short = [_shortened(name, width) for name in names]
    if len(set(short)) == len(set(names)):
        return short
    stems = _stems([part for name in names for part in name.split(":")])
    stemmed = (n if len(n) <= width else ":".join(stems[p] for p in n.split(":")) for n in names)
    return [_shortened(name, width) for name in stemmed]


def _stems(parts: Sequence[str]) -> dict[str, str]:
    """Each, up to the end of the word that sets it apart. One that is like no other stays whole."""
    shared = dict.fromkeys(sorted(set(parts)), 0)
    for first, second in pairwise(list(shared)):
        alike = sum(takewhile(bool, map(str.__eq__, first, second)))
        shared[first], shared[second] = max(shared[first], alike), alike
    return {
        part: part if length < LEAST_PART else part[:length] + re.split(r"[\s_]", part[length:])[0]
        for part, length in shared.items()
    }


def _shortened(name: str, width: int) -> str:
    if len(name) <= width:
        return name
    parts = name.split(":")
    room = (width + 1) // len(parts) - 1
    if room < LEAST_PART:
        parts, room = [name], width
    lengths = sorted(map(len, parts))
    for k, length in enumerate(lengths[:-1]):  # A short factor leaves its room to the others.
        if length <= room:
            room = (width + 1 - len(parts) - sum(lengths[: k + 1])) // (len(parts) - k - 1)
    tail = (room - 2) // 2
    head = room - 2 - tail
    return ":".join(p if len(p) <= room else f"{p[:head]}..{p[-tail:]}" for p in parts)
