"""E-optimality: the least variance in the worst direction."""

import math
from dataclasses import dataclass

import numpy as np

from fwdesign.criteria.barrier import barrier_path
from fwdesign.criteria.base import Criterion, Expansion
from fwdesign.numerics.singular import SingularMatrix
from fwdesign.numerics.spectrum import spectrum
from fwdesign.numerics.whitening import Whitening
from fwdesign.support.arrays import Floats


@dataclass(frozen=True)
class Eigenvalue(Criterion):
    """The least eigenvalue has a kink where it is repeated, as it usually is at the optimum."""

    name = "E"
    formula = "the least eigenvalue of M"
    multiplicative_power = 0.0

    def log_value(self, whitening: Whitening) -> float:
        return float(spectrum(whitening).logs[0])

    def singular_log_value(self, matrix: SingularMatrix) -> float:
        return -math.inf if matrix.is_singular else float(matrix.log_eigenvalues().min())

    def expand(self, whitening: Whitening) -> Expansion:
        return Smoothed(0.01).expand(whitening)

    def stages(self, gap: float, tol: float) -> list[tuple[Criterion, float]]:
        return barrier_path(Smoothed, gap, max(tol, 1e-9))


@dataclass(frozen=True)
class Smoothed(Criterion):
    """The largest t^(1 - mu) det(M - t I)^(mu / n) over t: the central path of E's SDP.

    Its scores are x' Z x up to a factor, for Z proportional to (M - t I)^-1. Any Z >= 0 of trace 1
    proves that no design's least eigenvalue exceeds max x' Z x, so the certificate is a true dual
    one, however roughly t is found.
    """

    mu: float

    @property
    def true(self) -> Criterion:
        return Eigenvalue()

    def _clearances(self, logs: Floats) -> Floats:
        """lambda - t for each eigenvalue, in units of the least."""
        above, weight = np.expm1(logs - logs[0]), self.mu / len(logs)
        least = weight / (1 - self.mu + weight)
        # The equation is concave in `least`, so Newton's method never overshoots.
        for _ in range(100):
            inverse = 1 / (above + least)
            total = inverse.sum()
            excess = (1 - self.mu) / total - weight * (1 - least)
            step = -excess / ((1 - self.mu) * (inverse @ inverse) / total**2 + weight)
            least += step
            if step < 1e-14 * least:
                break
        return above + least

    def log_value(self, whitening: Whitening) -> float:
        logs = spectrum(whitening).logs
        clear = self._clearances(logs)
        return float(
            logs[0] + (1 - self.mu) * math.log1p(-clear[0]) + self.mu * np.log(clear).mean()
        )

    def expand(self, whitening: Whitening) -> Expansion:
        axes, logs, errors = spectrum(whitening)
        clear, eigenvalues = self._clearances(logs), np.exp(logs - logs[0])
        weight = self.mu / len(logs)
        shares = weight * eigenvalues / clear
        root = shares / math.sqrt(weight)
        # t follows M, which relieves the curvature along the direction that raises all together.
        stiffness = (1 - self.mu) / (1 - clear[0]) ** 2 + weight * np.sum(clear**-2.0)
        relief = shares / clear / math.sqrt(stiffness)
        slack = (1 + 4 * float(shares @ errors)) / float(np.sum(shares / eigenvalues))
        return Expansion(axes, shares, ((root, root),), relief, slack)
