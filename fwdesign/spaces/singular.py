"""Clean support points for a singular optimum, such as that of one function of the parameters.

Fewer points than parameters estimate it only if they lie just so. The barrier that keeps M regular
leaves a clump around each. Here the clumps are merged, and then moved until they do estimate it.
"""

import math

import numpy as np

from fwdesign.criteria.subset import Ds
from fwdesign.criteria.trace import Trace
from fwdesign.numerics.singular import SingularMatrix
from fwdesign.solver.boundary import Final
from fwdesign.solver.iterate import Iterate
from fwdesign.spaces import polishing
from fwdesign.spaces.pricing import Points
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError

#: A point with less than this part of the greatest weight may be only the barrier's.
DUST_LEVELS = (1e-3, 1e-5)
#: Slopes are differences over this fraction of a factor's range.
NUDGE = 1e-7
NEWTON_STEPS = 5


def on_the_boundary(iterate: Iterate, peak: float, points: Points) -> Final | None:
    """None unless a design on fewer points is proven within the tolerance, or as well as before."""
    problem, space, contrasts = iterate.problem, points.space, _contrasts(iterate)
    if contrasts is None or not space.coordinates.continuous.any() or math.isinf(peak):
        return None
    if problem.prior is not None or not problem.allowed.is_simplex or iterate.has_scenarios:
        return None
    centres, totals = polishing.merged(
        space.region, iterate, points.of(iterate.support), is_singular=True
    )
    for level in DUST_LEVELS:
        kept = totals > level * totals.max()
        if np.count_nonzero(kept) * problem.rows_each >= iterate.n:
            continue
        try:
            moved = _made_to_estimate(centres[kept], contrasts, iterate, points)
        except InputError:
            continue
        if not space.region.admits(moved).all():
            continue
        rows, weights = points.design(moved, totals[kept] / totals[kept].sum())
        matrix = SingularMatrix(problem.single_rows(rows.x * np.sqrt(weights)[:, None]))
        log_value = problem.criterion.true.singular_log_value(matrix)
        loss = iterate.true_log_value - log_value + matrix.error
        if 0 <= math.log(peak) + loss <= max(math.log1p(problem.tol), math.log(peak)):
            return Final(rows, weights, log_value, peak * math.exp(loss))
    return None


def _contrasts(iterate: Iterate) -> Floats | None:
    criterion = iterate.problem.criterion
    if not criterion.has_barrier:
        return None
    if isinstance(criterion.true, Ds):
        return np.eye(iterate.n)[criterion.true.positions]
    return criterion.true.contrasts if isinstance(criterion.true, Trace) else None


def _made_to_estimate(
    centres: Floats, contrasts: Floats, iterate: Iterate, points: Points
) -> Floats:
    """By Gauss and Newton's method, on what is left of the contrasts outside the rows' span."""
    coordinates, scales = (
        points.space.coordinates,
        np.abs(iterate.problem.single_rows(iterate.support.x)).max(axis=0),
    )
    ranges = coordinates.highs - coordinates.lows
    is_inside = (coordinates.lows < centres) & (centres < coordinates.highs)
    free = np.argwhere(is_inside & coordinates.continuous)

    def left_over(settings: Floats) -> Floats:
        basis = np.linalg.qr(
            (iterate.problem.single_rows(points.space.encode(settings)) / scales).T
        )[0]
        return (contrasts / scales - contrasts / scales @ basis @ basis.T).ravel()

    for _ in range(NEWTON_STEPS if len(free) else 0):
        here, slopes = left_over(centres), []
        for point, j in free:
            nudged = centres.copy()
            nudged[point, j] += NUDGE * ranges[j]
            slopes.append((left_over(nudged) - here) / NUDGE)
        steps = np.linalg.lstsq(np.transpose(slopes), -here, rcond=100 * NUDGE)[0]
        centres = centres.copy()
        centres[tuple(free.T)] += steps * ranges[free[:, 1]]
    return centres
