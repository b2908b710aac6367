"""The order of a category's levels, which must not depend on how the rows are stored."""

from collections.abc import Sequence
from typing import Any


def common_order(orders: Sequence[Sequence[Any]]) -> list[Any] | None:
    """The one order that agrees with all of these, each of which may lack some levels."""
    remaining = [list(order)[::-1] for order in orders if order]
    if len(remaining) == 1:
        return list(reversed(remaining[0]))
    waiting = [set(order) for order in remaining]
    merged = []
    while any(remaining):
        firsts = {order[-1] for order in remaining if order}
        for order, levels in zip(remaining, waiting, strict=True):
            firsts -= {level for level in firsts if level in levels and level != order[-1]}
        if len(firsts) != 1:
            return None
        merged.append(firsts.pop())
        for order, levels in zip(remaining, waiting, strict=True):
            if merged[-1] in levels:
                levels.remove(order.pop())
    return merged
