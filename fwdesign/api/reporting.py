"""From the solver's answer to what the user gets."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fwdesign.api.job import Job
from fwdesign.api.limits import net_scores, usage
from fwdesign.api.lines import line_fields, set_fields
from fwdesign.api.runs import RETIRED_LEVEL
from fwdesign.api.scenarios import scenario_use
from fwdesign.api.scenery import scenery_of
from fwdesign.api.statement import statement_of
from fwdesign.diagnostics.estimates import Blocks, Estimates
from fwdesign.exchange.trial import Plan
from fwdesign.geometry.duals import dual_of
from fwdesign.models.runs.made import Runs
from fwdesign.reports import phrases
from fwdesign.results.design import Design
from fwdesign.results.evaluation import Evaluation
from fwdesign.results.exact import ExactDesign
from fwdesign.solver.boundary import Final, assess, without_barrier_dust
from fwdesign.solver.coordinator import Solution
from fwdesign.solver.problem import Allowed, Problem
from fwdesign.sources.source import Records
from fwdesign.support.arrays import Floats, Indices, Rows, distinct
from fwdesign.support.errors import ConvergenceWarning, count_of
from fwdesign.support.history import History, Status
from fwdesign.support.scenario_use import ScenarioUse

#: How many other candidates a result remembers, for its pictures, and how many of their columns.
SKETCH_ROWS, SKETCH_COLUMNS = 1200, 4


def as_design(
    solution: Solution, job: Job, q: float | None = None, final: Final | None = None
) -> Design:
    """`final` is a cleaner design to report in its place, if there is one."""
    iterate, problem = solution.iterate, solution.iterate.problem
    support, weights, log_value, peak = final or without_barrier_dust(iterate, solution.peak)
    dual, peak = dual_of(solution, peak, q)
    table, sketched, factors = _look_up(job, support, sketch_of(solution.pricing.sample))
    scores = iterate.metric.score(sketched.x).values + iterate.prior_share
    limits = problem.allowed.limits
    if limits is not None:  # Net of their charges, so that here too the best rows score 1.
        scores = 1 + net_scores(solution, sketched) * weights.sum()
    dual_fields: dict[str, Any] = {}
    if dual is not None:
        dual_fields = dict(zip(("_dual", "_cover", "_base", "_q", "_noise"), dual, strict=True))
    return Design(
        weights=weights if limits is None else weights / weights.sum(),
        runs=None if limits is None else iterate.runs,
        limits=() if limits is None else usage(solution, support, weights * limits.scale),
        efficiency_bound=1 / peak,
        status=solution.status,
        tol=problem.tol,
        iterations=job.monitor.iterations,
        history=History(job.monitor.records),
        scenarios=scenarios_of(job, solution, support, weights),
        _sketch=np.column_stack([sketched.numbers, scores, factors, sketched.x[:, :2]]),
        _scenery=scenery_of(job, table["_records"], has_sketch=True),
        **dual_fields,
        **shared_fields(job, problem, support, weights, log_value),
        **table,
    )


def scenarios_of(job: Job, relaxed: Solution, rows: Rows, weights: Floats) -> ScenarioUse | None:
    """For a design on some of the job's own rows."""
    return scenario_use(job, relaxed, weights, rows.x, lambda job: job.reader.pick(rows.numbers).x)


def as_plan(job: Job, plan: Plan, bound: float, interrupted: bool) -> ExactDesign:
    iterate, counts = plan.iterate, plan.counts
    job.monitor.lift_deadline()
    rng = np.random.default_rng(job.settings.seed)
    order = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    if job.fitted.has_several_lines:
        sheet = line_fields(job, iterate.support, order, rng)
        records = sheet["_records"]
    else:
        records = job.reader.records(iterate.support)
        sheet = {"_records": _in_order(records, order)}
    sheet["_scenery"] = scenery_of(job, records)
    problem, support, weights = iterate.problem, iterate.support, iterate.weights
    fields = shared_fields(job, problem, support, weights, iterate.log_value)
    return ExactDesign(
        counts=counts,
        runs=int(counts.sum()),
        order=fields["support"][order],
        interrupted=interrupted,
        efficiency_bound=bound,
        **fields,
        **sheet,
    )


def _in_order(records: Records, order: Indices) -> Records:
    if isinstance(records, np.ndarray):
        return records[order]
    from fwdesign.support.arrow import from_numpy

    return records.take(from_numpy(order))


def as_verdict(
    job: Job,
    problem: Problem,
    relaxed: Solution,
    optimum: Design,
    mine: Runs,
    x_under: Callable[[Job], Floats],
) -> Evaluation:
    """`x_under` gives the regressors of the user's design under another job's scenarios."""
    precision = job.reader.candidates.precision
    value, variances = assess(replace(problem, allowed=Allowed()), mine.x, mine.weights, precision)
    verdict = Evaluation._of(value, variances / (mine.total or 1), estimates_of(job, mine), optimum)
    return replace(verdict, scenarios=scenario_use(job, relaxed, mine.weights, mine.x, x_under))


