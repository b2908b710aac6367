"""Candidates whose rows come with their traits, whatever the source and the model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fwdesign.limits.rows import LimitedBatch, LimitedRows
from fwdesign.limits.traits import Traits
from fwdesign.passes.candidates import Batch, Block, Candidates
from fwdesign.sources.deferred import Deferred
from fwdesign.sources.source import Part, Records, Source
from fwdesign.support.arrays import Floats, Indices, Rows


@dataclass(frozen=True, eq=False)
class LimitedBlock(Block):
    """A block of regressors beside the part of the source that it is made from."""

    inner: Block
    part: Part
    traits: Traits
    start: int
    size: int
    #: Whether some rows lack a trait, and are to be left out.
    skips: bool

    def batches(self) -> Iterator[LimitedBatch]:
        """The two are read in step, so that neither is held whole."""
        stream = self.traits.batches(self.part)
        held, first = np.empty((len(self.traits.each), 0)), self.start
        for batch in self.inner.batches():
            if not len(batch.x):
                yield self._joined(batch, held[:, :0])
                continue
            begin, end = batch.number(0), batch.number(len(batch.x) - 1) + 1
            while first + held.shape[1] < end:
                spent = min(begin - first, held.shape[1])
                more = next(stream)
                held = more if spent == held.shape[1] else np.hstack([held[:, spent:], more])
                first += spent
            traits = held[:, begin - first : end - first]
            if batch.offsets is not None:
                traits = traits[:, batch.start + batch.offsets - begin]
            yield self._joined(batch, traits)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Rows, int]:
        return self._with_traits(*self.inner.sample(count, rng))

    def pick(self, numbers: Indices) -> tuple[Rows, int]:
        return self._with_traits(*self.inner.pick(numbers))

    def records(self, numbers: Indices, x: Floats | None) -> tuple[Records, int]:
        return self.inner.records(numbers, x)

    def _with_traits(self, rows: Rows, read: int) -> tuple[LimitedRows, int]:
        traits = self.traits.at(self.part, rows.numbers)
        batch = self._joined(Batch(rows.x, 0, rows.numbers), traits)
        return batch.take(np.arange(len(batch.x))), read

    def _joined(self, batch: Batch, traits: Floats) -> LimitedBatch:
        if self.skips and np.isnan(traits).any():
            kept = np.flatnonzero(~np.isnan(traits).any(axis=0))
            return LimitedBatch(batch.x[kept], 0, batch.numbers(kept), traits=traits[:, kept])
        return LimitedBatch(batch.x, batch.start, batch.offsets, traits=traits)


class LimitedCandidates(Candidates):
    def __init__(self, inner: Candidates, source: Source, traits: Traits, skips: bool) -> None:
        vars(self).update(vars(inner))
        self.inner, self.traits, self.transparent = inner, traits, inner.transparent
        self.source, self.skips = source, skips
        if skips:
            self.incomplete = "skipped"
        self.blocks = []
        for block, part in with_parts(inner, source):
            start, size = block.start, block.size
            own = traits.within(start, size)
            join = partial(LimitedBlock, traits=own, start=start, size=size, skips=skips)
            self.blocks.append(paired(block, part, join))

    def place(self, row: int, column: int | str | None) -> str:
        return self.inner.place(row, column)

    def remodelled(self, model: Candidates) -> Candidates:
        return LimitedCandidates(self.inner.remodelled(model), self.source, self.traits, self.skips)

    def known_records(self, rows: Rows) -> "Records | None":
        return self.inner.known_records(rows)

    def verify_unchanged(self) -> None:
        self.inner.verify_unchanged()


def with_parts(candidates: Candidates, source: Source) -> list[tuple[Any, Any]]:
    """Each block, and the part that it is made from. A part that a filter excludes has no block."""
    parts = {(part.start, part.size): part for part in source.parts}
    return [(block, parts[block.start, block.size]) for block in candidates.blocks]


def paired(block: Block | Deferred, part: Part | Deferred, join: Callable[..., Any]) -> Any:
    """`join(block, part)`, now or once Dask has computed the chunk that both are made from."""
    if isinstance(block, Deferred) and isinstance(part, Deferred):
        return block.placed(block.start, block.size, partial(_both, join, block.build, part.build))
    return join(block, part)


def _both(join: Callable[..., Any], block: Any, part: Any, chunk: Any) -> Any:
    return join(block(chunk), part(chunk))
