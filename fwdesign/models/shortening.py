"""A candidate of many rows brings no more than n rows can: those of its triangular factor."""

from dataclasses import dataclass

import numpy as np

from fwdesign.models.derived import Derivation, DerivedCandidates
from fwdesign.numerics.layout import Layout
from fwdesign.passes.candidates import Batch, Candidates, check_cells
from fwdesign.support.arrays import Floats

#: Up to this many rows for each regressor, or this many in all, cost less than their factor does.
ROWS_PER_REGRESSOR, FEW_ROWS = 2, 8


def rows_to_keep(rows: int, n: int) -> int:
    """For candidates of which the longest has this many."""
    return rows if rows <= max(ROWS_PER_REGRESSOR * n, FEW_ROWS) else n


def triangular(x: Floats) -> Floats:
    """Candidates by rows by regressors by scenarios, with the same information in n rows."""
    return np.asarray(np.linalg.qr(x.transpose(0, 3, 1, 2), mode="r")).transpose(0, 2, 3, 1)


@dataclass(frozen=True)
class _Shortening(Derivation):
    layout: Layout
    n: int

    def __call__(self, batch: Batch) -> Batch:
        check_cells(batch)
        (rows, scenarios), count = self.layout, len(batch.x)
        x = np.asarray(batch.x, np.float64).reshape(count, rows, self.n, scenarios)
        lines = triangular(x).reshape(count, self.n * self.n * scenarios)
        return Batch(lines, batch.start, batch.offsets)


def shortened(candidates: Candidates) -> Candidates:
    layout, n = candidates.layout, len(candidates.names)
    if rows_to_keep(layout.rows, n) == layout.rows:
        return candidates
    derive = _Shortening(layout, n)
    short = DerivedCandidates(candidates, derive, candidates.names, candidates.precision)
    short.layout = layout._replace(rows=n)
    return short
