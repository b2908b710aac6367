"""The pass under limits: it proposes the rows whose scores most exceed their charges."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwdesign.kernels.levels import mark_best_of_levels
from fwdesign.limits.polytope import Limits
from fwdesign.limits.rows import LimitedBatch, LimitedRows
from fwdesign.numerics.metric import Scores
from fwdesign.passes.candidates import Batch, Block
from fwdesign.passes.runner import Task
from fwdesign.passes.selection import promising
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows

#: The lowest score in a shortlist, which must not tie with the rows that are ruled out.
ABOVE_NOTHING = 1e-100


@dataclass(frozen=True, eq=False)
class HeldBlock(Block):
    """Rows in memory: the pool, or those of a block that score best."""

    rows: LimitedRows
    start: int = 0
    size: int = 0

    def batches(self) -> Iterator[Batch]:
        yield LimitedBatch.of(self.rows)


class Offers(NamedTuple):
    """Proposed rows, and for each block, bounds on all its rows that were not held already."""

    rows: LimitedRows
    net: Floats  # their scores less their charges, rounded up
    swept: int
    blocks: Indices
    #: The highest net score of any, and of any that is not proposed.
    peaks: Floats
    rest: Floats
    #: The highest score of any that is cached, and of any that is not.
    cached: Floats
    discarded: Floats


@dataclass(frozen=True, eq=False)
class Offer(Task[Offers]):
    score: Callable[[Batch], Scores]
    limits: Limits
    prices: Floats
    held: Indices  # the numbers of rows that need no proposing, ascending
    capacity: int  # about the most rows to propose in all
    proposed_share: float = 1.0  # the fraction of a block that it may propose
    kept_share: float = 0.0  # the fraction of a block that may be cached

    @property
    def fills_cache(self) -> bool:
        return self.kept_share > 0

    def __call__(self, block: Block, index: int) -> tuple[Offers, Block | None]:
        parts, kept, is_held = [], [], isinstance(block, HeldBlock)
        for batch in block.batches():
            assert isinstance(batch, LimitedBatch)
            scores = self.score(batch)
            cached, discarded = (scores.peak, 0.0) if is_held else (0.0, scores.peak)
            if self.fills_cache and not is_held:
                cutoff = self._cutoff(scores.values)
                kept.append(batch.take(np.flatnonzero(scores.values > cutoff)))
                cached, discarded = scores.peak, scores.at_most(cutoff)
            size = max(len(batch.x), block.size if is_held else 0)
            count = min(self.capacity, int(self.proposed_share * size) + 1)
            net = self._net(batch, scores)
            peak, chosen = net.max(initial=-np.inf), best_rows(self.limits, batch, net, count)
            found, net[chosen] = net[chosen], -np.inf
            bounds = np.array([[peak], [net.max(initial=-np.inf)], [cached], [discarded]])
            parts.append(Offers(batch.take(chosen), found, len(net), np.array([index]), *bounds))
        merged = self.merge(parts)
        offers = Offers(*merged[:3], np.array([index]), *np.max(merged[4:], axis=1, keepdims=True))
        if not self.fills_cache:
            return offers, None
        return offers, block if is_held else HeldBlock(
            LimitedRows.union(kept), block.start, block.size
        )

    def _cutoff(self, scores: Floats) -> float:
        """The score above which rows are cached."""
        if not len(scores):
            return 0.0
        probe = scores[:: len(scores) // tuning.CACHE_PROBE | 1]
        rank = int((1 - self.kept_share) * (len(probe) - 1))
        return float(np.partition(probe, rank)[rank])

    def _net(self, batch: LimitedBatch, scores: Scores) -> Floats:
        net = rounded_up(scores) - self.limits.charges(batch, self.prices)
        if any(bound.is_cap and bound.trait is not None for bound in self.limits.row_bounds):
            net[self.limits.box(batch)[1] <= 0] = -np.inf
        if len(net):
            ends = np.searchsorted(self.held, [batch.number(0), batch.number(len(net) - 1) + 1])
            held = self.held[ends[0] : ends[1]] - batch.start
            if batch.offsets is not None:
                at = np.searchsorted(batch.offsets, held)
                held = at[batch.offsets[at] == held]
            net[held] = -np.inf
        return net

    def merge(self, results: Sequence[Offers]) -> Offers:
        rows = LimitedRows.union([result.rows for result in results])
        net = np.empty(len(rows))
        for result in results:
            net[rows.find(result.rows.numbers)] = result.net
        chosen = best_rows(self.limits, rows, net, self.capacity)
        found, net[chosen] = net[chosen], -np.inf
        blocks, peaks, rest, cached, discarded = (
            np.concatenate(each) for each in zip(*(result[3:] for result in results), strict=True)
        )
        rest = np.maximum(rest, np.minimum(peaks, net.max(initial=-np.inf)))
        swept = sum(result.swept for result in results)
        return Offers(rows.take(chosen), found, swept, blocks, peaks, rest, cached, discarded)


def rounded_up(scores: Scores) -> Floats:
    """The most that each row can truly score."""
    return np.square(np.sqrt(scores.values) + scores.error)


def best_rows(limits: Limits, rows: Rows | Batch, net: Floats, count: int) -> Indices:
    """Ascending positions of about `count` rows of high net score, and none at minus infinity.

    Each level gets some places of its own, since its price may be far from right.
    """
    chosen = np.zeros(len(net), np.int64)
    for family in limits.counts:
        size = len(family.levels)
        each = min(max(count // (2 * size * len(limits.counts)), 1), tuning.MOST_FOR_A_LEVEL)
        levels = limits.levels_of(rows, family) - family.constraints.start
        mark_best_of_levels(net, levels, np.full((size, each), -np.inf), chosen)
    rest = max(count - int(np.count_nonzero(chosen)), count // 2, 1)
    if rest >= len(net):
        return np.flatnonzero(net > -np.inf)
    # A shortlist takes scores that are not negative, and knows the violators as those above 1.
    lowest = np.min(net, where=net > -np.inf, initial=np.inf)
    if lowest < np.inf:
        shifted = np.where(net > -np.inf, net - lowest + ABOVE_NOTHING, 0.0)
        chosen[promising(shifted, rest)] = 1
        chosen[net.argmax()] = 1  # A vast charge on some row may have drowned the differences.
    positions = np.flatnonzero(chosen)
    return positions[net[positions] > -np.inf]
