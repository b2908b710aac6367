"""The pass that checks every exchange: for each run, the rows that would best replace it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwdesign.exchange.trial import Plan
from fwdesign.kernels.exchange import keep_best_partners
from fwdesign.numerics.blas import serial_blas
from fwdesign.passes.candidates import Block
from fwdesign.passes.runner import Task
from fwdesign.passes.selection import promising
from fwdesign.support.arrays import Floats, Indices, Rows, distinct


class Found(NamedTuple):
    rows: Rows
    gains: Floats  # for each run, descending
    partners: Indices  # the row number that goes with each gain
    pairs: int  # examined


@dataclass(frozen=True, eq=False)
class Partners(Task[Found]):
    """By concavity, only a row that outscores a run can improve on it. Few rows do, as a rule."""

    plan: Plan
    runs: Floats  # in local coordinates
    floor: float  # rows that score less are passed over
    each: int  # partners to find for a run
    #: The fraction of the rows, the best by score, that are tried. Most wide rows outscore a run.
    share: float = 1.0

    def __call__(self, block: Block, index: int) -> tuple[Found, None]:
        parts = []
        with serial_blas():
            for batch in block.batches():
                scores = batch.scores(self.plan.iterate.metric, (self.floor, self.floor)).values
                best = promising(scores, math.ceil(self.share * len(scores)))
                rows = batch.take(best[scores[best] >= self.floor])
                # The design's own rows are in every pool.
                new = ~np.isin(rows.numbers, self.plan.iterate.support.numbers)
                parts.append(self._among(rows.take(np.flatnonzero(new))))
        return self.merge(parts), None

    def _among(self, rows: Rows) -> Found:
        shape, shares = (len(self.runs), self.each), self.plan.shares
        gains, partners = np.full(shape, -np.inf), np.zeros(shape, np.int64)
        of_runs, step = self._own(self.runs), max(64, 32768 // len(self.runs))
        local = self.plan.local(rows.x)
        of_rows, weighed = self._own(local), self.runs * (shares if len(shares) else 1)
        for first in range(0, len(rows), step):
            z, own = local[first : first + step], of_rows[:, first : first + step].copy()
            alpha = weighed @ z.T if len(shares) else np.empty((0, 0))
            keep_best_partners(self.runs @ z.T, alpha, of_runs, own, first, gains, partners)
        numbers = rows.numbers[partners] if len(rows) else partners
        return _trimmed(rows, gains, numbers, len(rows) * len(self.runs))

    def _own(self, z: Floats) -> Floats:
        squares = np.square(z)
        return np.array([squares.sum(axis=1), squares @ self.plan.iterate.expansion.shares])

    def merge(self, results: Sequence[Found]) -> Found:
        gains = np.hstack([result.gains for result in results])
        best = np.argsort(-gains, axis=1, kind="stable")[:, : self.each]
        partners = np.take_along_axis(np.hstack([result.partners for result in results]), best, 1)
        rows, pairs = Rows.union([r.rows for r in results]), sum(r.pairs for r in results)
        return _trimmed(rows, np.take_along_axis(gains, best, 1), partners, pairs)


def _trimmed(rows: Rows, gains: Floats, partners: Indices, pairs: int) -> Found:
    return Found(
        rows.take(rows.find(distinct(partners[np.isfinite(gains)]))), gains, partners, pairs
    )
