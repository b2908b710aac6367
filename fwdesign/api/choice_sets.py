"""Whether a choice experiment's sets are listed or searched, and the search."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from fwdesign.api.job import Job, Purpose
from fwdesign.kernels.jit import clock
from fwdesign.models.derived import DerivedCandidates, Without
from fwdesign.models.groups.choice_sets import FittedChoices
from fwdesign.solver import starts
from fwdesign.solver.coordinator import Coordinator, Solution
from fwdesign.solver.estimability import with_full_rank
from fwdesign.solver.first_pool import check_cap
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.problem import Problem
from fwdesign.solver.settings import Settings
from fwdesign.spaces.choices import tuning
from fwdesign.spaces.choices.pricing import Allowance, SetPricing
from fwdesign.spaces.choices.space import SetSpace
from fwdesign.support.history import Status

LOOSE_BOUND = (
    "The sets are too many to bound closely under this guess, so the design may be far better than "
    "its bound."
)


def space_of(job: Job) -> SetSpace:
    fitted, candidates = job.fitted, job.reader.candidates
    assert isinstance(fitted, FittedChoices)
    withdrawn = np.empty(0, np.int64)
    if isinstance(candidates, DerivedCandidates) and isinstance(candidates.derive, Without):
        withdrawn = candidates.derive.numbers
    return SetSpace(fitted.profiles, fitted.groups.numbering, withdrawn)


def are_searched(job: Job, problem: Problem, settings: Settings) -> bool:
    fitted = job.fitted
    assert isinstance(fitted, FittedChoices)
    for_lists = {
        "subject_to": problem.allowed.limits is not None,
        f"The method {settings.method!r}": settings.method != "auto",
        "init": settings.init is not None,
        "A checkpoint": settings.checkpoint is not None,
    }
    for option, is_used in for_lists.items():
        if is_used:
            fitted.groups.require_list(option)
            return False
    count, candidates = fitted.groups.total, job.reader.candidates
    if count * candidates.width <= tuning.LISTED_ENTRIES:
        return False
    return count >= tuning.SPARSE * (problem.allowed.least_support + candidates.withdrawn)


def _allowance(purpose: Purpose, monitor: Monitor) -> Allowance:
    """A time limit buys more effort, unless there is other work to be done within it."""
    if purpose == "relaxation":
        until = clock() + tuning.RELAXATION_TIME * (monitor.deadline - clock())
        return Allowance(until=until, is_rough=True)
    if purpose == "design" and math.isfinite(monitor.deadline):
        return Allowance(patience=tuning.PATIENCE_WITH_A_LIMIT)
    return Allowance()


def search(
    job: Job, problem: Problem, settings: Settings, monitor: Monitor, purpose: Purpose
) -> Solution:
    space, candidates = space_of(job), job.reader.candidates
    check_cap(problem.allowed, job.reader.present, candidates.width)
    rng, allowance = np.random.default_rng(settings.seed), _allowance(purpose, monitor)
    count = tuning.POOL_PER_REGRESSOR * len(candidates.names) + tuning.LEAST_POOL
    sample = space.rows(space.at_random(count + 2 * problem.allowed.least_support, rng))
    known = [] if problem.prior is None else [problem.prior.rows]
    sample = with_full_rank(sample, space.spanning, candidates, known)
    with ThreadPoolExecutor(settings.threads, "fwdesign") as executor:
        pricing = SetPricing(space, sample, allowance, rng, executor, monitor)
        solution = Coordinator(problem, pricing, settings, monitor).solve(
            lambda: starts.cold(problem, sample, "mv", settings, monitor)
        )
    if solution.status is not Status.precision_limit or pricing.is_limited_by_rounding:
        return solution
    is_late = clock() >= monitor.deadline
    return solution._replace(status=Status.time_limit if is_late else Status.bound_limit)
