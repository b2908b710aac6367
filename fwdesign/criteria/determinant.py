"""D-optimality: the smallest confidence ellipsoid for the parameters."""

import math
from dataclasses import dataclass

import numpy as np

from fwdesign.criteria.base import Criterion, Expansion
from fwdesign.criteria.elimination import Sieve, harman_pronzato_floor
from fwdesign.numerics.singular import SingularMatrix
from fwdesign.numerics.whitening import Whitening


@dataclass(frozen=True)
class Determinant(Criterion):
    name = "D"
    formula = "det(M)^(1/n)"
    has_rank_one_steps = True
    multiplicative_power = 1.0

    def log_value(self, whitening: Whitening) -> float:
        return whitening.log_determinant / len(whitening.inner)

    def singular_log_value(self, matrix: SingularMatrix) -> float:
        return -math.inf if matrix.is_singular else float(matrix.log_eigenvalues().mean())

    def expand(self, whitening: Whitening) -> Expansion:
        n = len(whitening.inner)
        root = np.full(n, n**-0.5)
        return Expansion(None, np.full(n, 1 / n), ((root, root),))

    def sieve(self, expansion: Expansion, peak: float) -> Sieve:
        return Sieve(harman_pronzato_floor(len(expansion.shares), peak))
