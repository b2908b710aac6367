"""Means and their derivatives as a list of steps, which any kind of number can be put through."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fwdesign.support.lazy import lazy

#: A function for each operation. "constant" and "power" get the step's own number last.
#: "positive" is 1 or 0, and "select" takes its second operand where its first is 1.
Arithmetic = Mapping[str, Callable[..., Any]]
FUNCTIONS = ("exp", "log", "sin", "cos", "tanh", "atan")


class Step(NamedTuple):
    operation: str
    operands: tuple[int, ...]
    number: float | None = None


@dataclass(frozen=True, eq=False)
class Graph:
    """Values are numbered: the inputs, then the parameters, and then the result of each step."""

    steps: tuple[Step, ...]
    #: For each response, its mean and then its derivative by each parameter.
    outputs: tuple[int, ...]

    @lazy
    def _last_uses(self) -> dict[int, int]:
        uses = {operand: k for k, step in enumerate(self.steps) for operand in step.operands}
        return uses | dict.fromkeys(self.outputs, len(self.steps))

    def evaluate(
        self, arithmetic: Arithmetic, inputs: Sequence[Any], parameters: Sequence[Any]
    ) -> list[Any]:
        values = [*inputs, *parameters]
        with np.errstate(all="ignore"):
            for k, (operation, operands, number) in enumerate(self.steps):
                own = () if number is None else (number,)
                values.append(arithmetic[operation](*(values[each] for each in operands), *own))
                for each in operands:  # Memory that is used again is still in the cache.
                    if self._last_uses[each] == k:
                        values[each] = None
        return [values[each] for each in self.outputs]


def _power(x: Any, exponent: float) -> Any:
    """Every quotient's derivative has the power -2, for which NumPy has no short cut."""
    if exponent == -2:
        return np.square(np.reciprocal(x))
    return x**exponent


NUMPY: Arithmetic = {
    "constant": np.float64,
    "add": np.add,
    "multiply": np.multiply,
    "power": _power,
    "raise": np.power,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "atan": np.arctan,
    "positive": lambda x: np.where(np.isnan(x), np.nan, x > 0),
    "select": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)),
}
