"""A free centre, by the usual lifting: the point x becomes the row (1, x - origin)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwdesign.models.derived import Derivation, DerivedCandidates
from fwdesign.passes.candidates import Batch, Candidates
from fwdesign.passes.reader import Reader
from fwdesign.solver.coordinator import Solution
from fwdesign.solver.estimability import check_shape
from fwdesign.solver.problem import Problem
from fwdesign.support.arrays import Floats, Rows
from fwdesign.support.history import Status

#: The median of this many points is well inside the cloud.
ORIGIN_SAMPLE = 500

#: Solves a problem on the lifted points.
Solve = Callable[[Problem], Solution]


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


class Lifted(NamedTuple):
    candidates: Candidates
    origin: Floats
    sample: Rows


def lift(points: Reader, seed: int) -> Lifted:
    names = points.candidates.names
    check_shape(points.present, len(names), 1)
    sample = points.sample(ORIGIN_SAMPLE, seed)
    if not len(sample):
        sample = points.spanning()
    origin = np.median(sample.x, axis=0)
    spread = np.abs(sample.x - origin).max(axis=0)
    # Rounding was relative to the coordinates, which may be far larger than their spread.
    magnified = 1 + np.divide(np.abs(origin), spread, out=np.zeros(len(origin)), where=spread > 0)
    precision = np.append(0.0, np.minimum(points.candidates.precision * magnified, 1e-3))
    candidates = DerivedCandidates(points.candidates, Lift(origin), ("1", *names), precision)
    rows = np.column_stack([np.ones(len(sample)), sample.x - origin])
    return Lifted(candidates, origin, Rows(sample.numbers, rows))


class Enclosure(NamedTuple):
    """The lifted points that hold a body in place, and what they prove of it."""

    core: Rows
    weights: Floats
    sample: Rows  # of the other points, for pictures
    bound: float
    status: Status  # of the solve, whose tolerance was tighter than the body's

    @classmethod
    def of(cls, solution: Solution, bound: float) -> "Enclosure":
        iterate = solution.iterate
        sample = solution.pricing.sample
        return cls(iterate.support, iterate.weights, sample, bound, solution.status)
