"""The candidates of a design in blocks: those that are held, and passes over all the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwdesign.exchange.blocks import tuning
from fwdesign.exchange.blocks.basis import Basis
from fwdesign.exchange.blocks.points import Points, RunScore
from fwdesign.numerics.blas import serial_blas
from fwdesign.passes.candidates import Batch, Block, check_cells
from fwdesign.passes.reader import Reader
from fwdesign.passes.runner import Task
from fwdesign.passes.selection import promising, shortlist
from fwdesign.support.arrays import Floats, Rows, distinct

#: Entries that are scored at a time, so that they stay in the cache.
PIECE_ENTRIES = 1 << 17


def as_points(basis: Basis, rows: Rows) -> Points:
    """From rows of regressors, which have a key after them if any factor is hard to change."""
    x, further = rows.x[:, : basis.regressors], rows.x[:, basis.regressors :]
    if not further.shape[1]:
        further = np.zeros((len(rows), 1))
    return Points(Rows(rows.numbers, np.hstack([basis.of_runs(x), further])), basis.n)


def pieces(basis: Basis, block: Block) -> Iterator[Points]:
    for batch in block.batches():
        step = max(PIECE_ENTRIES // batch.x.shape[1], 64)
        for first in range(0, len(batch.x), step):
            piece: Batch = batch.piece(first, step)
            check_cells(piece)
            yield as_points(basis, piece.take(np.arange(len(piece.x))))


class Best(NamedTuple):
    rows: Rows
    scores: Floats
    rest: float  # at least the score of any other row
    reach: Floats


@dataclass(frozen=True, eq=False)
class Highest(Task[Best]):
    """The rows that score best: in all, or for each of some settings, apart from any others."""

    basis: Basis
    score: RunScore
    count: int
    width: int  # of a point
    keys: Floats | None = None

    def __call__(self, block: Block, index: int) -> tuple[Best, None]:
        nothing = Rows(np.empty(0, np.int64), np.empty((0, self.width)))
        parts = [Best(nothing, np.empty(0), 0.0, np.zeros(self.basis.n))]
        with serial_blas():
            for points in pieces(self.basis, block):
                if self.keys is not None:
                    points = points.take(np.flatnonzero(np.isin(points.keys, self.keys)))
                if len(points):
                    parts.append(Best(points.rows, self.score(points), 0.0, points.reach))
                if sum(len(part.rows) for part in parts[1:]) > 8 * self.count:
                    parts = [self.merge(parts)]
        return self.merge(parts), None

    def merge(self, results: Sequence[Best]) -> Best:
        scores, rest = np.concatenate([result.scores for result in results]), 0.0
        if self.keys is None:
            chosen, rest = shortlist(scores, self.count)
        else:
            keys = np.concatenate([result.rows.x[:, self.basis.n] for result in results])
            alike = [np.flatnonzero(keys == key) for key in self.keys]
            chosen = distinct(*(each[promising(scores[each], self.count)] for each in alike))
        return Best(
            Rows.among([result.rows for result in results], chosen),
            scores[chosen],
            max(rest, *(result.rest for result in results)),
            np.max([result.reach for result in results], axis=0),
        )


class Space:
    """`points` are held. A `reader` gives the candidates, unless the points are all of them."""

    def __init__(self, basis: Basis, points: Points, reader: Reader | None, capacity: int) -> None:
        self.basis, self.points, self.reader = basis, points, reader
        #: How many rows a pass may add.
        self.capacity = capacity
        #: The largest magnitude of each coordinate, among the candidates that have been scored.
        self.reach = points.reach

    @property
    def holds_everything(self) -> bool:
        return self.reader is None

    def highest_outside(self, score: RunScore) -> float:
        """Hold the candidates that score best, and return a bound on the score of all the others.

        This is all that the bound asks of the candidates that are not held.
        """
        return self._fetch(score, self.capacity, None)

    def fill(self, score: RunScore, keys: Floats, least: int) -> None:
        """Hold more rows of these settings, so that a whole plot has a choice."""
        self._fetch(score, max(tuning.ROWS_OF_A_SETTING, least), keys)

    def _fetch(self, score: RunScore, count: int, keys: Floats | None) -> float:
        if self.reader is None:
            return 0.0
        task = Highest(self.basis, score, count, self.points.rows.x.shape[1], keys)
        best = self.reader.scan(task, self.reader.all_blocks)
        self.points, self.reach = self.points.joined(best.rows), np.maximum(self.reach, best.reach)
        return best.rest
