"""Candidates whose rows are a function of other candidates' rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fwdesign.passes.candidates import Batch, Block, Candidates
from fwdesign.sources.deferred import Deferred, mapped
from fwdesign.sources.source import Records
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows


class Derivation(ABC):
    #: How many times as wide it makes a line.
    spread = 1

    @abstractmethod
    def __call__(self, batch: Batch) -> Batch: ...

    def within(self, start: int, size: int) -> "Derivation":
        """The same, holding no more than one block needs."""
        return self


@dataclass(frozen=True, eq=False)
class Without(Derivation):
    numbers: Indices

    def __call__(self, batch: Batch) -> Batch:
        numbers = batch.numbers(np.arange(len(batch.x)))
        kept = ~np.isin(numbers, self.numbers)
        return batch if kept.all() else Batch(batch.x[kept], 0, numbers[kept])


class Complete(Derivation):
    """The candidates that have no missing value."""

    def __call__(self, batch: Batch) -> Batch:
        kept = np.flatnonzero(~np.isnan(batch.x).any(axis=1))
        return batch if len(kept) == len(batch.x) else Batch(batch.x[kept], 0, batch.numbers(kept))


@dataclass(frozen=True, eq=False)
class DerivedBlock(Block):
    inner: Block
    derive: Derivation
    start: int
    size: int

    def batches(self) -> Iterator[Batch]:
        for batch in self.inner.batches():
            width = batch.x.shape[1] * self.derive.spread
            step = tuning.DERIVED_ENTRIES // width + tuning.LEAST_BLOCK_ROWS
            for first in range(0, max(len(batch.x), 1), step):
                yield self.derive(batch.piece(first, step))

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Rows, int]:
        return self._derived(*self.inner.sample(count, rng))

    def pick(self, numbers: Indices) -> tuple[Rows, int]:
        return self._derived(*self.inner.pick(numbers))

    def records(self, numbers: Indices, x: Floats | None) -> tuple[Records, int]:
        return self.inner.records(numbers, None)

    def _derived(self, rows: Rows, read: int) -> tuple[Rows, int]:
        batch = self.derive(Batch(rows.x, 0, rows.numbers))
        return batch.take(np.arange(len(batch.x))), read


class DerivedCandidates(Candidates):
    def __init__(
        self, inner: Candidates, derive: Derivation, names: tuple[str, ...], precision: Floats
    ) -> None:
        self.inner, self.derive, self.names, self.precision = inner, derive, names, precision
        self.count, self.factors, self.notes = inner.count, inner.factors, inner.notes
        self.in_memory, self.random_access = inner.in_memory, inner.random_access
        self.identity, self.incomplete = inner.identity, inner.incomplete
        self.rows_read_opening, self.nan_advice = inner.rows_read_opening, inner.nan_advice
        self.rank_advice, self.are_derivatives = inner.rank_advice, inner.are_derivatives
        self.layout, self.scenario_names = inner.layout, inner.scenario_names
        self.blocks = [_derived_block(block, derive) for block in inner.blocks]

    def place(self, row: int, column: int | str | None) -> str:
        if isinstance(column, int):  # Any new regressors come first.
            column -= max(len(self.names) - len(self.inner.names), 0)
        return self.inner.place(row, column)

    def remodelled(self, model: Candidates) -> Candidates:
        if not isinstance(self.derive, Without):
            return model
        return DerivedCandidates(
            self.inner.remodelled(model), self.derive, self.names, self.precision
        )

    def verify_unchanged(self) -> None:
        self.inner.verify_unchanged()


def _derived_block(block: Block | Deferred, derive: Derivation) -> Any:
    start, size = block.start, block.size
    build = partial(DerivedBlock, derive=derive.within(start, size), start=start, size=size)
    return mapped(block, build)
