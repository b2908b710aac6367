"""Looking among the candidates for the cells that a run sheet's cells came from."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from fwdesign.passes.runner import Run, Task
from fwdesign.sources.sheets.cells import SPACES
from fwdesign.sources.source import Part, Source
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Mask
from fwdesign.support.arrow import to_floats

#: Keeping 15 digits, as Excel does, changes a number by less than this share of it.
LOST_DIGITS = 1.1e-14
#: A column with more values than this is no category.
MOST_LEVELS = 2000
#: So few candidates are searched even for runs that never had a row number.
FEW_ROWS = 100_000


def as_read(text: str) -> str:
    """What reading a file makes of some text in it."""
    return unicodedata.normalize("NFC", re.sub(r"\r*\n|\r", "\n", text).strip(SPACES))


def nearly_equal(cells: Floats, originals: Floats) -> Mask:
    with np.errstate(invalid="ignore"):
        return np.isfinite(cells) & (np.abs(cells - originals) <= LOST_DIGITS * np.abs(cells))


def homes_of(numbers: Indices, items: Sequence[Any]) -> dict[int, Any]:
    """The parts or blocks that hold any of the rows with these ascending numbers."""
    starts = np.array([item.start for item in items])
    ends = starts + [item.size for item in items]
    holds_any = np.searchsorted(numbers, starts) < np.searchsorted(numbers, ends)
    return {k: items[k] for k in np.flatnonzero(holds_any).tolist()}


def own_rows(numbers: Indices, item: Any) -> Indices:
    return numbers[(numbers >= item.start) & (numbers < item.start + item.size)]


@dataclass(frozen=True, eq=False)
class Originals:
    candidates: Source
    run: Run
    numbers: Indices | None  # the rows that the runs claim to be
    count: int  # of the runs

    def claimed(self, name: str, kind: pa.DataType) -> pa.ChunkedArray:
        """A column of those rows, run for run. It is null where there is no such row."""
        wanted = np.empty(0, np.int64) if self.numbers is None else np.unique(self.numbers)
        if self.numbers is None or not (homes := homes_of(wanted, self.candidates.searched_parts)):
            return pa.chunked_array([pa.nulls(self.count, kind)])
        found = np.concatenate([own_rows(wanted, part) for part in homes.values()])
        cells = pa.chunked_array(self.run(_Cells(name, kind, found), homes), kind)
        places = pa.array(np.searchsorted(found, self.numbers), mask=~np.isin(self.numbers, found))
        return cells.take(places)

    def are_worth_searching(self, is_confirmed: Mask) -> bool:
        """Whether to read a whole column, for the runs that their row numbers do not confirm."""
        if is_confirmed.all():
            return False
        are_stale = self.numbers is not None and bool((self.numbers[~is_confirmed] >= 0).any())
        return are_stale or (self.candidates.random_access and self.candidates.count <= FEW_ROWS)

    def search(self, task: Task[Any]) -> Any:
        return self.run(task, dict(enumerate(self.candidates.searched_parts)))


@dataclass(frozen=True, eq=False)
class _Cells(Task[list[pa.Array]]):
    """One column's cells in the rows that have these ascending numbers."""

    column: str
    kind: pa.DataType
    numbers: Indices

    def __call__(self, part: Part, index: int) -> tuple[list[pa.Array], None]:
        table, _ = part.take([self.column], own_rows(self.numbers, part) - part.start)
        may_round = pa.types.is_floating(self.kind)  # One file's integers, among others' fractions.
        return table[self.column].cast(self.kind, safe=not may_round).chunks, None

    def merge(self, results: Sequence[list[pa.Array]]) -> list[pa.Array]:
        return [chunk for chunks in results for chunk in chunks]


@dataclass(frozen=True, eq=False)
class Levels(Task[pa.Array]):
    """A column's distinct values. Past `MOST_LEVELS`, the rest are not sought."""

    column: str
    kind: pa.DataType

    def __call__(self, part: Part, index: int) -> tuple[pa.Array, None]:
        levels = pa.nulls(0, self.kind)
        for batch in part.read([self.column], tuning.INSPECTION_ROWS):
            levels = self.merge([levels, batch[self.column].cast(self.kind).drop_null()])
            if len(levels) > MOST_LEVELS:
                break
        return levels, None

    def merge(self, results: Sequence[pa.Array]) -> pa.Array:
        return pa.concat_arrays(results).unique()[: MOST_LEVELS + 1]


@dataclass(frozen=True, eq=False)
class Nearest(Task[Floats]):
    """For each of some ascending numbers, the nearest cell that is nearly equal to it, or NaN."""

    column: str
    wanted: Floats

    def __call__(self, part: Part, index: int) -> tuple[Floats, None]:
        nearest, wanted = np.full(len(self.wanted), np.nan), self.wanted
        middles = wanted[:-1] / 2 + wanted[1:] / 2
        for batch in part.read([self.column], tuning.INSPECTION_ROWS):
            cells = to_floats(batch[self.column].cast(pa.float64()))
            cells = np.unique(cells[nearly_equal(wanted[np.searchsorted(middles, cells)], cells)])
            places = np.searchsorted(middles, cells)
            order = np.argsort(-np.abs(cells - wanted[places]))  # The nearest is written last.
            own = np.full(len(wanted), np.nan)
            own[places[order]] = cells[order]
            nearest = self.merge([nearest, own])
        return nearest, None

    def merge(self, results: Sequence[Floats]) -> Floats:
        found = np.array(results)
        distances = np.nan_to_num(np.abs(found - self.wanted), nan=np.inf)
        return found[distances.argmin(axis=0), np.arange(len(self.wanted))]
