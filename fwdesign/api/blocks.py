"""Exact designs in blocks and split plots, and judging them."""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fwdesign.api.block_arguments import Blocking
from fwdesign.api.blocked_runs import check_whole_plots, design_runs, earlier_runs
from fwdesign.api.job import Job, open_job
from fwdesign.api.keywords import Common
from fwdesign.api.problems import _prior_matrix, are_the_rows_they_claim, pose
from fwdesign.api.reporting import input_notes, warn_if_short
from fwdesign.api.runs import read_runs, tables_of
from fwdesign.api.spaces import require_list
from fwdesign.criteria import as_criterion
from fwdesign.criteria.base import Criterion
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.exchange.blocks.outcome import Outcome, best_design, best_relaxation
from fwdesign.exchange.blocks.posing import check_estimable, open_space
from fwdesign.exchange.blocks.problem import BlockProblem, Known
from fwdesign.exchange.blocks.relaxed import Relaxed
from fwdesign.exchange.blocks.space import Space
from fwdesign.kernels.jit import clock
from fwdesign.models.derived import DerivedCandidates, Without
from fwdesign.passes.reader import Reader
from fwdesign.reports.block_facts import block_fact
from fwdesign.reports.phrases import bound_text
from fwdesign.results.design import Design
from fwdesign.results.evaluation import Evaluation
from fwdesign.results.exact import ExactDesign
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.prior import Root, root_of
from fwdesign.sources.source import Records
from fwdesign.support import options
from fwdesign.support.arrays import Indices, distinct
from fwdesign.support.errors import ConvergenceWarning, InputError, listing
from fwdesign.support.history import History, Record, Status
from fwdesign.support.options import Input

__all__ = ["Blocking", "evaluate_in_blocks", "exact_in_blocks"]

#: How closely the relaxations are solved. A design this near its bound ends the search.
TOL = 1e-7
#: A relaxation that is less close than this weakens the bound enough to mention.
LOOSE = 1e-3


class _Posed(NamedTuple):
    problem: BlockProblem
    space: Space
    criterion: Criterion  # as the user gave it, for their regressors
    factors: tuple[str, ...]  # that are hard to change
    reader: Reader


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
    subject_to: Any = None,
) -> ExactDesign:
    layout = Layout(blocking.sizes(runs), blocking.variance())
    replicates, criterion = (
        options.flag("replicates", replicates),
        _checked(criterion, common, subject_to),
    )
    require_list(candidates, "A design in blocks")
    with open_job(candidates, common, earlier=tables_of(existing), prior=prior) as job:
        posed = _pose(job, blocking, layout, criterion, TOL, region, existing, prior, replicates)
        check_estimable(posed.problem, posed.space, job.reader.candidates.names)
        outcome = best_design(posed.problem, posed.space, job.settings, job.monitor)
        plan = _as_plan(job, posed, outcome)
    if outcome.interrupted or outcome.slack > LOOSE:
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
    subject_to: Any = None,
) -> Evaluation:
    criterion, tol, _ = (
        _checked(criterion, common, subject_to),
        options.tolerance(tol),
        blocking.variance(),
    )
    if weights is not None:
        raise InputError("weights are not supported with blocks. Give each run a row of its own.")
    require_list(candidates, "A design in blocks")
    with open_job(candidates, common) as job:
        mine = design_runs(job, design, blocking)
        if factors := blocking.factors(job):
            check_whole_plots(job, design, mine, factors)
        if mine.layout.is_fixed and mine.layout.sizes.max() == 1:
            raise InputError("Each run is a fixed block of its own, so they estimate nothing.")
        if mine.note:
            job.reader.candidates.notes += (mine.note,)
        posed = _pose(job, blocking, mine.layout, criterion, tol, region)
        precision = job.reader.candidates.precision
        value, variances = posed.problem.assess(mine.x, precision, posed.criterion)
        relaxed = best_relaxation(posed.problem, posed.space, job.settings, job.monitor)
        optimum = _as_design(job, posed, relaxed)
    warn_if_short(optimum.status, optimum.efficiency_bound, tol)
    fact = block_fact(mine.layout.sizes, _ratio(mine.layout), factors)
    return replace(Evaluation._of(value, variances, mine.layout.runs, optimum), _blocks=fact)


def _checked(given: str | Criterion, common: Common, subject_to: Any) -> Criterion:
    if subject_to:
        raise InputError("subject_to is not supported with blocks.")
    for name in "precision", "family":
        if common.get(name) is not None:
            raise InputError(f"{name}= (--{name}) is not supported with blocks.")
    criterion = as_criterion(given, plain=False)
    if not criterion.has_rank_one_steps:
        raise InputError(
            f"Blocks are for A, D, I and Linear criteria, and not for {criterion.name}."
        )
    return criterion


