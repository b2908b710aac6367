"""How bounds, statuses and lists of numbers are put into words."""

import math
from collections.abc import Sequence
from decimal import ROUND_FLOOR, Decimal

from fwdesign.support.arrays import Floats
from fwdesign.support.errors import count_of, listing
from fwdesign.support.history import Status

#: Names or numbers in a list, before it is cut short.
MOST_LISTED = 30
#: Decimal places in a bound.
FEWEST_PLACES, MOST_PLACES = 4, 12
#: A larger bound would need more digits than `Decimal` keeps.
LARGEST_BOUND = 1e12

_SHORTFALLS = {
    Status.time_limit: "stopped at the time limit",
    Status.iteration_limit: "stopped at the iteration limit",
    Status.precision_limit: "stopped at the limit of float64's precision",
    Status.bound_limit: "could not close its bound over the whole space",
    Status.interrupted: "interrupted",
}


def names_text(names: Sequence[str]) -> str:
    return listing(names, MOST_LISTED)


def candidates_text(count: int | None) -> str:
    if count is None:
        return "the points of a space"
    return count_of(count, "candidate") if count < 10**15 else f"{Decimal(count):.3g} candidates"


def numbers_text(values: Floats, digits: int) -> str:
    text = ", ".join(f"{value:.{digits}g}" for value in values[:MOST_LISTED])
    return f"{text}, ..." if len(values) > MOST_LISTED else text


def bound_text(bound: float) -> str:
    """A lower bound, rounded down, with three digits of its distance from 1."""
    distance = max(abs(1 - bound), 10.0**-MOST_PLACES)
    places = 2 - math.floor(math.log10(distance))
    places = min(max(places, FEWEST_PLACES), MOST_PLACES)
    rounded = Decimal(min(bound, LARGEST_BOUND)).quantize(Decimal(10) ** -places, ROUND_FLOOR)
    return f"{rounded:f}"


def outcome(status: Status, tol: float) -> str:
    return f"optimal within {tol:g}" if status is Status.optimal else _SHORTFALLS[status]


def shortfall(status: Status, bound: float, tol: float) -> str:
    if bound != 0:
        proven = f"Its efficiency is at least {bound_text(bound)}"
    elif status is Status.precision_limit:
        proven = "Rounding swamps it, so nothing is proven of its efficiency"
    elif status is Status.bound_limit:
        proven = "The model has no bound between the points tried, so nothing is proven"
    else:
        proven = "Some rows were never read, so nothing is proven of its efficiency"
    verb = "was " if status is Status.interrupted else ""
    return f"The solve {verb}{_SHORTFALLS[status]}, short of the tolerance {tol:g}. {proven}."
