"""Exact designs in blocks and split plots, and judging them."""

import warnings
from dataclasses import replace
from typing import Any

from fwdesign.api.block_arguments import Blocking
from fwdesign.api.blocked_problems import pose_blocks
from fwdesign.api.blocked_results import as_optimum, as_plan
from fwdesign.api.blocked_runs import check_whole_plots, design_runs
from fwdesign.api.breaches import notes_on_limits
from fwdesign.api.job import open_job
from fwdesign.api.keywords import Common
from fwdesign.api.limits import Stated, SubjectTo
from fwdesign.api.reporting import warn_if_short
from fwdesign.api.runs import tables_of
from fwdesign.api.spaces import require_list
from fwdesign.criteria import as_criterion
from fwdesign.criteria.base import Criterion
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.exchange.blocks.outcome import best_design, best_relaxation
from fwdesign.exchange.blocks.posing import check_estimable
from fwdesign.reports.block_facts import block_fact
from fwdesign.reports.phrases import bound_text
from fwdesign.results.evaluation import Evaluation
from fwdesign.results.exact import ExactDesign
from fwdesign.support import options
from fwdesign.support.errors import ConvergenceWarning, InputError
from fwdesign.support.options import Input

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
    require_list(candidates, "A design in blocks")
    limits = Stated.of(subject_to, candidates, whole=True)
    with open_job(
        candidates, common, earlier=tables_of(existing), prior=prior, also_read=limits.texts
    ) as job:
        known = {"existing": existing, "prior": prior, "replicates": replicates}
        posed = pose_blocks(
            job, blocking, layout, criterion, TOL, region=region, limits=limits, **known
        )
        check_estimable(posed.problem, posed.held, job.reader.candidates.names)
        outcome = best_design(posed.problem, posed.held, posed.start, job.settings, job.monitor)
        plan = as_plan(job, posed, outcome)
    if outcome.interrupted or outcome.relaxed.gap > LOOSE:
        cause = "was interrupted" if outcome.interrupted else "could not solve its relaxation"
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
    require_list(candidates, "A design in blocks")
    limits = Stated.of(subject_to, candidates)
    with open_job(candidates, common, also_read=limits.texts) as job:
        mine = design_runs(job, design, blocking)
        if factors := blocking.factors(job):
            check_whole_plots(job, design, mine, factors)
        if mine.layout.is_fixed and mine.layout.sizes.max() == 1:
            raise InputError("Each run is a fixed block of its own, so they estimate nothing.")
        if mine.note:
            job.reader.candidates.notes += (mine.note,)
        posed = pose_blocks(
            job, blocking, mine.layout, criterion, tol, region=region, limits=limits
        )
        if posed.problem.limits is not None:
            job.reader.candidates.notes += notes_on_limits(
                job, posed.problem.limits, design, mine.listed
            )
        precision = job.reader.candidates.precision
        value, variances = posed.problem.assess(mine.x, precision, posed.criterion)
        relaxed = best_relaxation(posed.problem, posed.held, posed.start, job.settings, job.monitor)
        optimum = as_optimum(job, posed, relaxed)
    warn_if_short(optimum.status, optimum.efficiency_bound, tol)
    fact = block_fact(mine.layout.sizes, mine.layout.ratio, factors)
    return replace(Evaluation._of(value, variances, mine.layout.runs, optimum), _blocks=fact)


def _checked(given: str | Criterion, common: Common) -> Criterion:
    for name in "precision", "family":
        if common.get(name) is not None:
            raise InputError(f"{name}= (--{name}) is not supported with blocks.")
    criterion = as_criterion(given, plain=False)
    if not criterion.has_rank_one_steps:
        raise InputError(
            f"Blocks are for A, D, I and Linear criteria, and not for {criterion.name}."
        )
    return criterion