def _pose(
    job: Job,
    blocking: Blocking,
    layout: Layout,
    criterion: Criterion,
    tol: float,
    region: Input,
    existing: Input = None,
    prior: Any = None,
    replicates: bool = True,
) -> _Posed:
    factors, names = blocking.factors(job), job.reader.candidates.names
    withdrawn: Indices = np.empty(0, np.int64)
    if existing is not None and not replicates:
        made = read_runs(job, existing, "the existing runs")
        if made.numbers is not None:
            withdrawn = distinct(made.numbers[are_the_rows_they_claim(job, made)])
    given = {"runs": layout.runs, "existing": existing, "prior": prior}
    criterion = pose(job, criterion, tol, region=region, replicates=replicates, **given).criterion
    nothing = np.empty((0, len(names)))
    known = Known(Root(nothing, np.zeros(len(names))), nothing)
    if prior is not None:
        known = known._replace(matrix=root_of(_prior_matrix(prior, names)))
    if existing is not None:
        earlier = earlier_runs(job, existing, layout.variance)
        known = known._replace(made=earlier.layout.decorrelated(earlier.x))
        job.reader.candidates.notes += (earlier.note,)

    reader, whole = job.reader, np.empty(0, np.int64)
    if factors:
        from fwdesign.models.plot_settings import decided_by, with_keys

        keyed, whole = with_keys(job.fitted, factors), decided_by(job.fitted, factors)
        if len(withdrawn):
            keyed = DerivedCandidates(keyed, Without(withdrawn), keyed.names, keyed.precision)
            keyed.incomplete = "filtered"
        reader = Reader(keyed, reader.runner, reader.observer)
    if not replicates and layout.runs > reader.present:
        raise InputError(
            f"Without replicates, {layout.runs:,} runs need as many rows, and there are only "
            f"{reader.present:,}."
        )
    least = 0 if replicates else layout.runs
    space = open_space(
        reader, job.reader.candidates, layout, known, whole, least, job.settings.seed
    )
    in_basis, shift = space.basis.criterion(criterion, names)
    problem = BlockProblem(layout, space.basis, in_basis, shift, known, replicates, tol)
    return _Posed(problem, space, criterion, factors, reader)


def _ratio(layout: Layout) -> float | None:
    return None if layout.is_fixed else layout.variance


def _as_plan(job: Job, posed: _Posed, outcome: Outcome) -> ExactDesign:
    layout = posed.problem.layout
    order = outcome.plan.numbers[layout.randomised(np.random.default_rng(job.settings.seed))]
    support, places, counts = np.unique(order, return_inverse=True, return_counts=True)
    records = _records(job, support)
    if isinstance(records, np.ndarray):
        sheet = records[places]
    else:
        from fwdesign.support.arrow import from_numpy

        sheet = records.take(from_numpy(places))
    return ExactDesign(
        counts=counts,
        runs=layout.runs,
        order=order,
        interrupted=outcome.interrupted,
        efficiency_bound=outcome.efficiency_bound,
        blocks=layout.homes + 1,
        block_variance=_ratio(layout),
        hard_to_change=posed.factors,
        **_shared_fields(job, posed, outcome.plan.iterate, support, sheet),
    )


def _as_design(job: Job, posed: _Posed, relaxed: Relaxed) -> Design:
    monitor, tol = job.monitor, posed.problem.tol
    status = Status.time_limit if clock() >= monitor.deadline else Status.iteration_limit
    records = _records(job, relaxed.numbers)
    fields = _shared_fields(job, posed, relaxed.iterate, relaxed.numbers, records)
    state = "certificate", fields["value"], math.expm1(relaxed.gap), posed.reader.present
    seconds, size = clock() - monitor.began, len(relaxed.numbers)
    return Design(
        weights=relaxed.weights,
        efficiency_bound=math.exp(-max(relaxed.gap, 0.0)),
        status=Status.optimal if relaxed.gap <= math.log1p(tol) else status,
        tol=tol,
        iterations=monitor.iterations,
        history=History([Record(monitor.iterations, seconds, *state, size, *monitor.steps)]),
        _sketch=np.column_stack([relaxed.numbers, np.ones(size), np.full((size, 6), np.nan)]),
        **fields,
    )


def _records(job: Job, numbers: Indices) -> Records:
    job.monitor.lift_deadline()
    return job.reader.records(job.reader.pick(numbers))


def _shared_fields(
    job: Job, posed: _Posed, design: Iterate, support: Indices, records: Records
) -> dict[str, Any]:
    problem, candidates = posed.problem, job.reader.candidates
    basis, (skipped, notes) = problem.basis, input_notes(job)
    if basis.constant is not None and len(basis.reported) == basis.regressors:
        absorbed = listing([candidates.names[k] for k in np.flatnonzero(basis.constant)])
        notes += (
            f"The blocks absorb the constant, so the coefficients of {absorbed} are measured from "
            "their mean, and the value is that of M's nonzero eigenvalues.",
        )
    other_passes = 0 if posed.reader is job.reader else posed.reader.passes
    return {
        "support": support,
        "criterion": problem.criterion.name,
        "value": problem.value(design.log_value),
        "passes": job.reader.passes + other_passes,
        "information": problem.information(design),
        "regressors": tuple(candidates.names[k] for k in basis.reported),
        "candidate_count": posed.reader.present,
        "skipped": skipped + job.reader.present - posed.reader.present,
        "notes": tuple(dict.fromkeys(notes)),
        "_formula": problem.criterion.formula,
        "_factors": candidates.factors,
        "_records": records,
    }
