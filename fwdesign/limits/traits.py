"""Reading a row's traits from the user's own columns: numbers, and the codes of levels."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.sources.faults import LARGEST, NULL, BadCellError
from fwdesign.sources.source import Part
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Mask
from fwdesign.support.arrow import from_numpy, null_mask, to_floats, to_numpy

Batch: TypeAlias = pa.RecordBatch | pa.Table


class Trait(ABC):
    """One number for each row. It is NaN where a cell is missing."""

    #: The columns that it reads.
    columns: tuple[str, ...] = ()

    @abstractmethod
    def values(self, batch: Batch, numbers: Indices) -> Floats | float: ...

    def within(self, start: int, size: int) -> "Trait":
        """The same, holding no more than one block needs."""
        return self


@dataclass(frozen=True)
class Constant(Trait):
    value: float

    def values(self, batch: Batch, numbers: Indices) -> float:
        return self.value


@dataclass(frozen=True, eq=False)
class Listed(Trait):
    """One number for each row, from the row `start` on."""

    listed: Floats
    start: int = 0

    def values(self, batch: Batch, numbers: Indices) -> Floats:
        return self.listed[numbers - self.start]

    def within(self, start: int, size: int) -> Trait:
        return Listed(self.listed[start : start + size], start)


@dataclass(frozen=True, eq=False)
class ByRowNumber(Trait):
    numbers: Indices  # ascending
    listed: Floats
    otherwise: float

    def values(self, batch: Batch, numbers: Indices) -> Floats:
        at = np.searchsorted(self.numbers, numbers).clip(max=len(self.numbers) - 1)
        return np.where(self.numbers[at] == numbers, self.listed[at], self.otherwise)


class Column(Trait):
    def __init__(self, name: str) -> None:
        self.columns = (name,)

    def values(self, batch: Batch, numbers: Indices) -> Floats:
        array = _in_one_piece(batch[self.columns[0]])
        return to_floats(array.dictionary_decode() if _is_coded(array) else array)


@dataclass(frozen=True, eq=False)
class Level(Trait):
    """`first` plus the position of the row's level among `keys`. Infinite if it is not there."""

    columns: tuple[str, ...] = field()
    #: Each column's distinct values. Positions in them are the digits of a combination's key.
    distinct: tuple[pa.Array, ...]
    keys: Indices  # ascending
    first: int

    def values(self, batch: Batch, numbers: Indices) -> Floats:
        only = _in_one_piece(batch[self.columns[0]]) if len(self.columns) == 1 else None
        if only is not None and _is_coded(only) and not only.null_count:
            entries = pa.table([only.dictionary], names=list(self.columns))
            return self._codes(entries).take(to_numpy(only.indices))
        return self._codes(batch)

    def _codes(self, batch: Batch) -> Floats:
        keys, unknown = np.zeros(len(batch), np.int64), np.zeros(len(batch), bool)
        for column, distinct in zip(self.columns, self.distinct, strict=True):
            digits = positions_in(batch[column], distinct)
            unknown |= digits < 0
            keys = keys * len(distinct) + digits
        if len(self.columns) > 1:
            at = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
            keys, unknown = at, unknown | (self.keys[at] != keys)
        codes = np.add(keys, self.first, dtype=np.float64)
        if unknown.any():
            codes[unknown] = np.inf
            for column in self.columns:
                codes[missing_cells(batch[column])] = np.nan
        return codes


@dataclass(frozen=True, eq=False)
class Traits:
    """All that the limits read, in the order of `LimitedRows.traits`."""

    each: tuple[Trait, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(column for trait in self.each for column in trait.columns))

    def batches(self, part: Part) -> Iterator[Floats]:
        levels = [
            column for each in self.each if isinstance(each, Level) for column in each.columns
        ]
        others = [each for each in self.each if not isinstance(each, Level)]
        for batch, numbers in batches_of(with_coded_levels(part, levels, others), self.columns):
            yield self.of(batch, numbers)

    def within(self, start: int, size: int) -> "Traits":
        return replace(self, each=tuple(trait.within(start, size) for trait in self.each))

    def of(self, batch: Batch, numbers: Indices) -> Floats:
        values = np.empty((len(self.each), len(numbers)))
        for line, trait in zip(values, self.each, strict=True):
            line[:] = trait.values(batch, numbers)
        return values

    def at(self, part: Part, numbers: Indices) -> Floats:
        if not len(numbers):
            return np.empty((len(self.each), 0))
        table = part.take(self.columns, numbers - part.start)[0] if self.columns else None
        return self.of(table, numbers)


def with_coded_levels(part: Part, levels: Iterable[str], others: Iterable[Trait]) -> Part:
    """Levels need no text for each row, unless an expression reads it too."""
    return part.coded(set(levels).difference(*(trait.columns for trait in others)))


def batches_of(part: Part, columns: Sequence[str]) -> Iterator[tuple[Batch, Indices]]:
    """Some columns of a part, if any, with the rows' numbers."""
    start, end, step = part.start, part.start + part.size, tuning.INSPECTION_ROWS
    if not columns:
        for first in range(start, end, step):
            yield None, np.arange(first, min(first + step, end))
        return
    for batch in part.read(columns, step):
        if len(batch):
            yield batch, np.arange(start, start + len(batch))
            start += len(batch)


def missing_cells(column: pa.Array | pa.ChunkedArray) -> Mask:
    array = _in_one_piece(column)
    if _is_coded(array) and missing_cells(array.dictionary).any():
        array = array.dictionary_decode()
    if pa.types.is_floating(array.type):
        return np.isnan(to_floats(array))
    return null_mask(array) if array.null_count else np.zeros(len(array), bool)


def as_levels(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Values that are equal when the user would think so: -0.0 is 0.0."""
    array = _in_one_piece(column)
    if pa.types.is_floating(array.type):
        return from_numpy(to_floats(array) + 0.0)
    return array


def positions_in(column: pa.Array | pa.ChunkedArray, distinct: pa.Array) -> Indices:
    """Of each value among the distinct ones, or -1."""
    array = _in_one_piece(column)
    if array.null_count == len(array):  # Its writer may have given it no type.
        return np.full(len(array), -1)
    if _is_coded(array):
        found = pc.index_in(as_levels(array.dictionary), distinct).take(array.indices)
    else:
        found = pc.index_in(as_levels(array), distinct)
    positions = to_numpy(found).astype(np.int64)
    return np.where(null_mask(found), -1, positions) if found.null_count else positions


def refuse_cell(trait: Trait, batch: Batch, numbers: Indices, at: int, value: float) -> None:
    """Raise a BadCellError for a trait that is missing, undefined, too large or negative."""
    row = int(numbers[at])
    for column in trait.columns:
        if missing_cells(batch[column])[at]:
            raise BadCellError(row, column, "NaN" if batch[column][at].is_valid else NULL)
    place = trait.columns[0] if isinstance(trait, Column) else None
    if np.isnan(value):
        raise BadCellError(row, place, "NaN" if isinstance(trait, Listed) else "an undefined value")
    if abs(value) < LARGEST:
        raise BadCellError(row, place, f"a negative number of runs, {value:g},")
    raise BadCellError(row, place, f"{value:g}, which is too large,")


def _in_one_piece(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _is_coded(array: pa.Array) -> bool:
    return bool(pa.types.is_dictionary(array.type))
