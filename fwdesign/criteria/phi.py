"""Kiefer's matrix means, the paper's whole family."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fwdesign.criteria.barrier import WithBarrier, barrier_path
from fwdesign.criteria.base import Criterion, Expansion, Setting
from fwdesign.criteria.determinant import Determinant
from fwdesign.criteria.eigenvalue import Eigenvalue
from fwdesign.criteria.elimination import Sieve, pronzato_floor
from fwdesign.criteria.trace import LOPSIDED, Trace
from fwdesign.numerics.singular import SingularMatrix
from fwdesign.numerics.spectrum import log_power_mean, spectrum
from fwdesign.numerics.whitening import Whitening
from fwdesign.support import options


@dataclass(frozen=True)
class Phi(Criterion):
    """Maximise (trace(M^p) / n)^(1/p), for any p <= 1. It is D at 0, A at -1 and E at -inf."""

    p: float
    formula: str = field(default="(trace(M^p) / n)^(1/p)", init=False, repr=False)

    def __post_init__(self) -> None:
        options.real_number("p", self.p, "a number that is at most 1", lambda p: p <= 1)

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"Phi({self.p:.12g})"

    @property
    def multiplicative_power(self) -> float:  # type: ignore[override]
        return min(1.0, 1 / (1 + abs(self.p)))

    @property
    def has_concave_variance(self) -> bool:  # type: ignore[override]
        return self.p >= -1

    def settled(self, setting: Setting) -> Criterion:
        return {0: Determinant(), -1: Trace(), -math.inf: Eigenvalue()}.get(self.p, self)

    def log_value(self, whitening: Whitening) -> float:
        logs = spectrum(whitening).logs
        return log_power_mean(logs, self.p, len(logs))

    def singular_log_value(self, matrix: SingularMatrix) -> float:
        if matrix.rank == 0 or (self.p < 0 and matrix.is_singular):
            return -math.inf
        return log_power_mean(matrix.log_eigenvalues(), self.p, matrix.n)

    def expand(self, whitening: Whitening) -> Expansion:
        (axes, logs, errors), p = spectrum(whitening), self.p
        shares = np.exp(p * (logs - (logs[-1] if p > 0 else logs[0])))
        shares /= shares.sum()
        # The divided differences of x^(p-1), by Daleckii and Krein, in local coordinates.
        apart = np.abs(logs[:, None] - logs) + 1e-30
        of_the_smaller = np.where(logs[:, None] < logs, shares[:, None], shares)
        curvature = of_the_smaller * np.expm1((p - 1) * apart) / np.expm1(-apart)
        # Newton's method on trace(M^p) itself would creep, at a rate of 1 / |p|.
        relief = math.sqrt(-p) * shares if p < -1 else None
        return Expansion(
            axes, shares, curvature, relief, 1 + 2 * (2 + abs(p)) * float(shares @ errors)
        )

    def sieve(self, expansion: Expansion, peak: float) -> Sieve:
        least_share = float(expansion.shares.min()) * (1 - 1e-6) - 1e-15
        return Sieve(pronzato_floor(self.p, least_share, peak) if self.p < 1 else 0.0)

    def stages(self, gap: float, tol: float) -> list[tuple[Criterion, float]]:
        if self.p > 0:  # The least eigenvalues fall like a power 1 / (1 - p) of the data's spread.
            return barrier_path(partial(WithBarrier, self), gap, tol)
        path: list[tuple[Criterion, float]] = [(self, tol)]
        p = self.p / 4
        while p < -2 and gap * -p > 0.5:  # Newton's model holds only within about 1 / |p|.
            path.append((_Milder(p, self), max(tol, -0.2 / p)))
            p /= 4
        return path[::-1]

    def with_barrier(self, expansion: Expansion) -> Criterion | None:
        if self.p > 0 or expansion.shares.min() > LOPSIDED:
            return None
        return _Lopsided(self.p)


@dataclass(frozen=True)
class _Lopsided(Phi):
    """Where some directions count for so little that the optimum is as good as singular."""

    def stages(self, gap: float, tol: float) -> list[tuple[Criterion, float]]:
        return barrier_path(partial(WithBarrier, self), gap, tol)


@dataclass(frozen=True)
class _Milder(Phi):
    """A stage on the way to a very negative p. Its scores prove nothing of that one."""

    target: Phi
    certifies = False

    @property
    def true(self) -> Criterion:
        return self.target


def conjugate(p: float) -> float:
    """The q with pq = p + q."""
    return 1.0 if p == -math.inf else -math.inf if p == 1 else p / (p - 1)
