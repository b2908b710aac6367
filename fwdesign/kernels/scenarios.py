"""Scores under many scenarios, each with a triangular factor of its own.

The scenarios come last in every array, so that they fill the lanes however few the regressors are.
"""

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwdesign.kernels.jit import MATRIX, TENSOR, VECTOR, kernel, summing_helper

Floats = NDArray[np.float64]

_INPUT = types.Array(types.float64, 3, "C", readonly=True)


@summing_helper
def _score(x: Floats, factors: Floats, image: Floats) -> float:
    n, count = x.shape
    total = 0.0
    for a in range(n):
        for k in range(count):
            image[k] = factors[a, a, k] * x[a, k]
        for b in range(a + 1, n):
            for k in range(count):
                image[k] += factors[a, b, k] * x[b, k]
        for k in range(count):
            total += image[k] * image[k]
    return total


@summing_helper
def _weighed_square(x: Floats, sensitivity: Floats) -> float:
    total = 0.0
    for a in range(len(x)):
        for k in range(x.shape[1]):
            error = sensitivity[a, k] * x[a, k]
            total += error * error
    return total


@kernel((_INPUT, TENSOR, MATRIX, VECTOR, VECTOR))
def score_scenarios(
    x: Floats, factors: Floats, sensitivity: Floats, scores: Floats, errors: Floats
) -> None:
    """For each row, the sums over k of |R_k x_k|^2 and of |sensitivity_k * x_k|^2."""
    image = np.empty(x.shape[2])
    for i in range(len(x)):
        scores[i] = _score(x[i], factors, image)
        errors[i] = _weighed_square(x[i], sensitivity)
