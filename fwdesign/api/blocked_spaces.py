"""`exact` and `evaluate` in blocks, on a space that is searched.

With `can_list`, each gives None if its bound does not close, since a list's would.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fwdesign.api.block_arguments import Blocking
from fwdesign.api.blocked_problems import Posed, known_of
from fwdesign.api.blocked_results import as_evaluation, as_optimum, as_plan
from fwdesign.api.blocked_runs import checked_design
from fwdesign.api.breaches import notes_on_limits
from fwdesign.api.keywords import Common
from fwdesign.api.limits import Stated
from fwdesign.api.searching import (
    LOOSE_BOUND,
    LOOSE_RELAXATION,
    UNCAPPED,
    already_run,
    check_caps,
    check_replicates,
    design_on_the_grid,
    plan_on_the_grid,
)
from fwdesign.api.space_job import SpaceJob, as_table, open_space
from fwdesign.api.statement import record_terms
from fwdesign.criteria.base import Criterion
from fwdesign.exchange.blocks.held import Converter
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.exchange.blocks.outcome import is_interrupted, outcome_of
from fwdesign.exchange.blocks.posing import basis_for, check_enough_rows, check_estimable
from fwdesign.exchange.blocks.problem import BlockProblem
from fwdesign.exchange.blocks.searched.by_rules import RuleBound
from fwdesign.exchange.blocks.searched.held import Searched
from fwdesign.exchange.blocks.searched.search import SpaceBlockSearch
from fwdesign.limits.binding import with_cap
from fwdesign.models.plot_settings import decided_by
from fwdesign.results.evaluation import Evaluation
from fwdesign.results.exact import ExactDesign
from fwdesign.solver.estimability import with_full_rank
from fwdesign.solver.feasibility import first_design
from fwdesign.solver.iterate import WarmStart
from fwdesign.sources.grids import Grid
from fwdesign.spaces import tuning
from fwdesign.spaces.master import SpaceMaster
from fwdesign.spaces.pricing import SpacePricing
from fwdesign.spaces.region import Region
from fwdesign.support.history import Status
from fwdesign.support.options import Input


def exact(
    grid: Grid,
    can_list: bool,
    blocking: Blocking,
    layout: Layout,
    criterion: Criterion,
    region: Input,
    limits: Stated,
    known: dict[str, Any],
    common: Common,
) -> ExactDesign | None:
    allowed, replicates, given = Region(grid), known["replicates"], known["existing"]
    if can_list and not replicates:
        return None  # Only a list's bound allows for that.
    check_replicates(allowed, replicates)
    check_caps(allowed, limits, layout.runs)
    earlier = {"existing": as_table(allowed, given), "prior": known["prior"]}
    with open_space(allowed, common, **earlier) as searched:
        job, taken = searched.job, already_run(searched, None if replicates else given)
        record_terms(job, replicates=replicates)
        make_pricing, tol = (
            partial(searched.pricing, tuning.EXACT_PROOF_WORK),
            tuning.RELAXATION_TOL,
        )
        posed, held = _pose(
            searched, make_pricing, blocking, layout, criterion, tol, region, limits, **earlier
        )
        pricing = held.pricing
        pricing.round_work = tuning.EXACT_ROUND_WORK
        check_estimable(posed.problem, held, searched.space.names)
        if not replicates and allowed.count is not None:
            check_enough_rows(layout, allowed.count)
        bound = RuleBound(posed.problem, held, job.settings, job.monitor, posed.start)
        relaxed = bound.run(is_rough=True)
        if max(relaxed.gap, bound.doubt) > tuning.CLOSE_RELAXATION:
            if can_list:
                return None
            searched.note(LOOSE_RELAXATION)
        if limits.caps:
            searched.note(UNCAPPED)
        problem = _with_caps(posed.problem, searched, replicates)
        search = SpaceBlockSearch(problem, held, relaxed, taken, job.settings, job.monitor)
        interrupted = is_interrupted(search, search.improve)
        search.shorten()
        searched.read_points(pricing.points.all)
        plan = as_plan(job, posed, outcome_of(search, relaxed, interrupted))
    return plan_on_the_grid(plan, pricing)


def evaluate(
    grid: Grid,
    can_list: bool,
    blocking: Blocking,
    design: Input,
    criterion: Criterion,
    tol: float,
    region: Input,
    limits: Stated,
    common: Common,
) -> Evaluation | None:
    with open_space(Region(grid), common) as searched:
        job, given = searched.job, as_table(searched.region, design)
        mine = checked_design(job, given, blocking)
        make_pricing = partial(searched.patient_pricing, can_list)
        posed, held = _pose(
            searched, make_pricing, blocking, mine.layout, criterion, tol, region, limits
        )
        if posed.problem.limits is not None:
            unnumbered = mine.listed._replace(numbers=None)  # The job's rows are only a sample.
            searched.note(*notes_on_limits(job, posed.problem.limits, given, unnumbered))
        pricing = held.pricing
        bound = RuleBound(posed.problem, held, job.settings, job.monitor, posed.start)
        relaxed = bound.run()
        if relaxed.gap > math.log1p(tol) or bound.doubt > tuning.CLOSE_RELAXATION:
            if can_list:
                return None
            if not searched.region.opaque:
                searched.note(LOOSE_BOUND if relaxed.gap > math.log1p(tol) else LOOSE_RELAXATION)
        searched.read_points(pricing.points.all)
        optimum = as_optimum(job, posed, relaxed, Status.bound_limit)
        return as_evaluation(job, posed, mine, design_on_the_grid(optimum, pricing))


def _pose(
    searched: SpaceJob,
    make_pricing: Callable[[], SpacePricing],
    blocking: Blocking,
    layout: Layout,
    criterion: Criterion,
    tol: float,
    region: Input,
    limits: Stated,
    existing: Input = None,
    prior: Any = None,
) -> tuple[Posed, Searched]:
    """Replicates are allowed in it, as in every bound over a space."""
    job, runs = searched.job, layout.runs
    factors, known = blocking.factors(job), known_of(job, existing, prior, layout)
    plain = searched.pose(criterion, tol, region, limits, runs=runs, existing=existing, prior=prior)
    space, pricing, bound = searched.space, make_pricing(), plain.allowed.limits
    candidates, fixed = space.candidates(space.sample[:1]), [known.rows] if len(known.rows) else []
    pricing.pool = pricing.sample = with_full_rank(
        pricing.sample, lambda: pricing.points.rows(space.sample), candidates, fixed
    )
    whole = decided_by(job.fitted, factors) if factors else np.empty(0, np.int64)
    x = np.vstack([pricing.sample.x, space.encode(space.sample)])
    basis = basis_for(x, candidates, layout, known, whole)
    held = Searched(Converter(basis, factors), pricing, tol)
    in_basis, shift = basis.criterion(plain.criterion, space.names)
    problem = BlockProblem(layout, basis, in_basis, shift, known, True, tol, bound)
    start = None
    if bound is not None:
        master = SpaceMaster.of(bound, pricing)
        first = first_design(plain, master)
        held.include(pricing.points.of(master.rows))
        start = WarmStart(first.support.numbers, first.weights)
    return Posed(problem, held, start, plain.criterion), held


def _with_caps(problem: BlockProblem, searched: SpaceJob, replicates: bool) -> BlockProblem:
    """As the search must keep to it: with any caps on each point's runs."""
    limits, charges = problem.limits, searched.space.charges
    if limits is not None and charges is not None:
        limits = replace(limits, row_bounds=charges.limits.row_bounds)
        limits = limits if replicates else with_cap(limits, "replicates=False", 1.0)
    return replace(problem, replicates=replicates, limits=limits)
