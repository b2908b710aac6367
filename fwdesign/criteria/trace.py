"""A-optimality: the least average variance of the parameters."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from fwdesign.arrays import Floats
from fwdesign.criteria.base import Criterion, Expansion
from fwdesign.criteria.elimination import Sieve, pronzato_floor
from fwdesign.numerics.whitening import Whitening


@dataclass(frozen=True)
class Trace(Criterion):
    name = "A"
    formula = "n / trace(M^-1)"

    def log_value(self, whitening: Whitening) -> float:
        root = whitening.matrix  # M^-1 = root' root
        return math.log(len(root) / float(np.vdot(root, root)))

    def expand(self, whitening: Whitening) -> Expansion:
        axes, shares = principal_shares(whitening.matrix)
        return Expansion(axes, shares, ((np.ones(len(shares)), 2 * shares),))

    def sieve(self, expansion: Expansion, peak: float) -> Sieve:
        least_share = float(expansion.shares.min()) * (1 - 1e-6) - 1e-14
        return Sieve(pronzato_floor(-1.0, least_share, peak), delta=1 - 1 / peak)


def principal_shares(root: Floats) -> tuple[Floats, Floats]:
    """The eigenvectors of root @ root.T, and its eigenvalues as shares of their sum."""
    root = root / math.sqrt(np.vdot(root, root))
    shares, axes, failed = lapack.dsyevd(root @ root.T)
    if failed or shares[0] < 1e-3 * shares[-1]:
        # Squaring has cost the small shares their digits. They meet large coordinates.
        axes, values, _ = np.linalg.svd(root, full_matrices=root.shape[1] < len(root))
        shares = np.zeros(len(root))
        shares[: len(values)] = values**2
    return axes, shares
