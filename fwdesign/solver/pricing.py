"""Keeping account of every row: each is in the pool, or bounded by the ledger."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwdesign.passes.proposals import Findings, Survey
from fwdesign.passes.reader import Reader
from fwdesign.passes.runner import RemnantsLostError
from fwdesign.solver.block_bounds import Ledger
from fwdesign.solver.iterate import Iterate, Standing
from fwdesign.support.arrays import Indices, Rows, distinct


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

    @property
    def holds_everything(self) -> bool:
        return not (self.known.ledger.entries or self.known.ledger.unread.any())

    def peak_outside(self, iterate: Iterate) -> float:
        """A bound on the score of every row that is not in the pool."""
        if self.holds_everything:
            return 0.0
        return float(self.known.ledger.bounds(iterate.metric).overall.max())

    def survey(
        self, iterate: Iterate, standing: Standing, most: int | None = None
    ) -> Scanned | None:
        """Scan the blocks that the ledger cannot certify, if any, reading at `most` so many."""
        try:
            return self._survey(iterate, standing, most)
        except RemnantsLostError:
            return self._survey(iterate, standing, most)

    def _survey(self, iterate: Iterate, standing: Standing, most: int | None) -> Scanned | None:
        ledger, remnants = self.known.ledger, self.reader.runner.remnants
        if self.holds_everything:
            return None
        bounds = ledger.bounds(iterate.metric, carry_over=self.eliminate)
        unused = (1 + iterate.problem.tol) / iterate.proven_peak(1.0) - standing.peak
        limit = standing.level + max(unused, 0.0)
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

        sieve = iterate.sieve(standing.joined(float(bounds.overall.max())).peak)
        floor = sieve.least_score if sieve and self.eliminate else 0.0
        total, swept, peak = self.reader.size_of(np.flatnonzero(doubtful)), 0, 0.0
        for blocks, from_remnants in (np.flatnonzero(shrunken), True), (whole, False):
            if len(blocks):
                survey = self._plan(iterate, blocks, total, floor)
                findings = self._scan(survey, iterate, blocks, from_remnants)
                swept, peak = swept + findings.swept, max(peak, float(findings.peaks.max()))
        return Scanned(swept, peak, complete)

    def _plan(self, iterate: Iterate, blocks: Indices, total: int, floor: float) -> Survey:
        candidates = self.reader.candidates
        n, least = len(candidates.names), 2 * iterate.problem.least_support
        capacity = max(self.capacity * self.reader.size_of(blocks) // total, 2 * n, 2 * least)
        # Blocks may propose more than their share, since the best rows are seldom spread evenly.
        proposed_share = min(1.0, 2 * self.capacity / total)
        kept_share = min(1.0, self.memory_limit / (8 * (n + 1) * candidates.count))
        if candidates.in_memory or not self.eliminate or kept_share * total <= self.capacity:
            kept_share = 0.0
        return Survey(iterate.metric, capacity, proposed_share, kept_share, floor, least)

    def _scan(self, survey: Survey, iterate: Iterate, blocks: Indices, shrunken: bool) -> Findings:
        pool, ledger = self.known
        findings = self.reader.scan(survey, blocks, shrunken)
        # A block's new proposals replace its old ones.
        stays = ~np.isin(self.reader.candidates.block_of(pool.numbers), blocks)
        stays[pool.find(distinct(self.sample.numbers, iterate.support.numbers))] = True
        pool = Rows.union([pool.take(np.flatnonzero(stays)), findings.rows])
        self.known = Known(pool, ledger.after(findings, survey.metric, shrunken))
        return findings
