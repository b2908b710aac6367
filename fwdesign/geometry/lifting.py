"""A free centre, by the usual lifting: the point x becomes the row (1, x - origin)."""

from dataclasses import dataclass

import numpy as np

from fwdesign.models.derived import Derivation, DerivedCandidates
from fwdesign.passes.candidates import Batch, Candidates
from fwdesign.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Lift(Derivation):
    origin: Floats  # within the cloud, so that a tight one far from zero keeps its digits

    def __call__(self, batch: Batch) -> Batch:
        lifted = np.empty(
            (len(batch.x), len(self.origin) + 1), order="F" if batch.x.flags.f_contiguous else "C"
        )
        lifted[:, 0] = 1.0
        np.subtract(batch.x, self.origin, out=lifted[:, 1:])
        return Batch(lifted, batch.start, batch.offsets)


def lifted(points: Candidates, sample: Floats) -> tuple[Candidates, Floats]:
    """The lifted candidates, and the origin."""
    origin = np.median(sample, axis=0)
    spread = np.abs(sample - origin).max(axis=0)
    # Rounding was relative to the coordinates, which may be far larger than their spread.
    magnified = 1 + np.divide(np.abs(origin), spread, out=np.zeros(len(origin)), where=spread > 0)
    precision = np.append(0.0, np.minimum(points.precision * magnified, 1e-3))
    return DerivedCandidates(points, Lift(origin), ("1", *points.names), precision), origin
