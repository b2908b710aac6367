"""From prices that prove a bound to prices that say what one more unit gains.

Where the optimum is degenerate, as under a quota of zero or one that capped rows fill exactly, a
whole range of prices proves it. The gain is the end of that range which is nearest to zero.
"""

import numpy as np

from fwdesign.limits.polytope import Limits
from fwdesign.limits.rows import traits_of
from fwdesign.support.arrays import Floats, Mask, Rows

#: A constraint or a row is at its bound if it is within this fraction of all the runs.
AT_BOUND = 1e-7
#: A total's price is sought by so many halvings, if at least this share of it is spare.
HALVINGS, LEAST_SHARE = 40, 1e-3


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
    for family in limits.totals:
        price, is_fixed = prices[family.constraints.start], limits.runs is not None
        charges = price * traits_of(pool)[family.trait]
        share = _spare_share(net, charges, can_take, can_give, is_fixed)
        prices[family.constraints] *= 1 - share
        net += share * charges
        if is_fixed and share > 0 and can_give.any():  # The price of a run makes up for it.
            net -= net[can_give].min()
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


def _spare_share(
    net: Floats, charges: Floats, can_take: Mask, can_give: Mask, is_fixed: bool
) -> float:
    """How much of some charges could be waived, before a move between rows would gain."""

    def gain(share: float) -> float:
        waived = net + share * charges
        best = float(waived.max(where=can_take, initial=-np.inf))
        worst = float(waived.min(where=can_give, initial=np.inf))
        return best - worst if is_fixed else max(best, -worst)

    low, high = LEAST_SHARE, 1.0
    allowed = 2 * max(gain(0.0), 0.0) + 1e-12 * float(
        np.abs(charges).max(where=can_give, initial=0)
    )
    if gain(high) <= allowed:
        return high
    if gain(low) > allowed:
        return 0.0
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if gain(middle) <= allowed else (low, middle)
    return low
