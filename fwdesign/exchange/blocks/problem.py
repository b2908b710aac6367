"""What is to be solved in blocks, and any design's value under it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwdesign.criteria.base import Criterion
from fwdesign.exchange.blocks.basis import Basis
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.limits.polytope import Limits
from fwdesign.numerics.rank import dependences
from fwdesign.numerics.singular import SingularMatrix
from fwdesign.numerics.whitening import Frame, Whitening, product_rounding, triangular_factor
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.prior import Prior, Root
from fwdesign.solver.problem import Problem
from fwdesign.support.arrays import Floats, Rows
from fwdesign.support.lazy import lazy


class Known(NamedTuple):
    """What is known beforehand, in the user's regressors."""

    matrix: Root
    #: Earlier runs, decorrelated within their own blocks.
    made: Floats

    @property
    def rows(self) -> Floats:
        return np.vstack([self.matrix.rows, self.made])


@dataclass(frozen=True, eq=False)
class BlockProblem:
    """Information is in the basis's coordinates, and for each new run."""

    layout: Layout
    basis: Basis
    #: In the basis, where its log(value) is less than the user's by `shift`.
    criterion: Criterion
    shift: float
    known: Known
    replicates: bool
    tol: float
    #: They include `replicates`.
    limits: Limits | None = None

    @lazy
    def prior_rows(self) -> Floats:
        parts = [self.basis.of_rows(self.known.matrix.rows), self.basis.of_rows(self.known.made)]
        rows = np.vstack(parts) / math.sqrt(self.layout.runs)
        return triangular_factor(rows) if len(rows) > self.basis.n else rows

    @lazy
    def unknown(self) -> int:
        """How many parameters what is known leaves to the new runs."""
        rows = self.prior_rows
        return len(dependences(rows, np.full(self.basis.n, 1e-12)))

    def iterate(self, rows: Floats) -> Iterate:
        """The design whose information, apart from the prior's, is rows' rows."""
        prior = Prior.exactly(self.prior_rows) if len(self.prior_rows) else None
        support = Rows(np.arange(len(rows)), rows * math.sqrt(len(rows)))
        problem = Problem(self.criterion, self.tol, prior)
        return Iterate(problem, support, np.full(len(rows), 1 / len(rows)), None)

    def design(self, y: Floats) -> Iterate:
        """The design of these runs."""
        return self.iterate(self.layout.decorrelated(y) / math.sqrt(self.layout.runs))

    def error(self, iterate: Iterate, reach: Floats) -> float:
        """The error to allow in log(value) and in log(peak), for coordinates as large as `reach`.

        Runs are decorrelated, and scored, with an error of a few roundings of their coordinates.
        """
        whitening, n = iterate.whitening, self.basis.n
        length = float(np.linalg.norm(np.abs(iterate.metric.root()) @ reach))
        error = 2 * iterate.noise + 8 * product_rounding(n) * (1 + length) ** 2
        if len(self.prior_rows):
            frame = Frame(whitening.matrix @ self.basis.linear, compensated=False)
            prior = Prior.of(self.known.matrix, self.known.made, 0, self.layout.runs)
            of_regressors = Whitening(frame, np.eye(n), 1.0, 0.0)
            weighed = prior.weighed_error(of_regressors, iterate.metric.root() @ self.basis.linear)
            error += 2 * min(prior.relative_error(of_regressors), weighed)
        return error

    def value(self, log_value: float) -> float:
        """In the user's units, and for each run, the earlier ones included."""
        return math.exp(log_value + self.shift) * self._new_share

    @property
    def _new_share(self) -> float:
        return self.layout.runs / (self.layout.runs + len(self.known.made))

    def information(self, iterate: Iterate) -> Floats:
        """M for each run, of the regressors that a result names."""
        basis, rows = self.basis, iterate.support.x * np.sqrt(iterate.weights)[:, None]
        x = np.zeros((len(rows) + len(self.prior_rows), basis.regressors))
        square = basis.linear[:, basis.columns]
        x[:, basis.columns] = np.linalg.solve(square, np.vstack([rows, self.prior_rows]).T).T
        if (c := basis.constant) is not None:
            (left_out,) = np.setdiff1d(np.arange(len(c)), basis.columns)
            x[:, left_out] = -(x @ c) / c[left_out]
        x = x[:, basis.reported]
        return x.T @ x * self._new_share

    def assess(self, x: Floats, precision: Floats, criterion: Criterion) -> tuple[float, Floats]:
        """The value of any runs, and each reported coefficient's variance, which may be infinite.

        `criterion` is the user's own. Their units alone tell a rounding from a small number.
        """
        basis, layout = self.basis, self.layout
        rows, precision = layout.decorrelated(x)[:, basis.columns], precision[basis.columns]
        if not dependences(rows, precision):
            design = self.design(basis.of_runs(x))
            roots = design.whitening.apply(basis.of_rows(basis.coefficients))
            return self.value(design.log_value), np.sum(roots**2, axis=1) / layout.runs
        matrix = SingularMatrix(rows, float(precision.max()))
        contrasts = basis.coefficients[:, basis.columns]
        variances = np.sum(np.square(matrix.root(contrasts)), axis=0)
        variances[~matrix.estimable(contrasts)] = np.inf
        wanted = basis.contrasts(criterion)
        root = None if wanted is None else matrix.inverse_root(wanted[:, basis.columns])
        return 0.0 if root is None else 1 / float(np.vdot(root, root)) / layout.runs, variances
