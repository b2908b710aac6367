"""A score in a byte: the leading bits of its exponent and mantissa, rounded up."""

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwdesign.kernels.jit import INDICES, kernel

#: A float64 is cut after the fifth bit of its mantissa, which leaves 32 grades to a doubling.
DROPPED_BITS = 47
#: Grade 0 is for all up to about 1/32, and the last for all from about 8.
LOWEST = int(np.float64(1 / 32).view(np.int64)) >> DROPPED_BITS
#: Every score of grade g is under CEILINGS[g].
CEILINGS = np.append(((LOWEST + np.arange(1, 256)) << DROPPED_BITS).view(np.float64), np.inf)


def grades_of(
    scores: NDArray[np.float64], out: NDArray[np.uint8] | None = None
) -> NDArray[np.uint8]:
    """A NaN gets the last grade."""
    grades = np.empty(len(scores), np.uint8) if out is None else out
    _grade(scores.view(np.int64), grades)
    return grades


@kernel((INDICES, types.uint8[::1]))
def _grade(bits: NDArray[np.int64], grades: NDArray[np.uint8]) -> None:
    for i in range(len(bits)):
        leading = (bits[i] >> DROPPED_BITS) & 0xFFFF  # without the sign
        grades[i] = min(max(leading - LOWEST, 0), 255)


@kernel((types.uint8[::1], types.int64, types.int64, INDICES))
def list_above(grades: NDArray[np.uint8], cleared: int, start: int, out: NDArray[np.int64]) -> int:
    """List `start` plus the position of each higher grade. Return how many, or -1 if too many."""
    total = 0
    for i in range(len(grades)):
        total += grades[i] > cleared
    if total >= len(out):
        return -1
    count = np.uint64(0)
    for i in range(len(grades)):
        out[count] = start + i
        count += np.uint64(grades[i] > cleared)
    return total
