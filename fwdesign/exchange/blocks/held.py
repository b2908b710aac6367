"""The candidates of a design in blocks: those that are held, and passes over all the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwdesign.exchange.blocks import tuning
from fwdesign.exchange.blocks.basis import Basis
from fwdesign.exchange.blocks.points import Points, RunScore
from fwdesign.limits.proposals import best_rows
from fwdesign.limits.rows import LimitedRows
from fwdesign.numerics.blas import serial_blas
from fwdesign.passes.candidates import Block, check_cells
from fwdesign.passes.reader import Reader
from fwdesign.passes.runner import Task
from fwdesign.passes.selection import promising
from fwdesign.support.arrays import Floats, Indices, Rows, distinct
from fwdesign.support.errors import InputError, listing

#: Entries that are scored at a time, so that they stay in the cache.
PIECE_ENTRIES = 1 << 17


@dataclass(frozen=True, eq=False)
class Converter:
    """Makes points of rows of regressors."""

    basis: Basis
    #: If any factors are hard to change, a row's last trait is the key of their setting.
    factors: tuple[str, ...]

    def __call__(self, rows: Rows) -> Points:
        parts = [self.basis.of_runs(rows.x)]
        if isinstance(rows, LimitedRows):
            parts.append(rows.traits.T)
        if not self.factors:
            parts.append(np.zeros((len(rows), 1)))
        elif (is_missing := np.isnan(parts[-1][:, -1])).any():
            raise InputError(
                f"Row {rows.numbers[is_missing.argmax()]} has a missing value in the "
                f"hard-to-change {listing(self.factors)}. Fill it in, or give missing='skip' "
                "(--missing skip)."
            )
        return Points(Rows(rows.numbers, np.hstack(parts)), self.basis.n)

    def pieces(self, block: Block) -> Iterator[Points]:
        for batch in block.batches():
            check_cells(batch)
            step = max(PIECE_ENTRIES // batch.x.shape[1], 64)
            for first in range(0, len(batch.x), step):
                yield self(batch.take(np.arange(first, min(first + step, len(batch.x)))))


class Best(NamedTuple):
    rows: Rows
    scores: Floats  # net of any charges
    rest: float  # at least that of any other row that is not held
    reach: Floats


@dataclass(frozen=True, eq=False)
class Highest(Task[Best]):
    """The rows not yet held that score best: in all, or for each of some settings alone."""

    convert: Converter
    score: RunScore
    count: int
    held: Indices
    width: int  # of a point
    keys: Floats | None

    def __call__(self, block: Block, index: int) -> tuple[Best, None]:
        nothing = Rows(np.empty(0, np.int64), np.empty((0, self.width)))
        parts = [Best(nothing, np.empty(0), -np.inf, np.zeros(self.convert.basis.n))]
        with serial_blas():
            for points in self.convert.pieces(block):
                net, numbers = self.score.net(points), points.rows.numbers
                first, last = np.searchsorted(self.held, [numbers[0], numbers[-1] + 1])
                is_wanted = ~np.isin(numbers, self.held[first:last]) & (net > -np.inf)
                if self.keys is not None:
                    is_wanted &= np.isin(points.keys, self.keys)
                wanted = np.flatnonzero(is_wanted)
                parts.append(Best(points.rows.take(wanted), net[wanted], -np.inf, points.reach))
                if sum(len(part.rows) for part in parts[1:]) > 8 * self.count:
                    parts = [self.merge(parts)]
        return self.merge(parts), None

    def merge(self, results: Sequence[Best]) -> Best:
        scores = np.concatenate([result.scores for result in results])
        points = Points(Rows.union([result.rows for result in results]), self.convert.basis.n)
        chosen = self._chosen(points, scores) if len(scores) else np.empty(0, np.int64)
        rest = np.delete(scores, chosen).max(initial=max(result.rest for result in results))
        reach = np.max([result.reach for result in results], axis=0)
        return Best(points.rows.take(chosen), scores[chosen], float(rest), reach)

    def _chosen(self, points: Points, scores: Floats) -> Indices:
        if self.keys is None and self.score.limits is not None:
            return best_rows(self.score.limits, points.with_traits(points.y), scores, self.count)
        scores = scores - min(scores.min(), 0.0)
        if self.keys is None:
            return promising(scores, self.count)
        alike = [points.members(setting) for setting in range(len(points.distinct_keys))]
        return distinct(*(each[promising(scores[each], self.count)] for each in alike))


class Held:
    """`points` are held. A `reader` gives the candidates, unless the points are all of them."""

    def __init__(
        self, convert: Converter, points: Points, reader: Reader | None, capacity: int
    ) -> None:
        self.convert, self.points, self.reader = convert, points, reader
        #: How many rows a pass may add.
        self.capacity = capacity
        #: The largest magnitude of each coordinate, among the candidates that have been scored.
        self.reach = points.reach

    @property
    def holds_everything(self) -> bool:
        return self.reader is None

    def highest_outside(self, score: RunScore) -> float:
        """Hold the candidates that score best, and return a bound on the net score of the others.

        This is all that the bound asks of the candidates that are not held.
        """
        return self._fetch(score, self.capacity, None)

    def fill(self, score: RunScore, keys: Floats, least: int) -> None:
        """Hold more rows of these settings, so that a whole plot has a choice."""
        self._fetch(score, max(tuning.ROWS_OF_A_SETTING, least), keys)

    def _fetch(self, score: RunScore, count: int, keys: Floats | None) -> float:
        if self.reader is None:
            return -np.inf
        held = self.points.rows
        task = Highest(self.convert, score, count, held.numbers, held.x.shape[1], keys)
        best = self.reader.scan(task, self.reader.all_blocks)
        self.points, self.reach = self.points.joined(best.rows), np.maximum(self.reach, best.reach)
        return best.rest
