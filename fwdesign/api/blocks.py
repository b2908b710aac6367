"""Exact designs in blocks and split plots, and judging them."""

import warnings
from typing import TYPE_CHECKING, Any

from fwdesign.api.block_arguments import Blocking
from fwdesign.api.blocked_problems import pose_blocks
from fwdesign.api.blocked_results import as_evaluation, as_optimum, as_plan
from fwdesign.api.blocked_runs import checked_design
from fwdesign.api.breaches import notes_on_limits
from fwdesign.api.job import open_job
from fwdesign.api.keywords import Common
from fwdesign.api.limits import Stated, SubjectTo
from fwdesign.api.reporting import warn_if_short
from fwdesign.api.runs import tables_of
from fwdesign.api.spaces import is_unlistable, searched
from fwdesign.criteria import as_criterion
from fwdesign.criteria.base import Criterion
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.exchange.blocks.outcome import best_design, best_relaxation
from fwdesign.exchange.blocks.posing import check_estimable
from fwdesign.models.nonlinear.statement import Nonlinear
from fwdesign.reports.phrases import bound_text
from fwdesign.results.evaluation import Evaluation
from fwdesign.results.exact import ExactDesign
from fwdesign.support import options
from fwdesign.support.errors import ConvergenceWarning, InputError
from fwdesign.support.history import Status
from fwdesign.support.options import Input

if TYPE_CHECKING:
    from fwdesign.sources.grids import Grid

__all__ = ["Blocking", "evaluate_in_blocks", "exact_in_blocks"]

#: How closely the relaxations are solved. A design this near its bound ends the search.
TOL = 1e-7
#: A relaxation that is less close than this weakens the bound enough to mention.
LOOSE = 1e-3


def exact_in_blocks(
    blocking: Blocking,
    candidates: Input,
    *,
    runs: Any,
    criterion: str | Criterion,
    replicates: Any,
    existing: Input,
    prior: Any,
    region: Input,
    common: Common,
    subject_to: SubjectTo = None,
) -> ExactDesign:
    layout = Layout(blocking.sizes(runs), blocking.variance())
    replicates, criterion = options.flag("replicates", replicates), _checked(criterion, common)
    limits = Stated.of(subject_to, candidates, whole=True)
    known = {"existing": existing, "prior": prior, "replicates": replicates}

    def search(grid: "Grid", can_list: bool) -> ExactDesign | None:
        from fwdesign.api import blocked_spaces

        return blocked_spaces.exact(
            grid, can_list, blocking, layout, criterion, region, limits, known, common
        )

    for_lists, is_loose = limits.for_lists(has_caps=is_unlistable(candidates)), False
    limited = bool(limits.statements)
    plan = searched(search, candidates, common, for_lists, for_exact=True, limited=limited)
    if plan is None:
        with open_job(
            candidates, common, earlier=tables_of(existing), prior=prior, also_read=limits.texts
        ) as job:
            posed = pose_blocks(
                job, blocking, layout, criterion, TOL, region=region, limits=limits, **known
            )
            check_estimable(posed.problem, posed.held, job.reader.candidates.names)
            outcome = best_design(posed.problem, posed.held, posed.start, job.settings, job.monitor)
            plan, is_loose = as_plan(job, posed, outcome), outcome.relaxed.gap > LOOSE
    if plan.interrupted or is_loose:
        cause = "was interrupted" if plan.interrupted else "could not solve its relaxation"
        bound = bound_text(plan.efficiency_bound)
        message = f"The search {cause}. Its efficiency is at least {bound}."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return plan


def evaluate_in_blocks(
    blocking: Blocking,
    candidates: Input,
    *,
    design: Input,
    criterion: str | Criterion,
    weights: Any,
    tol: float,
    region: Input,
    common: Common,
    subject_to: SubjectTo = None,
) -> Evaluation:
    criterion, tol = _checked(criterion, common), options.tolerance(tol)
    blocking.variance()  # Refuse a bad one before anything is read.
    if weights is not None:
        raise InputError("weights are not supported with blocks. Give each run a row of its own.")
    limits = Stated.of(subject_to, candidates)

    def search(grid: "Grid", can_list: bool) -> Evaluation | None:
        from fwdesign.api import blocked_spaces

        return blocked_spaces.evaluate(
            grid, can_list, blocking, design, criterion, tol, region, limits, common
        )

    verdict = searched(
        search, candidates, common, limits.for_lists(), limited=bool(limits.statements)
    )
    if verdict is None:
        with open_job(candidates, common, also_read=limits.texts) as job:
            job.require_single_lines("Blocks are")
            mine = checked_design(job, design, blocking)
            posed = pose_blocks(
                job, blocking, mine.layout, criterion, tol, region=region, limits=limits
            )
            if posed.problem.limits is not None:
                job.reader.candidates.notes += notes_on_limits(
                    job, posed.problem.limits, design, mine.listed
                )
            relaxed = best_relaxation(
                posed.problem, posed.held, posed.start, job.settings, job.monitor
            )
            optimum = as_optimum(job, posed, relaxed, Status.iteration_limit)
            verdict = as_evaluation(job, posed, mine, optimum)
    warn_if_short(verdict.optimum.status, verdict.optimum.efficiency_bound, tol)
    return verdict


def _checked(given: str | Criterion, common: Common) -> Criterion:
    if isinstance(common.get("model"), Nonlinear):
        raise InputError("A Nonlinear model (--nonlinear) is not supported with blocks.")
    for name in "precision", "family", "guess":
        if common.get(name) is not None:
            raise InputError(f"{name}= (--{name}) is not supported with blocks.")
    criterion = as_criterion(given, plain=False)
    if not criterion.has_rank_one_steps:
        raise InputError(
            f"Blocks are for A, D, I and Linear criteria, and not for {criterion.name}."
        )
    return criterion
