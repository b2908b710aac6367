"""The dual of a design: an ellipsoid or cylinder around the origin that holds every candidate."""

import math
from typing import NamedTuple

import numpy as np

from fwdesign.criteria.base import Criterion
from fwdesign.criteria.eigenvalue import Eigenvalue
from fwdesign.criteria.phi import Phi, conjugate
from fwdesign.criteria.trace import Trace
from fwdesign.geometry.containment import contained, half_widths, least_quality
from fwdesign.geometry.ellipsoids import Outline
from fwdesign.numerics.spectrum import spectrum
from fwdesign.numerics.whitening import triangular_factor
from fwdesign.solver.coordinator import Solution
from fwdesign.solver.iterate import Iterate
from fwdesign.support.arrays import Floats
from fwdesign.support.history import Status

#: A direction whose share in the scores is below this is of no interest.
NO_SHARE = 1e-28
#: Above this q, a dual's lesser eigenvalues fall too fast for its matrix to be stored as it is.
NEARLY_A_CYLINDER = 0.5
#: After any other ending, no further pass may be made.
FINISHED = (Status.optimal, Status.precision_limit)


class Dual(NamedTuple):
    #: B with |B x| <= 1 for every candidate.
    root: Floats
    #: Of full rank, for where `root` is not: the box around |B x| <= 1 holds the candidates.
    cover: Floats
    #: The coordinates of a cylinder's base, for Ds.
    base: tuple[int, ...]
    #: For `Phi` and E, the exponent by which the dual is judged.
    q: float | None
    #: The relative error that rounding may have left in the design's value.
    noise: float

    def outline(self, value: float, bound: float) -> tuple[Outline, float]:
        """The ellipsoid as it can be stored, and its own bound, from the design's."""
        root, shape, kept = contained(self.root, half_widths(self.cover))
        rank, n = root.shape
        if rank == n:
            kept = min(kept, contained(self.root, half_widths(self.root)).kept)
        if self.q is None:
            bound *= kept
        else:  # Rounding may have spoilt the lesser eigenvalues, so measure the duality gap.
            quality = least_quality(self.root, kept, shape, self.q)
            bound = min(bound, n * value * quality / (1 + self.noise))
        return Outline.of(np.zeros(n), root, shape, self.base), bound


def dual_of(solution: Solution, peak: float, q: float | None = None) -> tuple[Dual | None, float]:
    """A plain problem's dual, and the design's `peak`, raised if the dual proves a little less.

    `q` is given if the ellipsoid is what was asked for, so that even A's is worth a further pass.
    """
    iterate, problem = solution.iterate, solution.iterate.problem
    if not (problem.plain and math.isfinite(peak)):
        return None, peak
    true = problem.criterion.true
    reach = math.sqrt(solution.peak / iterate.expansion.slack) / (1 - iterate.metric.blur)
    root = cover = iterate.metric.root() / reach
    if problem.criterion.has_barrier:
        root = _without_barrier(solution, cover)
    if not isinstance(true, Trace):
        q = _exponent(true)
    if q is not None and solution.status in FINISHED and _needs_a_box(root, q, problem.tol):
        left = (1 + problem.tol) / peak - 1 if solution.status is Status.optimal else problem.tol
        cost = min(left, 1e-3) / 4
        root, cover = _boxed_in(root, solution.pricing.extent(), cost)
        peak *= 1 + cost
    noise = 0.0 if q is None else _value_error(iterate)
    return Dual(root, cover, tuple(getattr(true, "positions", ())), q, noise), peak


def _exponent(criterion: Criterion) -> float | None:
    if isinstance(criterion, Eigenvalue):
        return 1.0
    return conjugate(criterion.p) if isinstance(criterion, Phi) else None


def _value_error(iterate: Iterate) -> float:
    """Each eigenvalue's error counts by its share in the value."""
    errors = spectrum(iterate.whitening).errors
    return iterate.noise + 2 * float(iterate.expansion.shares @ errors)


def _needs_a_box(root: Floats, q: float, tol: float) -> bool:
    """Whether it has axes that are too long to store, and that count for little under this q."""
    if q > NEARLY_A_CYLINDER:
        return True
    return q > 0 and contained(root, half_widths(root)).kept < 1 - tol / 10


def _boxed_in(root: Floats, extent: Floats, cost: float) -> tuple[Floats, Floats]:
    """A dual with no endless axes, at a small cost in efficiency, and the box around the rows."""
    walls = np.diag(math.sqrt(cost / len(extent)) / extent)
    return triangular_factor(np.vstack([root, walls])) / math.sqrt(1 + cost), np.diag(1 / extent)


def _without_barrier(solution: Solution, cover: Floats) -> Floats:
    """The true criterion's own dual, which is a cylinder if some directions are of no interest."""
    true = solution.iterate.under(solution.iterate.problem.criterion.true)
    axes, shares, criterion = true.expansion.axes, true.expansion.shares, true.problem.criterion
    assert axes is not None
    if criterion == Phi(1):  # A ball, which the product below would give only roughly.
        return np.eye(true.n) / math.sqrt(true.n * math.exp(true.log_value) * solution.peak)
    wanted = shares > NO_SHARE
    if isinstance(criterion, Phi) and not wanted.all():
        return cover
    return (axes * np.sqrt(shares / solution.peak)).T[wanted] @ true.whitening.matrix
