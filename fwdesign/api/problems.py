"""From the arguments that define a problem to the solver's `Problem`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fwdesign.api.job import Job
from fwdesign.api.limits import NO_LIMITS, Stated, allowed_under
from fwdesign.api.listed import solve_under
from fwdesign.api.runs import read_runs
from fwdesign.api.scenarios import Optimum, for_the_worst_case
from fwdesign.api.statement import record_terms
from fwdesign.api.tracing import withdraw
from fwdesign.criteria import Average
from fwdesign.criteria.base import Criterion
from fwdesign.criteria.scenarios import OverScenarios
from fwdesign.limits.polytope import Limits
from fwdesign.solver.estimability import check_shape, too_few_settings
from fwdesign.solver.prior import Prior, Root, root_of
from fwdesign.solver.problem import Allowed, Problem
from fwdesign.support import options
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError, count_of
from fwdesign.support.labelled import in_order, row_labels
from fwdesign.support.options import Input


class Domain(NamedTuple):
    """How to do what takes all the candidates: by default, for a list of them."""

    #: The optimum under one scenario, which a worst case needs.
    optimum: Optimum = solve_under
    #: As `moment_root`, if a job's own rows are not what is to be averaged over.
    average: Callable[[Job], Floats] | None = None


LISTED = Domain()


@dataclass(frozen=True)
class _Setting:
    """What a criterion may ask about the problem."""

    job: Job
    region: Input
    domain: Domain

    @property
    def names(self) -> tuple[str, ...]:
        return self.job.reader.candidates.names

    def moment_root(self) -> Floats:
        job = self.job
        if getattr(self.region, "_unlistable", None):
            from fwdesign.api.regions import region_root

            return region_root(job, self.region)
        if self.region is not None:
            with job.other_rows(self.region, "the region", weighted=False) as reader:
                return reader.moment_root()
        if self.domain.average is not None:
            return self.domain.average(job)
        reader = job.unweighted()
        before = reader.rows_read
        root = reader.moment_root()
        job.reader.rows_read += 0 if reader is job.reader else reader.rows_read - before
        return root

    def gradients_of(self, texts: Sequence[str]) -> Floats:
        from fwdesign.models.nonlinear.quantities import gradients_of

        return gradients_of(texts, self.names, self.job.fitted.scenarios)


def pose(
    job: Job,
    criterion: Criterion,
    tol: float,
    *,
    region: Input = None,
    runs: float | None = None,
    existing: Input = None,
    prior: Any = None,
    cap: float = math.inf,
    replicates: bool = True,
    limits: Stated | Limits = NO_LIMITS,
    domain: Domain = LISTED,
) -> Problem:
    """The `limits` are as the user stated them, or else are bound to the candidates already."""
    candidates = job.reader.candidates
    n, informed = len(candidates.names), existing is not None or prior is not None
    least = 1 if informed else math.ceil(n / candidates.layout.rows)
    _check_rows(job, candidates.count, least)
    if region is not None and not isinstance(criterion, Average):
        raise InputError("A region is where predictions are wanted, and needs the criterion 'I'.")
    settled = _settled(_Setting(job, region, domain), criterion)
    _check_rows(job, job.reader.present, least)

    statements = limits.statements if isinstance(limits, Stated) else ()
    record_terms(job, statements, replicates=replicates, cap=cap, prior=prior, region=region)
    root = Root(np.empty((0, n)), np.zeros(n))
    if prior is not None:
        root = root_of(prior_matrix(prior, candidates.names))
    is_unlimited = isinstance(limits, Stated) and not limits.statements
    if existing is not None and runs is None and is_unlimited:
        raise InputError(
            "With existing runs, the best design depends on how many new ones there will be. "
            "Give runs= (--runs)."
        )
    made = _existing_rows(job, existing, replicates)
    if isinstance(limits, Limits):
        allowed = Allowed(limits=limits)
    else:
        allowed = allowed_under(job, limits, runs, cap, replicates)
    scale: float = 1
    if allowed.limits is not None:
        scale = allowed.limits.scale
    elif informed and runs is not None:
        scale = options.whole_number("runs", runs, 1)

    def stated(job: Job, criterion: Criterion, made: tuple[Floats, int]) -> Problem:
        rows_each, count = job.reader.candidates.layout
        known = Prior.of(root.in_each(count), *made, scale) if informed else None
        if not isinstance(criterion, OverScenarios):
            return Problem(criterion, tol, known, allowed, rows_each)
        return Problem(criterion, tol, known, allowed, rows_each, criterion.probabilities)

    job.restate = lambda other: stated(
        other,
        _settled(_Setting(other, region, domain), criterion),
        _existing_rows(other, existing, replicates=True),
    )
    return for_the_worst_case(job, stated(job, settled, made), domain.optimum)


def _settled(setting: _Setting, criterion: Criterion) -> Criterion:
    criterion, scenarios = criterion.settled(setting), setting.job.fitted.scenarios
    if scenarios is None or len(scenarios) == 1:
        return criterion
    return OverScenarios(criterion, scenarios.probabilities)


def _existing_rows(job: Job, existing: Input, replicates: bool) -> tuple[Floats, int]:
    """Single rows that carry the information of the runs already made, and how many those are."""
    layout, n = job.reader.candidates.layout, len(job.reader.candidates.names)
    if existing is None:
        return np.empty((0, n * layout.scenarios)), 0
    job.earlier = made = read_runs(job, existing, "the existing runs")
    if made.total is None:
        raise InputError("The existing runs must be runs, one a row, and not a design's weights.")
    if not replicates:
        withdraw(job, made)
    lines = made.x * np.sqrt(made.weights * made.total)[:, None]
    return lines.reshape(-1, n * layout.scenarios), made.total


def _check_rows(job: Job, count: int, least: int) -> None:
    """Only columns that are the regressors as they stand can have been transposed."""
    names = job.reader.candidates.names
    if 0 < count < least and job.fitted.has_several_lines:
        raise InputError(
            f"There {'is' if count == 1 else 'are'} {count_of(count, 'candidate')} of at most "
            f"{count_of(job.reader.candidates.layout.rows, 'row')} for "
            f"{count_of(len(names), 'parameter')}, too few to estimate them."
        )
    if 0 < count < least and job.reader.candidates.are_derivatives:
        raise InputError(
            f"There {'is' if count == 1 else 'are'} {count_of(count, 'candidate')} for "
            f"{count_of(len(names), 'parameter')}, too few to estimate them. Offer more settings, "
            "or write a number in place of some parameters."
        )
    if 0 < count < least and job.common.get("model") is not None:
        raise too_few_settings(job.unweighted().everything().x, names)
    check_shape(count, len(names), least)


def prior_matrix(prior: Any, names: tuple[str, ...]) -> Floats:
    """In the order of the regressors."""
    try:
        matrix = np.asarray(prior, np.float64)
    except (TypeError, ValueError):
        raise InputError("prior must be a matrix of numbers.") from None
    n, across = len(names), row_labels(getattr(prior, "T", None))
    if across is not None and matrix.shape == (len(across),) * 2:
        matrix = in_order(matrix, row_labels(prior) or across, names, "the prior")
        matrix = in_order(matrix.T, across, names, "the prior")
    if matrix.shape != (n, n) or not np.isfinite(matrix).all():
        raise InputError(
            f"prior must be {n} by {n} and finite, a row and a column for each regressor, "
            f"but has shape {matrix.shape}."
        )
    return matrix
