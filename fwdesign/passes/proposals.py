"""The pass itself: score every row, propose the best, and account for all the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fwdesign.numerics.metric import Metric, Scores
from fwdesign.passes.candidates import Batch, Block, check_cells
from fwdesign.passes.runner import Task
from fwdesign.passes.selection import shortlist
from fwdesign.support.arrays import Floats, Indices, Rows


@dataclass(frozen=True, eq=False)
class CachedBlock(Block):
    """What is left of a block after elimination, held in memory until a later pass."""

    rows: Rows
    start: int
    size: int  # of the whole block

    def batches(self) -> Iterator[Batch]:
        yield Batch(self.rows.x, 0, self.rows.numbers)


@dataclass(frozen=True, eq=False)
class Proposals:
    """Proposed rows, and upper bounds, one for each block, on the scores of the rest."""

    rows: Rows
    scores: Scores
    swept: int  # rows scored
    blocks: Indices
    peaks: Floats  # of all its rows
    unproposed: Floats  # of its cached rows that are not among `rows`
    discarded: Floats  # of its rows that are not cached


@dataclass(frozen=True, eq=False)
class Propose(Task[Proposals]):
    metric: Metric
    capacity: int  # the most rows to propose in all
    proposed_share: float  # the fraction of a block that it may propose
    kept_share: float  # the fraction of a block that may be cached
    floor: float  # rows that score less are eliminated
    least: int = 1  # the rows that any block may propose: under a cap, one may hold all the support

    @property
    def fills_cache(self) -> bool:
        return self.kept_share > 0

    def __call__(self, block: Block, index: int) -> tuple[Proposals, Block | None]:
        parts, values, discarded, error, swept = [], [], 0.0, 0.0, 0
        share = 1.0 if isinstance(block, CachedBlock) else max(self.kept_share, self.proposed_share)
        for batch in block.batches():
            scores = checked_scores(self.metric, batch)
            kept, rest = shortlist(scores.values, max(int(share * len(batch.x)), self.least))
            eliminated = scores.values[kept] < self.floor
            discarded = max(discarded, rest, scores.values[kept[eliminated]].max(initial=0.0))
            kept = kept[~eliminated]
            parts.append(batch.take(kept))
            values.append(scores.values[kept])
            error, swept = max(error, scores.error), swept + len(batch.x)

        rows, scores = Rows.union(parts), Scores(np.concatenate(values), error)
        proposed, unproposed = shortlist(
            scores.values, max(int(self.proposed_share * block.size), self.least)
        )
        found = Scores(scores.values[proposed], error)
        peak = scores.highest
        bounds = [np.array([scores.at_most(bound)]) for bound in (peak, unproposed, discarded)]
        proposals = Proposals(rows.take(proposed), found, swept, np.array([index]), *bounds)
        return proposals, CachedBlock(rows, block.start, block.size) if self.fills_cache else None

    def merge(self, results: Sequence[Proposals]) -> Proposals:
        error = max(result.scores.error for result in results)
        scores = Scores(np.concatenate([result.scores.values for result in results]), error)
        chosen, rest = shortlist(scores.values, self.capacity)
        values = scores.values[chosen]
        cutoff = scores.at_most(rest)
        rows = Rows.among([result.rows for result in results], chosen)
        blocks, peaks, unproposed, discarded = (
            np.concatenate([getattr(result, name) for result in results])
            for name in ("blocks", "peaks", "unproposed", "discarded")
        )
        unproposed = np.maximum(unproposed, np.minimum(peaks, cutoff))
        swept = sum(result.swept for result in results)
        return Proposals(rows, Scores(values, error), swept, blocks, peaks, unproposed, discarded)


def checked_scores(metric: Metric, batch: Batch) -> Scores:
    """Score a batch. A bad cell shows in the error bound, so finding it costs nothing otherwise."""
    scores = metric.score(batch.x)
    if not scores.error < 1:
        check_cells(batch)
    return scores
