"""A criterion over several scenarios: a power mean of its values in each.

The geometric mean is the expected log determinant, and the harmonic mean the expected variance. As
the power falls without end, the mean becomes the worst case. All are concave and homogeneous.
"""

import math
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from fwdesign.criteria.barrier import barrier_weights
from fwdesign.criteria.base import Criterion, Expansion
from fwdesign.criteria.determinant import Determinant
from fwdesign.criteria.subset import Ds
from fwdesign.criteria.trace import LOPSIDED, Trace
from fwdesign.numerics.stacks import Whitenings, triangular_factors
from fwdesign.numerics.whitening import Whitening
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError

#: The worst case is reached through powers that each are this many times the last, from this one.
POWER_GROWTH, MILDEST_POWER = 4.0, -4.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Expansions(Expansion):
    """`axes` and `bending` are stacks. `shares` is laid out as a single row is.

    A mean whose power is not the criterion's own bends further where the scenarios disagree: H
    gains `disagreement` times the covariance of the scenarios' own scores under `influence`.
    """

    #: The derivatives of log(value) by each scenario's, which sum to 1.
    influence: Floats
    #: Each scenario's own shares, a row for each.
    own_shares: Floats
    disagreement: float

    def features(self, z: Floats) -> Floats:
        """F with F F' = H, for lines in local coordinates."""
        count, n = self.own_shares.shape
        z, pairs = z.reshape(len(z), -1, n, count), n * (n + 1) // 2
        roots = np.sqrt(self.curvature.transpose(1, 2, 0) * (2 - np.eye(n))[:, :, None])
        features, at = np.empty((len(z), pairs + bool(self.disagreement), count)), 0
        for a in range(n):
            part, at = features[:, at : at + n - a], at + n - a
            np.einsum("irk,irbk->ibk", z[:, :, a], z[:, :, a:], out=part)
            part *= roots[a, a:]
        if self.disagreement:
            scores = np.einsum("irak,irak,ka->ik", z, z, self.own_shares)
            apart = scores - (scores @ self.influence)[:, None]
            features[:, pairs] = apart * np.sqrt(self.disagreement * self.influence)
        return features.reshape(len(z), -1)


class _InEach(NamedTuple):
    """An `Expansion` for each scenario."""

    axes: Floats | None
    shares: Floats
    curvature: Floats


@dataclass(frozen=True, eq=False)
class OverScenarios(Criterion):
    """With `log_optima`, the least of value / optimum. Without, the mean that suits `inner`."""

    inner: Criterion
    probabilities: Floats
    log_optima: Floats | None = None
    #: The true optima may be this many times those given.
    doubt: float = 1.0
    #: As in `Trace`.
    lopsided: bool = False
    #: Doubt beyond the tolerance is kept apart, so that the steps still solve the problem closely.
    unproven: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.inner, Determinant | Trace | Ds):
            raise InputError(
                f"The criterion {self.inner.name} needs a guess of one value for each parameter. "
                "With distributions or draws, use D, A, I, Linear or Ds."
            )

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.inner.name

    @property
    def formula(self) -> str:  # type: ignore[override]
        if self.log_optima is not None:
            return "the least efficiency in any scenario"
        mean = "harmonic" if self.own_power else "geometric"
        return f"the {mean} mean of {self.inner.formula}"

    @property
    def own_power(self) -> float:
        """That which averages the variance, or the log determinant."""
        return -1.0 if isinstance(self.inner, Trace) else 0.0

    @property
    def power(self) -> float:
        return self.own_power if self.log_optima is None else -math.inf

    def in_scenario(self, k: int) -> Criterion:
        inner = self.inner
        if isinstance(inner, Trace) and inner.contrasts is not None and inner.contrasts.ndim == 3:
            return Trace(inner.contrasts[k], inner.name, inner.formula)
        return inner

    def each_log_value(self, whitening: Whitening) -> Floats:
        """Of `inner` in each scenario."""
        assert isinstance(whitening, Whitenings)
        if isinstance(self.inner, Trace):
            roots = _variance_roots(self.inner, whitening.matrix)
            return -np.log(np.einsum("kab,kab->k", roots, roots))
        if isinstance(self.inner, Ds):
            chosen = whitening.matrix.transpose(1, 2, 0)[:, self.inner.positions]
            return -2 * np.log(triangular_factors(chosen).diagonal(axis1=1, axis2=2)).mean(axis=1)
        return whitening.log_determinants / whitening.matrix.shape[1]

    def standardised(self, logs: Floats) -> Floats:
        return logs if self.log_optima is None else logs - self.log_optima

    def mean(self, logs: Floats, power: float) -> Floats:
        """The logarithm of a power mean, over the last axis of some standardised logarithms."""
        if power == 0:
            return logs @ self.probabilities
        least = logs.min(axis=-1)
        if power == -math.inf:
            return least
        return (
            least + np.log(np.exp(power * (logs - least[..., None])) @ self.probabilities) / power
        )

    def log_value(self, whitening: Whitening) -> float:
        return float(self.mean(self.standardised(self.each_log_value(whitening)), self.power))

    def expand(self, whitening: Whitening) -> Expansion:
        power = self.own_power if self.log_optima is None else MILDEST_POWER * POWER_GROWTH**2
        return _Stage(self, power, 0.0).expand(whitening)

    def stages(self, gap: float, tol: float) -> list[tuple[Criterion, float]]:
        needs_barrier = self.lopsided or any(s.has_barrier for s, _ in self.inner.stages(1.0, tol))
        if self.log_optima is None and not needs_barrier:
            return [(self, tol)]
        powers = [self.own_power] if self.log_optima is None else self._powers(gap, tol)
        barriers = barrier_weights(gap, tol / 2) if needs_barrier else [0.0]
        path: list[tuple[Criterion, float]] = []
        for later_power, later_barrier in zip_longest(powers, barriers):
            power = powers[-1] if later_power is None else later_power
            barrier = barriers[-1] if later_barrier is None else later_barrier
            blur = self._blur(power) + 2 * barrier
            path.append((_Stage(self, power, barrier), max(2 * blur, tol) if path else tol))
        return path[::-1]

    def _blur(self, power: float) -> float:
        """The most by which a stage's scores overstate the gap in the worst case."""
        return 0.0 if self.log_optima is None else math.log(len(self.probabilities)) / -power

    def _powers(self, gap: float, tol: float) -> list[float]:
        """The last first. Newton's model holds only within about 1 / |power|."""
        powers = [min(-4 * math.log(len(self.probabilities)) / tol, MILDEST_POWER)]
        while powers[-1] / POWER_GROWTH < MILDEST_POWER and self._blur(powers[-1]) < gap / 2:
            powers.append(powers[-1] / POWER_GROWTH)
        return powers

    def with_barrier(self, expansion: Expansion) -> Criterion | None:
        assert isinstance(expansion, Expansions)
        if self.lopsided or expansion.own_shares.min() > LOPSIDED:
            return None
        return replace(self, lopsided=True)

    def fingerprint(self) -> bytes:
        return self.inner.fingerprint() + (b"" if self.log_optima is None else b"worst")


