"""The dual of the smallest ball, as a criterion on lifted rows."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from fwdesign.criteria.base import Criterion, Expansion
from fwdesign.criteria.trace import principal_shares
from fwdesign.numerics.whitening import Whitening
from fwdesign.support.arrays import Floats


@dataclass(frozen=True)
class Spread(Criterion):
    """sum u_i |x_i|^2 - |sum u_i x_i|^2: the trace of the covariance, M's Schur complement.

    A point's score is its squared distance from the mean, over this value.
    """

    name = "ball"
    formula = "the trace of the covariance"
    needs_every_direction = False

    def log_value(self, whitening: Whitening) -> float:
        root = _covariance_root(whitening)
        return math.log(np.vdot(root, root))

    def expand(self, whitening: Whitening) -> Expansion:
        # W is lower triangular, so its first coordinate is the constant, and the rest are centred.
        n = len(whitening.inner)
        axes, shares, constant = np.eye(n), np.zeros(n), np.eye(n)[0]
        axes[1:, 1:], shares[1:] = principal_shares(_covariance_root(whitening).T)
        return Expansion(axes, shares, ((constant, 2 * shares),))


def _covariance_root(whitening: Whitening) -> Floats:
    return lapack.dtrtri(whitening.matrix[1:, 1:], lower=True)[0]
