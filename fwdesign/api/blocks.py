"""Exact designs in blocks and split plots, and judging them."""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fwdesign.api.block_arguments import Blocking
from fwdesign.api.blocked_runs import check_whole_plots, design_runs, earlier_runs
from fwdesign.api.breaches import notes_on_limits
from fwdesign.api.job import Job, open_job
from fwdesign.api.keywords import Common
from fwdesign.api.limits import Stated, SubjectTo, uses_of
from fwdesign.api.problems import _prior_matrix, pose
from fwdesign.api.reporting import input_notes, warn_if_short
from fwdesign.api.runs import tables_of
from fwdesign.api.spaces import require_list
from fwdesign.criteria import as_criterion
from fwdesign.criteria.base import Criterion
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.exchange.blocks.outcome import Outcome, best_design, best_relaxation
from fwdesign.exchange.blocks.posing import check_estimable, held_rows, open_space
from fwdesign.exchange.blocks.problem import BlockProblem, Known
from fwdesign.exchange.blocks.relaxed import Relaxed
from fwdesign.exchange.blocks.space import Space
from fwdesign.kernels.jit import clock
from fwdesign.models.plot_settings import decided_by
from fwdesign.models.runs.blocks import BLOCKS_IGNORED
from fwdesign.passes.totals import Count
from fwdesign.reports.block_facts import block_fact
from fwdesign.reports.phrases import bound_text
from fwdesign.results.design import Design
from fwdesign.results.evaluation import Evaluation
from fwdesign.results.exact import ExactDesign
from fwdesign.solver.feasibility import feasible_start
from fwdesign.solver.first_pool import first_pricing
from fwdesign.solver.iterate import Iterate, WarmStart
from fwdesign.solver.prior import Root, root_of
from fwdesign.sources.source import Records
from fwdesign.support import options
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.errors import ConvergenceWarning, InputError, listing
from fwdesign.support.history import History, Record, Status
from fwdesign.support.limit_use import LimitUse
from fwdesign.support.options import Input

__all__ = ["Blocking", "evaluate_in_blocks", "exact_in_blocks"]

#: How closely the relaxations are solved. A design this near its bound ends the search.
TOL = 1e-7
#: A relaxation that is less close than this weakens the bound enough to mention.
LOOSE = 1e-3
#: A limit's price for each run, where scores average 1, is only the relaxation's error below this.
PRICE_NOISE = 1e-6


class _Posed(NamedTuple):
    problem: BlockProblem
    space: Space
    start: WarmStart | None  # within any limits
    criterion: Criterion  # for the user's regressors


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
    replicates, criterion = (
        options.flag("replicates", replicates),
        _checked(criterion, common),
    )
    require_list(candidates, "A design in blocks")
    limits = Stated.of(subject_to, candidates, whole=True)
    with open_job(candidates, common, earlier=tables_of(existing), prior=prior) as job:
        known = {"existing": existing, "prior": prior, "replicates": replicates}
        posed = _pose(job, blocking, layout, criterion, TOL, region=region, limits=limits, **known)
        check_estimable(posed.problem, posed.space, job.reader.candidates.names)
        outcome = best_design(posed.problem, posed.space, posed.start, job.settings, job.monitor)
        plan = _as_plan(job, posed, outcome)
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
    criterion, tol, _ = (
        _checked(criterion, common),
        options.tolerance(tol),
        blocking.variance(),
    )
    if weights is not None:
        raise InputError("weights are not supported with blocks. Give each run a row of its own.")
    require_list(candidates, "A design in blocks")
    limits = Stated.of(subject_to, candidates)
    with open_job(candidates, common) as job:
        mine = design_runs(job, design, blocking)
        if factors := blocking.factors(job):
            check_whole_plots(job, design, mine, factors)
        if mine.layout.is_fixed and mine.layout.sizes.max() == 1:
            raise InputError("Each run is a fixed block of its own, so they estimate nothing.")
        if mine.note:
            job.reader.candidates.notes += (mine.note,)
        posed = _pose(job, blocking, mine.layout, criterion, tol, region=region, limits=limits)
        if posed.problem.limits is not None:
            job.reader.candidates.notes += notes_on_limits(
                job, posed.problem.limits, design, mine.listed
            )
        precision = job.reader.candidates.precision
        value, variances = posed.problem.assess(mine.x, precision, posed.criterion)
        relaxed = best_relaxation(
            posed.problem, posed.space, posed.start, job.settings, job.monitor
        )
        optimum = _as_design(job, posed, relaxed)
    warn_if_short(optimum.status, optimum.efficiency_bound, tol)
    fact = block_fact(mine.layout.sizes, _ratio(mine.layout), factors)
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


