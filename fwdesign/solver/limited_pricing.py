"""Pricing under limits, where what counts is a row's score less its charge.

Bounds on the plain scores carry over from pass to pass as ever, less the least charge. Bounds on
the net scores are far tighter, but hold only for the design and prices that they were found under.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fwdesign.limits.proposals import Offer, Offers
from fwdesign.numerics.metric import Metric, Scores
from fwdesign.passes.candidates import Batch
from fwdesign.passes.proposals import Proposals
from fwdesign.solver.block_bounds import Bounds, Coverage
from fwdesign.solver.iterate import Iterate, Tangent
from fwdesign.solver.pricing import Priced, Pricing
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices


@dataclass(eq=False)
class LimitedPricing(Pricing):
    """The pool only grows: prices that are not unique would make it cycle otherwise."""

    #: A metric and prices, and the net bounds under them. They are infinite where there are none.
    scanned: tuple[Metric, Floats, Bounds] | None = field(default=None, init=False)

    def outside(self, iterate: Iterate) -> float:
        return float(self._net_bounds(iterate).overall.max())

    def _own_bounds(self, iterate: Iterate) -> Bounds:
        if self.scanned is not None:
            metric, prices, bounds = self.scanned
            if metric is iterate.metric and prices is iterate.prices:
                return bounds
        return Bounds(*np.full((2, len(self.reader.all_blocks)), np.inf))

    def _net_bounds(self, iterate: Iterate) -> Bounds:
        plain = np.array(self.coverage.outside.bounds(iterate.metric))
        carried = plain - iterate.limits.least_charge(iterate.prices)
        return Bounds(*np.minimum(carried, self._own_bounds(iterate)))

    def _propose(self, iterate: Iterate, tangent: Tangent, in_parts: bool) -> Priced | None:
        bounds, own = self._net_bounds(iterate), self._own_bounds(iterate)
        limit, cache = self._harmless(iterate, tangent), self.reader.runner.cache
        # What this very design has scanned cannot be bounded better by another scan.
        to_read = (bounds.discarded > limit) & (own.discarded == np.inf)
        to_rescan = (bounds.unproposed > limit) & (own.unproposed == np.inf)
        to_read |= to_rescan & ~np.isin(self.reader.all_blocks, list(cache))
        to_rescan &= ~to_read
        if not (to_read.any() or to_rescan.any()):
            return None
        for index in np.flatnonzero(to_read).tolist():
            cache.pop(index, None)

        total, swept, peak = self.reader.size_of(np.flatnonzero(to_read | to_rescan)), 0, -np.inf
        for blocks, cached in (np.flatnonzero(to_rescan), True), (np.flatnonzero(to_read), False):
            if len(blocks):
                offers = self.reader.scan(self._offer(iterate, blocks, total), blocks, cached)
                self._enter(offers, iterate, cached)
                swept, peak = swept + offers.swept, max(peak, float(offers.peaks.max()))
        return Priced(swept, peak, complete=True)

    def _offer(self, iterate: Iterate, blocks: Indices, total: int) -> Offer:
        candidates, settings = self.reader.candidates, self.settings
        capacity = max(self.capacity * self.reader.size_of(blocks) // total, 2 * iterate.n)
        share = min(1.0, tuning.PROPOSAL_SURPLUS * self.capacity / total)
        width = self.pool.x.shape[1] + len(iterate.limits.families) + 2
        kept = min(tuning.LIMITED_CACHE, settings.memory_limit / (8 * width * candidates.count))
        if candidates.in_memory or not settings.eliminate:
            kept = 0.0
        score, held = partial(Batch.scores, metric=iterate.metric), self.pool.numbers
        return Offer(score, iterate.limits, iterate.prices, held, capacity, share, kept)

    def _enter(self, offers: Offers, iterate: Iterate, cached: bool) -> None:
        pool, outside = self.coverage
        blocks, unscored = offers.blocks, Scores(np.empty(0), 0.0)
        bounds = offers.cached, offers.cached, offers.discarded
        plain = Proposals(offers.rows, unscored, offers.swept, blocks, *bounds)
        net = Bounds(*np.array(self._own_bounds(iterate)))
        net.unproposed[blocks] = offers.rest
        if not cached:
            net.discarded[blocks] = offers.rest
        pool = pool.union([pool, offers.rows])
        self.coverage = Coverage(pool, outside.after(plain, iterate.metric, cached))
        self.scanned = iterate.metric, iterate.prices, net
