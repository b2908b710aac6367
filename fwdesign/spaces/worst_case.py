"""Clean support points for a worst case, whose optimum is at a kink.

The scores there turn on a point's last digits, so the solver may need a clump to prove its bound.
That bound is on the optimum, and so holds too for the design in which each clump is one point.
"""

import math

import numpy as np

from fwdesign.criteria.scenarios import OverScenarios
from fwdesign.numerics.stacks import Whitenings
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.boundary import Final
from fwdesign.solver.iterate import Iterate
from fwdesign.spaces import polishing
from fwdesign.spaces.pricing import Points
from fwdesign.support.arrays import Floats, Mask

#: Each setting that is moved onto the kink costs some dozens of evaluations in every scenario.
MOST_MOVED = 20


def at_the_kink(iterate: Iterate, peak: float, points: Points) -> Final | None:
    """None unless a design on fewer points is proven within the tolerance."""
    problem, region = iterate.problem, points.space.region
    criterion = problem.criterion.true
    if not isinstance(criterion, OverScenarios) or criterion.log_optima is None:
        return None
    if not (problem.allowed.is_simplex and region.coordinates.continuous.any()):
        return None
    support = points.of(iterate.support)
    centres, weights = polishing.merged(region, iterate, support)
    if len(centres) == len(support):
        return None
    # A clump's mean misses the kink by about the square of its width.
    apart = np.abs(centres[:, None] - support).min(axis=1)
    for point, j in np.argwhere((apart > 0) & region.coordinates.continuous)[:MOST_MOVED]:
        centres = _best_along(iterate, points, centres, weights, (point, j), apart[point, j])

    def proven(settings: Floats) -> Final | None:
        try:
            own = iterate.moved(*points.design(settings, weights))
            assert isinstance(own.whitening, Whitenings)
        except SingularError:
            return None
        loss = iterate.true_log_value - own.true_log_value + float(own.whitening.noises.max())
        if not 0 <= math.log(peak) + loss <= math.log1p(problem.tol):
            return None
        return Final(own.support, own.weights, own.true_log_value, peak * math.exp(loss))

    def is_as_good(trial: Floats) -> Mask:
        return np.full(len(trial), proven(trial) is not None)

    return proven(polishing.shortened(region, centres, is_as_good))


def _best_along(
    iterate: Iterate,
    points: Points,
    centres: Floats,
    weights: Floats,
    place: tuple[int, int],
    reach: float,
) -> Floats:
    """One setting of one point is moved, by at most `reach`."""
    from scipy.optimize import minimize_scalar

    def moved(share: float) -> Floats:
        trial = centres.copy()
        trial[place] += share * reach
        return trial if points.space.region.admits(trial).all() else centres

    def loss(share: float) -> float:
        rows = points.space.rows(np.arange(len(centres)), moved(share))
        try:
            return iterate.true_log_value - iterate.moved(rows, weights).true_log_value
        except SingularError:
            return 1.0

    best = minimize_scalar(loss, bounds=(-1, 1), method="bounded")
    return moved(best.x) if best.fun < loss(0.0) else centres
