"""A batch whose regressors are written out only for the few rows that are kept."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwdesign.numerics.metric import Metric, Scores
from fwdesign.numerics.sparse import SparseRows
from fwdesign.passes.candidates import Batch, Scorable
from fwdesign.sources.source import block_rows
from fwdesign.support.arrays import Indices, Rows

#: With a wider margin than this, the table would no longer tell good rows from bad.
WIDEST_MARGIN = 1e-4


@dataclass(frozen=True, eq=False)
class SparseBatch(Scorable):
    rows: SparseRows
    written_out: Callable[[Indices], Batch]  # the rows at some positions

    @property
    def count(self) -> int:
        return len(self.rows)

    def take(self, positions: Indices) -> Rows:
        batch = self.written_out(positions)
        return Rows(batch.numbers(np.arange(len(positions))), np.ascontiguousarray(batch.x))

    def scores(self, metric: Metric, contested: tuple[float, float] | None = None) -> Scores:
        if contested is None or metric.frame is not None:
            return self._in_full(metric, np.arange(len(self.rows)))
        tabulated = metric.tabulated(self.rows.basis)
        with np.errstate(all="ignore"):
            margin, error = tabulated.allowances(self.rows)
        if not margin < WIDEST_MARGIN:  # So it is for a bad cell, too.
            return self._in_full(metric, np.arange(len(self.rows)))
        values, high = self.rows.forms(tabulated.table), contested[1]
        values += margin
        # Only for these can the margin be what makes them violators.
        near = np.flatnonzero((values > high) & (values <= high + 2 * margin))
        if len(near):
            values[near], near_error = self._in_full(metric, near)
            error = max(error, near_error)
        return Scores(values, error)

    def _in_full(self, metric: Metric, positions: Indices) -> Scores:
        step = block_rows(self.rows.basis.shape[1])
        pieces = np.split(positions, range(step, len(positions), step))
        parts = [self.written_out(piece).scores(metric) for piece in pieces]
        return Scores(np.concatenate([p.values for p in parts]), max(p.error for p in parts))