def _pose(
    job: Job, blocking: Blocking, layout: Layout, criterion: Criterion, tol: float, **given: Any
) -> _Posed:
    """`given` holds the keywords of `pose`, which makes the checks that need no blocks."""
    factors, replicates = blocking.factors(job), given.get("replicates", True)
    known = _known(job, given.get("existing"), given.get("prior"), layout)
    plain = pose(job, criterion, tol, runs=layout.runs, **given)
    whole = _key_the_settings(job, factors)
    reader, limits, start = job.reader, plain.allowed.limits, None
    if not replicates and layout.runs > reader.present:
        raise InputError(
            f"Without replicates, {layout.runs:,} runs need as many rows, and there are only "
            f"{reader.present:,}."
        )
    least = max(0 if replicates else layout.runs, 0 if limits is None else limits.spread)
    rows = held_rows(reader, layout, known, least, job.settings.seed)
    if limits is not None:
        within = feasible_start(plain, first_pricing(plain, reader, job.settings, uniform=False))
        rows, start = (
            rows.union([rows, within.support]),
            WarmStart(within.support.numbers, within.weights),
        )
    space = open_space(reader, rows, layout, known, factors, whole, least)
    basis = space.convert.basis
    in_basis, shift = basis.criterion(plain.criterion, reader.candidates.names)
    problem = BlockProblem(layout, basis, in_basis, shift, known, replicates, tol, limits)
    return _Posed(problem, space, start, plain.criterion)


def _known(job: Job, existing: Input, prior: Any, layout: Layout) -> Known:
    names = job.reader.candidates.names
    matrix = Root(np.empty((0, len(names))), np.zeros(len(names)))
    if prior is not None:
        matrix = root_of(_prior_matrix(prior, names))
    if existing is None:
        return Known(matrix, np.empty((0, len(names))))
    earlier = earlier_runs(job, existing, layout.variance)
    job.reader.candidates.notes += (earlier.note,)
    return Known(matrix, earlier.layout.decorrelated(earlier.x))


def _key_the_settings(job: Job, factors: tuple[str, ...]) -> Indices:
    """From here on rows carry their setting's key. Return the regressors that it decides."""
    if not factors:
        return np.empty(0, np.int64)
    from fwdesign.exchange.blocks.keys import with_keys

    job.read_instead(with_keys(job.reader.candidates, job.fitted, factors))
    if job.fitted.skip_missing and not set(factors) <= set(job.reader.candidates.factors):
        job.reader.present = job.reader.scan(Count(), job.reader.all_blocks)
    return decided_by(job.fitted, factors)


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
        limits=_uses(posed, outcome.relaxed, support, counts.astype(np.float64)),
        runs=layout.runs,
        order=order,
        interrupted=outcome.interrupted,
        efficiency_bound=outcome.efficiency_bound,
        blocks=layout.homes + 1,
        block_variance=_ratio(layout),
        hard_to_change=posed.space.convert.factors,
        **_shared_fields(job, posed, outcome.plan.iterate, support, sheet),
    )


def _as_design(job: Job, posed: _Posed, relaxed: Relaxed) -> Design:
    monitor, tol, runs = job.monitor, posed.problem.tol, posed.problem.layout.runs
    status = Status.time_limit if clock() >= monitor.deadline else Status.iteration_limit
    records = _records(job, relaxed.numbers)
    fields = _shared_fields(job, posed, relaxed.iterate, relaxed.numbers, records)
    state = "certificate", fields["value"], math.expm1(relaxed.gap), job.reader.present
    seconds, size = clock() - monitor.began, len(relaxed.numbers)
    return Design(
        weights=relaxed.weights,
        runs=None if posed.problem.limits is None else float(runs),
        limits=_uses(posed, relaxed, relaxed.numbers, relaxed.weights * runs),
        efficiency_bound=math.exp(-max(relaxed.gap, 0.0)),
        status=Status.optimal if relaxed.gap <= math.log1p(tol) else status,
        tol=tol,
        iterations=monitor.iterations,
        history=History([Record(monitor.iterations, seconds, *state, size, *monitor.steps)]),
        _sketch=np.column_stack([relaxed.numbers, np.ones(size), np.full((size, 6), np.nan)]),
        **fields,
    )


def _uses(
    posed: _Posed, relaxed: Relaxed, numbers: Indices, counts: Floats
) -> tuple[LimitUse, ...]:
    """What a design uses of each total and level, with the prices of the relaxation."""
    limits, points = posed.problem.limits, posed.space.points
    if limits is None:
        return ()
    own = points.take(points.rows.find(numbers))
    is_noise = np.abs(relaxed.score.prices) * limits.sizes < PRICE_NOISE
    prices = np.where(is_noise, 0.0, relaxed.score.prices / limits.scale)
    uses = uses_of(limits, own.with_traits(own.y), counts, prices)
    return tuple(use for use in uses if (use.at_least, use.at_most) != (None, None))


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
    return {
        "support": support,
        "criterion": problem.criterion.name,
        "value": problem.value(design.log_value),
        "passes": job.reader.passes,
        "information": problem.information(design),
        "regressors": tuple(candidates.names[k] for k in basis.reported),
        "candidate_count": job.reader.present,
        "skipped": skipped,
        "notes": tuple(note for note in dict.fromkeys(notes) if note != BLOCKS_IGNORED),
        "_formula": problem.criterion.formula,
        "_factors": candidates.factors,
        "_records": records,
    }
