"""`solve`, `exact` and `evaluate` on a space that is searched.

With `can_list`, each gives None if its bound does not close, since a list's would.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from fwdesign.api.job import Job
from fwdesign.api.keywords import Common
from fwdesign.api.problems import note_untraced
from fwdesign.api.reporting import as_design, as_plan
from fwdesign.api.runs import are_row_numbers, read_design, read_runs
from fwdesign.api.space_job import SpaceJob, as_table, open_space
from fwdesign.criteria.base import Criterion
from fwdesign.exchange.space_search import Relaxed, SpaceSearch
from fwdesign.passes.candidates import Candidates
from fwdesign.results.base import DesignResult
from fwdesign.results.design import Design
from fwdesign.results.evaluation import Evaluation
from fwdesign.results.exact import ExactDesign
from fwdesign.solver.boundary import assess
from fwdesign.solver.problem import Problem
from fwdesign.sources.grids import Grid
from fwdesign.spaces import tuning
from fwdesign.spaces.pricing import SpacePricing
from fwdesign.spaces.region import Region
from fwdesign.spaces.solving import SpaceSolver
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


def solve(
    grid: Grid,
    can_list: bool,
    criterion: Criterion,
    tol: float,
    region: Input,
    known: dict[str, Any],
    max_iter: int | None,
    callback: Callable[[Record], object] | None,
    common: Common,
) -> Design | None:
    allowed = Region(grid)
    known = known | {"existing": as_table(allowed, known["existing"])}
    earlier = {"existing": known["existing"], "prior": known["prior"]}
    with open_space(allowed, common, max_iter, callback, **earlier) as searched:
        return _optimum(searched, searched.pose(criterion, tol, region, **known), can_list)


def evaluate(
    grid: Grid,
    can_list: bool,
    design: Input,
    weights: Any,
    criterion: Criterion,
    tol: float,
    region: Input,
    common: Common,
) -> Evaluation | None:
    with open_space(Region(grid), common) as searched:
        problem = searched.pose(criterion, tol, region)
        mine = read_design(searched.job, as_table(searched.region, design), weights)
        if (optimum := _optimum(searched, problem, can_list)) is None:
            return None
        precision = searched.job.reader.candidates.precision
        value, variances = assess(problem, mine.x, mine.weights, precision)
    return Evaluation._of(value, variances / (mine.total or 1), mine.total, optimum)


def _optimum(searched: SpaceJob, problem: Problem, can_list: bool) -> Design | None:
    job, pricing = searched.job, searched.patient_pricing(can_list)
    solution = SpaceSolver(problem, pricing, job.settings, job.monitor).solve()
    if solution.status is Status.bound_limit:
        if can_list:
            return None
        if not searched.region.opaque:
            searched.note(LOOSE_BOUND)
    searched.read_points(pricing.points.all)
    design = as_design(solution, job)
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
    known: dict[str, Any],
    replicates: bool,
    check: Callable[[Problem, Candidates, int | None], None],
    common: Common,
) -> ExactDesign | None:
    """`check` refuses a problem that has no exact design, given the count of the points."""
    allowed, runs, given = Region(grid), known["runs"], known["existing"]
    check_replicates(allowed, replicates)
    known = known | {"existing": as_table(allowed, given)}
    with open_space(allowed, common, existing=known["existing"], prior=known["prior"]) as searched:
        job, problem = (
            searched.job,
            searched.pose(criterion, tuning.RELAXATION_TOL, region, **known),
        )
        check(problem, job.reader.candidates, allowed.count)
        taken = None if replicates else already_run(searched, given)
        pricing = searched.pricing(tuning.EXACT_PROOF_WORK)
        relaxed, is_close = _relaxation(problem, pricing, runs, job)
        if can_list and not is_close:
            return None
        search = SpaceSearch(problem, pricing, relaxed, runs, taken, job.settings.seed, job.monitor)
        search.run(searched.executor)
        best = search.plan()
        if not is_close:
            searched.note(LOOSE_RELAXATION)
        searched.read_points(pricing.points.all)
        bound = min(1.0, math.exp(best.iterate.log_value - pricing.log_upper))
        plan = as_plan(job, best, bound / (1 + 2 * best.iterate.noise), search.interrupted)
    return plan_on_the_grid(plan, pricing)


def check_replicates(region: Region, replicates: bool) -> None:
    if not replicates and region.coordinates.continuous.any():
        raise InputError(
            "replicates=False (--no-replicates) has no meaning with a continuous factor, since two "
            "runs may differ by as little as they like. Give each factor some levels."
        )


def plan_on_the_grid(plan: ExactDesign, pricing: SpacePricing) -> ExactDesign:
    numbers, order = _numbering(pricing, plan.support)
    plan = replace(plan, counts=plan.counts[order], order=numbers[plan.order])
    return _on_the_grid(plan, pricing, numbers, order)


def _relaxation(
    problem: Problem, pricing: SpacePricing, runs: int, job: Job
) -> tuple[Relaxed, bool]:
    """And whether its bound is close."""
    solver = SpaceSolver(problem, pricing, job.settings, job.monitor)
    if solver.mixture is not None and solver.mixture_is_optimal:
        count = tuning.DRAWS_PER_RUN * min(runs, tuning.MOST_MOVABLE_RUNS)
        return Relaxed(solver.mixture.draw(count, pricing.rng), np.full(count, 1 / count)), True
    solution = solver.solve_roughly()
    if solution.status is Status.interrupted:
        raise KeyboardInterrupt
    relaxed = Relaxed(pricing.points.of(solution.iterate.support), solution.iterate.weights)
    return relaxed, solution.peak < 1 + tuning.CLOSE_RELAXATION


def already_run(searched: SpaceJob, existing: Input) -> Floats:
    """Those of the existing runs that are known to be points of the grid."""
    coordinates = searched.region.coordinates
    points = coordinates.lows[None][:0]
    if existing is None:
        return points
    made = read_runs(searched.job, as_table(searched.region, existing), "the existing runs")
    numbers = np.asarray(existing) if are_row_numbers(existing) else made.numbers
    if numbers is not None and coordinates.row_numbers(points) is not None:
        claimed = coordinates.points_at(numbers)
        points = claimed[np.isclose(searched.space.regressors(claimed), made.x).all(axis=1)]
    note_untraced(searched.job, len(made.x) - len(points))
    return points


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
