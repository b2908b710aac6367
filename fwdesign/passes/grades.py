"""A byte of old score for each row of a block, so that a later pass need read only a few rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from fwdesign.kernels.grades import CEILINGS, grades_of, list_above
from fwdesign.numerics.metric import Metric, Scores
from fwdesign.passes.candidates import Batch, Block
from fwdesign.sources.source import block_rows
from fwdesign.support import tuning
from fwdesign.support.arrays import Indices

_ROOTS = np.sqrt(CEILINGS)


@dataclass(frozen=True, eq=False)
class SomeRows(Block):
    whole: Block
    numbers: Indices
    width: int  # of a row

    def batches(self) -> Iterator[Batch]:
        if len(self.numbers) == 0:
            yield Batch(np.empty((0, self.width)), 0, self.numbers)
        step = block_rows(self.width)
        for first in range(0, len(self.numbers), step):
            rows, _ = self.whole.pick(self.numbers[first : first + step])
            yield Batch(rows.x, 0, rows.numbers)


@dataclass(frozen=True, eq=False)
class Suspects(SomeRows):
    """The rows of a block that their grades do not clear."""

    others: float  # at least the score of any other row


@dataclass(eq=False)
class Grades:
    """Row i of a block scores at most `stretch` times the ceiling of grade `of_rows[i]`."""

    metric: Metric
    of_rows: NDArray[np.uint8]
    stretch: float = 1.0
    error: float = 0.0  # as in `Scores`
    width: int = 0  # of a row

    def enter(self, block: Block, batch: Batch, scores: Scores) -> None:
        self.error, self.width = max(self.error, scores.error), batch.x.shape[1]
        first = batch.start - block.start
        if batch.offsets is None:
            grades_of(scores.values, self.of_rows[first : first + len(scores.values)])
        else:
            self.of_rows[first + batch.offsets] = grades_of(scores.values)

    def suspects(self, block: Block, level: float) -> Suspects | None:
        """The rows that may score above `level`. None if it is quicker to read them all."""
        ceilings = self.stretch * (_ROOTS + self.error) ** 2
        cleared = int(np.count_nonzero(ceilings <= level)) - 1
        if cleared < 0:
            return None
        numbers = np.empty(int(tuning.MOST_SUSPECTS * block.size) + 1, np.int64)
        count = list_above(self.of_rows, cleared, block.start, numbers)
        if count < 0:
            return None
        return Suspects(block, numbers[:count], self.width, float(ceilings[cleared]))


def carried_over(grades: Mapping[int, Grades], metric: Metric) -> dict[int, Grades]:
    """Each block's grades, as bounds on the scores under another metric."""
    stretch = cache(metric.stretch)
    return {index: replace(old, stretch=stretch(old.metric)) for index, old in grades.items()}
