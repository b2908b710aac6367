"""Keeping account of every row: each is in the pool, or bounded by the outside."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwdesign.passes.proposals import Proposals, Propose
from fwdesign.passes.reader import Reader
from fwdesign.passes.runner import CacheLostError
from fwdesign.solver.block_bounds import BlockBounds
from fwdesign.solver.iterate import Iterate, Tangent
from fwdesign.support.arrays import Indices, Rows, distinct


class Coverage(NamedTuple):
    """One value, so that Ctrl-C cannot come between a change to the pool and one to the outside."""

    pool: Rows
    outside: BlockBounds


class Scanned(NamedTuple):
    rows: int
    peak: float
    complete: bool  # whether every block in doubt was scanned


@dataclass(eq=False)
class Pricing:
    reader: Reader
    known: Coverage
    sample: Rows  # stays in the pool, for coarse coverage
    capacity: int  # rows that a pass may add to the pool
    eliminate: bool
    memory_limit: int  # bytes that remnants may hold

    @property
    def pool(self) -> Rows:
        return self.known.pool

    @property
    def holds_everything(self) -> bool:
        return not (self.known.outside.entries or self.known.outside.unread.any())

    def peak_outside(self, iterate: Iterate) -> float:
        """A bound on the score of every row that is not in the pool."""
        if self.holds_everything:
            return 0.0
        return float(self.known.outside.bounds(iterate.metric).overall.max())

    def propose(
        self, iterate: Iterate, tangent: Tangent, most: int | None = None
    ) -> Scanned | None:
        """Scan the blocks that the outside cannot certify, if any, reading at `most` so many."""
        try:
            return self._propose(iterate, tangent, most)
        except CacheLostError:
            return self._propose(iterate, tangent, most)

    def _propose(self, iterate: Iterate, tangent: Tangent, most: int | None) -> Scanned | None:
        outside, remnants = self.known.outside, self.reader.runner.cache
        if self.holds_everything:
            return None
        bounds = outside.bounds(iterate.metric, carry_over=self.eliminate)
        unused = (1 + iterate.problem.tol) / iterate.proven_peak(1.0) - tangent.peak
        limit = tangent.level + max(unused, 0.0)
        # A block that this very design has scanned cannot be bounded better by another scan.
        doubtful = bounds.overall > np.maximum(limit, outside.entered_under(iterate.metric))
        if not doubtful.any():
            return None
        cached = doubtful & (bounds.discarded <= limit)
        cached &= np.isin(self.reader.all_blocks, list(remnants))
        whole = np.flatnonzero(doubtful & ~cached)
        complete = most is None or len(whole) <= most
        if most is not None and not complete:  # Far apart, so that sorted data is sampled fairly.
            whole = whole[:: -(-len(whole) // most)]
        for index in whole.tolist():
            remnants.pop(index, None)

        sieve = iterate.sieve(tangent.joined(float(bounds.overall.max())).peak)
        floor = sieve.least_score if sieve and self.eliminate else 0.0
        total, swept, peak = self.reader.size_of(np.flatnonzero(doubtful)), 0, 0.0
        for blocks, from_cache in (np.flatnonzero(cached), True), (whole, False):
            if len(blocks):
                propose = self._plan(iterate, blocks, total, floor)
                proposals = self._scan(propose, iterate, blocks, from_cache)
                swept, peak = swept + proposals.swept, max(peak, float(proposals.peaks.max()))
        return Scanned(swept, peak, complete)

    def _plan(self, iterate: Iterate, blocks: Indices, total: int, floor: float) -> Propose:
        candidates = self.reader.candidates
        n, least = len(candidates.names), 2 * iterate.problem.least_support
        capacity = max(self.capacity * self.reader.size_of(blocks) // total, 2 * n, 2 * least)
        # Blocks may propose more than their share, since the best rows are seldom spread evenly.
        proposed_share = min(1.0, 2 * self.capacity / total)
        kept_share = min(1.0, self.memory_limit / (8 * (n + 1) * candidates.count))
        if candidates.in_memory or not self.eliminate or kept_share * total <= self.capacity:
            kept_share = 0.0
        return Propose(iterate.metric, capacity, proposed_share, kept_share, floor, least)

    def _scan(self, propose: Propose, iterate: Iterate, blocks: Indices, cached: bool) -> Proposals:
        pool, outside = self.known
        proposals = self.reader.scan(propose, blocks, cached)
        # A block's new proposals replace its old ones.
        stays = ~np.isin(self.reader.candidates.block_of(pool.numbers), blocks)
        stays[pool.find(distinct(self.sample.numbers, iterate.support.numbers))] = True
        pool = Rows.union([pool.take(np.flatnonzero(stays)), proposals.rows])
        self.known = Coverage(pool, outside.after(proposals, propose.metric, cached))
        return proposals
