"""A design during the solve, and what follows from a fresh factorisation of it."""

import math
from dataclasses import dataclass

import numpy as np

from fwdesign.arrays import Floats, Indices, Matrix, Rows
from fwdesign.criteria.base import Criterion, Expansion
from fwdesign.criteria.elimination import Sieve
from fwdesign.lazy import lazy
from fwdesign.numerics.metric import Metric, Scores
from fwdesign.numerics.whitening import Frame, Whitening, whiten


@dataclass(frozen=True, eq=False)
class Problem:
    criterion: Criterion
    tol: float

    def at(self, rows: Rows, weights: Floats, frame: Frame | None = None) -> "Iterate":
        """The design that puts these weights, some perhaps zero, on these rows."""
        support = np.flatnonzero(weights > 0)
        weights = weights[support]
        return Iterate(self, rows.take(support), weights / weights.sum(), frame)


@dataclass(frozen=True, eq=False)
class Iterate:
    """Positive weights that sum to 1. All else is derived from them when first asked for."""

    problem: Problem
    support: Rows
    weights: Floats
    frame_hint: Frame | None

    def moved(self, rows: Rows, weights: Floats) -> "Iterate":
        return self.problem.at(rows, weights, self.whitening.frame)

    def weights_on(self, rows: Rows) -> Floats:
        """The weights, spread over rows that include the support."""
        weights = np.zeros(len(rows))
        weights[rows.find(self.support.numbers)] = self.weights
        return weights

    @lazy
    def whitening(self) -> Whitening:
        return whiten(self.support.x, self.weights, self.problem.tol, self.frame_hint)

    @lazy
    def log_value(self) -> float:
        return self.problem.criterion.log_value(self.whitening)

    @lazy
    def expansion(self) -> Expansion:
        return self.problem.criterion.expand(self.whitening)

    @lazy
    def _to_local(self) -> Floats:
        whitening, axes = self.whitening, self.expansion.axes
        matrix = whitening.inner.T if whitening.frame.compensated else whitening.matrix.T
        return matrix if axes is None else matrix @ axes

    def local(self, x: Matrix) -> Floats:
        """Rows in the local coordinates of `Expansion`."""
        frame = self.whitening.frame
        return (frame.apply(x) if frame.compensated else x) @ self._to_local

    @lazy
    def metric(self) -> Metric:
        """Gives the scores."""
        axes, roots = self.expansion.axes, np.sqrt(self.expansion.shares)
        weighing = np.diag(roots) if axes is None else (axes * roots).T
        return Metric.of(self.whitening, weighing, float(roots.max()))

    @lazy
    def omega_metric(self) -> Metric:
        """Gives omega = x' M^-1 x."""
        return Metric.of(self.whitening)

    def proven_peak(self, peak: float) -> float:
        """Round up a bound on the scores by the error in M's factor. Efficiency >= 1 / this."""
        return max(peak, 1.0) * (1 + 2 * self.whitening.noise)

    def sieve(self, peak: float) -> Sieve:
        """The elimination rule, given a bound on every score."""
        if not math.isfinite(peak):
            return Sieve()
        return self.problem.criterion.sieve(self.expansion, self.proven_peak(peak) + 1e-12)


def survivors(x: Matrix, scores: Scores, sieve: Sieve, omega_metric: Metric | None) -> Indices:
    """The positions of the rows that pass an elimination rule."""
    lowest = max(math.sqrt(sieve.floor) - scores.error, 0.0) ** 2
    positions = np.flatnonzero(scores.values >= lowest)
    if omega_metric is None or not sieve.needs_omega:
        return positions
    omega = omega_metric.score(x if len(positions) == len(x) else x[positions])
    rounded_up = (np.sqrt(scores.values[positions]) + scores.error) ** 2
    return positions[sieve.passes_gap_rule(rounded_up, (np.sqrt(omega.values) + omega.error) ** 2)]
