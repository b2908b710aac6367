"""Enclosing ellipsoids and balls."""

import math
from typing import Any, Unpack

import numpy as np

from fwdesign.api.job import Job, open_job
from fwdesign.api.keywords import Common, public_without_model
from fwdesign.api.problems import pose
from fwdesign.api.reporting import as_design, input_notes, sketch_of, warn_if_short
from fwdesign.criteria.determinant import Determinant
from fwdesign.criteria.phi import Phi, conjugate
from fwdesign.geometry.lifting import lifted
from fwdesign.geometry.spread import Spread
from fwdesign.numerics.containment import contained, half_widths
from fwdesign.numerics.whitening import triangular_factor
from fwdesign.results.ellipsoid import Ball, Ellipsoid, ellipsoid_fields, log_unit_ball
from fwdesign.solver.coordinator import Coordinator, Solution
from fwdesign.solver.estimability import DependentError, check_shape
from fwdesign.solver.iterate import Problem
from fwdesign.support import options
from fwdesign.support.arrays import EPS, Floats, Rows
from fwdesign.support.errors import InputError
from fwdesign.support.history import Status
from fwdesign.support.options import Input

#: With axes this far apart, rounding an ellipsoid's matrix costs more than a tight tolerance.
THIN = 100


@public_without_model
def enclosing_ellipsoid(
    points: Input,
    *,
    centered: bool = False,
    q: float = 0.0,
    tol: float = 1e-6,
    **common: Unpack[Common],
) -> Ellipsoid:
    """The smallest ellipsoid that holds every point, even as checked in float64.

    Args:
        points: One a row, in any form that `solve` takes for its candidates.
        centered: Whether the centre must be the origin.
        q: With `centered`, maximise phi_q(shape), for any q <= 1. At 0 that is the least volume,
            at 1/2 the dual of A, and at -inf a ball.
        tol: The ellipsoid is optimal once phi_q(shape) is proven to be within this of the best.
            The volume is then within a factor (1 + tol)^(n/2).
    """
    tol, q = options.tolerance(tol), options.real_number("q", q, "at most 1", lambda v: v <= 1)
    if not options.flag("centered", centered) and q != 0:
        raise InputError("With a free centre, only the volume is minimised: q needs centered=True.")
    with open_job(points, common) as job:
        _without_deadline_for_passes(job)
        n = len(job.reader.candidates.names)
        try:
            body = _centred(job, q, tol) if centered else _free(job, tol)
        except DependentError as error:
            raise InputError(
                f"The points are flat: they span only {n - error.count} of their {n} dimensions, "
                "to within rounding, so the ellipsoid would have no volume. Drop or combine "
                "coordinates, or ask for a ball."
            ) from None
    warn_if_short(body.status, body.efficiency_bound, tol, _thinness(body))
    return body


@public_without_model
def enclosing_ball(points: Input, *, tol: float = 1e-6, **common: Unpack[Common]) -> Ball:
    """The smallest ball that holds every point, even as checked in float64.

    Args:
        points: One a row, in any form that `solve` takes for its candidates. They may be flat.
        tol: The ball is optimal once its radius is proven to be within a factor 1 + tol.
    """
    tol = options.tolerance(tol)
    with open_job(points, common) as job:
        _without_deadline_for_passes(job)
        origin, sample = _lift(job)
        n, reader = len(origin), job.reader
        if not (size := _size(sample)):
            size = _size(sample := Rows.union([sample, reader.spanning()]))
        if size:
            # The ball may rest on as few as two points. A prior keeps M regular, and only adds a
            # constant to the criterion: no more than the squared radius, so it halves the gap.
            prior = np.eye(n + 1)[1:] * size / (2 * math.sqrt(n))
            reader.candidates.precision = np.zeros(n + 1)
            solution = _solve(job, Problem(Spread(), tol / 2, prior))
            core, weights, iterate = (
                solution.iterate.support,
                solution.iterate.weights,
                solution.iterate,
            )
            reach = math.sqrt(math.exp(iterate.log_value) * (solution.peak - iterate.fixed_share))
            status, sample = solution.status, solution.pricing.sample
        else:
            core, weights, reach, status = (
                sample.take(np.arange(1)),
                np.ones(1),
                0.0,
                Status.optimal,
            )
        mean = weights @ core.x[:, 1:]
        center = origin + mean
        radius = (reach + float(np.linalg.norm(center - origin - mean))) * (1 + (n + 8) * 4 * EPS)
        least = math.sqrt(weights @ np.sum((core.x[:, 1:] - mean) ** 2, axis=1)) * (1 - 1e-15 * n)
        ball = Ball(
            center=center,
            radius=radius,
            shape=np.diag(np.full(n, radius**-2 if radius else np.inf)),
            semi_axes=np.full(n, radius),
            log_volume=log_unit_ball(n) + n * math.log(radius) if radius else -math.inf,
            **_fields(
                job, core, weights, sample, origin, least / radius if radius else 1.0, status, tol
            ),
        )
    warn_if_short(ball.status, ball.efficiency_bound, tol)
    return ball


