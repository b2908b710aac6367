"""The pass over the limits' own columns: it checks every cell, and finds levels and ranges."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.kernels.levels import extremes_of_levels
from fwdesign.limits.traits import (
    Batch,
    Listed,
    Trait,
    as_levels,
    batches_of,
    missing_cells,
    refuse_cell,
    with_coded_levels,
)
from fwdesign.passes.candidates import Block
from fwdesign.passes.runner import Task
from fwdesign.sources.faults import LARGEST, NULL, BadCellError
from fwdesign.sources.source import Part
from fwdesign.support.arrays import Floats, Indices, Mask
from fwdesign.support.arrow import from_numpy, to_floats, to_numpy
from fwdesign.support.errors import InputError

#: Each level is a constraint of every linear and quadratic program.
MOST_LEVELS = 100_000


class Wanted(NamedTuple):
    """A number to read for each row."""

    trait: Trait
    #: "at_most", "at_least" or "exactly" for a number of runs. None for a total's coefficient.
    side: str | None
    #: The position of the grouping whose levels it bounds, if any.
    grouping: int | None


class Tally(NamedTuple):
    """The levels that some columns have together, and some numbers' extremes at each."""

    keys: tuple[pa.Array, ...]  # one for each column
    #: The first line is for the rows' numbers. Both are infinite if the level has no candidate.
    least: Floats
    greatest: Floats


class Findings(NamedTuple):
    present: int
    skipped: int  # for a missing trait alone
    #: For each number: its least, its greatest, and the sum and count of its nonzero sizes' logs.
    least: Floats
    greatest: Floats
    logs: Floats
    tallies: tuple[Tally, ...]
    required: Indices  # rows with a floor of their own


class Beside(NamedTuple):
    """A part, and the block that tells which of its rows are candidates, unless all are."""

    block: Block | None
    part: Part


