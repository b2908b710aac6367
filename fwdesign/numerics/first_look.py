"""Scores in float32, rounded up by a margin that covers every row there could be.

With u = 2^-24, rounding R, x and the sums moves R x by at most (k + 2) u |R| |x|, entry by entry,
if no term is rounded more than k times (Higham, Accuracy and Stability of Numerical Algorithms,
section 3.1). Since |x| <= |R^-1| |R x|, that is a fraction of the length of R x which is known
before any row is read.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from fwdesign.kernels.first_look import roundings
from fwdesign.kernels.scores import to_panels
from fwdesign.support.arrays import Floats

UNIT_ROUNDOFF = 2.0**-24
#: With a wider margin than this, on the root of a score, too many rows would be near calls.
WIDEST_MARGIN = 0.01
#: Allows for the terms of second order in such a margin, and for the rounding of R^-1.
PADDING = 1.05
#: If no entry of R or R^-1 exceeds the first number, underflow takes under the second from a root.
LARGEST_ENTRY, UNDERFLOW = 1e12, 1e-17


@dataclass(frozen=True, eq=False)
class FirstLook:
    panels: NDArray[np.float32]  # of the factor, enlarged by the margin
    #: A score that it gives is at most about this many times the true one.
    excess: float


def first_look(factor: Floats, sensitivity: Floats) -> FirstLook | None:
    """For the factor of a `Metric`, and the error that it has already. None if float32 is unfit."""
    rows, n = factor.shape
    if rows < n or not np.abs(factor).max() < LARGEST_ENTRY:
        return None
    inverse, singular = lapack.dtrtri(factor)
    if singular or not np.abs(inverse).max() < LARGEST_ENTRY:
        return None
    cancellation = float(np.linalg.norm(np.abs(factor) @ np.abs(inverse)))
    in_float32 = UNIT_ROUNDOFF * (roundings(n) + 2) * cancellation
    in_float32 += UNIT_ROUNDOFF * (n + 2)  # for the sum of squares
    in_the_factor = float(sensitivity @ np.linalg.norm(inverse, axis=1))
    margin = PADDING * (in_float32 + in_the_factor)
    if not margin < WIDEST_MARGIN:
        return None
    return FirstLook(to_panels(factor * (1 + margin)).astype(np.float32), (1 + margin) ** 4)