def _thinness(body: Ellipsoid) -> str:
    """The usual cause of a shortfall in precision, if it applies."""
    longest, shortest = body.semi_axes[[0, -1]]
    if body.status is not Status.precision_limit or longest < THIN * shortest:
        return ""
    return (
        f" The ellipsoid is too thin for float64 to hold its matrix: its axes run from "
        f"{shortest:.2g} to {longest:.2g}. Every point is inside. Turning the points to their "
        "principal axes would cure this."
    )


def _centred(job: Job, q: float, tol: float) -> Ellipsoid:
    solution = _solve(job, pose(job, Phi(conjugate(q)), tol / 2))
    return as_design(solution, job)._dual_ellipsoid(tol)


def _free(job: Job, tol: float) -> Ellipsoid:
    origin, _ = _lift(job)
    n = len(origin)
    solution = _solve(job, Problem(Determinant(), tol / 3))
    iterate = solution.iterate
    # omega = 1 + (x - mean)' C^-1 (x - mean) for the covariance C, and the optimum has n for this.
    reach = (n + 1) * solution.peak - 1
    root = triangular_factor(iterate.whitening.matrix[:, 1:]) / math.sqrt(reach)
    mean = iterate.weights @ iterate.support.x[:, 1:]
    center = origin + mean
    root, shape, kept = contained(root, half_widths(root), center - origin - mean)
    bound, sample = kept * n / reach, solution.pricing.sample
    return Ellipsoid(
        **ellipsoid_fields(center, root, shape),
        **_fields(
            job, iterate.support, iterate.weights, sample, origin, bound, solution.status, tol
        ),
    )


def _without_deadline_for_passes(job: Job) -> None:
    """Unlike a design, a body is of no use until every point has been seen."""
    job.monitor.grace = math.inf


def _solve(job: Job, problem: Problem) -> Solution:
    solution = Coordinator(problem, job.reader, job.settings, job.monitor).solve()
    if math.isinf(solution.peak):
        raise KeyboardInterrupt  # Only that can stop a pass here.
    return solution


def _lift(job: Job) -> tuple[Floats, Rows]:
    """Have the job read lifted points from here on. Return their origin, and a sample of them."""
    plain = job.reader
    check_shape(plain.present, len(plain.candidates.names), 1)
    sample = plain.sample(500, job.settings.seed)
    sample = sample if len(sample) else plain.spanning()
    candidates, origin = lifted(plain.candidates, sample.x)
    job.read_instead(candidates)
    return origin, Rows(sample.numbers, np.column_stack([np.ones(len(sample)), sample.x - origin]))


def _size(lifted_rows: Rows) -> float:
    """At most the diameter of the points."""
    return float(np.ptp(lifted_rows.x, axis=0).max())


def _fields(
    job: Job,
    core: Rows,
    weights: Floats,
    sample: Rows,
    origin: Floats,
    bound: float,
    status: Status,
    tol: float,
) -> dict[str, Any]:
    candidates, shown = job.reader.candidates, Rows.union([core, sketch_of(sample)])
    job.monitor.lift_deadline()
    short = Status.precision_limit if status is Status.optimal else status
    return {
        "core_set": core.numbers,
        "weights": weights,
        "efficiency_bound": bound,
        "status": Status.optimal if bound * (1 + tol) >= 1 else short,
        "tol": tol,
        "coordinates": candidates.names[1:],
        "point_count": job.reader.present,
        "notes": input_notes(job)[1],
        "_sketch": np.column_stack([shown.numbers, shown.x[:, 1:3] + origin[:2]]),
        "_factors": candidates.factors,
        "_records": job.reader.records(core),
    }
