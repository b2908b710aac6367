"""How much of each limit a design uses, and what each costs it. This is plain data."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self


class LimitUse(NamedTuple):
    """One constraint: a total, a level of a count, or a row whose own count is at its bound."""

    #: Such as "Total('cost')" or "Count('site')".
    limit: str
    #: The level, a tuple for several columns. A row's number, for a count without columns.
    level: Any
    used: float
    at_least: float | None
    at_most: float | None
    #: The rise in log(value) for each unit by which the bound rises, at the approximate optimum.
    #: It is the rise in log(runs * value) if the limits decide the runs.
    price: float

    @classmethod
    def restored(cls, stored: Sequence[Any]) -> Self:
        """From a file, which holds a list where there was a tuple."""
        limit, level, *numbers = stored
        return cls(limit, tuple(level) if isinstance(level, list) else level, *numbers)


def storable(level: Any) -> Any:
    """A level as a value that JSON can hold. A date, for one, becomes text."""
    if isinstance(level, tuple):
        return tuple(map(storable, level))
    is_plain = isinstance(level, str | int) or (isinstance(level, float) and abs(level) < 1e308)
    return level if is_plain else str(level)
