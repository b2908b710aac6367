"""Finding, once, which rows of a table share a value of the column that groups them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwdesign.models.inspection import Inspector
from fwdesign.models.missing import complete_rows
from fwdesign.passes.runner import Task
from fwdesign.sources.datatypes.casts import converted
from fwdesign.sources.deferred import mapped
from fwdesign.sources.groups import (
    Members,
    PackedMembers,
    Piece,
    StoredGroups,
    StoredPart,
    as_piece,
)
from fwdesign.sources.source import ADMITTED, Part, Source, block_rows
from fwdesign.support import tuning
from fwdesign.support.arrays import Indices
from fwdesign.support.arrow import from_numpy, to_floats, to_numpy
from fwdesign.support.errors import InputError

#: The most numbers that one group's regressors may come to, under all the scenarios.
MOST_ENTRIES = 2**25
#: The most cells of a stream that are held: to sort its groups, or for those that straddle parts.
MOST_HELD_CELLS = 2**24
#: Unless a stream's groups come in order, each one's value is held, to see that none comes twice.
MOST_UNSORTED = 2 * 10**7

_SORT = "Sort the table by that column, or read it into memory."


@dataclass(frozen=True, eq=False)
class _Reading:
    """Which rows are lines of any group, and their values in the grouping column."""

    key: pa.Field | None  # with none, each line is a group
    #: A line that lacks one of these is skipped. With none, it is refused if it lacks its key.
    skipped_for: tuple[str, ...]

    def lines(self, part: Part, others: Sequence[str] = ()) -> tuple[list[Piece], int]:
        """And how many were skipped."""
        checked = list(dict.fromkeys([*([self.key.name] if self.key else []), *self.skipped_for]))
        columns = list(dict.fromkeys([*checked, *others]))
        pieces, row, skipped = [], part.start, 0
        for batch in part.read(columns, tuning.INSPECTION_ROWS):
            flags = [ADMITTED] if ADMITTED in batch.schema.names else []
            skip = bool(self.skipped_for)
            _, kept = complete_rows(batch.select(checked + flags), row, None, skip, nan_too=True)
            piece = Piece(batch.select(columns), np.arange(row, row + len(batch)))
            if kept is not None:
                piece = piece.take(kept)
                skipped += (batch[ADMITTED].true_count if flags else len(batch)) - len(kept)
            if len(piece.numbers):
                pieces.append(piece)
            row += len(batch)
        return pieces, skipped

    def keys(self, pieces: Sequence[Piece]) -> pa.Array:
        assert self.key is not None
        each = [comparable(piece.cells[self.key.name], self.key.type) for piece in pieces]
        return pa.concat_arrays(each)


def comparable(values: pa.Array, kind: pa.DataType) -> pa.Array:
    """In one plain type, whatever file they came from, and with only one zero."""
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_floating(kind):
        return from_numpy(to_floats(values) + 0.0)
    return values if values.type == kind else values.cast(kind)


class _Gathering(Task[list[Any]]):
    def merge(self, results: Sequence[list[Any]]) -> list[Any]:
        return [each for result in results for each in result]


@dataclass(frozen=True, eq=False)
class _Whole(_Gathering):
    reading: _Reading
    columns: Sequence[str]

    def __call__(self, part: Part, index: int) -> tuple[list[tuple[list[Piece], int]], None]:
        return [self.reading.lines(part, self.columns)], None


class _Outline(NamedTuple):
    """Of a part, in *stretches*: lines that follow one another and share their key."""

    kept: NDArray[np.uint8]
    begins: NDArray[np.uint8]
    stretches: int
    ends: tuple[Any, Any]  # the first key and the last
    ascends: bool
    head: Indices  # the lines of the first
    last_size: int
    longest: tuple[int, int]  # its size and its first row


@dataclass(frozen=True, eq=False)
class _Stretches(_Gathering):
    """Gives each part's outline, or with `in_full` each stretch's key and first row."""

    reading: _Reading
    in_full: bool = False

    def __call__(self, part: Part, index: int) -> tuple[list[Any], None]:
        pieces, skipped = self.reading.lines(part)
        if not pieces:
            return [] if self.in_full else [(None, skipped)], None
        keys, numbers = self.reading.keys(pieces), np.concatenate([p.numbers for p in pieces])
        begins = np.append(True, to_numpy(pc.not_equal(keys[1:], keys[:-1])) > 0)
        firsts = np.flatnonzero(begins)
        keys, sizes = keys.take(from_numpy(firsts)), np.diff(firsts, append=len(numbers))
        if self.in_full:
            return [(keys, numbers[firsts])], None
        kept = np.zeros(part.size, bool)
        kept[numbers - part.start] = True
        outline = _Outline(
            np.packbits(kept),
            np.packbits(begins),
            len(keys),
            (keys[0].as_py(), keys[-1].as_py()),
            pc.less(keys[:-1], keys[1:]).false_count == 0,
            numbers[: sizes[0]].copy(),
            int(sizes[-1]),
            (int(sizes.max()), int(numbers[firsts[sizes.argmax()]])),
        )
        return [(outline, skipped)], None


@dataclass(frozen=True, eq=False)
class _Heads(_Gathering):
    columns: Sequence[str]
    lines: dict[int, Indices]  # by part

    def __call__(self, part: Part, index: int) -> tuple[list[Piece], None]:
        table, _ = part.take(self.columns, self.lines[index] - part.start)
        return [as_piece(table, self.columns, self.lines[index])], None


@dataclass(eq=False)
class _Owner:
    """A part in which some group begins."""

    position: int
    outline: _Outline
    ceded: int
    #: The later parts that begin with lines of its last group.
    continued_in: list[int] = field(default_factory=list)


class GroupFinder:
    """`columns` are all that passes will read, and `width` the numbers that a line becomes."""

    def __init__(
        self,
        inspector: Inspector,
        key: str | None,
        columns: Sequence[str],
        skip_missing: bool,
        width: int,
    ) -> None:
        self.inspector, self.source, self.key = inspector, inspector.source, key
        self.columns, self.width = tuple(dict.fromkeys(columns)), width
        key_field = None if key is None else _key_field(self.source, key)
        self.reading = _Reading(key_field, self.columns if skip_missing else ())

    def find(self) -> StoredGroups:
        if self.source.in_memory or self.key is None:
            return self._held()
        found = self.inspector.scan(_Stretches(self.reading))
        outlines = {k: outline for k, (outline, _) in enumerate(found) if outline is not None}
        if not outlines:
            raise self._empty()
        if not _ascend(list(outlines.values())):
            if self.source.count * (len(self.columns) + 1) <= MOST_HELD_CELLS:
                return self._held()
            self._refuse_scattered(sum(outline.stretches for outline in outlines.values()))
        return self._streamed(outlines, sum(skipped for _, skipped in found))

    def all_lines(self) -> tuple[Piece, int]:
        """In memory, and how many were skipped."""
        found = self.inspector.scan(_Whole(self.reading, self.columns))
        pieces = [piece for own, _ in found for piece in own]
        if not pieces:
            raise self._empty()
        tables = [pa.Table.from_batches([piece.cells]) for piece in pieces]
        if any(table.schema != tables[0].schema for table in tables):
            schema = pa.schema(map(self.source.schema.field, tables[0].column_names))
            columns = ([converted(table[f.name], f) for f in schema] for table in tables)
            tables = [pa.Table.from_arrays(each, schema=schema) for each in columns]
        table, numbers = pa.concat_tables(tables), np.concatenate([p.numbers for p in pieces])
        return as_piece(table, table.column_names, numbers), sum(count for _, count in found)

    def _held(self) -> StoredGroups:
        lines, skipped = self.all_lines()
        codes = np.arange(len(lines.numbers))
        if self.key is not None:  # Codes are given out in the order in which the values come.
            codes = to_numpy(pc.dictionary_encode(self.reading.keys([lines])).indices)
        order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
        edges, lines = np.append(0, np.cumsum(sizes)), lines.select(self.columns)
        self._check_size(int(sizes.max()), int(lines.numbers[order[edges[sizes.argmax()]]]))

        step = max(block_rows(self.width) // 2, len(order) // tuning.MOST_SPLIT_PARTS)
        cuts = np.unique([*np.searchsorted(edges, range(0, len(order), step)), len(sizes)]).tolist()
        parts = []
        for start, stop in pairwise(cuts):
            own = lines.take(order[edges[start] : edges[stop]])
            members = Members(own.numbers, edges[start : stop + 1] - edges[start])
            parts.append(StoredPart(None, members, (own,), start, stop - start))
        each = [part.members for part in parts]
        return StoredGroups(parts, each, int(sizes.max()), True, skipped)

    def _streamed(self, outlines: dict[int, _Outline], skipped: int) -> StoredGroups:
        owners = _owners(outlines)
        longest = max(outline.longest for outline in outlines.values())
        for owner in owners:
            if rest := [outlines[k].head for k in owner.continued_in]:
                size = owner.outline.last_size + sum(map(len, rest))
                longest = max(longest, (size, int(rest[0][0])))
        self._check_size(*longest)
        heads = self._heads({k: outlines[k].head for owner in owners for k in owner.continued_in})

        homes, parts, each, start = self.source.searched_parts, [], [], 0
        for owner in owners:
            home, outline = homes[owner.position], owner.outline
            held, size = tuple(heads[k] for k in owner.continued_in), outline.stretches
            size -= owner.ceded > 0
            further = np.concatenate([np.empty(0, np.int64), *(head.numbers for head in held)])
            members = PackedMembers(home.start, outline.kept, outline.begins, owner.ceded, further)
            part = mapped(
                home, partial(StoredPart, members=members, held=held, start=start, size=size)
            )
            parts.append(
                part if isinstance(part, StoredPart) else part.placed(start, size, part.build)
            )
            each.append(members)
            start += size
        return StoredGroups(parts, each, longest[0], False, skipped)

    def _heads(self, lines: dict[int, Indices]) -> dict[int, Piece]:
        if not lines:
            return {}
        if (count := sum(map(len, lines.values()))) * len(self.columns) > MOST_HELD_CELLS:
            raise InputError(
                f"{count:,} rows continue a group of {self.key!r} from an earlier file or "
                f"partition, past the limit of {MOST_HELD_CELLS // len(self.columns):,}. "
                "Write the table in parts that end where groups do."
            )
        parts = self.source.searched_parts
        heads = self.inspector.run(_Heads(self.columns, lines), {k: parts[k] for k in lines})
        return dict(zip(lines, heads, strict=True))

    def _refuse_scattered(self, count: int) -> None:
        if count > MOST_UNSORTED:
            raise InputError(
                f"{self.source.label} is not sorted by {self.key!r}, and its value changes more "
                f"than {MOST_UNSORTED:,} times: too often to check that each group lies together. "
                + _SORT
            )
        keys, rows = zip(*self.inspector.scan(_Stretches(self.reading, True)), strict=True)
        encoded, firsts = pc.dictionary_encode(pa.concat_arrays(keys)), np.concatenate(rows)
        codes = to_numpy(encoded.indices)  # They are given out in the order in which values come.
        for at in np.flatnonzero(codes[1:] < codes[:-1])[:1] + 1:
            value, first = (
                encoded.dictionary[codes[at]].as_py(),
                firsts[np.argmax(codes == codes[at])],
            )
            raise InputError(
                f"A table this large is streamed, so each group's rows must follow one another. "
                f"But {self.key!r} is {value!r} at row {first} and again, after other groups, at "
                f"{self.source.place(int(firsts[at]), None)}. {_SORT}"
            )

    def _check_size(self, size: int, row: int) -> None:
        if size > (most := math.ceil(MOST_ENTRIES / self.width)):
            raise InputError(
                f"The group of {self.source.place(row, None)} has {size:,} rows, past the limit of "
                f"{most:,} for this model and guess. Is {self.key!r} the right column?"
            )

    def _empty(self) -> InputError:
        return InputError(f"The candidates are empty: {self.source.label} has no complete rows.")


def _key_field(source: Source, key: str) -> pa.Field:
    source.require([key])
    found = source.schema.field(key)
    if pa.types.is_nested(found.type):
        raise InputError(f"Column {key!r} holds lists or records, and cannot tell groups apart.")
    return found


def _ascend(outlines: Sequence[_Outline]) -> bool:
    """If so, no key can come a second time."""
    pairs = pairwise(outlines)
    return all(each.ascends for each in outlines) and all(a.ends[1] <= b.ends[0] for a, b in pairs)


def _owners(outlines: dict[int, _Outline]) -> list[_Owner]:
    owners, last_key = list[_Owner](), None
    for position, outline in outlines.items():
        continues = bool(owners) and outline.ends[0] == last_key
        if continues:
            owners[-1].continued_in.append(position)
        if not continues or outline.stretches > 1:
            owners.append(_Owner(position, outline, len(outline.head) if continues else 0))
        last_key = outline.ends[1]
    return owners
