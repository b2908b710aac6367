"""Coordinate exchange on the runs of one design. The loop itself is in `kernels/coordinates.py`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fwdesign.kernels import programs as ops
from fwdesign.kernels.coordinates import MOST_LEVELS, Moves, exchange
from fwdesign.kernels.repair import FEW_LEVELS
from fwdesign.solver.iterate import Iterate
from fwdesign.spaces.climbing import needs_frame
from fwdesign.spaces.space import Space
from fwdesign.support.arrays import Floats

#: A design whose variances are this many times those of evenly spread points is all but singular.
NEARLY_SINGULAR = 1e5
#: Such a design is lent the information of this many evenly spread runs, until it can do without.
LOAN = 0.01
#: Sweeps between two factorisations: at most this many, and about this much work.
MOST_SWEEPS_AT_ONCE, WORK_AT_ONCE = 200, 1e8
#: Python's part in each call of the kernel.
CALL_WORK = 1e6
#: A line search takes about this many trials, and a repair costs as much as this many.
LINE_SEARCH_TRIALS, REPAIR_TRIALS = 20, 20


class Schedule(NamedTuple):
    temperatures: Floats  # one for each sweep
    jumps: int = 0
    fine: bool = False


class Mover:
    """Work is counted in about nanoseconds, from the shape of the model alone."""

    def __init__(
        self, space: Space, reference: Iterate, runs: int, held: Floats, taken: Floats | None
    ) -> None:
        """`reference` is a regular design that gives the coordinates. `held` are the regressors of
        runs that stay as they are, and `taken` any points to avoid if there may be no replicates.
        """
        self.space, self.taken, self.n = space, taken, reference.n
        self.to_local = reference.local(np.eye(self.n))
        self.shares = reference.expansion.kernel_shares
        prior = reference.problem.prior
        known = held if prior is None else np.vstack([held, prior.rows * math.sqrt(runs)])
        self.known = (known @ self.to_local).T @ (known @ self.to_local)
        self.runs = runs
        extent = np.abs(reference.support.x).max(axis=0)
        self.is_framed = needs_frame(self.to_local.T, extent)

    def work_of_a_run(self, fine: bool, jumps: int) -> float:
        program, n = self.space.program, self.n
        matrices, sizes = 2 if len(self.shares) else 1, np.diff(program.spans[:-1])[..., 0]
        changes = np.full(len(sizes), n) if self.is_framed else sizes[:, ops.REGRESSORS]
        nodes = sizes[:, ops.MODEL_NODES] + REPAIR_TRIALS * sizes[:, ops.CONDITION_NODES]
        trial = 90 + 3 * nodes + 0.25 * matrices * changes**2
        levels = program.ranges[:, 1] + 1
        has_few = (program.kinds == ops.UNORDERED) | (
            (program.kinds == ops.ORDERED) & (levels <= FEW_LEVELS)
        )
        trials = np.where(has_few, np.minimum(levels, MOST_LEVELS), 4 + LINE_SEARCH_TRIALS * fine)
        return (
            float(trial @ trials) + matrices * n * n * (0.3 + 0.3 * jumps) + 3 * len(program.code)
        )

    def _inverse(self, points: Floats, loan: float = 0.0) -> tuple[Floats, float] | None:
        """Of the runs' information in local coordinates, with its log determinant."""
        z = self.space.regressors(points) @ self.to_local
        factor, failed = lapack.dpotrf(z.T @ z + self.known + loan * np.eye(self.n))
        if failed or not np.isfinite(factor).all():
            return None
        root = lapack.dtrtri(factor)[0]
        if not loan and np.vdot(root, root) * self.runs > NEARLY_SINGULAR * self.n:
            return None
        return root @ root.T, 2 * float(np.log(factor.diagonal()).sum())

    def log_value(self, points: Floats) -> float:
        """Over that of the reference."""
        if (found := self._inverse(points)) is None:
            return -math.inf
        inverse, log_determinant = found
        if len(self.shares):
            return -math.log(self.runs * float(self.shares @ inverse.diagonal()))
        return log_determinant / self.n - math.log(self.runs)

    def move(
        self,
        points: Floats,
        schedule: Schedule,
        anchors: Floats,
        rng: np.random.Generator,
        goes_on: Callable[[], bool],
    ) -> tuple[Floats, float]:
        """The runs after the schedule's sweeps, or those that a descent needs, and the work."""
        count, temperatures, work = len(points), schedule.temperatures, 0.0
        points = np.vstack([points, points[:0] if self.taken is None else self.taken])
        sweep = count * self.work_of_a_run(schedule.fine, schedule.jumps)
        at_once = int(np.clip(WORK_AT_ONCE // sweep, 1, MOST_SWEEPS_AT_ONCE))
        while len(temperatures) and goes_on():
            regular = self._inverse(points[:count])
            if (found := regular or self._inverse(points[:count], LOAN)) is None:
                break
            now = temperatures[: at_once if regular else 1]
            moves = Moves(
                count, schedule.jumps, schedule.fine, self.taken is None, int(rng.integers(2**62))
            )
            gain, sweeps = exchange(
                self.space.program, points, *self._forms(found[0]), anchors, now, moves
            )
            work += sweeps * sweep + CALL_WORK + 0.1 * self.n**2 * (count + 6 * self.n)
            temperatures = temperatures[sweeps:]
            if now[sweeps - 1] == 0 and gain < 1e-11:
                break
        return points[:count], work

    def _forms(self, inverse: Floats) -> tuple[Floats, Floats, float, Floats]:
        """V, V S V, the trace and the frame, as the kernel wants them."""
        none, to_local = np.empty((0, 0)), self.to_local
        trace = float(self.shares @ inverse.diagonal()) if len(self.shares) else 1.0
        image = inverse if self.is_framed else to_local @ inverse
        weighed = (image * self.shares) @ image.T if len(self.shares) else none
        if self.is_framed:
            return np.ascontiguousarray(inverse), weighed, trace, np.ascontiguousarray(to_local.T)
        return image @ to_local.T, weighed, trace, none
