"""The vector work of a projected-gradient step with momentum."""

import math

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwdesign.kernels.jit import VECTOR, kernel, lean_helper

Floats = NDArray[np.float64]


@kernel((VECTOR, VECTOR, VECTOR, VECTOR, types.float64, types.float64, VECTOR, VECTOR))
def look_ahead(
    residual: Floats,
    move: Floats,
    product: Floats,
    diagonal: Floats,
    momentum: float,
    length: float,
    direction: Floats,
    lengths: Floats,
) -> None:
    """Repeat part of the last move, and go down the gradient there: as `project` wants it told."""
    for i in range(len(residual)):
        lengths[i] = length / diagonal[i]
        direction[i] = residual[i] + momentum * (move[i] * diagonal[i] * (1 / length) - product[i])


@lean_helper(summing=True, called=True)
def _beyond(
    move: Floats,
    product: Floats,
    last_move: Floats,
    last_product: Floats,
    diagonal: Floats,
    momentum: float,
) -> tuple[float, float, float]:
    size = bend = along = 0.0
    for i in range(len(move)):
        step = move[i] - momentum * last_move[i]
        size += step * step * diagonal[i]
        bend += step * (product[i] - momentum * last_product[i])
        along += step * move[i] * diagonal[i]
    return size, bend, along


@kernel((VECTOR, VECTOR, VECTOR, VECTOR, VECTOR, types.float64))
def judge_step(
    move: Floats,
    product: Floats,
    last_move: Floats,
    last_product: Floats,
    diagonal: Floats,
    momentum: float,
) -> tuple[float, float, float]:
    """For the part d of a move that is not momentum: d' D d, d' H d and d' D move."""
    return _beyond(move, product, last_move, last_product, diagonal, momentum)


@kernel((VECTOR, VECTOR, types.float64))
def centre(v: Floats, residual: Floats, cap: float) -> float:
    """Return by how much the residual of a weight that could rise exceeds that of one that could
    fall. Only differences matter, so the residuals are shifted to keep their digits."""
    highest, lowest = -math.inf, math.inf
    for i in range(len(v)):
        highest = max(highest, residual[i] if v[i] < cap else -math.inf)
        lowest = min(lowest, residual[i] if v[i] > 0.0 else math.inf)
    for i in range(len(v)):
        residual[i] -= (highest + lowest) / 2
    return highest - lowest
