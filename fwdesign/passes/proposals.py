"""The pass itself: score every row, propose the best, and account for all the others."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from fwdesign.numerics.metric import Metric, Scores
from fwdesign.passes.candidates import Batch, Block, Scorable
from fwdesign.passes.grades import Grades, Suspects
from fwdesign.passes.runner import Task
from fwdesign.passes.selection import shortlist
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows

#: `Propose.least` without a cap. A cap needs all the rows that it asks for, however they tie.
UNCAPPED = 2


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
    _: KW_ONLY
    grades: Mapping[int, Grades] = field(default_factory=dict)  # of blocks that were read whole
    spared: int = 0  # rows that older grades cleared, and that were not read


@dataclass(frozen=True, eq=False)
class Propose(Task[Proposals]):
    metric: Metric
    capacity: int  # the most rows to propose in all
    proposed_share: float  # the fraction of a block that it may propose
    kept_share: float  # the fraction of a block that may be cached
    floor: float  # rows that score less are eliminated
    least: int = 1  # the rows that any block may propose: under a cap, one may hold all the support
    #: A row that scores under the first is of no use, and one over the second must be found.
    contested: tuple[float, float] = (1.0, 1.0)
    #: The grades that some blocks have under this metric. None if no grades are to be kept.
    grades: Mapping[int, Grades] | None = None

    @property
    def fills_cache(self) -> bool:
        return self.kept_share > 0

    def __call__(self, block: Block, index: int) -> tuple[Proposals, Block | None]:
        suspects, graded = self._suspects(block, index), {}
        if self.grades is not None and suspects is None:
            graded[index] = Grades(self.metric, np.zeros(block.size, np.uint8))
        rows, scores, discarded, swept = self._sift(suspects or block, graded.get(index))
        spared = 0 if suspects is None else block.size - len(suspects.numbers)
        proposed, unproposed = shortlist(
            scores.values, self._places(self.proposed_share, block.size)
        )
        found = Scores(scores.values[proposed], scores.error)
        peak = max(scores.highest, discarded)
        bounds = [np.array([scores.at_most(v)]) for v in (peak, unproposed, discarded)]
        proposals = Proposals(
            rows.take(proposed),
            found,
            swept,
            np.array([index]),
            *bounds,
            grades=graded,
            spared=spared,
        )
        return proposals, CachedBlock(rows, block.start, block.size) if self.fills_cache else None

    def _suspects(self, block: Block, index: int) -> Suspects | None:
        if self.grades is None or index not in self.grades:
            return None
        return self.grades[index].suspects(block, self.contested[0] / tuning.HEADROOM)

    def _sift(self, block: Block, grades: Grades | None) -> tuple[Rows, Scores, float, int]:
        """The rows to propose or cache, their scores, a bound on the rest, and the rows scored."""
        parts: list[Rows] = []
        values: list[Floats] = []
        discarded, error, swept = 0.0, 0.0, 0
        # Under a cap each batch may fill the whole block's places, so what is held is thinned.
        cutoff, places = -np.inf, 0
        if self.least > 1 and not isinstance(block, Suspects):
            places = self._places(max(self.kept_share, self.proposed_share), block.size)
        for batch in block.to_score():
            if places and sum(map(len, values)) > 2 * places:
                held = np.concatenate(values)
                best, cutoff = shortlist(held, places)
                parts, values = [Rows.among(parts, best)], [held[best]]
                discarded = max(discarded, cutoff)
            rows, scores, rest = self._sift_batch(block, batch, grades, cutoff)
            parts.append(rows)
            values.append(scores.values)
            discarded, error = max(discarded, rest), max(error, scores.error)
            swept += batch.count
        return Rows.union(parts), Scores(np.concatenate(values), error), discarded, swept

    def _sift_batch(
        self, block: Block, batch: Scorable, grades: Grades | None, cutoff: float
    ) -> tuple[Rows, Scores, float]:
        """Its best rows, their scores, and a bound on the others that are above the `cutoff`."""
        if grades is not None and self.least <= UNCAPPED:
            assert isinstance(batch, Batch)
            places = self._places(self.proposed_share, batch.count)
            if found := grades.skim(block, batch, places, self.contested, self.floor):
                rows = batch.take(found[0])
                scores = Batch(rows.x, 0, rows.numbers).scores(self.metric)
                return rows, scores._replace(error=max(scores.error, grades.error)), found[1]
        scores = batch.scores(self.metric, self.contested)
        if grades is not None:
            assert isinstance(batch, Batch)
            grades.enter(block, batch, scores)
        kept, rest = self._worth_keeping(block, scores.values)
        kept = kept if cutoff < 0 else kept[scores.values[kept] > cutoff]
        return batch.take(kept), Scores(scores.values[kept], scores.error), rest

    def _worth_keeping(self, block: Block, scores: Floats) -> tuple[Indices, float]:
        """The positions of some of a batch's scores, and a bound on the others."""
        if isinstance(block, Suspects):  # Keeping a lower row would not lower the block's bound.
            return (scores > block.others).nonzero()[0], block.others
        share = 1.0 if isinstance(block, CachedBlock) else max(self.kept_share, self.proposed_share)
        kept, rest = shortlist(scores, self._places(share, len(scores)))
        if self.floor == 0:
            return kept, rest
        eliminated = scores[kept] < self.floor
        return kept[~eliminated], max(rest, scores[kept[eliminated]].max(initial=0.0))

    def _places(self, share: float, rows: int) -> int:
        return max(int(share * rows), self.least)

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
        grades = {index: each for result in results for index, each in result.grades.items()}
        spared = sum(result.spared for result in results)
        bounds = peaks, unproposed, discarded
        return Proposals(
            rows, Scores(values, error), swept, blocks, *bounds, grades=grades, spared=spared
        )
