"""A byte of old score for each row of a block, so that a later pass need read only a few rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from fwdesign.kernels.first_look import grade_rows
from fwdesign.kernels.grades import CEILINGS, grades_of, listed_above
from fwdesign.numerics.first_look import UNDERFLOW
from fwdesign.numerics.metric import Metric, Scores
from fwdesign.passes.candidates import Batch, Block
from fwdesign.passes.selection import shortlist_by_grades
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

    def skim(
        self, block: Block, batch: Batch, places: int, contested: tuple[float, float], floor: float
    ) -> tuple[Indices, float] | None:
        """Enter a batch without keeping its scores, and choose from it as `shortlist` would.

        None if grades are too coarse for that. Then it has yet to be entered.
        """
        x, first = batch.x, batch.start - block.start
        if len(x) < tuning.GRADED_PER_PLACE * places or batch.offsets is not None:
            return None
        if places < tuning.LEAST_GRADED_PLACES or (look := self.metric.look_for(x)) is None:
            return None
        grades = self.of_rows[first : first + len(x)]
        are_finite, _ = grade_rows(x, look.panels, 0.0, grades)
        if not are_finite or (found := shortlist_by_grades(grades, places, floor)) is None:
            return None
        chosen, bound = found[0], float(CEILINGS[found[1]])
        clears_the_rest = bound * (1 + 1e-9) < contested[0]
        is_exceeded = grades[chosen].max(initial=0) > found[1]
        has_violators = is_exceeded and bound > contested[1] * look.excess
        if not (clears_the_rest or has_violators):
            return None
        self.error, self.width = max(self.error, UNDERFLOW), x.shape[1]
        return chosen, bound

    def suspects(self, block: Block, level: float) -> Suspects | None:
        """The rows that may score above `level`. None if it is quicker to read them all."""
        ceilings = self.stretch * (_ROOTS + self.error) ** 2
        cleared = int(np.count_nonzero(ceilings <= level)) - 1
        if cleared < 0:
            return None
        most = int(tuning.MOST_SUSPECTS * block.size)
        if (numbers := listed_above(self.of_rows, cleared, most, block.start)) is None:
            return None
        return Suspects(block, numbers, self.width, float(ceilings[cleared]))


def carried_over(grades: Mapping[int, Grades], metric: Metric) -> dict[int, Grades]:
    """Each block's grades, as bounds on the scores under another metric."""
    stretch = cache(metric.stretch)
    return {index: replace(old, stretch=stretch(old.metric)) for index, old in grades.items()}
