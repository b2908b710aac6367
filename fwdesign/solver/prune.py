"""Elimination alone: the rows that a solved design cannot rule out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwdesign.criteria.elimination import Sieve
from fwdesign.numerics.metric import Metric
from fwdesign.passes.candidates import Block
from fwdesign.passes.reader import Reader
from fwdesign.passes.runner import Task
from fwdesign.solver.coordinator import Solution
from fwdesign.sources.source import Records
from fwdesign.support.arrays import Indices, Rows

#: Survivors can be many, so they come to the coordinator from this many blocks at a time.
BLOCKS_AT_ONCE = 256


class Survivors(NamedTuple):
    numbers: Indices
    records: "Records | None"


@dataclass(frozen=True, eq=False)
class Sift(Task[list[Survivors]]):
    sieve: Sieve
    metric: Metric
    omega_metric: Metric
    with_records: bool

    def __call__(self, block: Block, index: int) -> tuple[list[Survivors], None]:
        parts = []
        for batch in block.batches():
            scores = batch.scores(self.metric)
            parts.append(batch.take(self.sieve.survivors(batch.x, scores, self.omega_metric)))
        rows = Rows.union(parts)
        if not len(rows):
            return [], None
        records = block.records(rows.numbers, rows.x)[0] if self.with_records else None
        return [Survivors(rows.numbers, records)], None

    def merge(self, results: Sequence[list[Survivors]]) -> list[Survivors]:
        return [survivors for result in results for survivors in result]


def surviving_rows(solution: Solution, reader: Reader, with_records: bool) -> Iterator[Survivors]:
    """The survivors of each block that has any, in order."""
    iterate = solution.iterate
    task = Sift(
        iterate.sieve(solution.peak) or Sieve(), iterate.metric, iterate.omega_metric, with_records
    )
    blocks = reader.all_blocks
    for group in np.split(blocks, blocks[BLOCKS_AT_ONCE::BLOCKS_AT_ONCE]):
        yield from reader.scan(task, group)
