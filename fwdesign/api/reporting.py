"""From the solver's answer to what the user gets."""

import math
import warnings
from typing import Any

import numpy as np

from fwdesign.api.job import Job
from fwdesign.criteria.barrier import WithBarrier
from fwdesign.criteria.base import Criterion
from fwdesign.criteria.eigenvalue import Eigenvalue
from fwdesign.criteria.phi import Phi, conjugate
from fwdesign.numerics.spectrum import spectrum
from fwdesign.numerics.whitening import triangular_factor
from fwdesign.passes.totals import Extent
from fwdesign.reports import phrases
from fwdesign.results.design import Design
from fwdesign.solver.boundary import without_barrier_dust
from fwdesign.solver.coordinator import Solution
from fwdesign.solver.iterate import Iterate, Problem
from fwdesign.sources.source import Records
from fwdesign.support.arrays import Floats, Rows, distinct
from fwdesign.support.errors import ConvergenceWarning, count_of
from fwdesign.support.history import History, Status

#: How many other candidates a result remembers, for its pictures, and how many of their columns.
SKETCH_ROWS, SKETCH_COLUMNS = 1200, 4


def as_design(solution: Solution, job: Job) -> Design:
    iterate, problem = solution.iterate, solution.iterate.problem
    support, weights, log_value, peak = without_barrier_dust(iterate, solution.peak)
    q = _dual_exponent(problem.criterion.true)
    records, sketched, factors = _look_up(job, support, sketch_of(solution.pricing.sample))
    scores = iterate.metric.score(sketched.x).values + iterate.fixed_share
    true, cover, dual = problem.criterion.true, None, None
    if problem.plain and math.isfinite(peak):
        cover = iterate.metric.root() / math.sqrt(solution.peak / iterate.expansion.slack)
        barrier = isinstance(problem.criterion, WithBarrier)
        dual = _without_barrier(solution, cover) if barrier else cover
        if q is not None and q > 0.5 and solution.status is Status.optimal:
            part = min((1 + problem.tol) / peak - 1, 1e-3) / 4  # of the tolerance that is left
            dual, cover = _boxed_in(dual, _extent(solution), part)
            peak *= 1 + part
    return Design(
        weights=weights,
        efficiency_bound=1 / peak,
        status=solution.status,
        tol=problem.tol,
        iterations=job.monitor.iterations,
        history=History(job.monitor.records),
        _sketch=np.column_stack([sketched.numbers, scores, factors, sketched.x[:, :2]]),
        _dual=dual,
        _cover=cover,
        _base=tuple(getattr(true, "positions", ())),
        _q=q,
        _noise=0.0 if q is None else _value_error(iterate),
        **shared_fields(job, problem, support, weights, log_value, records),
    )


def _dual_exponent(criterion: Criterion) -> float | None:
    """The q for which the dual maximises phi_q(shape), where rounding may spoil that."""
    if isinstance(criterion, Eigenvalue):
        return 1.0
    return conjugate(criterion.p) if isinstance(criterion, Phi) else None


def _value_error(iterate: Iterate) -> float:
    """Each eigenvalue's error counts by its share in the value."""
    errors = spectrum(iterate.whitening).errors
    return iterate.noise + 2 * float(iterate.expansion.shares @ errors)


def _extent(solution: Solution) -> Floats:
    pricing = solution.pricing
    if pricing.holds_everything:
        return np.abs(pricing.pool.x).max(axis=0)
    return pricing.reader.scan(Extent(), pricing.reader.all_blocks)


def _boxed_in(dual: Floats, extent: Floats, part: float) -> tuple[Floats, Floats]:
    """A dual with no endless axes, at this small cost in efficiency, and the box around the rows.

    Near E the dual is all but a cylinder, whose matrix rounding would leave indefinite.
    """
    walls = np.diag(math.sqrt(part / len(extent)) / extent)
    return triangular_factor(np.vstack([dual, walls])) / math.sqrt(1 + part), np.diag(1 / extent)


def _without_barrier(solution: Solution, cover: Floats) -> Floats:
    """The true criterion's own dual, which is a cylinder if some directions are of no interest."""
    true = solution.iterate.under(solution.iterate.problem.criterion.true)
    axes, shares = true.expansion.axes, true.expansion.shares
    assert axes is not None
    wanted, criterion = shares > 1e-28, true.problem.criterion
    if criterion == Phi(1):  # A ball, which the product below would give only roughly.
        return np.eye(len(shares)) / math.sqrt(
            len(shares) * math.exp(true.log_value) * solution.peak
        )
    if isinstance(criterion, Phi) and not wanted.all():
        return cover
    return (axes * np.sqrt(shares / solution.peak)).T[wanted] @ true.whitening.matrix


def sketch_of(sample: Rows) -> Rows:
    if len(sample) <= SKETCH_ROWS:
        return sample
    return sample.take(np.sort(np.random.default_rng(0).choice(len(sample), SKETCH_ROWS, False)))


def input_notes(job: Job) -> tuple[int, tuple[str, ...]]:
    """How many rows were skipped, and all that there is to say of the input."""
    candidates = job.reader.candidates
    absent = candidates.count - candidates.withdrawn - job.reader.present
    skipped = absent if candidates.incomplete == "skipped" else 0
    if skipped <= 0:
        return skipped, candidates.notes
    return skipped, (f"Skipped {count_of(skipped, 'row')} with missing values.", *candidates.notes)


def shared_fields(
    job: Job, problem: Problem, support: Rows, weights: Floats, log_value: float, records: Records
) -> dict[str, Any]:
    reader, candidates = job.reader, job.reader.candidates
    weighted = np.vstack([support.x * np.sqrt(weights)[:, None], *problem.fixed_rows])
    skipped, notes = input_notes(job)
    return {
        "support": support.numbers,
        "criterion": problem.criterion.true.name,
        "value": math.exp(log_value) * problem.new_share,
        "passes": reader.passes,
        "information": weighted.T @ weighted * problem.new_share,
        "regressors": candidates.names,
        "candidate_count": reader.present,
        "skipped": skipped,
        "notes": notes,
        "_formula": problem.criterion.true.formula,
        "_factors": candidates.factors,
        "_records": records,
    }


def _look_up(job: Job, support: Rows, others: Rows) -> tuple[Records, Rows, Floats]:
    """The support's own columns, and the first factors of some other rows if they come cheap."""
    reader, candidates = job.reader, job.reader.candidates
    job.monitor.lift_deadline()
    sketched, shown = Rows.union([support, others]), candidates.factors[:SKETCH_COLUMNS]
    if candidates.transparent:
        return reader.records(support), sketched, sketched.x[:, :SKETCH_COLUMNS]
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
    return table.take(from_numpy(found.find(support.numbers))), sketched, factors


def warn_if_short(status: Status, bound: float, tol: float, cause: str = "") -> None:
    if status is not Status.optimal:
        message = phrases.shortfall(status, bound, tol) + cause
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
