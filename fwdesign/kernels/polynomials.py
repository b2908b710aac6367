"""Upper bounds on polynomials in one variable, over [-1, 1] or over some levels in it."""

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwdesign.kernels.jit import MATRIX, VECTOR, kernel, lean_helper

Floats = NDArray[np.float64]

#: Halvings of one interval. An interval at that depth keeps the bound that it has.
DEPTH = 40
#: After this many intervals the polynomial is too flat to be worth more.
MOST_INTERVALS = 400


@lean_helper()
def _value(coefficients: Floats, t: float) -> float:
    total = 0.0
    for k in range(len(coefficients) - 1, -1, -1):
        total = total * t + coefficients[k]
    return total


@lean_helper()
def _place(levels: Floats, low: float, high: float, number: float) -> float:
    """Where a number of a point lies in its box, from -1 to 1."""
    if len(levels):
        low, high, number = levels[int(low)], levels[int(high)], levels[int(number)]
    return ((number - low) - (high - number)) / (high - low)


@kernel((MATRIX, VECTOR, VECTOR, VECTOR, types.float64, VECTOR))
def largest_values(
    coefficients: Floats, levels: Floats, lows: Floats, highs: Floats, slack: float, out: Floats
) -> None:
    """For each box, a bound that is about `slack` above the maximum. No `levels` means all values.

    Between two places a function exceeds the higher by at most its curvature times the squared
    distance over 8. Intervals are halved until that is small enough.
    """
    stack = np.empty((DEPTH + 2, 2))
    for i in range(len(out)):
        terms, low, high = coefficients[i], lows[i], highs[i]
        if low == high:
            out[i] = terms[0]
            continue
        curvature = 0.0
        for k in range(2, len(terms)):
            curvature += k * (k - 1) * abs(terms[k])
        if len(terms) == 3 and terms[2] > 0.0:  # It is convex.
            curvature = 0.0
        attained = bound = max(_value(terms, -1.0), _value(terms, 1.0))
        stack[0, 0], stack[0, 1], depth, seen = low, high, 1, 0
        while depth > 0:
            depth, seen = depth - 1, seen + 1
            first, last = stack[depth, 0], stack[depth, 1]
            a, b = _place(levels, low, high, first), _place(levels, low, high, last)
            ends = max(_value(terms, a), _value(terms, b))
            attained = max(attained, ends)
            are_neighbours = len(levels) > 0 and last - first <= 1
            upper = ends if are_neighbours else ends + curvature * (b - a) ** 2 / 8
            if not upper > attained + slack or depth >= DEPTH or seen > MOST_INTERVALS:
                bound = upper if not upper <= bound else bound
                continue
            middle = np.floor((first + last) / 2) if len(levels) else (first + last) / 2
            stack[depth, 0], stack[depth, 1] = first, middle
            stack[depth + 1, 0], stack[depth + 1, 1] = middle, last
            depth += 2
        out[i] = bound