@dataclass(frozen=True)
class _Stage(Criterion):
    """A mean of finite power, with a barrier as in `WithBarrier`.

    It certifies the worst case too. For any distribution q, the least efficiency of any design is
    at most its mean under q, and that is at most its tangent here. The scores are those of the q
    that is proportional to influence / efficiency.
    """

    whole: OverScenarios
    power: float
    barrier: float

    @property
    def true(self) -> Criterion:
        return self.whole

    @property
    def has_barrier(self) -> bool:  # type: ignore[override]
        """What this promises of concavity does not hold in the worst case."""
        return self.barrier > 0 and self.whole.log_optima is None

    def log_value(self, whitening: Whitening) -> float:
        assert isinstance(whitening, Whitenings)
        whole, n = self.whole, whitening.matrix.shape[1]
        mean = whole.mean(whole.standardised(whole.each_log_value(whitening)), self.power)
        barrier = whole.probabilities @ whitening.log_determinants / n
        return float((1 - self.barrier) * mean + self.barrier * barrier)

    def expand(self, whitening: Whitening) -> Expansion:
        assert isinstance(whitening, Whitenings)
        whole, rest = self.whole, 1 - self.barrier
        logs = whole.standardised(whole.each_log_value(whitening))
        influence = whole.probabilities * np.exp(self.power * (logs - logs.min()))
        influence /= influence.sum()
        own = _expand_each(whole.inner, whitening.matrix)
        even = whole.probabilities * self.barrier / own.shares.shape[1]
        shares = rest * influence[:, None] * own.shares + even[:, None]
        curvature = rest * influence[:, None, None] * own.curvature + even[:, None, None]

        slack = whole.doubt * (1 + 2 * float(influence @ whitening.noises)) / rest
        if whole.log_optima is not None:
            slack /= float(influence @ np.exp(logs.min() - logs))
            slack *= math.exp(logs.min() - (logs - whitening.noises).min())
        return Expansions(
            own.axes,
            shares.T.ravel(),
            curvature,
            slack=slack,
            influence=influence,
            own_shares=own.shares,
            disagreement=rest * (whole.own_power - self.power),
        )


def _variance_roots(criterion: Trace, stack: Floats) -> Floats:
    if criterion.contrasts is None:
        return stack / math.sqrt(stack.shape[1])
    return stack @ criterion.contrasts.swapaxes(-1, -2)


def _expand_each(criterion: Criterion, stack: Floats) -> _InEach:
    """As the criterion's own `expand` does it for one matrix."""
    count, n, _ = stack.shape
    if isinstance(criterion, Trace):
        roots, shares = _variance_roots(criterion, stack), np.zeros((count, n))
        axes, values, _ = np.linalg.svd(roots, full_matrices=roots.shape[2] < n)
        shares[:, : values.shape[1]] = values**2 / np.sum(values**2, axis=1, keepdims=True)
        return _InEach(axes, shares, shares[:, :, None] + shares[:, None])
    if isinstance(criterion, Ds):
        axes = np.linalg.qr(stack[:, :, criterion.positions], mode="complete")[0]
        chosen = np.where(np.arange(n) < len(criterion.positions), 1.0, 0.0)
        either = np.maximum.outer(chosen, chosen)
        return _InEach(axes, np.tile(chosen / chosen.sum(), (count, 1)), either / chosen.sum())
    return _InEach(None, np.full((count, n), 1 / n), np.full((n, n), 1 / n))
