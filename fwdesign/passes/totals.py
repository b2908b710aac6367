"""Tasks that sum over all the rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwdesign.kernels.scores import score_rows, to_panels
from fwdesign.numerics.blas import serial_blas
from fwdesign.numerics.layout import Layout
from fwdesign.numerics.stacks import triangular_factors
from fwdesign.numerics.whitening import gram_root, triangular_factor
from fwdesign.passes.candidates import Block, check_cells
from fwdesign.passes.runner import Task
from fwdesign.support.arrays import Floats, Matrix


class Count(Task[int]):
    """The rows that are not skipped or filtered out."""

    def __call__(self, block: Block, index: int) -> tuple[int, None]:
        return sum(len(batch.x) for batch in block.batches()), None

    def merge(self, results: Sequence[int]) -> int:
        return sum(results)


@dataclass(frozen=True)
class SecondMoment(Task[tuple[int, Floats]]):
    """The number of candidates, and a triangular R with R'R = X'X, or a stack of them."""

    layout: Layout

    def __call__(self, block: Block, index: int) -> tuple[tuple[int, Floats], None]:
        parts = []
        with serial_blas():
            for batch in block.batches():
                check_cells(batch)
                parts.append((len(batch.x), self.root_of(batch.x)))
        return self.merge(parts), None

    def root_of(self, x: Matrix) -> Floats:
        rows, count = self.layout.single_rows(np.asarray(x, np.float64)), self.layout.scenarios
        if count == 1:
            return gram_root(rows)
        return triangular_factors(rows.reshape(len(rows), rows.shape[1] // count, count).copy())

    def merge(self, results: Sequence[tuple[int, Floats]]) -> tuple[int, Floats]:
        count, roots = sum(count for count, _ in results), [root for _, root in results]
        if self.layout.scenarios > 1:
            return count, triangular_factors(np.concatenate(roots, 1).transpose(1, 2, 0).copy())
        with serial_blas():
            return count, triangular_factor(np.vstack(roots))


class Extent(Task[Floats]):
    """The largest magnitude in each column."""

    def __call__(self, block: Block, index: int) -> tuple[Floats, None]:
        return self.merge([self._of(batch.x) for batch in block.batches()]), None

    @staticmethod
    def _of(x: Matrix) -> Floats:
        """The kernel finds it on its way, far sooner than NumPy does down short rows."""
        return score_rows(x, to_panels(np.zeros((1, x.shape[1]))))[1]

    def merge(self, results: Sequence[Floats]) -> Floats:
        return np.max(results, axis=0).astype(np.float64)
