"""From prices that prove a bound to prices that say what one more unit gains.

Where the optimum is degenerate, as under a quota of zero or one that capped rows fill exactly, a
whole range of prices proves it. The gain is the end of that range which is nearest to zero.
"""

import numpy as np

from fwdesign.limits.polytope import Limits
from fwdesign.support.arrays import Floats, Rows

#: A constraint or a row is at its bound if it is within this fraction of all the runs.
AT_BOUND = 1e-7


def marginal_prices(
    limits: Limits, pool: Rows, counts: Floats, prices: Floats, net: Floats
) -> Floats:
    """`net` holds the pool's scores less their charges at these prices, and less a run's price."""
    near, used = AT_BOUND * counts.sum(), limits.used(pool, counts)
    room = np.where(prices > 0, limits.upper - used, used - limits.lower)
    is_tight = room <= 100 * near * limits.sizes
    prices, net = np.where(is_tight, prices, 0.0), net.copy()
    floors, caps = limits.box(pool)
    can_take, can_give = counts < caps - near, counts > floors + near
    for family in limits.counts:
        levels, own = limits.levels_of(pool, family), family.constraints
        if limits.runs is not None and is_tight[own].all():
            # The levels then add up to the runs, so a level gains only what another loses.
            has_ceiling = (limits.upper - used)[own].max() <= near
            prices[own] -= prices[own].min() if has_ceiling else prices[own].max()
        best, worst = np.full(len(limits), -np.inf), np.full(len(limits), np.inf)
        np.maximum.at(best, levels[can_take], net[can_take])
        np.minimum.at(worst, levels[can_give], net[can_give])
        spare = np.where(prices > 0, -best, worst).clip(0.0, np.abs(prices))
        change = np.zeros(len(limits))
        change[own] = (np.sign(prices) * spare)[own]
        prices -= change
        net += change[levels]
    return prices
