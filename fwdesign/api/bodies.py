"""Enclosing ellipsoids and balls."""

import math
from functools import partial
from typing import Any, Unpack

import numpy as np

from fwdesign.api.job import Job, open_job
from fwdesign.api.keywords import Common, public_without_model
from fwdesign.api.problems import pose
from fwdesign.api.reporting import as_design, input_notes, sketch_of, warn_if_short
from fwdesign.criteria.phi import Phi, conjugate
from fwdesign.geometry.balls import smallest_ball
from fwdesign.geometry.ellipsoids import smallest_ellipsoid
from fwdesign.geometry.lifting import Enclosure, Lifted, lift
from fwdesign.results.ellipsoid import Ball, Ellipsoid, outline_fields, verdict
from fwdesign.solver.coordinator import Solution, solve_problem
from fwdesign.solver.estimability import DependentError
from fwdesign.solver.problem import Problem
from fwdesign.support import options
from fwdesign.support.arrays import Rows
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
        job.require_single_lines("Enclosing ellipsoids and balls are")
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
        job.require_single_lines("Enclosing ellipsoids and balls are")
        _without_deadline_for_passes(job)
        lifted = _lifted(job)
        outline, enclosure = smallest_ball(lifted, job.reader, tol, partial(_solve, job))
        fields = _fields(job, lifted, enclosure, tol)
        ball = Ball(radius=float(outline.semi_axes[0]), **outline_fields(outline), **fields)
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
    return as_design(solution, job, q)._dual_ellipsoid(tol)


def _free(job: Job, tol: float) -> Ellipsoid:
    lifted = _lifted(job)
    outline, enclosure = smallest_ellipsoid(lifted, tol, partial(_solve, job))
    fields = _fields(job, lifted, enclosure, tol)
    return Ellipsoid(_root=outline.root, **outline_fields(outline), **fields)


def _without_deadline_for_passes(job: Job) -> None:
    """Unlike a design, a body is of no use until every point has been seen."""
    job.monitor.grace = math.inf


def _solve(job: Job, problem: Problem) -> Solution:
    solution = solve_problem(problem, job.reader, job.settings, job.monitor)
    if math.isinf(solution.peak):
        raise KeyboardInterrupt  # Only that can stop a pass here.
    return solution


def _lifted(job: Job) -> Lifted:
    """Have the job read lifted points from here on."""
    lifted = lift(job.reader, job.settings.seed)
    job.read_instead(lifted.candidates)
    return lifted


def _fields(job: Job, lifted: Lifted, enclosure: Enclosure, tol: float) -> dict[str, Any]:
    candidates, core = job.reader.candidates, enclosure.core
    shown = Rows.union([core, sketch_of(enclosure.sample)])
    job.monitor.lift_deadline()
    return {
        "core_set": core.numbers,
        "weights": enclosure.weights,
        "efficiency_bound": enclosure.bound,
        "status": verdict(enclosure.bound, tol, enclosure.status),
        "tol": tol,
        "coordinates": candidates.names[1:],
        "point_count": job.reader.present,
        "notes": input_notes(job)[1],
        "_sketch": np.column_stack([shown.numbers, shown.x[:, 1:3] + lifted.origin[:2]]),
        "_factors": candidates.factors,
        "_records": job.reader.records(core),
    }