def estimates_of(job: Job, mine: Runs, blocks: Blocks | None = None) -> Estimates:
    fitted, candidates = job.fitted, job.reader.candidates
    encoder = getattr(getattr(fitted, "lines", fitted), "encoder", None)
    weighting = fitted.weighting
    is_searched = hasattr(fitted.source, "points")  # Its rows are then only a sample.
    return Estimates(
        runs=Runs(mine.x, mine.weights, mine.total, None),
        regressors=candidates.names,
        precision=candidates.precision,
        formula=encoder if hasattr(encoder, "products") else None,
        guess=fitted.scenarios,
        family=None if weighting is None else weighting.family,
        has_precisions=weighting is not None and weighting.precision is not None,
        has_several_lines=fitted.has_several_lines,
        has_retired_levels=RETIRED_LEVEL in candidates.notes,
        origin=None if is_searched else (fitted.source.identity, fitted.source.count),
        blocks=blocks,
    )


def sketch_of(sample: Rows) -> Rows:
    if len(sample) <= SKETCH_ROWS:
        return sample
    return sample.take(np.sort(np.random.default_rng(0).choice(len(sample), SKETCH_ROWS, False)))


def input_notes(job: Job) -> tuple[int, tuple[str, ...]]:
    """How many rows were skipped, and all that there is to say of the input."""
    candidates = job.reader.candidates
    offered = job.fitted.source.admitted or candidates.count
    absent = offered - candidates.withdrawn - job.reader.present
    skipped = absent if candidates.incomplete == "skipped" else 0
    if job.fitted.skipped_lines is not None:
        skipped = job.fitted.skipped_lines
    notes = tuple(dict.fromkeys(candidates.notes))
    if skipped <= 0:
        return skipped, notes
    noun = "row" if job.fitted.source.rows_each is None else "candidate"
    return skipped, (f"Skipped {count_of(skipped, noun)} with missing values.", *notes)


def shared_fields(
    job: Job, problem: Problem, support: Rows, weights: Floats, log_value: float
) -> dict[str, Any]:
    reader, candidates = job.reader, job.reader.candidates
    skipped, notes = input_notes(job)
    fields = {
        "support": support.numbers,
        "criterion": problem.criterion.true.name,
        "value": math.exp(log_value) * problem.per_run(weights),
        "passes": reader.passes,
        "information": problem.information(support.x, weights),
        "regressors": candidates.names,
        "candidate_count": reader.present,
        "skipped": skipped,
        "notes": notes,
        "_formula": _formula(job, problem),
        "_factors": candidates.factors,
        "_statement": statement_of(job),
    }
    if job.fitted.has_choice_sets:
        fields |= set_fields(job, support)
    return fields


def _formula(job: Job, problem: Problem) -> str:
    formula, scenarios = problem.criterion.true.formula, job.fitted.scenarios
    if problem.allowed.decides_runs and scenarios is not None and scenarios.is_worst_case:
        return f"{formula}, divided by the number of runs"
    return formula


def _look_up(job: Job, support: Rows, others: Rows) -> tuple[dict[str, Any], Rows, Floats]:
    """The fields of the support's table, and other rows' first factors if they come cheap."""
    reader, candidates = job.reader, job.reader.candidates
    job.monitor.lift_deadline()
    sketched, shown = support.union([support, others]), candidates.factors[:SKETCH_COLUMNS]
    if job.fitted.has_several_lines:
        unknown = np.full((len(sketched), len(shown)), np.nan)
        return line_fields(job, support, np.arange(len(support))), sketched, unknown
    if candidates.transparent and candidates.layout.copies == 1:
        return {"_records": reader.records(support)}, sketched, sketched.x[:, :SKETCH_COLUMNS]
    wanted = np.arange(len(sketched))
    if not (candidates.random_access or candidates.known_records(support) is not None):
        homes = candidates.block_of(sketched.numbers)
        wanted = np.flatnonzero(np.isin(homes, distinct(candidates.block_of(support.numbers))))
    found = sketched.take(wanted)
    records = reader.records(found)

    from fwdesign.reports.tables import as_table
    from fwdesign.support.arrow import from_numpy, is_number, to_floats

    table, factors = as_table(records), np.full((len(sketched), len(shown)), np.nan)
    for k, name in enumerate(shown):
        if is_number(table[name].type):
            factors[wanted, k] = to_floats(table[name].combine_chunks())
    return {"_records": table.take(from_numpy(found.find(support.numbers)))}, sketched, factors


def warn_if_short(status: Status, bound: float, tol: float, cause: str = "") -> None:
    if status is not Status.optimal:
        message = phrases.shortfall(status, bound, tol) + cause
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
