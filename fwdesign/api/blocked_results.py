"""From a design in blocks, or a relaxation, to what the user gets."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fwdesign.api.blocked_problems import Posed
from fwdesign.api.blocked_runs import Blocked
from fwdesign.api.job import Job
from fwdesign.api.limits import uses_of
from fwdesign.api.reporting import estimates_of, input_notes
from fwdesign.api.scenery import scenery_of
from fwdesign.api.statement import statement_of
from fwdesign.diagnostics.estimates import Blocks
from fwdesign.exchange.blocks.outcome import Outcome
from fwdesign.exchange.blocks.relaxed import Relaxation
from fwdesign.kernels.jit import clock
from fwdesign.models.runs.blocks import BLOCKS_IGNORED
from fwdesign.reports.block_facts import block_fact
from fwdesign.results.design import Design
from fwdesign.results.evaluation import Evaluation
from fwdesign.results.exact import ExactDesign
from fwdesign.solver.iterate import Iterate
from fwdesign.sources.source import Records
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.errors import listing
from fwdesign.support.history import History, Record, Status
from fwdesign.support.limit_use import LimitUse

#: A limit's price for each run, where scores average 1, is only the relaxation's error below this.
PRICE_NOISE = 1e-6


def as_plan(job: Job, posed: Posed, outcome: Outcome) -> ExactDesign:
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
        blocks=layout.homes + 1 + job.last_label,
        block_variance=layout.ratio,
        hard_to_change=posed.held.convert.factors,
        **_shared_fields(job, posed, outcome.plan.iterate, support, sheet),
    )


def as_optimum(job: Job, posed: Posed, relaxed: Relaxation, short: Status) -> Design:
    """`short` is the status if the bound is not within the tolerance, though there was time."""
    monitor, tol, runs = job.monitor, posed.problem.tol, posed.problem.layout.runs
    status = Status.time_limit if clock() >= monitor.deadline else short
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


def as_evaluation(job: Job, posed: Posed, mine: Blocked, optimum: Design) -> Evaluation:
    layout, precision = mine.layout, job.reader.candidates.precision
    value, variances = posed.problem.assess(mine.x, precision, posed.criterion)
    fact = block_fact(layout.sizes, layout.ratio, posed.held.convert.factors)
    estimates = estimates_of(job, mine.listed, Blocks(layout, mine.places, posed.problem.basis))
    return replace(Evaluation._of(value, variances, estimates, optimum), _blocks=fact)


def _uses(
    posed: Posed, relaxed: Relaxation, numbers: Indices, counts: Floats
) -> tuple[LimitUse, ...]:
    """What a design uses of each total and level, with the prices of the relaxation."""
    limits, points = posed.problem.limits, posed.held.points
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
    job: Job, posed: Posed, design: Iterate, support: Indices, records: Records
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
        "_scenery": scenery_of(job, records),
        "support": support,
        "criterion": problem.criterion.name,
        "value": problem.value(design.log_value),
        "passes": job.reader.passes,
        "information": problem.information(design),
        "regressors": tuple(candidates.names[k] for k in basis.reported),
        "candidate_count": job.reader.present,
        "skipped": skipped,
        "notes": tuple(note for note in notes if note != BLOCKS_IGNORED),
        "_formula": problem.criterion.formula,
        "_factors": candidates.factors,
        "_statement": statement_of(job),
        "_records": records,
    }
