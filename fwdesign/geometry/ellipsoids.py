"""Ellipsoids around a free centre, and the measures of any ellipsoid."""

import math
from typing import NamedTuple

import numpy as np

from fwdesign.criteria.determinant import Determinant
from fwdesign.geometry.containment import contained, half_widths
from fwdesign.geometry.lifting import Enclosure, Lifted, Solve
from fwdesign.numerics.whitening import triangular_factor
from fwdesign.solver.problem import Problem
from fwdesign.support.arrays import Floats


class Outline(NamedTuple):
    """The set (x - center)' shape (x - center) <= 1, with shape = root' root."""

    center: Floats
    root: Floats
    shape: Floats
    semi_axes: Floats
    log_volume: float

    @classmethod
    def of(
        cls, center: Floats, root: Floats, shape: Floats, base: tuple[int, ...] = ()
    ) -> "Outline":
        """A cylinder's volume is that of its `base`, if it has one among the coordinates."""
        rank, n = root.shape
        with np.errstate(divide="ignore"):
            finite = 1 / np.linalg.svd(root, compute_uv=False)[::-1]
        log_volume = math.inf
        if rank == n or base:
            square = root if rank == n else root[:, list(base)]
            log_volume = log_unit_ball(rank) - float(np.linalg.slogdet(square)[1])
        return cls(center, root, shape, np.append(np.full(n - rank, np.inf), finite), log_volume)


def log_unit_ball(dimension: int) -> float:
    return dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2 + 1)


def smallest_ellipsoid(points: Lifted, tol: float, solve: Solve) -> tuple[Outline, Enclosure]:
    """By the D-optimal design on the lifted points."""
    n = len(points.origin)
    solution = solve(Problem(Determinant(), tol / 3))  # Unlifting and rounding take the rest.
    iterate = solution.iterate
    # omega = 1 + (x - mean)' C^-1 (x - mean) for the covariance C, and the optimum has n for this.
    reach = (n + 1) * solution.peak - 1
    root = triangular_factor(iterate.whitening.matrix[:, 1:]) / math.sqrt(reach)
    mean = iterate.weights @ iterate.support.x[:, 1:]
    center = points.origin + mean
    root, shape, kept = contained(root, half_widths(root), center - points.origin - mean)
    return Outline.of(center, root, shape), Enclosure.of(solution, kept * n / reach)
