"""What a graph's outputs can be while one input, x, lies between 0 and some small number.

Plain intervals would meet 0 * infinity in Hill's model. Here each value is x^p times an interval,
so the powers cancel first. Up to a small number this bounds the model, and up to 0 it is its limit.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fwdesign.models.nonlinear.graph import Arithmetic, Graph
from fwdesign.support.arrays import EPS

#: In a product, log(x) counts as x to minus this power, times something bounded.
LOG_POWER = 0.01
#: Powers that differ by less than this are the same but for rounding.
SAME_POWER = 1e-12


class Interval(NamedTuple):
    """Arrays that broadcast. NaN means that nothing is known."""

    low: Any
    high: Any

    @classmethod
    def around(cls, *values: Any) -> "Interval":
        low, high = (pick.reduce(np.broadcast_arrays(*values)) for pick in (np.minimum, np.maximum))
        return cls(low * (1 - 4 * EPS * np.sign(low)), high * (1 + 4 * EPS * np.sign(high)))

    def plus(self, other: "Interval") -> "Interval":
        return self.around(self.low + other.low, self.high + other.high)

    def times(self, other: "Interval") -> "Interval":
        return self.around(*(a * b for a in self for b in other))


class Value(NamedTuple):
    """x^power * factor + slope * log(x). Only one whose power is 0 has a slope."""

    power: Any
    factor: Interval
    slope: Interval | None = None
    varies: bool = True  # with x


def enclose(
    graph: Graph, inputs: Sequence[Interval], parameters: Sequence[Any], which: int
) -> list[Interval]:
    """The outputs, for inputs in these intervals, of which the one named begins at zero."""
    values = [Value(0.0, each, varies=False) for each in inputs]
    values[which], near = Value(1.0, Interval(1.0, 1.0)), _NearZero(inputs[which].high)
    outputs = graph.evaluate(near.arithmetic(), values, [_exactly(each) for each in parameters])
    with np.errstate(all="ignore"):
        return [near.interval(each) for each in outputs]


def _exactly(number: Any) -> Value:
    return Value(0.0, Interval(number, number), varies=False)


class _NearZero:
    def __init__(self, reach: Any) -> None:
        self.reach = reach

    def arithmetic(self) -> Arithmetic:
        return {
            "constant": _exactly,
            "add": self.add,
            "multiply": self.multiply,
            "power": lambda base, exponent: self.raised(base, _exactly(exponent)),
            "raise": self.raised,
            "exp": self.exp,
            "log": self.log,
            "sin": self._gentle(np.sin),
            "cos": self._gentle(np.cos),
            "tanh": self._rising(np.tanh),
            "atan": self._rising(np.arctan),
            "positive": self._rising(lambda x: np.where(np.isnan(x), np.nan, x > 0)),
            "select": self.select,
        }

    def powers(self, power: Any) -> Interval:
        """The range of x^power."""
        power = np.where(np.abs(power) < SAME_POWER, 0.0, power)
        return Interval.around(np.power(0.0, power), np.power(self.reach, power))

    def interval(self, value: Value) -> Interval:
        power, factor, *_ = self.without_slope(value)
        return factor.times(self.powers(power))

    def without_slope(self, value: Value) -> Value:
        if value.slope is None:
            return value
        # x^e log(x) is least at exp(-1 / e), and rises from there.
        top = np.where(self.reach > 1, self.reach**LOG_POWER * np.log(self.reach), 0.0)
        logarithm = Interval.around(-1 / (math.e * LOG_POWER), top)
        factor = value.factor.times(self.powers(LOG_POWER)).plus(value.slope.times(logarithm))
        return Value(-LOG_POWER, factor)

    def add(self, a: Value, b: Value) -> Value:
        a, b = (a, b) if b.slope is None else (b, a)
        if a.slope is not None and np.all(b.power >= 0):
            slope = a.slope if b.slope is None else a.slope.plus(b.slope)
            return Value(0.0, a.factor.plus(b.factor.times(self.powers(b.power))), slope)
        a, b = self.without_slope(a), self.without_slope(b)
        power = np.minimum(a.power, b.power)
        first, second = (each.factor.times(self.powers(each.power - power)) for each in (a, b))
        return Value(power, first.plus(second), varies=a.varies or b.varies)

    def multiply(self, a: Value, b: Value) -> Value:
        a, b = (a, b) if b.slope is None else (b, a)
        if a.slope is not None and not b.varies:
            return Value(0.0, a.factor.times(b.factor), a.slope.times(b.factor))
        a, b = self.without_slope(a), self.without_slope(b)
        return Value(a.power + b.power, a.factor.times(b.factor), varies=a.varies or b.varies)

    def raised(self, base: Value, exponent: Value) -> Value:
        low, high = exponent.factor
        if exponent.varies or not np.array_equal(low, high):
            return self.exp(self.multiply(self.log(base), exponent))
        base = self.without_slope(base)
        ends = np.power(base.factor.low, low), np.power(base.factor.high, low)
        holds_zero = (base.factor.low <= 0) & (base.factor.high >= 0)
        middle = np.where(holds_zero, np.where(low > 0, 0.0, np.nan), ends[0])
        return Value(base.power * low, Interval.around(*ends, middle), varies=base.varies)

    def exp(self, value: Value) -> Value:
        if value.slope is None:
            return self._rising(np.exp)(value)
        low, high = value.slope
        spread = np.where(high - low < SAME_POWER * (1 + np.abs(low)), 0.0, high - low)
        return Value(low, Interval.around(*map(np.exp, value.factor)).times(self.powers(spread)))

    def log(self, value: Value) -> Value:
        power, factor, _, varies = self.without_slope(value)
        slope = Interval(power, power) if np.any(power != 0) else None
        return Value(0.0, Interval.around(*map(np.log, factor)), slope, varies)

    def select(self, test: Value, yes: Value, no: Value) -> Value:
        low, high = self.interval(test)
        a, b = self.interval(yes), self.interval(no)
        ends = zip(a, b, Interval.around(*a, *b), strict=True)
        chosen = (np.where(low > 0.5, y, np.where(high < 0.5, n, either)) for y, n, either in ends)
        return Value(0.0, Interval(*chosen), varies=test.varies or yes.varies or no.varies)

    def _rising(self, function: Callable[[Any], Any]) -> Callable[[Value], Value]:
        return lambda x: Value(
            0.0, Interval.around(*map(function, self.interval(x))), None, x.varies
        )

    def _gentle(self, function: Callable[[Any], Any]) -> Callable[[Value], Value]:
        """For a function whose slope is at most 1."""

        def apply(x: Value) -> Value:
            low, high = self.interval(x)
            centre, reach = function((low + high) / 2), (high - low) / 2
            return Value(0.0, Interval.around(centre - reach, centre + reach), None, x.varies)

        return apply
