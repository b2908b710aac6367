"""Taylor models (Makino and Berz, 2003): a polynomial and a remainder, on each of many boxes.

In a box, a variable is written with *symbols*. One with a range has a symbol that runs from -1 to
1, and whose square is 1 if it has only two levels. One that is tabulated has an indicator for each
level but the box's first. A monomial is a sorted tuple of (variable, power or level).

Polynomials are exact but for rounding, which the remainder takes in. Any other function is
expanded to second order, or bounded by its range alone where that is tighter.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from fwdesign.kernels import programs as ops
from fwdesign.spaces import tuning
from fwdesign.support.arrays import EPS

Monomial = tuple[tuple[int, int], ...]
#: Kinds of symbol.
RANGE, SIGN, INDICATOR = range(3)

#: The relative error allowed to one operation, and to one call of a library's function.
ROUNDING, FUNCTION_ROUNDING = 2 * EPS, 64 * EPS


class Taylor(NamedTuple):
    """Each field has a number for each box, or one for them all."""

    terms: dict[Monomial, Any]
    error: Any
    low: Any
    high: Any
    is_polynomial: bool = True

    @property
    def size(self) -> Any:
        return sum(np.abs(coefficient) for coefficient in self.terms.values())


def constant(value: Any) -> Taylor:
    return Taylor({(): value}, 0.0, value, value)


class Algebra:
    def __init__(self, symbols: Sequence[int]) -> None:
        self.symbols = symbols  # each variable's kind
        self._products: dict[tuple[Monomial, Monomial], Monomial | None] = {}

    def times(self, first: Monomial, second: Monomial) -> Monomial | None:
        """None if the product is zero."""
        powers = dict(first)
        for j, k in second:
            if j not in powers:
                powers[j] = k
            elif self.symbols[j] == RANGE:
                powers[j] += k
            elif self.symbols[j] == SIGN:
                del powers[j]
            elif powers[j] != k:
                return None
        return tuple(sorted(powers.items()))

    def degree(self, monomial: Monomial) -> int:
        return sum(k if self.symbols[j] == RANGE else 1 for j, k in monomial)

    def add(self, a: Taylor, b: Taylor, sign: float = 1.0) -> Taylor:
        terms = dict(a.terms)
        for monomial, coefficient in b.terms.items():
            terms[monomial] = terms.get(monomial, 0.0) + sign * coefficient
        error = a.error + b.error + ROUNDING * (a.size + b.size)
        low, high = (b.low, b.high) if sign > 0 else (-b.high, -b.low)
        return _tight(terms, error, a.low + low, a.high + high, a.is_polynomial and b.is_polynomial)

    def multiply(self, a: Taylor, b: Taylor) -> Taylor:
        is_polynomial = a.is_polynomial and b.is_polynomial
        size_a, size_b, terms = a.size, b.size, dict[Monomial, Any]()
        rounding = ROUNDING * min(len(a.terms), len(b.terms))
        error = size_a * b.error + a.error * (size_b + b.error) + rounding * size_a * size_b
        for first, x in a.terms.items():
            for second, y in b.terms.items():
                if (first, second) not in self._products:
                    self._products[first, second] = self.times(first, second)
                if (monomial := self._products[first, second]) is None:
                    continue
                if is_polynomial or self.degree(monomial) <= tuning.HIGHEST_INEXACT_DEGREE:
                    terms[monomial] = terms.get(monomial, 0.0) + x * y
                else:
                    error = error + np.abs(x * y)
        corners = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]
        low, high = (extreme.reduce(np.broadcast_arrays(*corners)) for extreme in _EXTREMES)
        return _tight(terms, error, np.fmax(low, 0.0) if a is b else low, high, is_polynomial)

    def horner(self, coefficients: Sequence[Any], x: Taylor) -> Taylor:
        total = constant(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = self.add(self.multiply(total, x), constant(coefficient))
        return total

    def compose(self, function: "Smooth", x: Taylor) -> Taylor:
        low, high = function.image(x.low, x.high)
        low = low - FUNCTION_ROUNDING * np.abs(low)
        high = high + FUNCTION_ROUNDING * np.abs(high)
        if len(x.terms) > tuning.MOST_COMPOSED_TERMS:
            return within(low, high)
        centre = np.clip(x.terms[()], x.low, x.high)
        value, slope, bend = function.derivatives(centre)
        expanded = self.horner([value, slope, bend / 2], self.add(x, constant(centre), -1.0))
        radius = np.maximum(x.high - centre, centre - x.low)
        error = expanded.error + function.third(x.low, x.high) * radius**3 / 6
        error = error + FUNCTION_ROUNDING * expanded.size
        smooth = Taylor(expanded.terms, error, low, high, False)
        return choose(error < (high - low) / 2, smooth, within(low, high))

    def magnitude(self, x: Taylor) -> Taylor:
        negated = self.add(constant(0.0), x, -1.0)
        across = within(0.0, np.maximum(-x.low, x.high))
        return choose(x.low >= 0, x, choose(x.high <= 0, negated, across))

    def larger(self, a: Taylor, b: Taylor, sign: float = 1.0) -> Taylor:
        """The maximum, or with a sign of -1 the minimum."""
        difference, extreme = self.add(a, b, -1.0), np.maximum if sign > 0 else np.minimum
        either = within(extreme(a.low, b.low), extreme(a.high, b.high))
        if_above, if_below = (a, b) if sign > 0 else (b, a)
        return choose(difference.low >= 0, if_above, choose(difference.high <= 0, if_below, either))

    def piecewise(self, table: Sequence[float], x: Taylor) -> Taylor:
        """Of a continuous function that `kernels.programs` tabulates so."""
        pieces, count = int(table[0]), int(table[1])
        breaks = np.array(table[2 : 3 + pieces])
        coefficients = np.reshape(table[3 + pieces :], (pieces, count))
        centres, halves = (breaks[1:] + breaks[:-1]) / 2, np.diff(breaks) / 2
        middle = (x.low + x.high) / 2
        first, piece, last = (np.searchsorted(breaks[1:-1], at) for at in (x.low, middle, x.high))
        place = self.add(x, constant(centres[piece]), -1.0)
        place = self.multiply(place, constant(1 / halves[piece]))
        inside = self.horner(list(coefficients[piece].T), place)
        blur = FUNCTION_ROUNDING * count * np.abs(coefficients).sum(axis=1).max()
        inside = Taylor(inside.terms, inside.error + blur, inside.low - blur, inside.high + blur)
        if pieces == 1:
            return inside._replace(is_polynomial=x.is_polynomial)
        steepest = np.max(np.abs(coefficients) @ np.arange(count) / halves)
        t = (middle - centres[piece]) / halves[piece]
        value = sum(coefficients[piece, k] * t**k for k in range(count))
        reach = steepest * (x.high - x.low) / 2 + blur
        return choose(first == last, inside, within(value - reach, value + reach))


_EXTREMES = np.minimum, np.maximum


def _tight(terms: dict[Monomial, Any], error: Any, low: Any, high: Any, exact: bool) -> Taylor:
    """With the range that both the interval and the polynomial allow."""
    reach = sum(np.abs(c) for monomial, c in terms.items() if monomial) + error
    low, high = np.fmax(low, terms[()] - reach), np.fmin(high, terms[()] + reach)
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    return Taylor(terms, error, low - EPS * np.abs(low), high + EPS * np.abs(high), exact)


def within(low: Any, high: Any) -> Taylor:
    """A value of which only the range is known. If that is NaN, nothing is."""
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    is_finite = np.isfinite(low) & np.isfinite(high)
    centre = np.where(is_finite, (low + high) / 2, 0.0)
    error = np.where(is_finite, (high - low) / 2 + EPS * np.abs(centre), np.inf)
    return Taylor({(): centre}, error, low, high, False)


def choose(where: Any, yes: Taylor, no: Taylor) -> Taylor:
    """The one in some boxes, and the other in the rest."""
    terms = {
        monomial: np.where(where, yes.terms.get(monomial, 0.0), no.terms.get(monomial, 0.0))
        for monomial in yes.terms | no.terms
    }
    error, low, high = (np.where(where, a, b) for a, b in zip(yes[1:4], no[1:4], strict=True))
    return Taylor(terms, error, low, high, False)


def selected(test: Taylor, yes: Taylor, no: Taylor) -> Taylor:
    """For a test that is 1 or 0."""
    either = within(np.minimum(yes.low, no.low), np.maximum(yes.high, no.high))
    return choose(test.low > 0.5, yes, choose(test.high < 0.5, no, either))


class Smooth(NamedTuple):
    derivatives: Callable[[Any], tuple[Any, Any, Any]]  # the value and the first two, at a point
    third: Callable[[Any, Any], Any]  # a bound on the third's size, over an interval
    image: Callable[[Any, Any], tuple[Any, Any]]


def power(p: float) -> Smooth:
    """A fractional power is taken to be used only where it is defined."""

    def third(low: Any, high: Any) -> Any:
        steepest = np.maximum(np.abs(low) ** (p - 3), np.abs(high) ** (p - 3))
        return np.where(low * high > 0, abs(p * (p - 1) * (p - 2)) * steepest, np.inf)

    def image(low: Any, high: Any) -> tuple[Any, Any]:
        if p != int(p):
            low = np.maximum(low, 0.0)
        ends = np.power(low, p), np.power(high, p)
        is_monotone = (low * high > 0) | ((low >= 0) & (p > 0))
        least = np.where(is_monotone, np.minimum(*ends), np.nan)
        return least, np.where(is_monotone, np.maximum(*ends), np.nan)

    return Smooth(lambda x: (x**p, p * x ** (p - 1), p * (p - 1) * x ** (p - 2)), third, image)


def _rising(function: Callable[[Any], Any]) -> Callable[[Any, Any], tuple[Any, Any]]:
    return lambda low, high: (function(low), function(high))


def _bell(derivatives: Callable[[Any], tuple[Any, Any, Any]], steepest_third: float) -> Smooth:
    """An even function that falls away from zero."""

    def image(low: Any, high: Any) -> tuple[Any, Any]:
        farthest = np.minimum(np.maximum(-low, high), 1e150)
        return derivatives(farthest)[0], derivatives(np.clip(0.0, low, high))[0]

    return Smooth(derivatives, lambda low, high: steepest_third, image)


def _logistic_root(x: Any) -> tuple[Any, Any, Any]:
    value, tanh = 0.5 / np.cosh(x / 2), np.tanh(x / 2)
    return value, -value * tanh / 2, value * (2 * tanh**2 - 1) / 4


def _logistic_third(low: Any, high: Any) -> Any:
    """With t = tanh(x / 2) it is the root times t (5 - 6 t^2) / 8, and so is small in the tails."""
    return np.minimum(0.22 * 0.5 / np.cosh(np.clip(0.0, low, high) / 2), 0.1)


def _probit_root(x: Any) -> tuple[Any, Any, Any]:
    log_density = -(x * x + math.log(2 * math.pi)) / 2
    below, above = log_ndtr(x), log_ndtr(-x)
    value = np.exp(log_density - (below + above) / 2)
    a, b = np.exp(log_density - below), np.exp(log_density - above)
    slope = (b - a) / 2 - x  # of the logarithm
    bend = (a * (x + a) + b * (b - x)) / 2 - 1
    return value, value * slope, value * (slope**2 + bend)


def _sine_image(low: Any, high: Any) -> tuple[Any, Any]:
    centre, reach = np.sin((low + high) / 2), (high - low) / 2 + EPS * (1 + np.abs(low))
    return np.fmax(centre - reach, -1.0), np.fmin(centre + reach, 1.0)


def _tanh(x: Any) -> tuple[Any, Any, Any]:
    value, slope = np.tanh(x), np.cosh(x) ** -2.0
    return value, slope, -2 * value * slope


SMOOTH: dict[int, Smooth] = {
    ops.EXP: Smooth(lambda x: (np.exp(x),) * 3, lambda _, high: np.exp(high), _rising(np.exp)),
    ops.LOG: Smooth(
        lambda x: (np.log(x), 1 / x, -1 / x**2),
        lambda low, _: np.where(low > 0, 2 / low**3, np.inf),
        _rising(np.log),
    ),
    ops.SIN: Smooth(lambda x: (np.sin(x), np.cos(x), -np.sin(x)), lambda *_: 1.0, _sine_image),
    ops.TANH: Smooth(_tanh, lambda *_: 2.0, _rising(np.tanh)),
    ops.ATAN: Smooth(
        lambda x: (np.arctan(x), 1 / (1 + x * x), -2 * x / (1 + x * x) ** 2),
        lambda *_: 2.0,
        _rising(np.arctan),
    ),
    # The largest third derivatives are 0.0953 and 0.2713.
    ops.LOGISTIC_ROOT: _bell(_logistic_root, 0.1)._replace(third=_logistic_third),
    ops.PROBIT_ROOT: _bell(_probit_root, 0.3),
}
