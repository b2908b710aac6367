"""An exact design in a searched space: its relaxation, and the search that suits it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fwdesign.api.job import Job
from fwdesign.api.limits import usage
from fwdesign.api.sizes import whole_runs
from fwdesign.api.space_job import SpaceJob
from fwdesign.exchange.limited_space_search import LimitedSpaceSearch
from fwdesign.exchange.space_search import Relaxed, SpaceSearch
from fwdesign.exchange.trial import Plan
from fwdesign.kernels.jit import clock
from fwdesign.limits.polytope import RowBound
from fwdesign.solver.coordinator import Solution
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.problem import Allowed, Problem
from fwdesign.spaces import tuning
from fwdesign.spaces.pricing import SpacePricing
from fwdesign.spaces.solving import SpaceSolver
from fwdesign.support.arrays import Floats
from fwdesign.support.history import Status
from fwdesign.support.limit_use import LimitUse


class Found(NamedTuple):
    plan: Plan
    is_close: bool  # whether the bound on the relaxation is
    interrupted: bool
    uses: tuple[LimitUse, ...] = ()
    relaxed: Solution | None = None


def exact_without_limits(
    searched: SpaceJob,
    problem: Problem,
    pricing: SpacePricing,
    runs: int,
    taken: Floats | None,
    can_list: bool,
) -> Found | None:
    job = searched.job
    relaxed, is_close = _relaxation(problem, pricing, runs, job)
    if can_list and not is_close:
        return None
    search = SpaceSearch(problem, pricing, relaxed, runs, taken, job.settings.seed, job.monitor)
    search.run(searched.executor)
    return Found(search.plan(), is_close, search.interrupted)


def exact_within_limits(
    searched: SpaceJob, problem: Problem, pricing: SpacePricing, can_list: bool
) -> Found | None:
    job, charges = searched.job, searched.space.charges
    assert charges is not None
    solver = SpaceSolver(problem, pricing, job.settings, job.monitor)
    relaxed = solver.solve_roughly()
    if relaxed.status is Status.interrupted:
        raise KeyboardInterrupt
    is_close = relaxed.peak < 1 + tuning.CLOSE_RELAXATION
    if can_list and not is_close:
        return None
    caps, taken = charges.limits.row_bounds, charges.terms.taken
    if taken is not None:
        label = "replicates=False"
        caps += RowBound(label, True, None, 1.0), RowBound(label, True, -1)
    limits, runs = replace(relaxed.iterate.limits, row_bounds=caps), whole_runs(relaxed)
    search = LimitedSpaceSearch(relaxed, limits, runs, job.settings, job.monitor)
    if solver.mixture is not None and runs <= tuning.MOST_MOVABLE_RUNS:
        if taken is None and any(cap.value < 2 for cap in caps):
            taken = pricing.points.all[:0]
        free = _search_without_limits(searched, problem, runs, taken)
        search.offer(free.best.points)
        search.interrupted = free.interrupted
    search.run()
    plan = search.plan()
    uses = usage(relaxed, plan.iterate.support, plan.counts)
    return Found(plan, is_close, search.interrupted, uses, relaxed)


def _search_without_limits(
    searched: SpaceJob, problem: Problem, runs: int, taken: Floats | None
) -> SpaceSearch:
    """With many factors, coordinate exchange gives a far better start than a pool's search."""
    job, free, seed = searched.job, replace(problem, allowed=Allowed()), searched.job.settings.seed
    monitor = Monitor(job.monitor.progress, max_time=(job.monitor.deadline - clock()) / 2)
    pricing = SpacePricing(searched.space.without_limits, seed, 0.0, searched.executor, monitor)
    relaxed = _relaxation(free, pricing, runs, job)[0]
    search = SpaceSearch(free, pricing, relaxed, runs, taken, seed, monitor)
    search.run(searched.executor)
    return search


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
