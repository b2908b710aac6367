"""Exact designs."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

from fwdesign.api.blocks import Blocking, exact_in_blocks
from fwdesign.api.job import open_job
from fwdesign.api.keywords import Common, public
from fwdesign.api.limits import Stated, SubjectTo, usage
from fwdesign.api.listed import solve_listed
from fwdesign.api.problems import pose
from fwdesign.api.reporting import as_plan, scenarios_of
from fwdesign.api.runs import tables_of
from fwdesign.api.sizes import checked_size, whole_runs
from fwdesign.api.spaces import is_unlistable, searched, suits_a_construction
from fwdesign.criteria import as_criterion
from fwdesign.criteria.base import Criterion
from fwdesign.exchange.gains import can_exchange
from fwdesign.exchange.limited_search import LimitedSearch
from fwdesign.exchange.search import Search
from fwdesign.passes.candidates import Candidates
from fwdesign.reports.phrases import bound_text
from fwdesign.results.exact import ExactDesign
from fwdesign.solver.problem import Problem
from fwdesign.support import options
from fwdesign.support.errors import ConvergenceWarning, InputError, TooFewRunsError, count_of
from fwdesign.support.history import Status
from fwdesign.support.options import Input

if TYPE_CHECKING:
    from fwdesign.sources.grids import Grid

#: How closely the relaxation is solved. A design this near its bound ends the search.
TOL = 1e-7
#: A relaxation that is less close than this weakens the bound enough to mention.
LOOSE = 1e-4


@public
def exact(
    candidates: Input,
    runs: int | None,
    criterion: str | Criterion = "A",
    *,
    replicates: bool = True,
    existing: Input = None,
    prior: Any = None,
    region: Input = None,
    subject_to: SubjectTo = None,
    blocks: int | Sequence[int] | None = None,
    block_variance: float | None = None,
    hard_to_change: Sequence[str] | str | None = None,
    **common: Unpack[Common],
) -> ExactDesign:
    """Choose the runs to perform, with a proven bound on how much better any choice could be.

    The effort is fixed, so a seed decides the result. With `max_time`, the search goes on for that
    long instead, unless it reaches the bound.

    Args:
        candidates: As in `solve`.
        runs: How many new runs to make. With None the limits decide, for the largest runs * value.
        criterion: As in `solve`, but for "G".
        replicates: Whether a row may be run more than once. If not, the rows that the existing
            runs match by their contents are not chosen again.
        existing: Runs already made, which count towards the information: a table like the
            candidates, though they need not be among them, row numbers, or exact designs.
        prior: An information matrix known beforehand, on the scale of X'X for the runs.
        region: As in `solve`.
        subject_to: As in `solve`. The design meets every limit exactly.
        blocks: How many blocks of equal size there are, or a list of their sizes.
        block_variance: The variance between blocks over that within them, if they are random.
        hard_to_change: Factors that are constant within each random block: a split plot.
    """
    blocking = Blocking(blocks, block_variance, hard_to_change)
    if blocking.is_given:
        return exact_in_blocks(
            blocking,
            candidates,
            runs=runs,
            criterion=criterion,
            replicates=replicates,
            existing=existing,
            prior=prior,
            region=region,
            subject_to=subject_to,
            common=common,
        )
    limits = Stated.of(subject_to, candidates, whole=True)
    if runs is None and not limits.statements:
        raise InputError(
            "Give the number of runs (runs=, --runs), or limits that decide it, such as a budget."
        )
    runs = None if runs is None else checked_size(options.whole_number("runs", runs, 1))
    replicates = options.flag("replicates", replicates)
    criterion = as_criterion(criterion, plain=False)
    cap = math.inf if replicates or runs is None or runs == 1 else 1 / runs
    known = {"runs": runs, "existing": existing, "prior": prior}
    check = partial(_check_feasible, runs, replicates)
    limited = bool(limits.statements)
    # Only a list's bound takes in a cap on each row, so under limits a search is the last resort.
    for_lists = limits.for_lists(has_caps=is_unlistable(candidates))
    for_lists["replicates=False"] = limited and not (replicates or is_unlistable(candidates))

    def search_space(grid: "Grid", can_list: bool) -> ExactDesign | None:
        from fwdesign.api import searching

        return searching.exact(
            grid, can_list, criterion, region, limits, known, replicates, check, common
        )

    plan = searched(search_space, candidates, common, for_lists, for_exact=True, limited=limited)
    if plan is not None:
        if plan.interrupted:
            _warn(plan, "was interrupted")
        return plan
    with open_job(
        candidates, common, earlier=tables_of(existing), prior=prior, also_read=limits.texts
    ) as job:
        problem = pose(
            job,
            criterion,
            TOL,
            region=region,
            cap=cap,
            replicates=replicates,
            limits=limits,
            **known,
        )
        check(problem, job.reader.candidates, job.reader.present)
        relaxed = solve_listed(job, problem, job.settings, "relaxation")
        if runs is None:
            runs = whole_runs(relaxed)
        kind: Callable[..., Search] = LimitedSearch if limited else Search
        if job.fitted.has_choice_sets and not limited:
            from fwdesign.api.choice_sets import space_of
            from fwdesign.exchange.set_search import SetSearch

            kind = partial(SetSearch, space=space_of(job))
        search = kind(relaxed, runs, replicates, job.settings, job.monitor)
        search.run()
        best = search.best
        plan = as_plan(job, best, search.efficiency_bound, search.interrupted)
        design = best.iterate
        plan = replace(plan, scenarios=scenarios_of(job, relaxed, design.support, design.weights))
        if problem.allowed.limits is not None:
            plan = replace(plan, limits=usage(relaxed, best.iterate.support, best.counts))
    is_plain = existing is None and prior is None and common.get("max_time") is None
    could_be_better = plan.efficiency_bound < 1 - 10 * TOL and not plan.interrupted
    if (
        is_plain
        and not limited
        and could_be_better
        and suits_a_construction(candidates, runs, len(plan.regressors))
    ):
        built = searched(
            search_space, candidates, common, for_lists, for_exact=True, even_if_small=True
        )
        if built is not None and built.value > plan.value:
            plan = built
    if plan.interrupted:
        _warn(plan, "was interrupted")
    elif relaxed.peak > 1 + LOOSE and relaxed.status is not Status.bound_limit:
        _warn(plan, "could not solve its relaxation in the time or precision")
    return plan


def _warn(plan: ExactDesign, cause: str) -> None:
    message = f"The search {cause}. Its efficiency is at least {bound_text(plan.efficiency_bound)}."
    warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _check_feasible(
    runs: int | None, replicates: bool, problem: Problem, candidates: Candidates, m: int | None
) -> None:
    if not can_exchange(problem.criterion):
        raise InputError(f"Exact designs do not support the criterion {problem.criterion.name}.")
    if runs is None:
        return
    least = n = len(candidates.names)
    if problem.prior is not None:
        least = len(problem.layout.dependences(problem.prior.rows, candidates.precision)[1])
    least = math.ceil(least / problem.rows_each)
    if runs < least:
        known = "" if problem.prior is None else ", with what is known already"
        raise TooFewRunsError(
            f"{count_of(runs, 'run')} cannot estimate {count_of(n, 'parameter')}{known}. "
            f"The least number of runs that would do is {least:,}."
        )
    if not replicates and m is not None and runs > m:
        raise InputError(
            f"Without replicates, {runs:,} runs need as many rows, and there are only {m:,}."
        )
