"""Scores of sparse rows from a table of pairs, rounded up by a margin that covers every row.

If x = s B, then |R x|^2 = s' U U' s with U = B R'. Rounding U moves the root of a score as rounding
R does. Forming U U' and summing its cells moves the score itself, by at most the number of
operations times eps times (sum_l |s_l| |U_l|)^2 (Higham, section 3.1).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwdesign.kernels.simd import aligned_zeros
from fwdesign.numerics.sparse import SparseRows, pair_table
from fwdesign.numerics.whitening import product_rounding
from fwdesign.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Tabulated:
    basis: Floats
    table: Floats
    lengths: Floats  # of the lines of U
    errors: Floats  # at least how far each is from the truth

    @classmethod
    def of(cls, factor: Floats, sensitivity: Floats, basis: Floats) -> Self:
        """For the factor of a `Metric`, and the error that it has already."""
        rounding = product_rounding(basis.shape[1]) * np.linalg.norm(factor, axis=0)
        images = basis @ factor.T
        table = aligned_zeros(len(basis) ** 2).reshape(len(basis), -1)
        table[:] = pair_table(images @ images.T)
        errors = np.abs(basis) @ (sensitivity + rounding)
        return cls(basis, table, np.linalg.norm(images, axis=1), errors)

    def allowances(self, rows: SparseRows) -> tuple[float, float]:
        """For any of these rows: the margin on a score, and the further error in its root."""
        reach, columns = rows.reach(), np.arange(len(rows.dense))
        starts = np.append(columns, rows.places.min(axis=1))
        ends = np.append(columns, rows.places.max(axis=1)) + 1
        spans = list(map(slice, starts.tolist(), ends.tolist()))
        length = float(reach @ [self.lengths[span].max() for span in spans])
        error = float(reach @ [self.errors[span].max() for span in spans])
        return product_rounding(self.basis.shape[1] + len(reach) ** 2) * length * length, error
