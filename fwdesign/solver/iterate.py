"""A design during the solve, and what follows from a fresh factorisation of it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fwdesign.criteria.base import Criterion, Expansion
from fwdesign.criteria.elimination import Sieve
from fwdesign.numerics.metric import Metric, Scores
from fwdesign.numerics.whitening import Frame, PriorRounding, Whitening, whiten
from fwdesign.support.arrays import Floats, Indices, Matrix, Rows
from fwdesign.support.lazy import lazy


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise criterion(fixed' fixed + sum u_i x_i x_i'), over weights u <= cap that sum to 1."""

    criterion: Criterion
    tol: float
    fixed: Floats | None = None
    cap: float = math.inf
    #: The new runs' share of all the runs. Results are scaled by it, to be for one run.
    new_share: float = 1.0
    doubt: PriorRounding | None = None

    @property
    def capped(self) -> bool:
        return self.cap < 1

    @property
    def plain(self) -> bool:
        """Only then do the rules of elimination and the paper's closed-form steps hold."""
        return self.fixed is None and not self.capped

    @property
    def has_closed_form(self) -> bool:
        return self.plain and self.criterion.has_rank_one_steps

    @property
    def fixed_rows(self) -> list[Floats]:
        return [] if self.fixed is None else [self.fixed]

    @property
    def least_support(self) -> int:
        return math.ceil(1 / self.cap - 1e-9) if self.capped else 1

    def fingerprint(self) -> bytes:
        return self.criterion.fingerprint() + b"".join(rows.tobytes() for rows in self.fixed_rows)

    def at(self, rows: Rows, weights: Floats, frame: Frame | None = None) -> "Iterate":
        """The design that puts these weights, some perhaps zero, on these rows."""
        support = np.flatnonzero(weights > 0)
        weights = weights[support]
        weights /= weights.sum()
        if self.capped:  # Rounding must neither break the cap nor leave a row just short of it.
            weights[weights > self.cap * (1 - 1e-13)] = self.cap
        return Iterate(self, rows.take(support), weights, frame)


class Tangent(NamedTuple):
    """How much some rows could improve a design, to first order: the most is `peak`.

    The best use of them puts `weights` on the rows whose scores are at most `top`. Without a cap,
    that is all the weight on the highest. By concavity, efficiency among the rows >= 1 / peak.
    """

    fixed_share: float
    top: Floats
    weights: Floats

    @property
    def peak(self) -> float:
        return self.fixed_share + float(self.weights @ self.top)

    @property
    def level(self) -> float:
        """A further row raises the peak by no more than its score exceeds this."""
        return float(self.top[-1])

    def joined(self, bound: float) -> "Tangent":
        """With any number of further rows, none of which scores above `bound`."""
        return self._replace(top=np.maximum(self.top, bound))


@dataclass(frozen=True, eq=False)
class Iterate:
    """Positive weights that sum to 1. All else is derived from them when first asked for."""

    problem: Problem
    support: Rows
    weights: Floats
    frame_hint: Frame | None

    def moved(self, rows: Rows, weights: Floats) -> "Iterate":
        return self.problem.at(rows, weights, self.whitening.frame)

    def under(self, criterion: Criterion) -> "Iterate":
        """The same design, judged by another criterion."""
        if criterion == self.problem.criterion:
            return self
        return self.posed_as(replace(self.problem, criterion=criterion))

    def posed_as(self, problem: Problem) -> "Iterate":
        """The same design, and so the same factorisation, in a problem with the same fixed rows."""
        other = replace(self, problem=problem)
        vars(other)["whitening"] = self.whitening
        return other

    def weights_on(self, rows: Rows) -> Floats:
        """The weights, spread over rows that include the support."""
        weights = np.zeros(len(rows))
        weights[rows.find(self.support.numbers)] = self.weights
        return weights

    @lazy
    def whitening(self) -> Whitening:
        x, weights, fixed = self.support.x, self.weights, self.problem.fixed
        if fixed is not None:
            x, weights = np.vstack([x, fixed]), np.append(weights, np.ones(len(fixed)))
        return whiten(x, weights, self.problem.tol, self.frame_hint)

    @lazy
    def noise(self) -> float:
        """The error to allow in log(value), for rounding in M's factor and in what is known."""
        whitening, doubt = self.whitening, self.problem.doubt
        if doubt is None:
            return whitening.noise
        error = doubt.relative_error(whitening)
        if self.problem.criterion.has_barrier:  # M is nearly singular where it matters least.
            error = min(error, doubt.weighed_error(whitening, self.metric.root()))
        return whitening.noise + error

    @lazy
    def log_value(self) -> float:
        return self.problem.criterion.log_value(self.whitening)

    @property
    def true_log_value(self) -> float:
        """Of the user's criterion, of which this iterate's may be only a stage."""
        return self.under(self.problem.criterion.true).log_value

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

    @lazy
    def fixed_share(self) -> float:
        """The part of the scores' average, 1, that is the fixed information's."""
        fixed = self.problem.fixed
        return (
            0.0 if fixed is None else float(np.sum(self.local(fixed) ** 2 @ self.expansion.shares))
        )

    def tangent(self, scores: Scores) -> Tangent:
        count = self.problem.least_support
        if count == 1:
            return Tangent(self.fixed_share, np.array([scores.peak]), _WHOLE)
        top = -np.sort(np.partition(-scores.values, count - 1)[:count])
        weights = np.full(count, self.problem.cap)
        weights[-1] = 1 - (count - 1) * self.problem.cap
        return Tangent(self.fixed_share, (np.sqrt(top) + scores.error) ** 2, weights)

    def violation(self, scores: Floats, on_support: Floats | None) -> float:
        """The paper's epsilon: the gap, or the support's shortfall from the average if larger."""
        if self.problem.capped:
            return self.tangent(Scores(scores, 0.0)).peak - 1
        average = 1 - self.fixed_share
        gap = float(scores.max()) - average
        return gap if on_support is None else max(gap, average - float(on_support.min()))

    def proven_peak(self, peak: float) -> float:
        """Round up a tangent's peak by the error in M's factor. Then efficiency >= 1 / this."""
        return max(peak, 1.0) * (1 + 2 * self.noise) * self.expansion.slack

    def sieve(self, peak: float) -> Sieve | None:
        """The elimination rule, given a bound on every score."""
        if not (self.problem.plain and math.isfinite(peak)):
            return None
        return self.problem.criterion.sieve(self.expansion, self.proven_peak(peak) + 1e-12)

    def survivors(self, x: Matrix, scores: Scores, sieve: Sieve) -> Indices:
        return sieve.survivors(x, scores, self.omega_metric if sieve.needs_omega else None)


_WHOLE = np.ones(1)
