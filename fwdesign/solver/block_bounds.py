"""What is known about the rows that the coordinator does not hold.

A pass leaves, for each block, a bound on the scores of the rows that it did not propose. When the
design moves, `Metric.stretch` carries such bounds over to the new scores. A block whose bound stays
within the tolerance is certified without being read again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwdesign.numerics.metric import Metric
from fwdesign.passes.proposals import Proposals
from fwdesign.support.arrays import Floats, Mask, Rows


class Bounds(NamedTuple):
    """Upper bounds on scores, one for each block."""

    unproposed: Floats  # of its cached rows that are outside the pool
    discarded: Floats  # of the rows that only the source has

    @property
    def overall(self) -> Floats:
        return np.maximum(self.unproposed, self.discarded)


@dataclass(frozen=True, eq=False)
class BlockBounds:
    unread: Mask
    entries: tuple[tuple[Metric, Bounds], ...] = ()

    def bounds(self, metric: Metric, carry_over: bool = True) -> Bounds:
        """The bounds under a metric. Without `carry_over`, only its own passes count."""
        total = np.zeros((2, len(self.unread)))
        total[1, self.unread] = np.inf
        for older, entry in self.entries:
            stretch = metric.stretch(older) if carry_over or older is metric else np.inf
            known = np.array(entry)
            np.multiply(known, stretch, out=known, where=known > 0)
            np.maximum(total, known, out=total)
        return Bounds(*total)

    def entered_under(self, metric: Metric) -> Floats:
        """Each block's bound from passes under this very metric, or zero."""
        own = [entry.overall for older, entry in self.entries if older is metric]
        return np.max([np.zeros(len(self.unread)), *own], axis=0)

    def after(self, proposals: Proposals, metric: Metric, cached: bool) -> "BlockBounds":
        """Enter a pass, striking out whatever it supersedes."""
        blocks, entries = proposals.blocks, []
        for older, entry in self.entries:
            rest = Bounds(*np.array(entry))
            rest.unproposed[blocks] = 0.0
            if not cached:
                rest.discarded[blocks] = 0.0
            if rest.overall.any():
                entries.append((older, rest))
        fresh = Bounds(*np.zeros((2, len(self.unread))))
        fresh.unproposed[blocks], fresh.discarded[blocks] = (
            proposals.unproposed,
            proposals.discarded,
        )
        unread = self.unread.copy()
        unread[blocks] = False
        return BlockBounds(unread, (*entries, (metric, fresh)))


class Coverage(NamedTuple):
    """One value, so that Ctrl-C cannot come between a change to the pool and one to the bounds."""

    pool: Rows
    outside: BlockBounds
