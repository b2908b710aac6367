"""A design during the solve, and what follows from a fresh factorisation of it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fwdesign.criteria.base import Criterion, Expansion
from fwdesign.criteria.elimination import Sieve
from fwdesign.limits.charged import best_use
from fwdesign.limits.polytope import Limits
from fwdesign.numerics.metric import Metric, Scores
from fwdesign.numerics.products import Multiplier, in_pieces, summed, times
from fwdesign.numerics.stacks import Metrics, each_times, whiten_each
from fwdesign.numerics.whitening import Frame, Whitening, whiten
from fwdesign.solver.problem import Problem
from fwdesign.support.arrays import Floats, Indices, Matrix, Rows, rows_at
from fwdesign.support.lazy import lazy

#: How far M's diagonal may be from 1 in local coordinates that were computed in float32.
SINGLES_ERROR = 2e-5


class WarmStart(NamedTuple):
    """The row numbers and weights of an earlier design."""

    support: Indices
    weights: Floats


class Tangent(NamedTuple):
    """The criterion's tangent at a design, and the best that some rows can do under it: `peak`.

    Their best use puts `weights` on the rows whose scores are at most `top`. Without a cap, that is
    all the weight on the highest. By concavity, efficiency among the rows >= 1 / peak. Under limits
    the scores are net of charges.
    """

    #: The prior's share, and under limits their credit and the part of the rows' floors.
    prior_share: float
    top: Floats
    weights: Floats

    @property
    def peak(self) -> float:
        return self.prior_share + float(self.weights @ self.top)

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
    #: Under limits, a price for each constraint. Any give a bound, and good ones a tight one.
    price_hint: Floats | None = None

    @staticmethod
    def at(problem: Problem, rows: Rows, weights: Floats, frame: Frame | None = None) -> "Iterate":
        """The design that puts these weights, some perhaps zero, on these rows."""
        support = np.flatnonzero(weights > 0)
        weights = problem.allowed.normalised(weights[support])
        return Iterate(problem, rows.take(support), weights, frame)

    def moved(self, rows: Rows, weights: Floats) -> "Iterate":
        moved = self.at(self.problem, rows, weights, self.whitening.frame)
        return moved if self.price_hint is None else replace(moved, price_hint=self.price_hint)

    def priced(self, prices: Floats) -> "Iterate":
        """The same design, and all that has been derived from it, at other prices."""
        other = replace(self, price_hint=prices)
        kept = ("whitening", "expansion", "metric", "log_value")
        vars(other).update({name: value for name, value in vars(self).items() if name in kept})
        return other

    @property
    def limits(self) -> Limits:
        assert self.problem.allowed.limits is not None
        return self.problem.allowed.limits

    @property
    def runs(self) -> float:
        """Under limits, how many the weights stand for."""
        return self.limits.runs or self.limits.scale * float(self.weights.sum())

    @lazy
    def prices(self) -> Floats:
        return np.zeros(len(self.limits)) if self.price_hint is None else self.price_hint

    @property
    def n(self) -> int:
        return self.support.x.shape[1] // self.problem.layout.copies

    @property
    def has_scenarios(self) -> bool:
        return len(self.problem.probabilities) > 1

    def factorised(self) -> "Iterate":
        """Itself, or else this raises `SingularError`."""
        _ = self.whitening
        return self

    def under(self, criterion: Criterion) -> "Iterate":
        """The same design, judged by another criterion."""
        if criterion == self.problem.criterion:
            return self
        return self.posed_as(replace(self.problem, criterion=criterion))

    def posed_as(self, problem: Problem) -> "Iterate":
        """The same design, and so the same factorisation, in a problem with the same prior."""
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
        x, prior = self.problem.single_rows(self.support.x), self.problem.prior
        weights = self.weights.repeat(self.problem.rows_each)
        if prior is not None:
            x, weights = np.vstack([x, prior.rows]), np.append(weights, np.ones(len(prior.rows)))
        if self.has_scenarios:
            return whiten_each(x, weights, self.problem.probabilities)
        return whiten(x, weights, self.problem.tol, self.frame_hint)

    @lazy
    def noise(self) -> float:
        """The error to allow in log(value), for rounding in M's factor and in the prior."""
        whitening, prior = self.whitening, self.problem.prior
        if prior is None:
            return whitening.noise
        error = prior.relative_error(whitening)
        criterion = self.problem.criterion
        # Under a barrier, M is nearly singular where it matters least.
        if criterion.has_barrier and criterion.true.has_concave_variance:
            error = min(error, prior.weighed_error(whitening, self.metric.root()))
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
    def to_local(self) -> Floats:
        """What `local` multiplies by: on the right after any frame, or a stack on the left."""
        whitening, axes = self.whitening, self.expansion.axes
        if self.has_scenarios:
            return whitening.matrix if axes is None else axes.transpose(0, 2, 1) @ whitening.matrix
        matrix = whitening.inner.T if whitening.frame.compensated else whitening.matrix.T
        return matrix if axes is None else matrix @ axes

    def local(self, x: Matrix) -> Floats:
        """Rows in the local coordinates of `Expansion`."""
        if self.has_scenarios:
            return each_times(self.to_local, x)
        if x.shape[1] > self.n:
            return self.local(x.reshape(-1, self.n)).reshape(x.shape)
        frame = self.whitening.frame
        return times(frame.apply(x) if frame.compensated else x, self.to_local)

    def local_singles(self, x: Floats, weights: Floats, among: Indices | None = None) -> Matrix:
        """`local` in float32, of the single rows (`among` x) that have these, the design's weights.

        The product is made in float32 too, unless the result shows that it cancels too much.
        """
        z, to_local = np.empty((len(weights), self.n), np.float32), self.to_local

        def picked(rows: slice) -> Floats:
            return x[rows] if among is None else rows_at(x, among[rows])

        def quickly(rows: slice) -> Matrix:
            with np.errstate(all="ignore"):
                multiply(picked(rows), z[rows])
                return weights[rows].astype(np.float32) @ np.square(z[rows])

        def carefully(rows: slice) -> None:
            z[rows] = self.local(picked(rows))

        if not self.whitening.frame.compensated and self.problem.prior is None:
            multiply = Multiplier(to_local, np.float32)
            diagonal = summed(in_pieces(quickly, len(z), to_local.size))
            if np.abs(diagonal - 1).max() < SINGLES_ERROR:
                return z
        in_pieces(carefully, len(z), to_local.size)
        return z

    @lazy
    def metric(self) -> Metric:
        """Gives the scores."""
        axes, shares = self.expansion.axes, self.expansion.shares
        if self.has_scenarios:
            return Metrics.of_each(self.whitening, axes, shares.reshape(self.n, -1).T)
        roots = np.sqrt(shares)
        weighing = np.diag(roots) if axes is None else (axes * roots).T
        return Metric.of(self.whitening, weighing, float(roots.max()), self.expansion.spare)

    @lazy
    def omega_metric(self) -> Metric:
        """Gives omega = x' M^-1 x, or its mean over the scenarios."""
        if self.has_scenarios:
            shares = np.outer(self.problem.probabilities, np.ones(self.n))
            return Metrics.of_each(self.whitening, None, shares)
        return Metric.of(self.whitening)

    @lazy
    def prior_share(self) -> float:
        """The part of the scores' average, 1, that is the prior's."""
        if self.problem.prior is None:
            return 0.0
        return float(np.sum(self.local(self.problem.prior.rows) ** 2 @ self.expansion.shares))

    def tangent(self, scores: Scores, rows: Rows | None = None) -> Tangent:
        """Limits need the `rows` that have these scores."""
        if self.problem.allowed.limits is not None:
            assert rows is not None
            fixed, top, weights = best_use(self.limits, rows, scores, self.prices)
            return Tangent(self.prior_share + fixed, top, weights)
        top, weights = self.problem.allowed.best_use(scores.values)
        return Tangent(self.prior_share, (np.sqrt(top) + scores.error) ** 2, weights)

    def violation(
        self, scores: Floats, on_support: Floats | None, rows: Rows | None = None
    ) -> float:
        """The paper's epsilon: the gap, or the support's shortfall from the average if larger."""
        if not self.problem.allowed.is_simplex:
            return self.tangent(Scores(scores, 0.0), rows).peak - 1
        average = 1 - self.prior_share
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
