"""The candidates as a pass reads them: blocks of regressors, whatever their source and model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fwdesign.numerics.layout import Layout
from fwdesign.numerics.metric import Metric, Scores
from fwdesign.sources.deferred import Deferred
from fwdesign.sources.faults import LARGEST, SKIP_ADVICE, BadCellError, cell_place
from fwdesign.sources.source import Records, spread_positions
from fwdesign.support.arrays import Floats, Indices, Matrix, Rows, rows_at
from fwdesign.support.lazy import lazy


class Scorable(ABC):
    """Rows in memory, in any form that can be scored."""

    @property
    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def scores(self, metric: Metric, contested: tuple[float, float] | None = None) -> Scores:
        """A bad cell is refused. If some range is `contested`, a score may be rounded up, but
        not so as to leave that range."""

    @abstractmethod
    def take(self, positions: Indices) -> Rows:
        """The rows at these ascending positions."""


@dataclass(frozen=True, eq=False)
class Batch(Scorable):
    """Regressors in memory. Row i has the number start + i, or start + offsets[i]."""

    x: Matrix
    start: int
    offsets: Indices | None = None

    @property
    def count(self) -> int:
        return len(self.x)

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

    def scores(self, metric: Metric, contested: tuple[float, float] | None = None) -> Scores:
        scores = metric.score(self.x) if contested is None else metric.screen(self.x, *contested)
        if not scores.error < 1:  # A bad cell shows there, so finding it costs nothing otherwise.
            check_cells(self)
        return scores


class Block(ABC):
    """A recipe for reading rows `start` to `start + size - 1`, on any thread or machine."""

    start: int
    size: int

    @abstractmethod
    def batches(self) -> Iterator[Batch]:
        """Read the rows in order."""

    def to_score(self) -> Iterator[Scorable]:
        """The same, for a pass that keeps few of them."""
        return self.batches()

    def records(self, numbers: Indices, x: Floats | None) -> tuple[Records, int]:
        """The input's own columns for some rows, and how many had to be read to get them.

        The rows' regressors `x` may spare reading some columns.
        """
        raise NotImplementedError

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Rows, int]:
        """About `count` rows, and how many had to be read to get them."""
        parts = []
        for batch in self.batches():
            share = math.ceil(count * len(batch.x) / self.size)
            parts.append(batch.take(spread_positions(len(batch.x), share, rng)))
        return Rows.union(parts), self.size

    def pick(self, numbers: Indices) -> tuple[Rows, int]:
        """The rows that have these numbers, and how many had to be read to get them."""
        parts = []
        for batch in self.batches():
            wanted = np.isin(batch.numbers(np.arange(len(batch.x))), numbers)
            parts.append(batch.take(np.flatnonzero(wanted)))
        return Rows.union(parts), self.size


class Candidates:
    """A candidate set: its shape, its blocks, and the way back to the user's own columns."""

    names: tuple[str, ...]  # of the regressors
    precision: Floats  # the relative rounding error of each regressor, as it was stored
    blocks: Sequence[Block | Deferred]
    count: int
    layout = Layout()
    #: How a message calls each scenario, if there is a guess.
    scenario_names: Callable[[int], str] | None = None
    #: Whether the regressors are the derivatives of a nonlinear mean.
    are_derivatives = False
    #: The input's own columns that the regressors come from.
    factors: tuple[str, ...]
    #: Whether the first regressors are the first factors, as they stand.
    transparent = False
    in_memory = False
    #: Whether scoring a row costs far less than writing out its regressors.
    is_sparse = False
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

    @property
    def width(self) -> int:
        """The numbers in a candidate's line."""
        return len(self.names) * self.layout.copies

    @lazy
    def edges(self) -> Indices:
        """Block b holds the candidates among rows edges[b] to edges[b + 1] - 1."""
        return np.array([*(block.start for block in self.blocks), self.count], np.int64)

    @lazy
    def sizes(self) -> Indices:
        """A filter may leave gaps between the blocks."""
        return np.array([block.size for block in self.blocks], np.int64)

    def block_of(self, numbers: Indices) -> Indices:
        return np.searchsorted(self.edges, numbers, side="right") - 1

    def place(self, row: int, column: int | str | None) -> str:
        """Where a cell is, in the user's terms, given a regressor's position or a column's name."""
        if isinstance(column, int):
            column = self.names[column // self.layout.scenarios % len(self.names)]
        return cell_place(row, column)

    def remodelled(self, model: "Candidates") -> "Candidates":
        """Another model's regressors of the same source, with these limits and omissions."""
        return model

    def as_it_lies(self) -> Floats | None:
        """All the regressors, if they are in memory just as the solver wants them."""
        return None

    def known_records(self, rows: Rows) -> "Records | None":
        """The input's own columns for some rows, if their regressors tell all of them."""
        return None

    def verify_unchanged(self) -> None:
        """Raise an InputError if the input has changed since it was opened."""


def check_cells(batch: Batch) -> None:
    """Raise a BadCellError for the first regressor that is NaN, infinite or too large."""
    x = batch.x
    if x.size and not -LARGEST < float(x.min()) <= float(x.max()) < LARGEST:
        bad = ~(np.abs(x, dtype=np.float64) < LARGEST)
        row, column = np.unravel_index(bad.argmax(), x.shape)
        raise BadCellError(batch.number(row), int(column), float(x[row, column]))
