"""The vector work of a projected-gradient step on the weights."""

import math

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwdesign.kernels.jit import VECTOR, kernel, lean_helper

Floats = NDArray[np.float64]


@lean_helper(summing=True, called=True)
def _excess_and_slope(out: Floats, v: Floats, lengths: Floats, cap: float) -> tuple[float, float]:
    excess = slope = 0.0
    for i in range(len(v)):
        excess += out[i] - v[i]
        slope += lengths[i] * ((out[i] > 0.0) & (out[i] < cap))
    return excess, slope


@kernel((VECTOR, VECTOR, VECTOR, types.float64, VECTOR))
def project(v: Floats, direction: Floats, lengths: Floats, cap: float, out: Floats) -> None:
    """out = clip(v + lengths * (direction - shift), 0, cap), with the shift that keeps the sum."""
    low, high = math.inf, -math.inf
    for entry in direction:
        low, high = min(low, entry), max(high, entry)
    # The sum falls piecewise linearly with the shift: Newton's method, kept inside a bracket.
    shift = min(max(0.0, low), high)
    for _ in range(60):
        for i in range(len(v)):
            out[i] = min(max(v[i] + lengths[i] * (direction[i] - shift), 0.0), cap)
        excess, slope = _excess_and_slope(out, v, lengths, cap)
        if abs(excess) <= 1e-16 or high - low <= 1e-15 * abs(shift):
            return
        low, high = (shift, high) if excess > 0.0 else (low, shift)
        newton = shift + excess / slope
        shift = newton if low < newton < high else (low + high) / 2


@kernel((VECTOR, VECTOR, VECTOR, types.float32[::1], types.float64, types.float64))
def advance(
    v: Floats, residual: Floats, target: Floats, product: Floats, fraction: float, cap: float
) -> float:
    """Move part of the way to `target`, given H times the whole move.

    Return by how much the residual of a weight that could rise exceeds that of one that could fall.
    """
    highest, lowest = -math.inf, math.inf
    for i in range(len(v)):
        v[i] = target[i] + (1.0 - fraction) * (v[i] - target[i])
        residual[i] -= fraction * product[i]
        highest = max(highest, residual[i] if v[i] < cap else -math.inf)
        lowest = min(lowest, residual[i] if v[i] > 0.0 else math.inf)
    for i in range(len(v)):
        residual[i] -= (highest + lowest) / 2  # Only differences matter, so keep their digits.
    return highest - lowest
