"""Limits as the user states them, before they have met the candidates."""

import copy
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np

from fwdesign.models.weights import aligned_precisions
from fwdesign.support import options
from fwdesign.support.errors import InputError

#: Characters of an argument that a limit's description shows.
MOST_SHOWN = 60


class Limit:
    """`sides` holds those of `at_most`, `at_least` and `exactly` that were given."""

    def __init__(self, at_most: Any, at_least: Any, exactly: Any) -> None:
        given = {"at_least": at_least, "at_most": at_most, "exactly": exactly}
        self.sides = {side: bound for side, bound in given.items() if bound is not None}
        if not self.sides:
            raise InputError(f"{self.name} limits nothing. Give at_most, at_least or exactly.")

    @property
    def arguments(self) -> list[str]:
        raise NotImplementedError

    @property
    def name(self) -> str:
        return f"{type(self).__name__}({', '.join(self.arguments)})"

    def aligned(self, table: Any) -> Self:
        """Numbers in a pandas Series go with the rows of a pandas table by their index."""
        other = copy.copy(self)
        if isinstance(other, Total):
            other.of = _aligned(other.of, table, self.name)
        other.sides = {side: _aligned(each, table, self.name) for side, each in self.sides.items()}
        return other

    def described(self, *sides: str) -> str:
        """As it would be written with only these bounds."""
        bounds = [f"{side}={_shown(self.sides[side])}" for side in sides]
        return f"{type(self).__name__}({', '.join(self.arguments + bounds)})"

    def __repr__(self) -> str:
        return self.described(*self.sides)


class Total(Limit):
    """A limit on a sum over the new runs, such as a budget.

        Total("cost", at_most=1000)
        Total("5 + a + 2 * b", at_least=200, at_most=300)

    Args:
        of: What one run adds: a column, an expression in the columns, or one number for each row.
        at_most: The largest sum that is allowed.
        at_least: The smallest.
        exactly: The only one.
    """

    def __init__(
        self,
        of: Any,
        *,
        at_most: float | None = None,
        at_least: float | None = None,
        exactly: float | None = None,
    ) -> None:
        self.of = of
        super().__init__(at_most, at_least, exactly)
        for side, bound in self.sides.items():
            name = f"In {self.name}, {side}"
            self.sides[side] = options.real_number(name, bound, "a finite number", math.isfinite)
        if "exactly" in self.sides and len(self.sides) > 1:
            raise InputError(f"{self!r} has an exact sum, which leaves no room for another bound.")

    @property
    def arguments(self) -> list[str]:
        return [_shown(self.of)]


class Count(Limit):
    """A limit on the new runs at each level of some columns or, with none, on those of each row.

        Count("site", at_least=2, at_most={"north": 10})
        Count("subject", exactly=1)
        Count(at_most="stock")

    Each bound is a number, or a column or expression that gives it. It may also be a dict from
    levels to numbers, which leaves other levels free. The levels of several columns are tuples.
    With no columns, the dict's keys are row numbers, and one number for each row will do too.

    Args:
        *columns: Their names. The levels are the combinations that the candidates have.
        at_most: The most runs.
        at_least: The fewest.
        exactly: The only number.
    """

    def __init__(
        self,
        *columns: str | Sequence[str],
        at_most: Any = None,
        at_least: Any = None,
        exactly: Any = None,
    ) -> None:
        listed: list[Any] = [each if isinstance(each, list | tuple) else [each] for each in columns]
        self.columns: tuple[str, ...] = tuple(name for names in listed for name in names)
        for column in self.columns:
            if not isinstance(column, str):
                raise InputError(f"Count takes the names of columns, not {_shown(column)}.")
        if len(set(self.columns)) < len(self.columns):
            raise InputError(f"{self.name} names a column twice.")
        super().__init__(at_most, at_least, exactly)
        self.sides = {side: self._checked(side, bound) for side, bound in self.sides.items()}

    @property
    def arguments(self) -> list[str]:
        return [repr(column) for column in self.columns]

    def _checked(self, side: str, bound: Any) -> Any:
        if isinstance(bound, str):
            return bound
        if isinstance(bound, Mapping) or (self.columns and hasattr(bound, "items")):
            return {level: self._runs(f"{side}[{level!r}]", runs) for level, runs in bound.items()}
        if not hasattr(bound, "__len__"):
            return self._runs(side, bound)
        if self.columns:
            raise InputError(
                f"In {self.name}, {side} must be a number, a column, or a dict from levels to "
                "numbers. A list does not say which level each number is for."
            )
        return bound

    def _runs(self, name: str, value: object) -> float:
        def is_valid(runs: float) -> bool:
            return runs >= 0 and (math.isfinite(runs) or name.startswith("at_most"))

        wanted = "a number of runs, not negative"
        return options.real_number(f"In {self.name}, {name}", value, wanted, is_valid)


def as_limits(subject_to: object) -> tuple[Total | Count, ...]:
    """The argument `subject_to`, which may also be one limit alone."""
    if subject_to is None:
        return ()
    given: Any = subject_to if isinstance(subject_to, list | tuple) else [subject_to]
    for each in given:
        if not isinstance(each, Total | Count):
            raise InputError(
                "subject_to takes a list of limits, such as [fw.Total('cost', at_most=100)], "
                f"not {_shown(each)}."
            )
    return tuple(given)


def _aligned(numbers: Any, table: Any, name: str) -> Any:
    try:
        return aligned_precisions(numbers, table)
    except InputError:
        raise InputError(
            f"In {name}: The numbers' index is not the table's. Pass .to_numpy() to go by position."
        ) from None


def _shown(value: object) -> str:
    if isinstance(value, Real):
        return f"{float(value):.12g}"
    if isinstance(value, dict):
        first = list(value.items())[:3]
        items = [f"{level!r}: {_shown(runs)}" for level, runs in first]
        return "{" + ", ".join(items + ["..."] * (len(value) > len(first))) + "}"
    if not isinstance(value, str) and hasattr(value, "__len__") and np.ndim(value) == 1:  # type: ignore[arg-type]
        return f"<{len(value):,} numbers>"
    text = repr(value)
    return text if len(text) <= MOST_SHOWN else text[: MOST_SHOWN - 3] + "..."
