"""Candidates that are groups of a table's rows, which are here called *lines*.

Groups are numbered from 0, in the order of their first lines. Lines keep the table's row numbers.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from fwdesign.sources.deferred import Deferred
from fwdesign.sources.source import Part
from fwdesign.support.arrays import Indices
from fwdesign.support.arrow import from_numpy


class Piece(NamedTuple):
    """Some lines. Those from two files stay apart, since their types may differ."""

    cells: pa.RecordBatch  # None if no column was asked for
    numbers: Indices

    def select(self, columns: Sequence[str]) -> "Piece":
        return Piece(self.cells.select(columns) if columns else None, self.numbers)

    def slice(self, first: int, stop: int) -> "Piece":
        return Piece(
            None if self.cells is None else self.cells[first:stop], self.numbers[first:stop]
        )

    def split(self, most: int) -> Iterator["Piece"]:
        return (self.slice(first, first + most) for first in range(0, len(self.numbers), most))

    def take(self, positions: Indices) -> "Piece":
        cells = None if self.cells is None else self.cells.take(from_numpy(positions))
        return Piece(cells, self.numbers[positions])


class Lines(NamedTuple):
    """Some whole groups, one after another."""

    pieces: Sequence[Piece]
    sizes: Indices

    @property
    def numbers(self) -> Indices:
        return np.concatenate([piece.numbers for piece in self.pieces])

    @property
    def firsts(self) -> Indices:
        return np.cumsum(self.sizes) - self.sizes


def whole_groups(pieces: Iterable[Piece], edges: Indices) -> Iterator[Lines]:
    """The groups that end in each piece. Group k begins with line `edges[k]` of them all."""
    waiting, seen, done = list[Piece](), 0, 0
    for piece in pieces:
        size = len(piece.numbers)
        seen += size
        complete = int(np.searchsorted(edges, seen, side="right")) - 1
        if complete == done:
            waiting.append(piece)
            continue
        cut = size - (seen - int(edges[complete]))
        yield Lines([*waiting, piece.slice(0, cut)], np.diff(edges[done : complete + 1]))
        waiting, done = [piece.slice(cut, size)] if cut < size else [], complete


def stretches(firsts: Indices, sizes: Indices) -> Indices:
    """The positions from each first one on, as many as its size."""
    return np.repeat(firsts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


def as_piece(table: pa.Table, columns: Sequence[str], numbers: Indices) -> Piece:
    (cells,) = table.select(columns).combine_chunks().to_batches()
    return Piece(cells, numbers)


class GroupPart(ABC):
    """A recipe for reading the groups `start` to `start + size - 1`."""

    start: int
    size: int

    @abstractmethod
    def read(self, columns: Sequence[str], batch_lines: int) -> Iterator[Lines]: ...

    @abstractmethod
    def take(self, columns: Sequence[str], offsets: Indices) -> tuple[Lines, int]:
        """The groups at these ascending offsets, and about how many had to be read."""

    def reach(self, count: int) -> int:
        """Among how many of the first groups to look, for a sample of `count`."""
        return self.size


class Groups(ABC):
    count: int
    longest: int  # the most lines in one
    parts: Sequence[GroupPart | Deferred]
    in_memory: bool
    skipped = 0  # lines that lack a value

    def require_list(self, option: str) -> None:  # noqa: B027
        """Refuse an option that would read them all, if they are too many."""

    @abstractmethod
    def lines_of(self, numbers: Indices) -> tuple[Indices, Indices]:
        """The lines of the groups with these ascending numbers, and how many each has."""

    @abstractmethod
    def claimed_by(self, lines: Indices, sizes: Indices) -> Indices:
        """The groups that some lines make up, with -1 for lines that make none."""


class Members(NamedTuple):
    """Group k of a part has the lines `numbers[edges[k] : edges[k + 1]]`."""

    numbers: Indices
    edges: Indices

    def unpacked(self) -> "Members":
        return self

    def positions(self, offsets: Indices) -> tuple[Indices, Indices]:
        """Of some groups' lines, and their sizes."""
        sizes = self.edges[offsets + 1] - self.edges[offsets]
        return stretches(self.edges[offsets], sizes), sizes


