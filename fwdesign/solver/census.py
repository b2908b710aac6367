"""Keeping account of every row: each is in the pool, or bounded by the ledger."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwdesign.arrays import Indices, Rows, distinct
from fwdesign.passes.reader import Reader
from fwdesign.passes.runner import RemnantsLostError
from fwdesign.passes.survey import Findings, Survey
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.ledger import Ledger


class Known(NamedTuple):
    """One value, so that Ctrl-C cannot come between a change to the pool and one to the ledger."""

    pool: Rows
    ledger: Ledger


class Scanned(NamedTuple):
    rows: int
    peak: float
    complete: bool  # whether every block in doubt was scanned


@dataclass(eq=False)
class Census:
    reader: Reader
    known: Known
    sample: Rows  # stays in the pool, for coarse coverage
    capacity: int  # rows that a pass may add to the pool
    eliminate: bool
    memory_limit: int  # bytes that remnants may hold

    @property
    def pool(self) -> Rows:
        return self.known.pool

    def peak_outside(self, iterate: Iterate) -> float:
        """A bound on the score of every row that is not in the pool."""
        return float(self.known.ledger.bounds(iterate.metric).overall.max())

    def survey(self, iterate: Iterate, pool_peak: float, most: int | None = None) -> Scanned | None:
        """Scan the blocks that the ledger cannot certify, if any, reading at `most` so many."""
        try:
            return self._survey(iterate, pool_peak, most)
        except RemnantsLostError:
            return self._survey(iterate, pool_peak, most)

    def _survey(self, iterate: Iterate, pool_peak: float, most: int | None) -> Scanned | None:
        ledger, remnants = self.known.ledger, self.reader.runner.remnants
        if not (ledger.entries or ledger.unread.any()):
            return None
        bounds = ledger.bounds(iterate.metric, carry_over=self.eliminate)
        limit = max((1 + iterate.problem.tol) / iterate.proven_peak(1.0), pool_peak)
        # A block that this very design has scanned cannot be bounded better by another scan.
        doubtful = bounds.overall > np.maximum(limit, ledger.entered_under(iterate.metric))
        if not doubtful.any():
            return None
        shrunken = doubtful & (bounds.discarded <= limit)
        shrunken &= np.isin(self.reader.all_blocks, list(remnants))
        whole = np.flatnonzero(doubtful & ~shrunken)
        complete = most is None or len(whole) <= most
        if most is not None and not complete:  # Far apart, so that sorted data is sampled fairly.
            whole = whole[:: -(-len(whole) // most)]
        for index in whole.tolist():
            remnants.pop(index, None)

        floor = iterate.sieve(max(pool_peak, float(bounds.overall.max()))).floor
        total = self.reader.size_of(np.flatnonzero(doubtful))
        swept, peak = 0, pool_peak
        for blocks, from_remnants in (np.flatnonzero(shrunken), True), (whole, False):
            if len(blocks):
                survey = self._plan(iterate, blocks, total, floor)
                findings = self._scan(survey, iterate, blocks, from_remnants)
                swept, peak = swept + findings.swept, max(peak, float(findings.peaks.max()))
        return Scanned(swept, peak, complete)

    def _plan(self, iterate: Iterate, blocks: Indices, total: int, floor: float) -> Survey:
        candidates = self.reader.candidates
        n = len(candidates.names)
        capacity = max(self.capacity * self.reader.size_of(blocks) // total, 2 * n)
        # Blocks may propose more than their share, since the best rows are seldom spread evenly.
        proposed_share = min(1.0, 2 * self.capacity / total)
        kept_share = min(1.0, self.memory_limit / (8 * (n + 1) * candidates.count))
        if candidates.in_memory or not self.eliminate or kept_share * total <= self.capacity:
            kept_share = 0.0
        return Survey(iterate.metric, capacity, proposed_share, kept_share, floor * self.eliminate)

    def _scan(self, survey: Survey, iterate: Iterate, blocks: Indices, shrunken: bool) -> Findings:
        pool, ledger = self.known
        findings = self.reader.scan(survey, blocks, shrunken)
        # A block's new proposals replace its old ones.
        stays = ~np.isin(self.reader.candidates.block_of(pool.numbers), blocks)
        stays[pool.find(distinct(self.sample.numbers, iterate.support.numbers))] = True
        pool = Rows.union([pool.take(np.flatnonzero(stays)), findings.rows])
        self.known = Known(pool, ledger.after(findings, survey.metric, shrunken))
        return findings
