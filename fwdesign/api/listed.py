"""Solving a problem on listed candidates, with a head start if many scenarios make passes dear."""

from dataclasses import replace

import numpy as np

from fwdesign.api.job import Job, Purpose
from fwdesign.models.scenarios import Scenarios
from fwdesign.solver.coordinator import Solution, solve_problem
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.problem import Problem
from fwdesign.solver.settings import Settings
from fwdesign.support import tuning
from fwdesign.support.arrays import Indices
from fwdesign.support.errors import InputError
from fwdesign.support.history import Status

#: An exact design's own loss is seldom less than this, so such a bound calls for no remark.
NEAR_ENOUGH = 1.01


def solve_listed(
    job: Job, problem: Problem, settings: Settings, purpose: Purpose = "design"
) -> Solution:
    if (solution := _searched(job, problem, settings, job.monitor, purpose)) is not None:
        is_near_enough = purpose == "relaxation" and solution.peak < NEAR_ENOUGH
        if solution.status is Status.bound_limit and not is_near_enough:
            from fwdesign.api.choice_sets import LOOSE_BOUND

            job.reader.candidates.notes += (LOOSE_BOUND,)
        return solution
    scenarios, count = job.fitted.scenarios, problem.layout.scenarios
    is_dear = count >= tuning.MANY_SCENARIOS and job.reader.present * count > tuning.DEAR_PASS
    if scenarios is not None and is_dear:
        settings = replace(settings, promising=_promising(job, scenarios))
    return solve_problem(problem, job.reader, settings, job.monitor)


def solve_under(job: Job, scenarios: Scenarios, problem: Problem) -> Solution:
    """A problem under other scenarios than the job's, on the same rows within the same limits."""
    own = job.under(scenarios)
    own.read_instead(job.reader.candidates.remodelled(own.reader.candidates), job.reader.present)
    try:
        solution = _searched(own, problem, job.settings, job.monitor.aside(), "scenario")
        return solution or solve_problem(problem, own.reader, job.settings, job.monitor.aside())
    finally:
        job.reader.rows_read += own.reader.rows_read - own.reader.candidates.rows_read_opening
        job.reader.runner.cache.clear()  # Those rows are of other scenarios.


def _searched(
    job: Job, problem: Problem, settings: Settings, monitor: Monitor, purpose: Purpose
) -> Solution | None:
    """Choice sets have numbers, as listed rows do, even where they are too many to be read."""
    if not job.fitted.has_choice_sets:
        return None
    from fwdesign.api.choice_sets import are_searched, search

    if not are_searched(job, problem, settings):
        return None
    return search(job, problem, settings, monitor, purpose)


def _promising(job: Job, scenarios: Scenarios) -> Indices | None:
    """The rows that do best under a few of the scenarios, which takes a small part of a pass."""
    assert job.restate is not None
    few = scenarios.sample(tuning.FEW_SCENARIOS)
    try:
        rough = solve_under(job, few, replace(job.restate(job.under(few)), tol=tuning.ROUGH_TOL))
    except InputError:
        return None  # The solve itself will name the cause, and the right scenario.
    if rough.status is Status.interrupted:
        raise KeyboardInterrupt
    pool = rough.pricing.pool
    scores = rough.iterate.metric.score(pool.x).values
    scores[pool.find(rough.iterate.support.numbers)] = np.inf
    # The best by these scenarios are only near the best by all, so the order has some chance in it.
    chance = np.random.default_rng(0).gumbel(size=len(pool))
    return pool.numbers[np.argsort(-scores - tuning.ROUGH_SCORES * chance, kind="stable")]
