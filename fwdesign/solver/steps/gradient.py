"""Projected gradient steps, which move every weight of a working set at once.

On wide rows the Hessian is near its diagonal, so a few dozen such steps do. Each is two triangular
products in float32, which every core shares. Only *changes* to M and to
the scores are computed so, which keeps their errors a small fraction of the distance moved. No
certificate rests on them: the caller factorises and scores the result afresh.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fwdesign.kernels.projection import project
from fwdesign.numerics.products import quadratic_forms, weighted_gram
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Mask, Rows

#: A step may lose ground, as Barzilai and Borwein's must, but not fall below so many last values.
MEMORY = 8
MOST_HALVINGS = 10
#: A rise in log(value) that rounding may hide.
NOISE = 1e-13


class Point(NamedTuple):
    """An information matrix in the local coordinates of a start. Only upper triangles count."""

    information: Floats
    inverse: Floats
    gain: float  # in log(value), over the start
    gradient: Floats  # z' gradient z is a score


class Walk:
    """Weights on some rows, with their scores, under D or a linear criterion."""

    def __init__(
        self, start: Iterate, rows: Rows, scores: Floats, among: Indices | None = None
    ) -> None:
        """It keeps to the positions `among`, which must include the support's."""
        self.positions = np.arange(len(rows)) if among is None else among
        self.start, self.shares = start, start.expansion.kernel_shares
        self.u, self.scores = start.weights_on(rows)[self.positions], scores[self.positions]
        self.z = start.local_singles(rows.x, self.u, among)
        self.point = Point(np.eye(start.n), np.eye(start.n), 0.0, np.diag(start.expansion.shares))
        #: The Hessian's diagonal is this times the score squared, while omega keeps in step.
        self.stiffness = np.full(len(self.u), float(start.n))
        if len(self.shares):
            self.stiffness = 2 * np.vecdot(self.z, self.z) / np.maximum(self.scores, 1e-30)

    @property
    def level(self) -> float:
        """The mean score of the weights that could rise or fall, or else of them all."""
        free = np.where(self.u < self.start.problem.allowed.cap, self.u, 0.0)
        return float(np.average(self.scores, weights=free if free.any() else self.u))

    def diagonal(self, level: float) -> Floats:
        """The Hessian's. A row that scores next to nothing is still given a step of finite size."""
        return self.stiffness * np.maximum(self.scores, level / 4) ** 2 + 1e-30

    def step_towards(self, target: Floats, least_gain: float) -> bool:
        """Go as far as leaves this much gain over the start. Return whether there was a way."""
        move = target - self.u
        change = weighted_gram(self.z, move)
        for _ in range(MOST_HALVINGS):
            point = self._point_at(self.point.information + change)
            if point is not None and point.gain >= least_gain - NOISE:
                self.scores += quadratic_forms(self.z, point.gradient - self.point.gradient)
                self.u, self.point = target, point
                return True
            target, change = (self.u + target) / 2, change / 2
        return False

    def let_go(self, hopeless: Mask) -> Indices:
        """Forget such rows as have no weight, if that repays the copy. Return the rest's places."""
        kept = np.flatnonzero((self.u > 0) | ~hopeless)
        if len(kept) > tuning.GRADIENT_KEPT * len(self.u):
            return np.arange(len(self.u))
        self.z, self.positions = self.z.take(kept, axis=0), self.positions[kept]
        self.u, self.scores = self.u[kept], self.scores[kept]
        self.stiffness = self.stiffness[kept]
        return kept

    def _point_at(self, information: Floats) -> Point | None:
        n = len(information)
        factor, failed = lapack.dpotrf(information.T, lower=True)
        if failed:
            return None
        inverse = lapack.dpotri(factor, lower=True)[0].T
        if not len(self.shares):
            gain = 2 * float(np.log(factor.diagonal()).mean())
            return Point(information, inverse, gain, inverse / n)
        trace = float(inverse.diagonal() @ self.shares)
        root = (inverse + np.triu(inverse, 1).T) * np.sqrt(self.shares / trace)
        return Point(information, inverse, -math.log(trace), root @ root.T)


def suits_gradient_steps(iterate: Iterate) -> bool:
    problem = iterate.problem
    is_simple = problem.criterion.has_rank_one_steps and problem.layout.copies == 1
    return iterate.n >= tuning.WIDE and is_simple


def gradient_steps(
    walk: Walk, rows: Rows, epsilon: float, monitor: Monitor
) -> tuple[Iterate, bool]:
    """Step towards the violation `epsilon`. Also return whether more such steps are worth it."""
    allowed = monitor.allowance(tuning.GRADIENT_STEPS)
    iterate, cap = walk.start, walk.start.problem.allowed.cap
    violations = [iterate.violation(walk.scores, walk.scores[walk.u > 0])]
    epsilon = max(epsilon, violations[0] * tuning.SINGLE_CUT)
    best, gains, length = (walk.positions, walk.u), [0.0], 0.5
    while len(gains) <= allowed and not (_creeps(violations) or monitor.is_out_of_time):
        level, u, excess = walk.level, walk.u, walk.scores.copy()
        diagonal, target = walk.diagonal(level), np.empty(len(u))
        project(u, excess - level, length / diagonal, cap, target)
        if not walk.step_towards(target, min(gains[-MEMORY:])):
            break
        move = walk.u - u
        bend = float(move @ (excess - walk.scores))
        if not bend > 0:
            break
        length = float(move * move @ diagonal) / bend
        violations.append(iterate.violation(walk.scores, walk.scores[walk.u > 0]))
        if walk.point.gain >= max(gains) - NOISE or violations[-1] <= epsilon:
            best = walk.positions, walk.u
        gains.append(walk.point.gain)
        if violations[-1] <= epsilon:
            break
        walk.let_go(walk.scores < walk.level - max(violations[-2:]) / 2)

    weights = np.zeros(len(rows))
    weights[best[0]] = best[1]
    moved = iterate.moved(rows, weights)
    try:
        if not moved.log_value >= iterate.log_value - iterate.noise - NOISE:
            return iterate, False  # Float32 was not enough for these rows.
    except SingularError:
        return iterate, False
    monitor.count(len(gains) - 1)
    monitor.note("gradient", moved, min(violations))
    return moved, min(violations) <= max(epsilon, violations[0] * tuning.GRADIENT_HEADWAY)


def _creeps(violations: list[float]) -> bool:
    earlier, recent = violations[: -tuning.GRADIENT_WINDOW], violations[-tuning.GRADIENT_WINDOW :]
    return bool(earlier) and min(recent) > min(earlier) / 2
