"""Whitening and scoring under several scenarios, each with an information matrix of its own.

Rows have the scenarios last, as in `Layout`. A *stack* of matrices has them first, as LAPACK wants.
"""

import math
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from fwdesign.kernels.scenarios import score_scenarios
from fwdesign.numerics.metric import Metric, Scores
from fwdesign.numerics.whitening import Frame, SingularError, Whitening, product_rounding
from fwdesign.support.arrays import EPS, Floats, Matrix
from fwdesign.support.lazy import lazy

#: With a relative error above this in any scenario's M, no digit of its inverse can be trusted.
HOPELESS = 0.05


def triangular_factors(x: Floats) -> Floats:
    """A stack of R with R'R = X'X, from rows by regressors by scenarios. This overwrites `x`.

    Modified Gram-Schmidt gives an R as good as Householder's (Bjorck and Paige, 1992), and can
    work on all the scenarios at once.
    """
    _, n, count = x.shape
    factors = np.zeros((n, n, count))
    for a in range(n):
        column, later = x[:, a], x[:, a + 1 :]
        factors[a, a] = length = np.sqrt(np.einsum("ik,ik->k", column, column))
        column /= np.where(length > 0, length, 1.0)
        factors[a, a + 1 :] = np.einsum("ik,ibk->bk", column, later)
        later -= column[:, None] * factors[a, a + 1 :]
    return np.ascontiguousarray(factors.transpose(2, 0, 1))


def each_times(stack: Floats, x: Matrix) -> Floats:
    """Each scenario's square matrix times its part of every row in some lines."""
    count, n, _ = stack.shape
    matrices = np.ascontiguousarray(stack.transpose(1, 2, 0))
    return np.einsum("abk,ibk->iak", matrices, x.reshape(-1, n, count)).reshape(x.shape)


@dataclass(frozen=True, eq=False)
class Whitenings(Whitening):
    """`inner` is a stack of W with W M W' = I. There is no frame, and so no doubled precision."""

    noises: Floats  # each scenario's

    @lazy
    def matrix(self) -> Floats:
        return self.inner

    def apply(self, x: Matrix) -> Floats:
        return each_times(self.inner, x)

    @lazy
    def log_determinants(self) -> Floats:
        return -2 * np.log(self.inner.diagonal(axis1=1, axis2=2)).sum(axis=1)


def whiten_each(x: Floats, weights: Floats, probabilities: Floats) -> Whitenings:
    """From single rows."""
    count = len(probabilities)
    n = x.shape[1] // count
    factors = triangular_factors((x * np.sqrt(weights)[:, None]).reshape(len(x), n, count))
    sizes = np.linalg.norm(factors, axis=1)
    if len(x) < n or not (factors.diagonal(axis1=1, axis2=2) > EPS * sizes).all():
        raise SingularError
    inverses = np.linalg.inv(factors)
    cancellation = np.einsum("ka,ka->k", np.linalg.norm(inverses, axis=2), sizes)
    noises = 2 * (product_rounding(n) + math.sqrt(len(x)) * EPS) * cancellation
    if not noises.max() < HOPELESS:
        raise SingularError
    no_frame = Frame(np.eye(n), compensated=False)
    stack = np.ascontiguousarray(inverses.transpose(0, 2, 1))
    return Whitenings(no_frame, stack, math.nan, float(probabilities @ noises), noises)


@dataclass(frozen=True, eq=False)
class Metrics(Metric):
    """The sum of the scenarios' forms. `factor` is a stack, and `sensitivity` a row for each."""

    @classmethod
    def of_each(cls, whitening: Whitening, axes: Floats | None, shares: Floats) -> "Metrics":
        """`shares` has a row for each scenario, and weighs the local coordinates."""
        stack, n = whitening.matrix, shares.shape[1]
        local = stack if axes is None else axes.transpose(0, 2, 1) @ stack
        weighed = local * np.sqrt(shares)[:, :, None]
        factors = triangular_factors(np.ascontiguousarray(weighed.transpose(1, 2, 0)))
        rounding = 2 * product_rounding(n) * np.sqrt(shares.max(axis=1, keepdims=True))
        return cls(factors, None, rounding * np.linalg.norm(stack, axis=1))

    @lazy
    def _scenarios_last(self) -> tuple[Floats, Floats]:
        factors = np.ascontiguousarray(self.factor.transpose(1, 2, 0))
        return factors, np.ascontiguousarray(self.sensitivity.T)

    def score(self, x: Matrix) -> Scores:
        count, n = self.sensitivity.shape
        rows_each = x.shape[1] // (n * count)
        rows = np.ascontiguousarray(x, np.float64).reshape(len(x) * rows_each, n, count)
        sums = np.empty((2, len(rows)))
        score_scenarios(rows, *self._scenarios_last, *sums)
        values, errors = sums.reshape(2, len(x), rows_each).sum(axis=2)
        summing = math.sqrt(values.max(initial=0.0)) * EPS * math.sqrt(x.shape[1])
        return Scores(values, math.sqrt(n * errors.max(initial=0.0)) + summing)

    def score_on(self, executor: Executor | None, x: Matrix) -> Scores:
        return self.score(x)  # It is bound by memory.

    def stretch(self, older: Metric) -> float:
        """The largest of any scenario's, by Gershgorin's theorem."""
        if older is self:
            return 1.0
        if not older.factor.diagonal(axis1=1, axis2=2).all():
            return math.inf
        with np.errstate(all="ignore"):
            ratios = self.factor @ np.linalg.inv(older.factor)
            largest = np.abs(ratios @ ratios.transpose(0, 2, 1)).sum(axis=2).max()
        return float(largest) * (1 + 1e-9) if largest < 1e100 else math.inf
