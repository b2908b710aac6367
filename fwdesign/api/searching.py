"""`solve`, `exact` and `evaluate` on a space that is searched.

With `can_list`, each gives None if its bound does not close, since a list's would.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from fwdesign.api.breaches import notes_on_limits, runs_in
from fwdesign.api.keywords import Common
from fwdesign.api.limits import Stated
from fwdesign.api.reporting import as_design, as_plan, as_verdict, scenarios_of
from fwdesign.api.runs import read_design, read_runs
from fwdesign.api.space_job import SpaceJob, as_table, open_space
from fwdesign.api.space_plans import exact_within_limits, exact_without_limits
from fwdesign.api.tracing import points_run
from fwdesign.criteria.base import Criterion
from fwdesign.passes.candidates import Candidates
from fwdesign.results.base import DesignResult
from fwdesign.results.design import Design
from fwdesign.results.evaluation import Evaluation
from fwdesign.results.exact import ExactDesign
from fwdesign.solver.coordinator import Solution
from fwdesign.solver.problem import Problem
from fwdesign.sources.grids import Grid
from fwdesign.spaces import tuning
from fwdesign.spaces.pricing import SpacePricing
from fwdesign.spaces.region import Region
from fwdesign.spaces.singular import on_the_boundary
from fwdesign.spaces.solving import SpaceSolver
from fwdesign.spaces.worst_case import at_the_kink
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.arrow import from_numpy
from fwdesign.support.errors import InputError
from fwdesign.support.history import Record, Status
from fwdesign.support.options import Input

Kind = TypeVar("Kind", bound=DesignResult)

LOOSE_BOUND = (
    "The space could not be split finely enough to prove more, so the design may be far better "
    "than its bound. With max_time (--max-time), more effort goes into the proof."
)
LOOSE_RELAXATION = (
    "The approximate optimum could only be bounded loosely over this space, so the design may be "
    "much nearer to it than is proven."
)
UNCAPPED = "The bound and the prices are those of an optimum that may repeat a point at will."
NO_POINTS_TO_COUNT = (
    "has no meaning with a continuous factor, since two runs may differ by as little as they like. "
    "Give each factor some levels."
)


def solve(
    grid: Grid,
    can_list: bool,
    criterion: Criterion,
    tol: float,
    region: Input,
    limits: Stated,
    known: dict[str, Any],
    max_iter: int | None,
    callback: Callable[[Record], object] | None,
    common: Common,
) -> Design | None:
    allowed = Region(grid)
    known = known | {"existing": as_table(allowed, known["existing"])}
    earlier = {"existing": known["existing"], "prior": known["prior"]}
    with open_space(allowed, common, max_iter, callback, **earlier) as searched:
        problem = searched.pose(criterion, tol, region, limits, **known)
        solution = _solution(searched, problem, can_list)
        return solution and _as_design(searched, solution)


def evaluate(
    grid: Grid,
    can_list: bool,
    design: Input,
    weights: Any,
    criterion: Criterion,
    tol: float,
    region: Input,
    limits: Stated,
    common: Common,
) -> Evaluation | None:
    with open_space(Region(grid), common) as searched:
        given = as_table(searched.region, design)
        mine = read_design(searched.job, given, weights)
        problem = searched.pose(criterion, tol, region, limits, runs=runs_in(given, weights, mine))
        if (bound := problem.allowed.limits) is not None:
            unnumbered = mine._replace(numbers=None)  # The job's own rows are only a sample.
            searched.note(*notes_on_limits(searched.job, bound, given, unnumbered))
        if (solution := _solution(searched, problem, can_list)) is None:
            return None
        optimum = _as_design(searched, solution)
        return as_verdict(
            searched.job,
            problem,
            solution,
            optimum,
            mine,
            lambda other: read_design(other, given, weights).x,
        )


def _solution(searched: SpaceJob, problem: Problem, can_list: bool) -> Solution | None:
    job, can_list = searched.job, can_list and searched.space.model is None
    solution = SpaceSolver(
        problem, searched.patient_pricing(can_list), job.settings, job.monitor
    ).solve()
    if solution.status is Status.bound_limit:
        if can_list:
            return None
        if not (searched.region.opaque or searched.space.is_opaque):
            searched.note(LOOSE_BOUND)
    return solution


def _as_design(searched: SpaceJob, solution: Solution) -> Design:
    pricing = solution.pricing
    assert isinstance(pricing, SpacePricing)
    final = on_the_boundary(solution.iterate, solution.peak, pricing.points)
    final = final or at_the_kink(solution.iterate, solution.peak, pricing.points)
    searched.read_points(pricing.points.all)
    design = as_design(solution, searched.job, final=final)
    if not pricing.proves_by_scores(solution.iterate, solution.peak):
        design = replace(design, _dual=None, _cover=None)
    return design_on_the_grid(design, pricing)


def design_on_the_grid(design: Design, pricing: SpacePricing) -> Design:
    """With the grid's row numbers and order, in place of those in which its points were met."""
    numbers, order = _numbering(pricing, design.support)
    sketch = design._sketch.copy()
    sketch[:, 0] = numbers[sketch[:, 0].astype(np.int64)]
    return replace(
        _on_the_grid(design, pricing, numbers, order),
        weights=design.weights[order],
        _records=design._records.take(from_numpy(order)),
        _sketch=sketch,
    )