class PackedMembers(NamedTuple):
    """The same in two bits a line, for groups whose lines follow one another."""

    first_row: int
    kept: NDArray[np.uint8]  # for each row, whether it is in any group
    begins: NDArray[np.uint8]  # for each of those, whether its group differs from the last one's
    ceded: int  # how many of the first belong to a group that began in an earlier part
    further: Indices  # the last group's lines in later parts

    def unpacked(self) -> Members:
        own = self.first_row + np.flatnonzero(np.unpackbits(self.kept))[self.ceded :]
        firsts = np.flatnonzero(np.unpackbits(self.begins)[self.ceded :])
        numbers = np.concatenate([own, self.further])
        return Members(numbers, np.append(firsts, len(numbers)))


@dataclass(frozen=True, eq=False)
class StoredPart(GroupPart):
    """Its first lines are streamed from `home`, if it has one. The rest are held."""

    home: Part | None
    members: Members | PackedMembers
    held: tuple[Piece, ...]
    start: int
    size: int

    def read(self, columns: Sequence[str], batch_lines: int) -> Iterator[Lines]:
        numbers, edges = self.members.unpacked()
        return whole_groups(self._pieces(numbers, columns, batch_lines), edges)

    def _pieces(self, numbers: Indices, columns: Sequence[str], most: int) -> Iterator[Piece]:
        own = numbers[: len(numbers) - self._held_lines]
        if self.home is not None and columns:
            row = self.home.start
            for batch in self.home.read(columns, most):
                wanted = own[slice(*np.searchsorted(own, [row, row + len(batch)]))]
                cells = batch.select(columns)
                if len(wanted) < len(batch):
                    cells = cells.take(from_numpy(wanted - row))
                if len(wanted):
                    yield Piece(cells, wanted)
                row += len(batch)
        for piece in self.held if columns else [Piece(None, numbers)]:
            yield from piece.select(columns).split(most)

    @property
    def _held_lines(self) -> int:
        return sum(len(piece.numbers) for piece in self.held)

    def take(self, columns: Sequence[str], offsets: Indices) -> tuple[Lines, int]:
        members = self.members.unpacked()
        positions, sizes = members.positions(offsets)
        if not columns:
            return Lines([Piece(None, members.numbers[positions])], sizes), 0
        first, pieces, read = len(members.numbers) - self._held_lines, [], len(offsets)
        if self.home is not None:
            own = members.numbers[positions[positions < first]]
            table, rows_read = self.home.take(columns, own - self.home.start)
            pieces.append(as_piece(table, columns, own))
            read = rows_read * self.size // self.home.size
        for piece in self.held:
            stop = first + len(piece.numbers)
            if len(wanted := positions[(positions >= first) & (positions < stop)]):
                pieces.append(piece.select(columns).take(wanted - first))
            first = stop
        return Lines(pieces, sizes), read

    def reach(self, count: int) -> int:
        if self.home is None:
            return self.size
        each = self.home.size // self.size + 1
        return min(self.size, max(self.home.reach(count * each) // each, count))


@dataclass(eq=False)
class StoredGroups(Groups):
    parts: Sequence[GroupPart | Deferred]
    members: Sequence[Members | PackedMembers]  # of each part
    longest: int
    in_memory: bool
    skipped: int

    @property
    def count(self) -> int:  # type: ignore[override]
        return sum(part.size for part in self.parts)

    def lines_of(self, numbers: Indices) -> tuple[Indices, Indices]:
        lines, sizes = [], []
        for part, packed in zip(self.parts, self.members, strict=True):
            own = numbers[slice(*np.searchsorted(numbers, [part.start, part.start + part.size]))]
            if len(own):
                members = packed.unpacked()
                positions, own_sizes = members.positions(own - part.start)
                lines.append(members.numbers[positions])
                sizes.append(own_sizes)
        return np.concatenate(lines), np.concatenate(sizes)

    def claimed_by(self, lines: Indices, sizes: Indices) -> Indices:
        firsts = np.minimum.reduceat(lines, np.cumsum(sizes) - sizes)
        claimed = np.full(len(sizes), -1)
        for part, packed in zip(self.parts, self.members, strict=True):
            numbers, edges = packed.unpacked()
            for at in np.flatnonzero(np.isin(numbers, firsts)):  # A run may have lost a line.
                claimed[firsts == numbers[at]] = (
                    part.start + np.searchsorted(edges, at, "right") - 1
                )
        return claimed
