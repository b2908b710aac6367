"""The value of a design in blocks as a function of its points, and how it changes with them."""

import math

import numpy as np
from scipy.linalg import lapack

from fwdesign.exchange.blocks.layout import Layout
from fwdesign.exchange.blocks.problem import BlockProblem
from fwdesign.exchange.blocks.trial import Axes
from fwdesign.kernels.whole_plots import RIDGE
from fwdesign.numerics.whitening import triangular_factor
from fwdesign.solver.iterate import Iterate
from fwdesign.spaces.space import Space
from fwdesign.support.arrays import Floats


class Rating:
    """In coordinates z, where a `reference` design's M is I. It checks nothing, and is quick."""

    def __init__(self, problem: BlockProblem, space: Space, reference: Iterate) -> None:
        self.space, self.layout, basis = space, problem.layout, problem.basis
        self.axes = axes = Axes.at(problem, reference)
        self.to_z = basis.linear.T @ axes.matrix
        self.offset = basis.of_runs(np.zeros((1, basis.regressors))) @ axes.matrix
        known = problem.prior_rows @ axes.matrix * math.sqrt(self.layout.runs)
        self.known, self.n = known.T @ known, basis.n

    def z(self, points: Floats) -> Floats:
        return self.space.regressors(points) @ self.to_z + self.offset

    def information(self, z: Floats) -> Floats:
        rows = self.layout.decorrelated(z)
        return self.known + rows.T @ rows

    def log_value(self, points: Floats) -> float:
        """As the problem's own, and -inf if the design is singular."""
        return self.slopes(self.z(points))[0]

    def slopes(self, z: Floats) -> tuple[float, Floats]:
        """log(value), and its gradient in each run's z."""
        layout, shares = self.layout, self.axes.shares
        factor, failed = lapack.dpotrf(self.information(z))
        if failed or not np.isfinite(factor).all():
            return -math.inf, np.zeros_like(z)
        root = lapack.dtrtri(factor)[0]
        inverse = root @ root.T
        if len(shares):
            trace = float(shares @ inverse.diagonal())
            log_value, gradient = -math.log(trace), (inverse * shares) @ inverse / trace
        else:
            log_value, gradient = 2 * float(np.log(factor.diagonal()).mean()), inverse / self.n
        offsets = z - (layout.sums(z) * layout.shrink[:, None])[layout.homes]
        return log_value + self.axes.log_value, 2 * offsets @ gradient

    def gains(self, others: Floats, plots: Floats) -> Floats:
        """What each of some plots would add to the information of the `others`: more is better.

        That is the rise in log det M, or the fall in the trace, by Woodbury's identity.
        """
        inverse, shares = np.linalg.inv(others + RIDGE * np.eye(self.n)), self.axes.shares
        if plots.shape[1] > self.n:
            plots = np.array([triangular_factor(each) for each in plots])
        images = plots @ inverse
        grown = np.eye(plots.shape[1]) + images @ plots.transpose(0, 2, 1)
        if not len(shares):
            return np.linalg.slogdet(grown)[1]
        return np.einsum("pka,pka->p", np.linalg.solve(grown, images), images * shares)

    def decorrelated(self, z: Floats, size: int) -> Floats:
        """The rows of each of some blocks of one size, which follow one another."""
        alike = Layout(np.full(len(z) // size, size), self.layout.variance)
        return alike.decorrelated(z).reshape(-1, size, self.n)
