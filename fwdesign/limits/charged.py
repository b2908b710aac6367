"""The certificate under limits: the most that some rows' scores promise, at some prices."""

import numpy as np

from fwdesign.limits.polytope import DECIMAL_ROUNDING, Limits
from fwdesign.limits.proposals import rounded_up
from fwdesign.numerics.metric import Scores
from fwdesign.support.arrays import EPS, Floats, Indices, Rows


def best_use(
    limits: Limits, rows: Rows, scores: Scores, prices: Floats
) -> tuple[float, Floats, Floats]:
    """A fixed part, the highest net scores, descending, and the weights on them that sum highest.

    The prices stand for the totals and the levels, so only each row's own floor and cap remain, and
    the sum of the weights. The rows must include all that have a floor.
    """
    net = rounded_up(scores) - limits.charges(rows, prices)
    fixed = limits.credit(prices) / limits.scale
    if limits.row_bounds:
        floors, caps = (bound / limits.scale for bound in limits.box(rows))
        left = max(1 - float(floors.sum()), 0.0)
        top, weights = _filled(net, caps - floors, left)
        fixed += float(floors @ net)
        terms = np.count_nonzero(floors) + len(top) + 4
        size = float(floors @ np.abs(net) + weights @ np.abs(top)) + abs(top[-1])
        fixed += (terms * EPS + DECIMAL_ROUNDING) * size
    else:
        top, weights = np.array([net.max()]), np.ones(1)
        fixed += 4 * EPS * abs(top[0])
    if limits.runs is None:  # Weight that would lose is not used.
        top = np.maximum(top, 0.0)
    return fixed, top, weights


def _filled(net: Floats, room: Floats, amount: float) -> tuple[Floats, Floats]:
    """Fill the best rows in turn. What they have no room for goes at the lowest of all scores."""
    open_rows, count = np.flatnonzero(room > 0), 64
    while True:
        best = _highest(net, open_rows, count)
        filled = np.cumsum(np.minimum(room[best], 1.0))
        if len(best) == len(open_rows) or filled[-1] >= amount:
            break
        count = 2 * int(count * min(amount / filled[-1], len(net)))
    last = int(np.searchsorted(filled, amount))
    top = np.append(net[best[: last + 1]], min(net.min(), 0.0))[: last + 1]
    weights = np.append(room[best[:last]], amount - (filled[last - 1] if last else 0.0))
    return top, weights


def _highest(net: Floats, positions: Indices, count: int) -> Indices:
    if count < len(positions):
        positions = positions[np.argpartition(-net[positions], count)[:count]]
    return positions[np.argsort(-net[positions], kind="stable")]
