"""The interface between the inputs and the solver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fwdesign.support.arrays import Floats, Indices, Matrix, Rows, rows_at
from fwdesign.support.lazy import lazy

if TYPE_CHECKING:
    import pyarrow as pa

#: Rows as the user gave them. An array's stay an array, which spares importing Arrow.
Records: TypeAlias = "pa.Table | NDArray[Any]"


#: Regressors must be smaller than this, so that no square or inverse square overflows.
LARGEST = 1e100
NULL = "a missing value (null)"
SKIP_ADVICE = 'To leave out such rows, give missing="skip" (--missing skip).'


class BadCellError(Exception):
    """Holds a row number, a column, and its value or a few words on it, for `place` to locate."""


def cell_place(row: int, column: object) -> str:
    return f"row {row}" if column is None else f"row {row}, column {column!r}"


def bad_cell_message(found: float | str, place: str, nan_advice: str) -> str:
    """Text describes a cell of the input. A number is a regressor's value."""
    if isinstance(found, str):
        return f"There is {found} at {place}." + f" {SKIP_ADVICE}" * (found in ("NaN", NULL))
    if math.isnan(found):
        return f"There is NaN at {place}. {nan_advice}"
    if math.isinf(found):
        return f"There is infinity at {place}."
    return f"{found:g} at {place} is beyond the limit of {LARGEST:g}. Rescale it."


@dataclass(frozen=True, eq=False)
class Batch:
    """Regressors in memory. Row i has the number start + i, or start + offsets[i]."""

    x: Matrix
    start: int
    offsets: Indices | None = None

    def numbers(self, positions: Indices) -> Indices:
        return self.start + (positions if self.offsets is None else self.offsets[positions])

    def piece(self, first: int, count: int) -> "Batch":
        rows = slice(first, first + count)
        if self.offsets is None:
            return Batch(self.x[rows], self.start + first)
        return Batch(self.x[rows], self.start, self.offsets[rows])

    def number(self, position: int | np.integer) -> int:
        return int(self.numbers(np.array(position)))

    def take(self, positions: Indices) -> Rows:
        x = self.x if len(positions) == len(self.x) else rows_at(self.x, positions)
        return Rows(self.numbers(positions), np.asarray(x, np.float64))


class Block(ABC):
    """A recipe for reading rows `start` to `start + size - 1`, on any thread or machine."""

    start: int
    size: int

    @abstractmethod
    def batches(self) -> Iterator[Batch]:
        """Read the rows in order."""

    def records(self, numbers: Indices, x: Floats | None) -> tuple[Records, int]:
        """The input's own columns for some rows, and how many had to be read to get them.

        The rows' regressors `x` may spare reading some columns.
        """
        raise NotImplementedError

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Rows, int]:
        """About `count` rows, and how many had to be read to get them."""
        parts = [
            batch.take(spread_positions(len(batch.x), -(-count * len(batch.x) // self.size), rng))
            for batch in self.batches()
        ]
        return Rows.union(parts), self.size

    def pick(self, numbers: Indices) -> tuple[Rows, int]:
        """The rows that have these numbers, and how many had to be read to get them."""
        parts = [
            batch.take(np.flatnonzero(np.isin(batch.numbers(np.arange(len(batch.x))), numbers)))
            for batch in self.batches()
        ]
        return Rows.union(parts), self.size


@dataclass(frozen=True, eq=False)
class Deferred:
    """Stands for a block that is `build(chunk)`, once a Dask graph has computed the chunk."""

    graph: dict[Any, Any]
    key: Any
    build: Callable[[Any], Any]
    start: int = 0
    size: int = 0

    def placed(self, start: int, size: int, build: Callable[[Any], Any]) -> "Deferred":
        return Deferred(self.graph, self.key, build, start, size)


def mapped(block: Any, change: Callable[[Any], Any]) -> Any:
    """`change(block)`, now or, for a `Deferred` block, once it has been computed."""
    if isinstance(block, Deferred):
        return block.placed(block.start, block.size, partial(_composed, change, block.build))
    return change(block)


def _composed(outer: Callable[[Any], Any], inner: Callable[[Any], Any], chunk: Any) -> Any:
    return outer(inner(chunk))


def spread_positions(size: int, count: int, rng: np.random.Generator) -> Indices:
    """One random position from each of `count` equal strata, with both ends: sorted data's edge."""
    if 2 * count >= size:
        return np.arange(size)
    count = max(count, 2)
    stride = size // count
    positions = np.arange(count) * size // count + rng.integers(stride, size=count)
    positions[0], positions[-1] = 0, size - 1
    return positions


class Candidates:
    """A candidate set: its shape, its blocks, and the way back to the user's own columns."""

    names: tuple[str, ...]  # of the regressors
    precision: Floats  # the relative rounding error of each regressor, as it was stored
    blocks: Sequence[Block | Deferred]
    count: int
    #: The input's own columns that the regressors come from.
    factors: tuple[str, ...]
    #: Whether the first regressors are the first factors, as they stand.
    transparent = False
    in_memory = False
    #: Whether a few rows can be had without reading their blocks.
    random_access = False
    #: Whether some row numbers may have no candidate, being "skipped" or "filtered" out.
    incomplete: str | None = None
    withdrawn = 0  # rows left out because they have been run
    #: What to say of a regressor that is NaN.
    nan_advice = SKIP_ADVICE
    #: Another cause to name, should the regressors vanish or depend on one another.
    rank_advice = ""
    #: Remarks for the summary, on anything that the user might not expect.
    notes: tuple[str, ...] = ()
    #: Changes whenever the rows do. Only files have one.
    identity: str | None = None
    #: Rows that had to be read just to learn the shape.
    rows_read_opening = 0

    @lazy
    def edges(self) -> Indices:
        """Block b holds rows edges[b] to edges[b + 1] - 1."""
        return np.array([*(block.start for block in self.blocks), self.count], np.int64)

    def block_of(self, numbers: Indices) -> Indices:
        return np.searchsorted(self.edges, numbers, side="right") - 1

    def place(self, row: int, column: int | str | None) -> str:
        """Where a cell is, in the user's terms, given a regressor's position or a column's name."""
        return cell_place(row, self.names[column] if isinstance(column, int) else column)

    def as_it_lies(self) -> Floats | None:
        """All the regressors, if they are in memory just as the solver wants them."""
        return None

    def known_records(self, rows: Rows) -> "Records | None":
        """The input's own columns for some rows, if their regressors tell all of them."""
        return None

    def verify_unchanged(self) -> None:
        """Raise an InputError if the input has changed since it was opened."""
