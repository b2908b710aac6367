"""Searching a space for the points that score highest, on all cores."""

from concurrent.futures import Executor

import numpy as np

from fwdesign.kernels.coordinates import climb
from fwdesign.spaces import sampling, tuning
from fwdesign.spaces.score_bounds import Form
from fwdesign.spaces.space import Space
from fwdesign.support.arrays import Floats


def needs_frame(root: Floats, extent: Floats) -> bool:
    """Whether regressors of this size would cancel too much in root' root to use it as it is."""
    return bool(np.linalg.norm(root * extent) > tuning.SPARSE_CONDITION * np.sqrt(len(extent)))


class Climber:
    def __init__(self, space: Space, executor: Executor, rng: np.random.Generator) -> None:
        self.space, self.region, self.executor, self.rng = space, space.region, executor, rng
        self.extent = np.abs(space.regressors(space.sample[-500:])).max(axis=0)

    def from_near(self, starts: Floats, form: Form) -> tuple[Floats, Floats]:
        """`climb`, from points that may lie outside the region."""
        coordinates = self.space.coordinates
        starts = np.clip(starts, coordinates.lows, coordinates.highs)
        points, met = self.region.nearly_repaired(starts, self._seed())
        return self.climb(points[met], form)

    def climb(self, starts: Floats, form: Form) -> tuple[Floats, Floats]:
        """Local maxima and their scores. Conditions that are functions play no part."""
        points, scores, root = np.array(starts, order="C"), np.zeros(len(starts)), form.root
        n = root.shape[1]
        weighed, frame = root.T @ root, np.empty((0, 0))
        if needs_frame(root * np.sqrt(n), self.extent):
            weighed, frame = np.eye(n), np.zeros((n, n))
            frame[: len(root)] = root
        program, seed = self.space.program, self._seed()

        def some(first: int) -> None:
            own = slice(first, first + tuning.STARTS_AT_ONCE)
            climb(program, points[own], weighed, frame, tuning.SWEEPS, seed + first, scores[own])

        list(self.executor.map(some, range(0, len(points), tuning.STARTS_AT_ONCE)))
        return points, scores

    def best_near(self, starts: Floats, form: Form) -> Floats:
        """Points of the region that score more than some that are in it."""
        points = self.climb(starts, form)[0]
        inside = self.region.admits(points)
        if not self.region.opaque:
            return points[inside]
        edge = sampling.toward(self.region, starts[~inside], points[~inside])
        blind = sampling.moves_from(self.region, starts.repeat(tuning.BLIND_MOVES, 0), self.rng)
        scores = np.sum((self.space.regressors(blind) @ form.root.T) ** 2, axis=1)
        return np.vstack([points[inside], edge, blind[np.argsort(-scores)[: 4 * len(starts)]]])

    def _seed(self) -> int:
        return int(self.rng.integers(2**61))
