"""What the solver needs to know about a criterion."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fwdesign.criteria.elimination import Sieve
from fwdesign.numerics.singular import SingularMatrix
from fwdesign.numerics.whitening import Whitening
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError
from fwdesign.support.lazy import lazy


@dataclass(frozen=True, eq=False)
class Expansion:
    """A criterion to second order, around one design.

    In *local coordinates*, z = axes' W x, the information matrix is the identity, and

        score_i = sum_a shares_a z_ia^2

    is the derivative of log(value) by weight i: the paper's beta_i / trace M^p. Scores average 1
    over the design. The Hessian, negated and up to a multiple of score_i score_j, is

        H_ij = sum_ab curvature_ab z_ia z_ib z_ja z_jb - r_i r_j,   r_i = sum_a relief_a z_ia^2.
    """

    axes: Floats | None  # orthogonal; None when any axes would do, as for D
    shares: Floats  # nonnegative, summing to 1
    #: The curvature, or pairs (f, g) whose outer products, made symmetric, sum to it.
    bending: Floats | tuple[tuple[Floats, Floats], ...]
    relief: Floats | None = None
    #: optimum <= true value * slack * the largest score
    slack: float = 1.0
    #: That would still hold with this much taken from every share, which is a barrier's part.
    spare: float = 0.0

    @property
    def kernel_shares(self) -> Floats:
        """As the rank-one kernels want them: none for D."""
        return np.empty(0) if self.axes is None else self.shares

    @lazy
    def curvature(self) -> Floats:
        if isinstance(self.bending, np.ndarray):
            return self.bending
        half = np.sum([np.outer(f, g) for f, g in self.bending], axis=0) / 2
        return half + half.T


class Setting(Protocol):
    """What a criterion may ask about the problem."""

    @property
    def names(self) -> tuple[str, ...]:
        """Of the regressors."""

    def moment_root(self) -> Floats:
        """R with R'R = the mean of x x' over the region of interest. This takes a pass."""

    def gradients_of(self, texts: Sequence[str]) -> Floats:
        """Of some functions of the parameters: by scenario, function and parameter."""


class Criterion(ABC):
    """A concave, positively homogeneous function of the information matrix, to be maximised."""

    name: str  # how results and files call it
    formula: str  # its value, in a few characters
    #: Whether the paper's closed-form steps, and the exchanges of an exact design, apply.
    has_rank_one_steps = False
    #: Whether a Newton step must keep M well clear of singular.
    needs_every_direction = True
    #: Whether its scores bound the efficiency under `true`.
    certifies = True
    #: Whether a barrier alone keeps M regular.
    has_barrier = False
    #: Whether 1 / value is concave in M^-1. This is asked only of a criterion behind a barrier.
    has_concave_variance = True
    #: The optimum may be this many times what the scores prove, whatever the design.
    unproven = 1.0
    #: The exponent of the multiplicative algorithm.
    multiplicative_power = 0.5

    def settled(self, setting: Setting) -> "Criterion":
        """The criterion for these regressors, having checked that it suits them."""
        return self

    @abstractmethod
    def log_value(self, whitening: Whitening) -> float: ...

    @abstractmethod
    def expand(self, whitening: Whitening) -> Expansion: ...

    def singular_log_value(self, matrix: SingularMatrix) -> float:
        """`log_value` where M is singular, or too nearly so to be whitened in the usual way."""
        return -math.inf if matrix.is_singular else self.log_value(matrix.whitening())

    def sieve(self, expansion: Expansion, peak: float) -> Sieve | None:
        """Which rows can support an optimal design, given that no score exceeds `peak`."""
        return None

    def stages(self, gap: float, tol: float) -> "list[tuple[Criterion, float]]":
        """Criteria that lead up to this one from a design with this gap, each with a tolerance.

        The last must certify this criterion within `tol`, through its expansion's slack.
        """
        return [(self, tol)]

    def with_barrier(self, expansion: Expansion) -> "Criterion | None":
        """The same, to be reached through a barrier, if that may cure a stall at this design."""
        return None

    @property
    def true(self) -> "Criterion":
        """The criterion that this is a stage of."""
        return self

    def fingerprint(self) -> bytes:
        """Whatever defines it, besides its name."""
        return b""

    def require_elimination(self) -> None:
        if type(self).sieve is Criterion.sieve:
            raise InputError(f"No rule is known for eliminating rows under {self.name}.")
