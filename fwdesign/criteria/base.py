"""What the solver needs to know about a criterion."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from fwdesign.arrays import Floats
from fwdesign.criteria.elimination import Sieve
from fwdesign.numerics.whitening import Whitening


@dataclass(frozen=True, eq=False)
class Expansion:
    """A criterion to second order, around one design.

    In *local coordinates*, z = axes' W x, the information matrix is the identity, and

        score_i = sum_a shares_a z_ia^2

    is the derivative of log(value) by weight i: the paper's beta_i / trace M^p. Scores average 1
    over the design. The Hessian, negated and up to a multiple of score_i score_j, is

        H_ij = sum over (f, g) in curvature of (z_i' diag(f) z_j) (z_i' diag(g) z_j).
    """

    axes: Floats | None  # orthogonal; None when any axes would do, as for D
    shares: Floats  # nonnegative, summing to 1
    curvature: tuple[tuple[Floats, Floats], ...]


class Criterion(ABC):
    """A concave, positively homogeneous function of the information matrix, to be maximised."""

    @property
    @abstractmethod
    def name(self) -> str:
        """How results and files call it."""

    @property
    @abstractmethod
    def formula(self) -> str:
        """Its value, in a few characters."""

    @abstractmethod
    def log_value(self, whitening: Whitening) -> float: ...

    @abstractmethod
    def expand(self, whitening: Whitening) -> Expansion: ...

    def sieve(self, expansion: Expansion, peak: float) -> Sieve:
        """Which rows can support an optimal design, given that no score exceeds `peak`."""
        return Sieve()
