"""Making continuous support points fit to use: one for each clump, in as few digits as will do."""

from collections.abc import Callable

import numpy as np

from fwdesign.limits.rows import traits_of
from fwdesign.solver.iterate import Iterate
from fwdesign.spaces.region import Region
from fwdesign.support.arrays import Floats, Mask

#: Points are one clump if the cosine between their whitened regressors is this close to 1, and no
#: factor differs by more than this fraction of its range.
CLOSE_DIRECTION, CLOSE_SETTING = 1e-3, 0.03
#: Digits tried, counted from the size of a factor's range: a short number that is within the
#: distance below is taken to be meant, and any other keeps one of the longer counts.
SHORT_DIGITS, LONGER_DIGITS, MEANT = 3, (6, 9, 12), (3e-4, 3e-6, 0.0)


def merged(
    region: Region,
    iterate: Iterate,
    points: Floats,
    close: float = CLOSE_SETTING,
    is_singular: bool = False,
) -> tuple[Floats, Floats]:
    """A design's clumps, each at its mean. That changes M only to second order.

    If M `is_singular` but for a barrier, whitening would make much of a clump's own spread.
    """
    coordinates, weights = region.coordinates, iterate.weights
    x = iterate.support.x
    z = x / np.maximum(np.abs(x).max(axis=0), 1e-300) if is_singular else iterate.local(x)
    z = _directions(z)
    reach = close * (coordinates.highs - coordinates.lows) * coordinates.continuous
    traits, alike = _traits(iterate)
    free, leaders, means, totals = np.ones(len(points), bool), [], [], []
    for k in np.argsort(-weights, kind="stable"):
        if free[k]:
            near = np.flatnonzero(free & np.all(np.abs(points - points[k]) <= reach, axis=1))
            near = near[np.all(np.abs(traits[near] - traits[k]) <= alike, axis=1)]
            clump = np.union1d(near[z[near] @ z[k] > 1 - CLOSE_DIRECTION], [k])
            free[clump] = False
            leaders.append(k)
            totals.append(weights[clump].sum())
            means.append(points[k] + weights[clump] @ (points[clump] - points[k]) / totals[-1])
    centres, inside = region.repaired(np.clip(means, coordinates.lows, coordinates.highs), 0)
    return np.where(inside[:, None], centres, points[leaders]), np.array(totals)


def are_alike(iterate: Iterate, x: Floats, other: Floats) -> Mask:
    """Whether each line of regressors would be in one clump with its counterpart."""
    z, moved = _directions(iterate.local(x)), _directions(iterate.local(other))
    return np.sum((z - moved) ** 2, axis=1) < 2 * CLOSE_DIRECTION


def _directions(z: Floats) -> Floats:
    return z / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1e-300)


def _traits(iterate: Iterate) -> tuple[Floats, Floats]:
    """Each point's terms in any totals, and by how much they may differ short of a jump."""
    if (limits := iterate.problem.allowed.limits) is None:
        return np.empty((len(iterate.support), 0)), np.empty(0)
    traits = traits_of(iterate.support)[[family.trait for family in limits.totals]].T
    return traits, CLOSE_SETTING * np.array([each.greatest - each.least for each in limits.totals])


def shortened(
    region: Region,
    points: Floats,
    is_as_good: Callable[[Floats], Mask],
    fewest: int = LONGER_DIGITS[0],
) -> Floats:
    """Each point in the fewest digits that keep it in the region, and as good as it was."""
    coordinates, result, pending = region.coordinates, points.copy(), np.ones(len(points), bool)
    ranges = np.where(coordinates.highs > coordinates.lows, coordinates.highs - coordinates.lows, 1)
    short = _rounded(points, ranges, SHORT_DIGITS)
    at_an_end = (points == coordinates.lows) | (points == coordinates.highs)
    # On a range of many decades, what is near zero for the range may be a setting in its own right.
    nearest = MEANT[0] * np.minimum(ranges, np.abs(points))
    reaches = [MEANT[0] * ranges, nearest, *(meant * ranges for meant in MEANT[1:])]
    for digits in (*range(fewest, LONGER_DIGITS[0]), *LONGER_DIGITS):
        longer = _rounded(points, ranges, digits)
        for reach in reaches:
            trial = np.where(np.abs(short - points) <= reach, short, longer)
            trial = np.where(coordinates.continuous & ~at_an_end, trial, points) + 0.0
            for parts, total in coordinates.blends:
                _restore_sum(trial, list(parts), total, at_an_end)
            is_fine = pending & region.admits(trial)
            trial[~is_fine] = result[~is_fine]
            is_fine &= is_as_good(trial)
            result[is_fine], pending[is_fine] = trial[is_fine], False
            if not pending.any():
                return result
    return result


def _rounded(points: Floats, ranges: Floats, digits: int) -> Floats:
    places = digits - np.floor(np.log10(ranges)).astype(np.int64)
    return np.column_stack([column.round(k) for column, k in zip(points.T, places, strict=True)])


def _restore_sum(points: Floats, parts: list[int], total: float, at_an_end: Mask) -> None:
    """The largest part that is not at an end takes up what rounding the others has left."""
    taker = np.array(parts)[np.where(at_an_end[:, parts], -1, points[:, parts]).argmax(axis=1)]
    error = total - points[:, parts].sum(axis=1)
    points[np.arange(len(points)), taker] += np.where(np.abs(error) > 4e-16 * total, error, 0.0)
