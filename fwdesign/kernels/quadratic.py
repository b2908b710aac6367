"""The quadratic program behind a Newton step, solved exactly by a primal active-set method.

    minimise  d' H d / 2 - g' d    subject to  a' d = 0  and  lower <= d <= upper

H is scaled to a diagonal of about 1. It is often singular, since optimal weights need not be
unique. A small ridge makes it definite: along a flat direction the step then runs on until it
meets a bound.
"""

import math

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwdesign.kernels.jit import MATRIX, VECTOR, helper, kernel, summing_helper

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

RIDGE, DEPENDENT = 1e-13, 1e-9


@summing_helper
def _dot(left: Floats, right: Floats, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += left[k] * right[k]
    return total


@summing_helper
def _add_multiple(target: Floats, scale: float, source: Floats, count: int) -> None:
    for k in range(count):
        target[k] += scale * source[k]


@helper
def _solve_lower(factor: Floats, size: int, vector: Floats) -> None:
    for k in range(size):
        vector[k] = (vector[k] - _dot(factor[k], vector, k)) / factor[k, k]


@helper
def _solve_upper(factor: Floats, size: int, vector: Floats) -> None:
    for k in range(size - 1, -1, -1):
        vector[k] /= factor[k, k]
        _add_multiple(vector, -vector[k], factor[k], k)


@helper
def _border(hessian: Floats, factor: Floats, free: Indices, size: int, entering: int) -> float:
    """Extend the lower Cholesky factor of the free variables' Hessian by one variable.

    Return the square of its pivot, which is near zero if it depends on the others.
    """
    row = factor[size]
    for k in range(size):
        row[k] = hessian[entering, free[k]]
    _solve_lower(factor, size, row)
    pivot = max(hessian[entering, entering] - _dot(row, row, size), 0.0)
    row[size], free[size] = math.sqrt(pivot + RIDGE), entering
    return pivot


@helper
def _pin(factor: Floats, free: Indices, size: int, position: int, rotations: Floats) -> None:
    """Remove a variable from the factor, and make it triangular again by Givens rotations."""
    for k in range(position, size - 1):
        free[k] = free[k + 1]
        for c in range(position):
            factor[k, c] = factor[k + 1, c]
        carried = factor[k + 1, position]
        for c in range(position, k):
            cosine, sine, entry = rotations[c, 0], rotations[c, 1], factor[k + 1, c + 1]
            factor[k, c] = cosine * carried + sine * entry
            carried = cosine * entry - sine * carried
        diagonal = factor[k + 1, k + 1]
        factor[k, k] = math.sqrt(carried * carried + diagonal * diagonal)
        rotations[k, 0], rotations[k, 1] = carried / factor[k, k], diagonal / factor[k, k]


@kernel((MATRIX, VECTOR, VECTOR, VECTOR, VECTOR, VECTOR, types.float64, types.int64))
def solve_quadratic(
    hessian: Floats,
    residual: Floats,
    a: Floats,
    lower: Floats,
    upper: Floats,
    d: Floats,
    slack: float,
    pivots: int,
) -> bool:
    """Improve the feasible point `d` in place, keeping `residual = g - H d`.

    Return whether, within so many pivots, no bound's multiplier was wrong by `slack * a`.
    """
    count = len(d)
    factor, rotations = np.empty((count, count)), np.empty((count, 2))
    move, normal = np.empty(count), np.empty(count)
    free, is_free = np.empty(count, np.int64), np.zeros(count, np.int64)
    size = 0
    for i in range(count):
        # A dependent variable is held where it is until it has a reason to move. That keeps the
        # factor as small as the rank of H, however many start between their bounds.
        if lower[i] < d[i] < upper[i] and _border(hessian, factor, free, size, i) > DEPENDENT:
            size, is_free[i] = size + 1, 1

    for _ in range(pivots):
        # The minimum over the free variables, with the equality's multiplier moved into g.
        for k in range(size):
            move[k], normal[k] = residual[free[k]], a[free[k]]
        _solve_lower(factor, size, move)
        _solve_lower(factor, size, normal)
        for _again in range(2 if size > 0 else 0):  # Once leaves an error that the ridge magnifies.
            multiplier = _dot(move, normal, size) / _dot(normal, normal, size)
            _add_multiple(move, -multiplier, normal, size)
            _add_multiple(residual, -multiplier, a, count)
        _solve_upper(factor, size, move)

        # Go there, or as far as the first bound. A lone free variable has nowhere to go.
        length, blocking = 1.0, -1
        if size > 1:
            for k in range(size):
                i = free[k]
                room = (upper[i] if move[k] > 0.0 else lower[i]) - d[i]
                if abs(room) < length * abs(move[k]):
                    length, blocking = abs(room / move[k]), k
            for k in range(size):
                i = free[k]
                d[i] = min(max(d[i] + length * move[k], lower[i]), upper[i])
                _add_multiple(residual, -length * move[k], hessian[i], count)
        if blocking >= 0:
            i = free[blocking]
            d[i] = upper[i] if move[blocking] > 0.0 else lower[i]
            _pin(factor, free, size, blocking, rotations)
            size, is_free[i] = size - 1, 0
            continue

        # Free the variable that presses hardest against whatever holds it.
        hardest, entering = (0.0 if size > 0 else -math.inf), -1
        for i in range(count):
            if d[i] == lower[i]:
                pressure = residual[i] - slack * a[i]
            elif d[i] == upper[i]:
                pressure = -residual[i] - slack * a[i]
            else:
                pressure = abs(residual[i]) - 1e-3 * slack * a[i] - 1e-15 * a[i]
            if pressure > hardest and not is_free[i]:
                hardest, entering = pressure, i
        if entering < 0:
            return True
        _border(hessian, factor, free, size, entering)
        size, is_free[entering] = size + 1, 1
    return False