def exact(
    grid: Grid,
    can_list: bool,
    criterion: Criterion,
    region: Input,
    limits: Stated,
    known: dict[str, Any],
    replicates: bool,
    check: Callable[[Problem, Candidates, int | None], None],
    common: Common,
) -> ExactDesign | None:
    """`check` refuses a problem that has no exact design, given the count of the points."""
    allowed, runs, given = Region(grid), known["runs"], known["existing"]
    check_replicates(allowed, replicates)
    check_caps(allowed, limits, runs)
    known = known | {"existing": as_table(allowed, given)}
    with open_space(allowed, common, existing=known["existing"], prior=known["prior"]) as searched:
        job, taken = searched.job, None if replicates else already_run(searched, given)
        # Coordinate exchange needs rank-one steps and a program. The search within limits does not.
        is_general = not criterion.has_rank_one_steps or searched.space.model is not None
        problem = searched.pose(
            criterion, tuning.RELAXATION_TOL, region, limits, taken, is_general, **known
        )
        check(problem, job.reader.candidates, allowed.count)
        pricing = searched.pricing(tuning.EXACT_PROOF_WORK)
        can_list = can_list and searched.space.model is None
        if limits.statements or is_general:
            found = exact_within_limits(searched, problem, pricing, can_list)
        else:
            found = exact_without_limits(searched, problem, pricing, runs, taken, can_list)
        if found is None:
            return None
        if not (found.is_close or searched.space.is_opaque):
            searched.note(LOOSE_RELAXATION)
        if limits.caps:
            searched.note(UNCAPPED)
        searched.read_points(pricing.points.all)
        best = found.plan.iterate
        bound = min(1.0, math.exp(best.log_value - pricing.log_upper)) / (1 + 2 * best.noise)
        bound /= problem.criterion.unproven
        plan = replace(as_plan(job, found.plan, bound, found.interrupted), limits=found.uses)
        if found.relaxed is not None:
            use = scenarios_of(job, found.relaxed, best.support, best.weights)
            plan = replace(plan, scenarios=use)
    return plan_on_the_grid(plan, pricing)


def check_replicates(region: Region, replicates: bool) -> None:
    if not replicates and region.coordinates.continuous.any():
        raise InputError(f"replicates=False (--no-replicates) {NO_POINTS_TO_COUNT}")


def check_caps(region: Region, limits: Stated, runs: int | None) -> None:
    for cap in limits.caps:
        if region.coordinates.continuous.any():
            raise InputError(f"{cap!r} {NO_POINTS_TO_COUNT}")
        if cap.sides["at_most"] < 1:
            raise InputError(f"{cap!r} allows no run at any point.")
        if runs is None and len(limits.caps) == len(limits.statements):
            raise InputError(
                f"{cap!r} allows runs at every point of the grid, which are too many. Give runs= "
                "(--runs), or add a limit that every run counts towards."
            )


def plan_on_the_grid(plan: ExactDesign, pricing: SpacePricing) -> ExactDesign:
    numbers, order = _numbering(pricing, plan.support)
    plan = replace(plan, counts=plan.counts[order], order=numbers[plan.order])
    return _on_the_grid(plan, pricing, numbers, order)


def already_run(searched: SpaceJob, existing: Input) -> Floats:
    """The points of the grid that are among the existing runs."""
    region = searched.region
    if existing is None:
        return region.coordinates.lows[None][:0]
    made = read_runs(searched.job, as_table(region, existing), "the existing runs")
    return points_run(searched.job, region, made)


def _numbering(pricing: SpacePricing, support: Indices) -> tuple[Indices, Indices]:
    """A row number for each point that was met, and the order that sorts the support by them."""
    coordinates, points = pricing.space.coordinates, pricing.points.all
    order = np.lexsort(coordinates.places(points[support])[::-1])
    if (numbers := coordinates.row_numbers(points)) is None:
        numbers = np.arange(len(points)) + len(support)
        numbers[support[order]] = np.arange(len(support))
    return numbers, order


def _on_the_grid(result: Kind, pricing: SpacePricing, numbers: Indices, order: Indices) -> Kind:
    count = pricing.space.region.count
    return replace(
        result, support=numbers[result.support[order]], candidate_count=count, passes=0.0
    )
