"""Every set of some profiles, as groups of lines that are never stored.

A set's *members* are positions among the profiles, ascending.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from hashlib import blake2b

import numpy as np

from fwdesign.sources.groups import GroupPart, Groups, Lines, Piece
from fwdesign.support import tuning
from fwdesign.support.arrays import Indices
from fwdesign.support.errors import InputError

#: More sets than this cannot all have a number.
MOST_NUMBERED = 2**62


class Ranks:
    """Numbers the sets in the order of `itertools.combinations`."""

    def __init__(self, profiles: int, size: int) -> None:
        self.profiles, self.size, self.count = profiles, size, math.comb(profiles, size)
        # Line i has the number of sets of size - i among the last size - i - 1 + j profiles.
        ways = [np.arange(profiles - size + 1)]
        while len(ways) < size:
            ways.append(np.cumsum(ways[-1]))
        self.ways, self.last = np.array(ways[::-1]), np.arange(profiles - size, profiles)

    def numbers_of(self, members: Indices) -> Indices:
        return self.count - 1 - self.ways[np.arange(self.size), self.last - members].sum(axis=1)

    def members_of(self, numbers: Indices) -> Indices:
        members, later = np.empty((len(numbers), self.size), np.int64), self.count - 1 - numbers
        for i, ways in enumerate(self.ways):
            spare = np.searchsorted(ways, later, side="right") - 1
            members[:, i], later = self.last[i] - spare, later - ways[spare]
        return members


class AsMet:
    """Where they are too many for that, remembers the sets that have come, each under a hash.

    So a number does not depend on the order in which threads meet them.
    """

    count = MOST_NUMBERED

    def __init__(self, size: int) -> None:
        self.size, self.met = size, dict[int, bytes]()

    def numbers_of(self, members: Indices) -> Indices:
        numbers = []
        for each in map(np.ndarray.tobytes, members.astype(np.int64)):
            number = int.from_bytes(blake2b(each, digest_size=8).digest()) % self.count
            while self.met.setdefault(number, each) != each:
                number = (number + 1) % self.count
            numbers.append(number)
        return np.array(numbers, np.int64)

    def members_of(self, numbers: Indices) -> Indices:
        joined = bytearray().join(self.met[number] for number in numbers.tolist())
        return np.frombuffer(joined, np.int64).reshape(-1, self.size)


@dataclass(frozen=True, eq=False)
class SetPart(GroupPart):
    profiles: Piece
    numbering: Ranks | AsMet
    start: int
    size: int

    def read(self, columns: Sequence[str], batch_lines: int) -> Iterator[Lines]:
        step = batch_lines // self.numbering.size + 1
        for first in range(0, self.size, step):
            yield self.take(columns, np.arange(first, min(first + step, self.size)))[0]

    def take(self, columns: Sequence[str], offsets: Indices) -> tuple[Lines, int]:
        members = self.numbering.members_of(self.start + offsets)
        lines = self.profiles.select(columns).take(members.ravel())
        return Lines([lines], np.full(len(offsets), self.numbering.size)), len(offsets)


class Sets(Groups):
    in_memory = True
    parts: Sequence[SetPart]

    def __init__(self, profiles: Piece, size: int, skipped: int) -> None:
        self.profiles, self.longest, self.skipped = profiles, size, skipped
        count = len(profiles.numbers)
        #: How many there are. `count` may only stand for it.
        self.total = math.comb(count, size)
        #: Whether a set's number means anything beyond one call.
        self.has_numbers = self.total < MOST_NUMBERED
        self.numbering = Ranks(count, size) if self.has_numbers else AsMet(size)
        self.count = step = self.numbering.count
        if self.total <= tuning.MOST_LISTED_SETS:
            step = max(self.count // tuning.MOST_SPLIT_PARTS + 1, tuning.BLOCK_ENTRIES // 256)
        self.parts = [
            SetPart(profiles, self.numbering, start, min(step, self.count - start))
            for start in range(0, self.count, step)
        ]

    def require_list(self, option: str) -> None:
        require_few(self.count, option)

    def lines_of(self, numbers: Indices) -> tuple[Indices, Indices]:
        lines = self.profiles.numbers[self.numbering.members_of(numbers)]
        return lines.ravel(), np.full(len(numbers), self.longest)

    def claimed_by(self, lines: Indices, sizes: Indices) -> Indices:
        numbers, first = self.profiles.numbers, np.arange(self.longest)
        members, fits = np.tile(first, (len(sizes), 1)), sizes == self.longest
        at = np.searchsorted(numbers, lines).clip(max=len(numbers) - 1)
        members[fits] = np.sort(at[fits.repeat(sizes)].reshape(-1, self.longest))
        fits &= np.logical_and.reduceat(numbers[at] == lines, np.cumsum(sizes) - sizes)
        fits &= (np.diff(members) > 0).all(axis=1)
        members[~fits] = first
        return np.where(fits, self.numbering.numbers_of(members), -1)


def require_few(count: int, option: str) -> None:
    if count > tuning.MOST_LISTED_SETS:
        raise InputError(
            f"{option} needs choice sets that can be listed, and these are past the limit of "
            f"{tuning.MOST_LISTED_SETS:,}. Give fewer profiles, or smaller sets."
        )
