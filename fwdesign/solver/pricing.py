"""Pricing the candidates: each row is in the pool, or has its score bounded with its block."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from fwdesign.criteria.determinant import Determinant
from fwdesign.passes.grades import Grades, carried_over
from fwdesign.passes.proposals import Proposals, Propose
from fwdesign.passes.reader import Reader
from fwdesign.passes.runner import CacheLostError
from fwdesign.passes.selection import promising
from fwdesign.passes.totals import Extent
from fwdesign.solver import stopping
from fwdesign.solver.block_bounds import Bounds, Coverage
from fwdesign.solver.iterate import Iterate, Tangent
from fwdesign.solver.settings import Settings
from fwdesign.solver.steps.gradient import suits_gradient_steps
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Mask, Rows, distinct


class Priced(NamedTuple):
    rows: int  # that were scored
    peak: float  # at least their scores
    complete: bool  # whether every row that could matter was among them


class Prices(Protocol):
    """What the coordinator asks of the candidates, whether they are listed or searched."""

    sample: Rows

    @property
    def pool(self) -> Rows: ...

    @property
    def count(self) -> int: ...

    def guide_tolerance(self, tol: float, n: int) -> float | None:
        """How roughly to solve a pool that is still far from complete. None if it is not."""

    def propose(self, iterate: Iterate, tangent: Tangent, in_parts: bool) -> Priced | None: ...

    def proven_peak(self, iterate: Iterate, on_pool: Tangent) -> float: ...

    def extent(self) -> Floats: ...

    def save(self, iterate: Iterate) -> None: ...


@dataclass(eq=False)
class Pricing:
    reader: Reader
    coverage: Coverage
    sample: Rows  # stays in the pool, for coarse coverage
    capacity: int  # rows that a pass may add to the pool
    settings: Settings
    grades: dict[int, Grades] = field(default_factory=dict, init=False)  # by block
    has_scouted: bool = field(default=False, init=False)
    #: While the pool is only roughly solved: by how much the last pass beat its best score.
    shortfall: float = field(default=0.0, init=False)

    @property
    def pool(self) -> Rows:
        return self.coverage.pool

    @property
    def count(self) -> int:
        return self.reader.present

    @property
    def has_unseen_rows(self) -> bool:
        return bool(self.coverage.outside.unread.any())

    @property
    def holds_everything(self) -> bool:
        return not (self.coverage.outside.entries or self.has_unseen_rows)

    @property
    def keeps_grades(self) -> bool:
        """Only in memory does a row that is skipped cost nothing."""
        candidates, settings = self.reader.candidates, self.settings
        is_at_hand = candidates.in_memory and candidates.random_access and not candidates.is_sparse
        return is_at_hand and settings.eliminate and candidates.count <= settings.memory_limit

    def guide_tolerance(self, tol: float, n: int) -> float | None:
        if self.settings.promising is not None:
            return None
        if self.has_unseen_rows:
            is_ample = self.has_scouted and self.reader.candidates.is_sparse
            return max(tol, tuning.SPARSE_GUIDE) if is_ample else stopping.guide_tolerance(tol, n)
        rough = min(self.shortfall / tuning.SHORTFALL_CUT, tuning.GUIDE_TOL)
        return rough if rough > 2 * tol else None

    def proven_peak(self, iterate: Iterate, on_pool: Tangent) -> float:
        """A number that the optimum is proven not to exceed the design's value by, as a factor."""
        if self.holds_everything:
            return iterate.proven_peak(on_pool.peak)
        return iterate.proven_peak(on_pool.joined(self.outside(iterate)).peak)

    def outside(self, iterate: Iterate) -> float:
        """A bound on the scores of the rows that are not in the pool."""
        return float(self.coverage.outside.bounds(iterate.metric).overall.max())

    def extent(self) -> Floats:
        """The largest magnitude of each regressor."""
        if self.holds_everything:
            return np.abs(self.pool.x).max(axis=0)
        return self.reader.scan(Extent(), self.reader.all_blocks)

    def save(self, iterate: Iterate) -> None:
        if self.settings.checkpoint:
            self.settings.checkpoint.write(iterate, self.coverage, self.reader.candidates)

    def propose(self, iterate: Iterate, tangent: Tangent, in_parts: bool) -> Priced | None:
        """Scan the blocks that their old bounds cannot clear, if any, and renew the pool.

        `in_parts` allows it to stop early, so that a checkpoint can be saved.
        """
        if self.holds_everything:
            return None
        try:
            return self._propose(iterate, tangent, in_parts)
        except CacheLostError:
            return self._propose(iterate, tangent, in_parts)

    def _propose(self, iterate: Iterate, tangent: Tangent, in_parts: bool) -> Priced | None:
        if in_parts and self._should_sweep(iterate):
            return self._sweep_for_outliers(iterate)
        if in_parts and self._should_scout(iterate):
            return self._scout(iterate)
        bounds = self.coverage.outside.bounds(iterate.metric, carry_over=self.settings.eliminate)
        uncleared, in_cache = self._uncleared(iterate, tangent, bounds)
        if not uncleared.any():
            self.shortfall = 0.0
            return None
        to_read = np.flatnonzero(uncleared & ~in_cache)
        read_now = self._one_part(to_read) if in_parts else to_read
        for index in read_now.tolist():
            self.reader.runner.cache.pop(index, None)

        sieve = iterate.sieve(tangent.joined(float(bounds.overall.max())).peak)
        floor = sieve.least_score if sieve and self.settings.eliminate else 0.0
        is_dear = self._is_pool_dear(iterate)
        if is_dear and not self.has_unseen_rows:
            floor = max(floor, tuning.WORTH_PROPOSING * tangent.level)
        contested = tangent.level, self._harmless(iterate, tangent)
        total, swept, peak = self.reader.size_of(np.flatnonzero(uncleared)), 0, 0.0
        for blocks, cached in (np.flatnonzero(in_cache), True), (read_now, False):
            if len(blocks):
                task = self._task(iterate, blocks, total, floor, contested)
                proposals = self._scan(task, iterate, blocks, cached)
                swept, peak = swept + proposals.swept, max(peak, float(proposals.peaks.max()))
        self.shortfall = peak - tangent.level if is_dear else 0.0
        return Priced(swept, peak, complete=len(read_now) == len(to_read))

    def _is_pool_dear(self, iterate: Iterate) -> bool:
        """Whether solving the pool closely costs about as much as a pass, or more."""
        candidates = self.reader.candidates
        rows = len(iterate.support) * tuning.ROWS_PER_SUPPORT_POINT
        if candidates.is_sparse:
            rows *= tuning.SPARSE_ROWS_PER_ROW
        elif suits_gradient_steps(iterate):  # Only the first pool is sure to lack rows.
            return self.has_unseen_rows and iterate.problem.allowed.limits is None
        elif not candidates.in_memory:
            return False
        return _has_large_support(iterate) and rows >= candidates.count

    def _uncleared(self, iterate: Iterate, tangent: Tangent, bounds: Bounds) -> tuple[Mask, Mask]:
        """The blocks that may hold a violator, and those of them whose cached rows will do."""
        limit = self._harmless(iterate, tangent)
        # A block that this very design has scanned cannot be bounded better by another scan.
        already = self.coverage.outside.entered_under(iterate.metric)
        uncleared = bounds.overall > np.maximum(limit, already)
        cached = np.isin(self.reader.all_blocks, list(self.reader.runner.cache))
        return uncleared, uncleared & cached & (bounds.discarded <= limit)

    def _harmless(self, iterate: Iterate, tangent: Tangent) -> float:
        """Rows that score no more than this leave the design within its tolerance."""
        unused = (1 + iterate.problem.tol) / iterate.proven_peak(1.0) - tangent.peak
        return tangent.level + max(unused, 0.0)

    def _should_scout(self, iterate: Iterate) -> bool:
        """Whether grades under the sample's design would clear too few rows of a long pass."""
        is_long = self.reader.candidates.count >= tuning.SCOUTED_ROWS * iterate.n**2
        if self.has_scouted or not (
            is_long and self.keeps_grades and self.coverage.outside.unread.all()
        ):
            return False
        crowded = iterate.metric.score(self.sample.x).values > tuning.CROWDED_SCORE
        return bool(crowded.mean() > tuning.CROWDED_SHARE)

    def _scout(self, iterate: Iterate) -> Priced:
        (pool, outside), before = self.coverage, self.reader.rows_read
        found = self.reader.scout(iterate.metric, len(self.sample))
        self.coverage, self.has_scouted = Coverage(Rows.union([pool, found]), outside), True
        return Priced(
            self.reader.rows_read - before, iterate.metric.score(found.x).peak, complete=False
        )

    def _should_sweep(self, iterate: Iterate) -> bool:
        if self.has_scouted or self.settings.checkpoint or not self.reader.candidates.is_sparse:
            return False
        is_first = bool(self.coverage.outside.unread.all())
        return is_first and _has_large_support(iterate)

    def _sweep_for_outliers(self, iterate: Iterate) -> Priced:
        """Add the rows of most leverage to the sample.

        Among categories, an optimum fits its few rows so closely that its scores of the others
        tell more of their levels than of their numbers. Nearly equal weights have no such noise.
        """
        reader, (pool, outside) = self.reader, self.coverage
        rows = Rows.union([self.sample, reader.sample(self.capacity, self.settings.seed + 1)])
        even = Iterate.at(
            replace(iterate.problem, criterion=Determinant()), rows, np.ones(len(rows))
        )
        for _ in range(tuning.LEVELLING_STEPS):  # Rare levels would otherwise take every place.
            even = even.moved(rows, even.weights_on(rows) * even.metric.score(rows.x).values)
        total = reader.size_of(reader.all_blocks)
        task = replace(
            self._task(even, reader.all_blocks, total, 0.0, (0.0, np.inf)), kept_share=0.0
        )
        found = reader.scan(task, reader.all_blocks, activity="sampling")
        self.sample, self.has_scouted = Rows.union([self.sample, found.rows]), True
        self.coverage = Coverage(Rows.union([pool, found.rows]), outside)
        return Priced(found.swept, iterate.metric.score(found.rows.x).peak, complete=False)

    def _one_part(self, blocks: Indices) -> Indices:
        """Those to read before the next checkpoint: far apart, to be fair to sorted data."""
        if not self.settings.checkpoint or not len(blocks):
            return blocks
        share = len(self.reader.all_blocks) // tuning.CHECKPOINTS_IN_A_PASS
        most = max(tuning.CHECKPOINT_BLOCKS, share)
        return blocks[:: -(-len(blocks) // most)]

    def _task(
        self,
        iterate: Iterate,
        blocks: Indices,
        total: int,
        floor: float,
        contested: tuple[float, float],
    ) -> Propose:
        candidates, settings = self.reader.candidates, self.settings
        n, least = len(candidates.names), 2 * iterate.problem.allowed.least_support
        capacity = max(self.capacity * self.reader.size_of(blocks) // total, 2 * n, 2 * least)
        proposed_share = min(1.0, tuning.PROPOSAL_SURPLUS * self.capacity / total)
        searched = self.reader.size_of(self.reader.all_blocks)
        kept_share = min(1.0, settings.memory_limit / (8 * (candidates.width + 1) * searched))
        if candidates.in_memory or not settings.eliminate or kept_share * total <= self.capacity:
            kept_share = 0.0
        grades = carried_over(self.grades, iterate.metric) if self.keeps_grades else None
        shares = proposed_share, kept_share
        return Propose(iterate.metric, capacity, *shares, floor, least, contested, grades)

    def _scan(self, task: Propose, iterate: Iterate, blocks: Indices, cached: bool) -> Proposals:
        pool, outside = self.coverage
        proposals = self.reader.scan(task, blocks, cached)
        self.reader.rows_read -= proposals.spared
        self.grades |= proposals.grades
        # A block's new proposals replace its old ones.
        stays = ~np.isin(self.reader.candidates.block_of(pool.numbers), blocks)
        stays[pool.find(distinct(self.sample.numbers, iterate.support.numbers))] = True
        if self.reader.candidates.is_sparse:
            scores = iterate.metric.score(pool.x).values
            stays[promising(scores, tuning.SPARSE_KEPT * self.capacity)] = True
        pool = Rows.union([pool.take(np.flatnonzero(stays)), proposals.rows])
        self.coverage = Coverage(pool, outside.after(proposals, task.metric, cached))
        return proposals


def _has_large_support(iterate: Iterate) -> bool:
    problem = iterate.problem
    if not problem.criterion.certifies:  # It only chooses the pool for another, which needs it all.
        return False
    return problem.has_closed_form and len(iterate.support) >= tuning.DEAR_SUPPORT