@dataclass(frozen=True, eq=False)
class Survey(Task[Findings]):
    wanted: tuple[Wanted, ...]
    groupings: tuple[tuple[str, ...], ...]
    skip_missing: bool

    def __call__(self, beside: Beside, index: int) -> tuple[Findings, None]:
        return self.merge(list(self._batches(*beside))), None

    def _batches(self, block: Block | None, part: Part) -> Iterator[Findings]:
        present = np.full(part.size, block is None)
        for found in () if block is None else block.batches():
            present[found.numbers(np.arange(len(found.x))) - part.start] = True
        named = [*self.groupings, *(each.trait.columns for each in self.wanted)]
        columns = tuple(dict.fromkeys(column for each in named for column in each))
        levels = (column for each in self.groupings for column in each)
        part = with_coded_levels(part, levels, (each.trait for each in self.wanted))
        for batch, numbers in batches_of(part, columns):
            yield self._batch(batch, numbers, present[numbers[0] - part.start :][: len(numbers)])

    def _batch(self, batch: Batch, numbers: Indices, offered: Mask) -> Findings:
        values, present = np.empty((len(self.wanted), len(numbers))), offered.copy()
        for line, wanted in zip(values, self.wanted, strict=True):
            line[:] = wanted.trait.values(batch, numbers)
        self._leave_out_missing(batch, numbers, values, present)
        kept = values if present.all() else values[:, present]
        least, greatest = kept.min(axis=1, initial=np.inf), kept.max(axis=1, initial=-np.inf)

        required = np.zeros(len(numbers), bool)
        for line, low, high, wanted in zip(values, least, greatest, self.wanted, strict=True):
            if not (is_valid(low, wanted) and is_valid(high, wanted)) and present.any():
                at = int(np.argmax(present & ~is_valid(line, wanted)))
                refuse_cell(wanted.trait, batch, numbers, at, line[at])
            if wanted.side in ("at_least", "exactly") and wanted.grouping is None:
                required |= present & (line > 0)

        tallies = []
        for k, columns in enumerate(self.groupings):
            own = [line for line, w in zip(values, self.wanted, strict=True) if w.grouping == k]
            lines = np.array([numbers, *own], np.float64)
            low = high = lines
            if not present.all():
                low, high = np.where(present, lines, np.inf), np.where(present, lines, -np.inf)
            tallies.append(_grouped([batch[column] for column in columns], low, high))
        count = int(np.count_nonzero(present))
        skipped = int(np.count_nonzero(offered)) - count
        logs = _logs(kept[:, :: len(numbers) // 64 + 1])
        return Findings(count, skipped, least, greatest, logs, tuple(tallies), numbers[required])

    def _leave_out_missing(
        self, batch: Batch, numbers: Indices, values: Floats, present: Mask
    ) -> None:
        """Or refuse a missing level. A number that is missing is refused with other bad ones."""
        grouped = [column for columns in self.groupings for column in columns]
        read = [column for wanted in self.wanted for column in wanted.trait.columns]
        for column in grouped + (read if self.skip_missing else []):
            missing = missing_cells(batch[column]) & present
            if missing.any() and not self.skip_missing:
                at = int(missing.argmax())
                found = "NaN" if batch[column][at].is_valid else NULL
                raise BadCellError(int(numbers[at]), column, found)
            present &= ~missing
        for line, wanted in zip(values, self.wanted, strict=True):
            if self.skip_missing and isinstance(wanted.trait, Listed):
                present &= ~np.isnan(line)

    def merge(self, results: Sequence[Findings]) -> Findings:
        size = len(self.wanted)
        results = [
            result for result in results if result.present or result.skipped or result.tallies
        ]
        tallies = []
        for parts in zip(*(result.tallies for result in results if result.tallies), strict=True):
            keys = [_joined(each) for each in zip(*(p.keys for p in parts), strict=True)]
            least, greatest = (
                np.hstack(each) for each in zip(*(p[1:] for p in parts), strict=True)
            )
            tallies.append(_grouped(keys, least, greatest))
        return Findings(
            sum(result.present for result in results),
            sum(result.skipped for result in results),
            np.min([np.full(size, np.inf), *(result.least for result in results)], axis=0),
            np.max([np.full(size, -np.inf), *(result.greatest for result in results)], axis=0),
            sum((result.logs for result in results), np.zeros((2, size))),
            tuple(tallies),
            np.concatenate([np.empty(0, np.int64), *(result.required for result in results)]),
        )


def _joined(levels: Sequence[pa.Array]) -> pa.Array:
    """Files may hold a column in types of different widths."""
    tables = [pa.table({"level": each}) for each in levels]
    try:
        return pa.concat_tables(tables, promote_options="permissive")["level"].combine_chunks()
    except pa.ArrowException as error:
        raise InputError(
            f"The files hold a Count's column in types that no one type can stand for ({error}). "
            "Store it in one type."
        ) from None


def is_valid(values: Floats, wanted: Wanted) -> Mask:
    if wanted.side is None:
        return np.abs(values) < LARGEST
    return (values >= 0) & ((values < LARGEST) | (wanted.side == "at_most"))


def _logs(values: Floats) -> Floats:
    counted = (values != 0) & np.isfinite(values)
    logs = np.log2(np.abs(values), where=counted, out=np.zeros(values.shape))
    return np.array([logs.sum(axis=1), counted.sum(axis=1)])


def _grouped(columns: Sequence[pa.Array], least: Floats, greatest: Floats) -> Tally:
    """The extremes of some lines of numbers over the rows of each level."""
    codes, count = np.zeros(least.shape[1], np.int64), 0
    for k, column in enumerate(columns):
        digits, base = _codes(column)
        codes, count = (digits, base) if k == 0 else _codes(from_numpy(codes * base + digits))
    example = np.full(count, -1)
    low, high = np.full((len(least), count), np.inf), np.full((len(least), count), -np.inf)
    extremes_of_levels(
        codes, np.ascontiguousarray(least), np.ascontiguousarray(greatest), low, high, example
    )
    seen = np.flatnonzero(example >= 0)
    if len(seen) > MOST_LEVELS:
        raise InputError(
            f"A Count has more than {MOST_LEVELS:,} levels, which is the limit. To limit the runs "
            "of each row, give it no columns."
        )
    keys = tuple(_plain(column.take(from_numpy(example[seen]))) for column in columns)
    return Tally(keys, low[:, seen], high[:, seen])


def _codes(column: pa.Array) -> tuple[Indices, int]:
    """A number for each value, null included, and a number that they are all below."""
    if not pa.types.is_dictionary(column.type):
        column = pc.dictionary_encode(as_levels(column))
    indices, size = column.indices, len(column.dictionary)
    codes = np.nan_to_num(to_floats(indices), nan=size) if indices.null_count else to_numpy(indices)
    return codes.astype(np.int64), size + 1


def _plain(values: pa.Array) -> pa.Array:
    return as_levels(values.dictionary_decode() if pa.types.is_dictionary(values.type) else values)
