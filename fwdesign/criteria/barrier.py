"""Reaching an optimum at which M is singular, or the criterion has a kink, from the inside."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwdesign.criteria.base import Criterion, Expansion
from fwdesign.criteria.elimination import Sieve
from fwdesign.numerics.whitening import Whitening


def barrier_weights(gap: float, tol: float) -> list[float]:
    """A barrier's weight falls tenfold until it uses half the tolerance. The last comes first."""
    weights = [min(tol, 0.1) / 2]
    while weights[-1] * 10 < min(gap / 2, 0.2):
        weights.append(weights[-1] * 10)
    return weights


def barrier_path(
    stage: Callable[[float], Criterion], gap: float, tol: float
) -> list[tuple[Criterion, float]]:
    weights = barrier_weights(gap, tol)
    return [(stage(mu), max(4 * mu, tol) if k else tol) for k, mu in enumerate(weights)][::-1]


@dataclass(frozen=True)
class WithBarrier(Criterion):
    """value^(1 - mu) det(M)^(mu / n), whose optimum is never singular.

    This is no ridge: M is left alone. A row's true score is at most its score here over 1 - mu,
    so a certificate for this criterion is one for the true criterion, weaker by just that factor.
    """

    inner: Criterion
    mu: float
    has_barrier = True

    @property
    def true(self) -> Criterion:
        return self.inner

    def log_value(self, whitening: Whitening) -> float:
        barrier = whitening.log_determinant / len(whitening.inner)
        return (1 - self.mu) * self.inner.log_value(whitening) + self.mu * barrier

    def expand(self, whitening: Whitening) -> Expansion:
        own, n, rest = self.inner.expand(whitening), len(whitening.inner), 1 - self.mu
        even = np.full(n, (self.mu / n) ** 0.5)
        bending = (
            rest * own.bending + self.mu / n
            if isinstance(own.bending, np.ndarray)
            else (*((f, rest * g) for f, g in own.bending), (even, even))
        )
        relief, spare = None if own.relief is None else rest**0.5 * own.relief, self.mu / n
        shares = rest * own.shares + spare
        return Expansion(own.axes, shares, bending, relief, own.slack / rest, spare)

    def sieve(self, expansion: Expansion, peak: float) -> Sieve | None:
        n, rest = len(expansion.shares), 1 - self.mu
        shares = np.maximum(expansion.shares - self.mu / n, 0.0) / rest
        sieve = self.inner.sieve(Expansion(expansion.axes, shares, ()), peak)
        return sieve and Sieve(sieve.floor, sieve.delta, sieve.scale / rest)
