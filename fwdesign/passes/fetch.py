"""Tasks that bring rows to the coordinator: a sample, some by number, all, or a span."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fwdesign.numerics.layout import Layout
from fwdesign.passes.candidates import Batch, Block, check_cells
from fwdesign.passes.runner import Task
from fwdesign.sources.source import Records
from fwdesign.support.arrays import Indices, Rows


class Fetched(NamedTuple):
    rows: Rows
    read: int  # rows of the source that it took


class Fetch(Task[Fetched]):
    def merge(self, results: Sequence[Fetched]) -> Fetched:
        rows = results[0].rows.union([result.rows for result in results])
        return Fetched(rows, sum(result.read for result in results))


def _checked(rows: Rows, read: int) -> tuple[Fetched, None]:
    check_cells(Batch(rows.x, 0, rows.numbers))
    return Fetched(rows, read), None


@dataclass(frozen=True)
class Sample(Fetch):
    per_block: int
    seed: int

    def __call__(self, block: Block, index: int) -> tuple[Fetched, None]:
        return _checked(*block.sample(self.per_block, np.random.default_rng([self.seed, index])))


@dataclass(frozen=True, eq=False)
class Pick(Fetch):
    numbers: Indices

    def __call__(self, block: Block, index: int) -> tuple[Fetched, None]:
        first, last = np.searchsorted(self.numbers, [block.start, block.start + block.size])
        return _checked(*block.pick(self.numbers[first:last]))


class Everything(Fetch):
    def __call__(self, block: Block, index: int) -> tuple[Fetched, None]:
        parts = [batch.take(np.arange(len(batch.x))) for batch in block.batches()]
        return _checked(parts[0].union(parts), block.size)


@dataclass(frozen=True)
class Span(Fetch):
    """Kumar and Yildirim's rows of each batch, then those of their union: n passes in one."""

    layout: Layout = field(default_factory=Layout)

    def __call__(self, block: Block, index: int) -> tuple[Fetched, None]:
        parts = []
        for batch in block.batches():
            check_cells(batch)
            parts.append(Fetched(batch.take(self.layout.spanning(batch.x)), 0))
        return Fetched(self.merge(parts).rows, block.size), None

    def merge(self, results: Sequence[Fetched]) -> Fetched:
        rows, read = super().merge(results)
        return Fetched(rows.take(self.layout.spanning(rows.x)), read)


@dataclass(frozen=True, eq=False)
class Lookup(Task[tuple[Records, int]]):
    """The input's own columns for some rows."""

    rows: Rows

    def __call__(self, block: Block, index: int) -> tuple[tuple[Records, int], None]:
        first, last = self.rows.find(np.array([block.start, block.start + block.size]))
        return block.records(self.rows.numbers[first:last], self.rows.x[first:last]), None

    def merge(self, results: Sequence[tuple[Records, int]]) -> tuple[Records, int]:
        parts, read = [part for part, _ in results], sum(read for _, read in results)
        if isinstance(parts[0], np.ndarray):
            return np.concatenate(parts), read
        import pyarrow as pa

        return pa.concat_tables(parts), read
