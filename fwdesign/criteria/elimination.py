"""Rules that prove a row supports no optimal design.

Scores are normalised to average 1 over the design, and `peak` is the largest over all the rows
still in. Every rule weakens as `peak` grows, so callers allow for rounding by rounding it up.
"""

import math
from dataclasses import dataclass

import numpy as np

from fwdesign.numerics.metric import Metric, Scores
from fwdesign.support.arrays import Indices, Matrix


@dataclass(frozen=True)
class Sieve:
    """Keeps a row if score >= floor and sqrt(score) + sqrt(delta omega) >= sqrt(1 - delta).

    The second test is the gap rule for trace(K' M^-1 K), with delta = 1 - 1 / peak. Proof: for
    E = K'(M^-1 - M*^-1), trace(E M E') <= t - t* <= delta t, and so |E x|^2 <= delta t omega,
    while a support point has alpha* = t* >= (1 - delta) t.
    """

    floor: float = 0.0
    delta: float = 1.0
    #: The scores that it will be given, times this, are at least the criterion's own.
    scale: float = 1.0

    @property
    def needs_omega(self) -> bool:
        return self.delta < 0.5  # Beyond that, the rule removes next to nothing.

    @property
    def least_score(self) -> float:
        return self.floor / self.scale

    def survivors(self, x: Matrix, scores: Scores, omega_metric: Metric | None) -> Indices:
        """The positions of the rows that pass."""
        lowest = max(math.sqrt(self.least_score) - scores.error, 0.0) ** 2
        positions = np.flatnonzero(scores.values >= lowest)
        if omega_metric is None or not self.needs_omega:
            return positions
        omega = omega_metric.score(x if len(positions) == len(x) else x[positions])
        reach = math.sqrt(self.scale) * (np.sqrt(scores.values[positions]) + scores.error)
        reach += math.sqrt(self.delta) * (np.sqrt(omega.values) + omega.error)
        return positions[reach >= math.sqrt(1 - self.delta)]


def harman_pronzato_floor(n: int, peak: float) -> float:
    """The least score of a D-optimal support point (Harman and Pronzato, 2007)."""
    e = n * (peak - 1)
    # Their 1 + e/2 - sqrt(e (4 + e - 4/n)) / 2, rationalised so that nothing cancels.
    return peak / (1 + e / 2 + math.sqrt(e) * math.sqrt(4 + e - 4 / n) / 2)


def pronzato_floor(p: float, least_share: float, peak: float) -> float:
    """The least score of a phi_p-optimal support point (Pronzato, 2013).

    `least_share` is lambda_min(M^p) / trace M^p.
    """
    a, power = least_share, 1 - p
    if a <= 0 or abs(p) * math.log(peak) > 100:
        return 0.0
    g = max(1.0, peak**p)
    low, high = (a / g) ** (1 / power), g ** (-1 / power)
    while high - low > 1e-6 * high and low > 1e-150:
        theta = math.sqrt(low * high)
        if a / theta**power + (1 - a) * ((1 - a) / (peak - a * theta)) ** power > g:
            low = theta
        else:
            high = theta
    return float(low**power * min(1.0, peak**p))
