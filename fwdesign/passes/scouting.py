"""A look at a part of the rows, which bounds nothing, but makes a better guide for the pass."""

from dataclasses import dataclass

import numpy as np

from fwdesign.numerics.metric import Metric
from fwdesign.passes.candidates import Block
from fwdesign.passes.fetch import Fetch, Fetched
from fwdesign.passes.grades import SomeRows
from fwdesign.passes.selection import promising
from fwdesign.support import tuning
from fwdesign.support.arrays import Rows


@dataclass(frozen=True, eq=False)
class Scout(Fetch):
    metric: Metric
    width: int  # of a row
    read_share: float  # of a block
    kept_share: float  # of what is read

    def __call__(self, block: Block, index: int) -> tuple[Fetched, None]:
        """Rows are read in runs, which memory serves far faster than single rows."""
        run = min(tuning.SCOUTED_RUN, block.size)
        firsts = np.arange(0, block.size - run + 1, max(int(run / self.read_share), run))
        numbers = (block.start + firsts[:, None] + np.arange(run)).ravel()
        parts = []
        for batch in SomeRows(block, numbers, self.width).batches():
            scores = batch.scores(self.metric, (0.0, 0.0)).values
            parts.append(batch.take(promising(scores, int(self.kept_share * len(scores)) + 1)))
        return Fetched(Rows.union(parts), len(numbers)), None
