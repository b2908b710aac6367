"""Tasks that sum over all the rows."""

from collections.abc import Sequence

import numpy as np

from fwdesign.numerics.blas import serial_blas
from fwdesign.numerics.whitening import gram_root, triangular_factor
from fwdesign.passes.candidates import Block, check_cells
from fwdesign.passes.runner import Task
from fwdesign.support.arrays import Floats


class Count(Task[int]):
    """The rows that are not skipped or filtered out."""

    def __call__(self, block: Block, index: int) -> tuple[int, None]:
        return sum(len(batch.x) for batch in block.batches()), None

    def merge(self, results: Sequence[int]) -> int:
        return sum(results)


class SecondMoment(Task[tuple[int, Floats]]):
    """The number of rows, and a triangular R with R'R = X'X."""

    def __call__(self, block: Block, index: int) -> tuple[tuple[int, Floats], None]:
        parts = []
        with serial_blas():
            for batch in block.batches():
                check_cells(batch)
                parts.append((len(batch.x), gram_root(np.asarray(batch.x, np.float64))))
        return self.merge(parts), None

    def merge(self, results: Sequence[tuple[int, Floats]]) -> tuple[int, Floats]:
        with serial_blas():
            root = triangular_factor(np.vstack([root for _, root in results]))
        return sum(count for count, _ in results), root


class Extent(Task[Floats]):
    """The largest magnitude in each column."""

    def __call__(self, block: Block, index: int) -> tuple[Floats, None]:
        return self.merge([np.abs(b.x).max(axis=0, initial=0.0) for b in block.batches()]), None

    def merge(self, results: Sequence[Floats]) -> Floats:
        return np.max(results, axis=0).astype(np.float64)
