"""The smallest ball around some points."""

import math

import numpy as np

from fwdesign.geometry.ellipsoids import Outline, log_unit_ball
from fwdesign.geometry.lifting import Enclosure, Lifted, Solve
from fwdesign.geometry.spread import Spread
from fwdesign.passes.reader import Reader
from fwdesign.solver.prior import Prior
from fwdesign.solver.problem import Problem
from fwdesign.support.arrays import EPS, Floats, Rows
from fwdesign.support.history import Status


def smallest_ball(
    points: Lifted, reader: Reader, tol: float, solve: Solve
) -> tuple[Outline, Enclosure]:
    """`reader` reads the lifted points."""
    n, sample = len(points.origin), points.sample
    if _width(sample) == 0:
        sample = Rows.union([sample, reader.spanning()])
    if _width(sample) == 0:  # All the points are one.
        one = Enclosure(sample.take(np.arange(1)), np.ones(1), sample, 1.0, Status.optimal)
        return _outline(points.origin + one.core.x[0, 1:], 0.0), one

    # The ball may rest on as few as two points. A prior keeps M regular, and only adds a constant
    # to the criterion: no more than the squared radius, so it at most halves the gap.
    prior = Prior.exactly(np.eye(n + 1)[1:] * _width(sample) / (2 * math.sqrt(n)))
    reader.candidates.precision = np.zeros(n + 1)
    solution = solve(Problem(Spread(), tol / 2, prior))
    iterate, core = solution.iterate, solution.iterate.support.x[:, 1:]
    reach = math.sqrt(math.exp(iterate.log_value) * (solution.peak - iterate.prior_share))
    mean = iterate.weights @ core
    center = points.origin + mean
    misplaced = float(np.linalg.norm(center - points.origin - mean))
    radius = (reach + misplaced) * (1 + 4 * (n + 8) * EPS)
    least = math.sqrt(iterate.weights @ np.sum((core - mean) ** 2, axis=1)) * (1 - 5 * n * EPS)
    return _outline(center, radius), Enclosure.of(solution, least / radius)


def _width(lifted: Rows) -> float:
    """At most the diameter of the points."""
    return float(np.ptp(lifted.x, axis=0).max())


def _outline(center: Floats, radius: float) -> Outline:
    n, curvature = len(center), 1 / radius if radius else math.inf
    log_volume = log_unit_ball(n) + n * math.log(radius) if radius else -math.inf
    root, shape = np.diag(np.full(n, curvature)), np.diag(np.full(n, curvature**2))
    return Outline(center, root, shape, np.full(n, radius), log_volume)
