"""The least and the most that each part of a mixture may be."""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

from fwdesign.support import options
from fwdesign.support.errors import InputError, unknown

Ends = dict[str, tuple[float, float]]


def as_ends(names: Sequence[str], total: float, bounds: Any) -> Ends:
    """Every part's, checked to leave some mixture."""
    if bounds is not None and not isinstance(bounds, Mapping):
        raise InputError(f"bounds must be a dict such as {{'wax': (5, 40)}}, not {bounds!r}.")
    ends = dict.fromkeys(names, (0.0, total))
    for name, pair in (bounds or {}).items():
        if name not in ends:
            raise InputError(unknown("part", name, names))
        ends[name] = _pair(name, pair, total)
    lows, highs = zip(*ends.values(), strict=True)
    if _sum(lows) > total:
        given = ", ".join(f"{name} >= {low:g}" for name, (low, _) in ends.items() if low)
        raise _unmet(given, f"at least {_sum(lows):g}", total)
    if _sum(highs) < total:
        given = ", ".join(f"{name} <= {high:g}" for name, (_, high) in ends.items())
        raise _unmet(given, f"at most {_sum(highs):g}", total)
    return ends


def _pair(name: str, pair: Any, total: float) -> tuple[float, float]:
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(f"The bounds of {name!r} must be a pair (least, most), not {pair!r}.")
    wanted = f"a number from 0 to the total, {total:g}"
    low, high = (
        options.real_number(f"Each bound of {name!r}", end, wanted, lambda v: 0 <= v <= total)
        for end in pair
    )
    if low > high:
        raise InputError(
            f"The bounds of {name!r} run from {low:g} to {high:g}. Put the least first."
        )
    return low, high


def _unmet(given: str, amount: str, total: float) -> InputError:
    return InputError(
        f"No mixture meets the bounds: with {given}, the parts add up to {amount}, "
        f"and the total is {total:g}."
    )


def _sum(numbers: Sequence[float]) -> float:
    """In decimal, as they were typed, so that 0.1 + 0.2 is 0.3."""
    return float(sum(Decimal(repr(number)) for number in numbers))


def tightened(ends: Ends, total: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The lows and the highs that the parts can really reach, given each other's."""
    lows, highs = [], []
    for name, (low, high) in ends.items():
        others = [pair for other, pair in ends.items() if other != name]
        lows.append(max(low, _sum([total, *(-most for _, most in others)])))
        highs.append(min(high, _sum([total, *(-least for least, _ in others)])))
    if all(map(math.isclose, lows, highs)):
        only = ", ".join(f"{name} = {low:g}" for name, low in zip(ends, lows, strict=True))
        raise InputError(f"Only one mixture meets the bounds: {only}.")
    return tuple(lows), tuple(highs)


def as_conditions(ends: Ends, total: float) -> str | None:
    """For a mixture in steps, whose rows keep their numbers."""
    bounded = {name: pair for name, pair in ends.items() if pair != (0, total)}
    each = [f"{low!r} <= `{name}` <= {high!r}" for name, (low, high) in bounded.items()]
    return " and ".join(each) or None
