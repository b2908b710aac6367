"""Searching a space for the points that score highest, on all cores."""

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np
from scipy.linalg import block_diag

from fwdesign.kernels.coordinates import climb
from fwdesign.kernels.programs import UNORDERED, Program
from fwdesign.spaces import sampling, tuning
from fwdesign.spaces.program import values_at
from fwdesign.spaces.score_bounds import Form
from fwdesign.spaces.space import Space
from fwdesign.support.arrays import Floats
from fwdesign.support.lazy import lazy


def needs_frame(root: Floats, extent: Floats) -> bool:
    """Whether regressors of this size would cancel too much in root' root to use it as it is."""
    return bool(np.linalg.norm(root * extent) > tuning.SPARSE_CONDITION * np.sqrt(len(extent)))


class Climber:
    def __init__(self, space: Space, executor: Executor, rng: np.random.Generator) -> None:
        self.space, self.region, self.executor, self.rng = space, space.region, executor, rng
        self.work = 0.0  # that only a search outside the kernels counts

    @lazy
    def extent(self) -> Floats:
        return np.abs(self.space.regressors(self.space.sample[-500:])).max(axis=0)

    def from_near(self, starts: Floats, form: Form) -> tuple[Floats, Floats]:
        """`climb`, from points that may lie outside the region."""
        coordinates = self.space.coordinates
        starts = np.clip(starts, coordinates.lows, coordinates.highs)
        points, met = self.region.nearly_repaired(starts, self._seed())
        return self.climb(points[met], form)

    def climb(self, starts: Floats, form: Form, held: Sequence[int] = ()) -> tuple[Floats, Floats]:
        """Local maxima and their scores. Conditions that are functions play no part."""
        points, scores = np.array(starts, order="C"), np.zeros(len(starts))
        (program, weighed, frame), seed = self._posed(form), self._seed()
        if held:  # A factor with no level to try stays where it is.
            program = program._replace(kinds=program.kinds.copy(), ranges=program.ranges.copy())
            program.kinds[held], program.ranges[held] = UNORDERED, (0, -1)

        def some(first: int) -> None:
            own = slice(first, first + tuning.STARTS_AT_ONCE)
            climb(program, points[own], weighed, frame, tuning.SWEEPS, seed + first, scores[own])

        list(self.executor.map(some, range(0, len(points), tuning.STARTS_AT_ONCE)))
        return points, scores

    def _posed(self, form: Form) -> tuple[Program, Floats, Floats]:
        """For the kernel. The credit less the charge is the product of two further outputs."""
        space, root, n = self.space, form.root, form.root.shape[1]
        weighed, frame = root.T @ root, np.empty((0, 0))
        if needs_frame(root * np.sqrt(n), self.extent):
            weighed, frame = np.eye(n), np.zeros((n, n))
            frame[: len(root)] = root
        if space.charges is None or form.prices is None:
            return space.program, weighed, frame
        builder = space.builder.extended()
        balance = builder.affine(space.charges.node(builder, form.prices), -1.0, form.credit)
        outputs = [*space.outputs, builder.constant(1.0), balance]
        weighed = np.ascontiguousarray(block_diag(weighed, [[0.0, 0.5], [0.5, 0.0]]))
        if len(frame):
            frame = np.ascontiguousarray(block_diag(frame, np.eye(2)))
        return builder.program(self.region.margins, outputs), weighed, frame

    def best_near(self, starts: Floats, form: Form) -> Floats:
        """Points of the region that score more than some that are in it."""
        points, charges = self.climb(starts, form)[0], self.space.charges
        if charges is not None and charges.counted:  # Each level needs points, whatever its price.
            points = np.vstack([points, self.climb(starts, form, charges.counted)[0]])
            starts = np.vstack([starts, starts])
        inside = self.region.admits(points)
        if not self.region.opaque:
            return points[inside]
        edge = sampling.toward(self.region, starts[~inside], points[~inside])
        blind = sampling.moves_from(self.region, starts.repeat(tuning.BLIND_MOVES, 0), self.rng)
        best = np.argsort(-self.scores(blind, form))[: 4 * len(starts)]
        return np.vstack([points[inside], edge, blind[best]])

    def scores(self, points: Floats, form: Form) -> Floats:
        program, n = self._posed(form)[0], len(self.extent)
        outputs = values_at(program, points, program.outputs)
        return np.sum((outputs[:, :n] @ form.root.T) ** 2, axis=1) + outputs[:, n:].sum(axis=1)

    def _seed(self) -> int:
        return int(self.rng.integers(2**61))
