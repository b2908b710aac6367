"""What is to be solved: a criterion, what is known already, and the weights that are allowed."""

import math
from dataclasses import dataclass, field

import numpy as np

from fwdesign.criteria.base import Criterion
from fwdesign.criteria.scenarios import OverScenarios
from fwdesign.limits.polytope import Limits
from fwdesign.numerics.layout import Layout
from fwdesign.numerics.rank import Dependence
from fwdesign.solver.prior import Prior
from fwdesign.support.arrays import Floats


@dataclass(frozen=True)
class Allowed:
    """The weights that a design may have: they sum to 1, and none is above the cap.

    Or else they are counts over `limits.scale` within the limits, which then hold any cap. If those
    decide the number of runs, the weights sum to at most 1.
    """

    cap: float = math.inf
    limits: Limits | None = None

    @property
    def is_simplex(self) -> bool:
        return self.limits is None and not self.capped

    @property
    def decides_runs(self) -> bool:
        return self.limits is not None and self.limits.runs is None

    @property
    def capped(self) -> bool:
        return self.cap < 1

    @property
    def least_support(self) -> int:
        return math.ceil(1 / self.cap - 1e-9) if self.capped else 1

    def best_use(self, scores: Floats) -> tuple[Floats, Floats]:
        """The highest scores, descending, and the weights on them that give the largest sum."""
        count = self.least_support
        if count == 1:
            return np.array([scores.max(initial=0.0)]), _WHOLE
        weights = np.full(count, self.cap)
        weights[-1] = 1 - (count - 1) * self.cap
        return -np.sort(np.partition(-scores, count - 1)[:count]), weights

    def normalised(self, weights: Floats) -> Floats:
        """Rounding must neither break the cap nor leave a row just short of it."""
        if self.limits is not None:
            return weights
        weights = weights / weights.sum()
        if self.capped:
            weights[weights > self.cap * (1 - 1e-13)] = self.cap
        return weights


_WHOLE = np.ones(1)


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise criterion(prior + sum u_i x_i x_i') over the allowed weights u, to within `tol`."""

    criterion: Criterion
    tol: float
    prior: Prior | None = None
    allowed: Allowed = Allowed()  # It is frozen.
    #: The rows that a candidate has, and each scenario's probability. See `Layout`.
    rows_each: int = 1
    probabilities: Floats = field(default_factory=_WHOLE.copy)

    @property
    def layout(self) -> Layout:
        return Layout(self.rows_each, len(self.probabilities))

    @property
    def plain(self) -> bool:
        """Only then do the rules of elimination and the paper's closed-form steps hold."""
        return self.prior is None and self.allowed.is_simplex and self.layout.copies == 1

    @property
    def has_closed_form(self) -> bool:
        return self.plain and self.criterion.has_rank_one_steps

    @property
    def new_share(self) -> float:
        """The new runs' share of all the runs. Results are scaled by it, to be for one run."""
        return 1.0 if self.prior is None else self.prior.new_share

    def per_run(self, weights: Floats) -> float:
        """`new_share`, for weights that may also say how many runs there are."""
        if not self.allowed.decides_runs:
            return self.new_share
        return 1 / (float(weights.sum()) + (1 / self.new_share - 1))

    def in_scenario(self, k: int) -> "Problem":
        """The problem if one scenario were sure."""
        assert isinstance(self.criterion, OverScenarios)
        prior = self.prior and self.prior.in_columns(slice(k, None, len(self.probabilities)))
        return Problem(self.criterion.in_scenario(k), self.tol, prior, self.allowed, self.rows_each)

    def single_rows(self, x: Floats) -> Floats:
        """The candidates' rows, one below another."""
        return self.layout.single_rows(x)

    def unestimated(self, x: Floats, precision: Floats) -> list[Dependence]:
        """What these candidates, with all that is known, leave undetermined in some scenario."""
        return self.layout.dependences(self.with_prior_rows(self.single_rows(x)), precision)[1]

    def with_prior_rows(self, x: Floats) -> Floats:
        return x if self.prior is None else np.vstack([x, self.prior.rows])

    def information(self, x: Floats, weights: Floats) -> Floats:
        """M for each run, in the user's units, and on average over any scenarios."""
        rows = self.with_prior_rows(self.single_rows(x * np.sqrt(weights)[:, None]))
        if (count := len(self.probabilities)) > 1:
            rows = rows.reshape(len(rows), -1, count) * np.sqrt(self.probabilities)
            rows = rows.transpose(0, 2, 1).reshape(-1, rows.shape[1])
        return rows.T @ rows * self.per_run(weights)

    def fingerprint(self) -> bytes:
        known = b"" if self.prior is None else self.prior.rows.tobytes()
        limits = b"" if self.allowed.limits is None else self.allowed.limits.fingerprint()
        return self.criterion.fingerprint() + known + limits
