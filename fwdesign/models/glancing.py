"""A few of a source's rows, from parts that are far apart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fwdesign.models.missing import complete_rows
from fwdesign.passes.runner import Task
from fwdesign.sources.source import Part
from fwdesign.support.arrays import Indices


@dataclass(frozen=True)
class Glance(Task[list[tuple[Indices, pa.RecordBatch]]]):
    """A few complete rows, with their numbers."""

    columns: Sequence[str]
    count: int

    def __call__(self, part: Part, index: int) -> tuple[list[tuple[Indices, pa.RecordBatch]], None]:
        offsets, table, _ = part.glance(self.columns, self.count, np.random.default_rng(index))
        (whole,) = table.combine_chunks().to_batches()
        rows, kept = complete_rows(whole, part.start, offsets, skip=True, nan_too=True)
        assert kept is not None
        return [(part.start + kept, rows)] if len(rows) else [], None

    def merge(
        self, results: Sequence[list[tuple[Indices, pa.RecordBatch]]]
    ) -> list[tuple[Indices, pa.RecordBatch]]:
        return [found for result in results for found in result]
