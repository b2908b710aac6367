"""From the arguments that define a problem to the solver's `Problem`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwdesign.api.job import Job
from fwdesign.api.limits import NO_LIMITS, Stated, allowed_under
from fwdesign.api.runs import read_runs
from fwdesign.criteria import Average
from fwdesign.criteria.base import Criterion
from fwdesign.models.derived import DerivedCandidates, Without
from fwdesign.models.runs.made import Runs
from fwdesign.solver.estimability import check_shape, too_few_settings
from fwdesign.solver.prior import Prior, Root, root_of
from fwdesign.solver.problem import Problem
from fwdesign.support import options
from fwdesign.support.arrays import Floats, Mask, distinct
from fwdesign.support.errors import InputError, count_of
from fwdesign.support.labelled import in_order, row_labels
from fwdesign.support.options import Input


@dataclass(frozen=True)
class _Setting:
    """What a criterion may ask about the problem."""

    job: Job
    region: Input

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
        reader = job.unweighted()
        before = reader.rows_read
        root = reader.moment_root()
        job.reader.rows_read += 0 if reader is job.reader else reader.rows_read - before
        return root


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
    limits: Stated = NO_LIMITS,
) -> Problem:
    candidates = job.reader.candidates
    n, informed = len(candidates.names), existing is not None or prior is not None
    _check_rows(job, candidates.count, 1 if informed else n)
    if region is not None and not isinstance(criterion, Average):
        raise InputError("A region is where predictions are wanted, and needs the criterion 'I'.")
    criterion = criterion.settled(_Setting(job, region))
    _check_rows(job, job.reader.present, 1 if informed else n)
    if not informed:
        return Problem(criterion, tol, None, allowed_under(job, limits, runs, cap, replicates))

    root = Root(np.empty((0, n)), np.zeros(n))
    if prior is not None:
        root = root_of(prior_matrix(prior, candidates.names))
    made, runs_made = np.empty((0, n)), 0
    if existing is not None:
        if runs is None and not limits.statements:
            raise InputError(
                "With existing runs, the best design depends on how many new ones there will be. "
                "Give runs= (--runs)."
            )
        made, runs_made = _existing_rows(job, existing, replicates)
    allowed = allowed_under(job, limits, runs, cap, replicates)
    scale: float = 1 if runs is None else options.whole_number("runs", runs, 1)
    if allowed.limits is not None:
        scale = allowed.limits.scale
    return Problem(criterion, tol, Prior.of(root, made, runs_made, scale), allowed)


def _existing_rows(job: Job, existing: Input, replicates: bool) -> tuple[Floats, int]:
    """Rows that carry the information of the runs already made, and how many those are."""
    made = read_runs(job, existing, "the existing runs")
    if made.total is None:
        raise InputError("The existing runs must be runs, one a row, and not a design's weights.")
    if not replicates:
        _withdraw(job, made)
    return made.x * np.sqrt(made.weights * made.total)[:, None], made.total


def _check_rows(job: Job, count: int, least: int) -> None:
    """Only columns that are the regressors as they stand can have been transposed."""
    names = job.reader.candidates.names
    if 0 < count < least and job.common.get("model") is not None:
        raise too_few_settings(job.unweighted().everything().x, names)
    check_shape(count, len(names), least)


def _withdraw(job: Job, made: Runs) -> None:
    """Take out of the candidates the existing runs that are known to be rows of them."""
    known = are_the_rows_they_claim(job, made)
    if made.numbers is not None and known.any():
        numbers = distinct(made.numbers[known])
        present, inner = job.reader.present, job.reader.candidates
        job.read_instead(DerivedCandidates(inner, Without(numbers), inner.names, inner.precision))
        job.reader.present, job.reader.candidates.withdrawn = present - len(numbers), len(numbers)
        job.reader.candidates.notes += (f"Left out {count_of(len(numbers), 'row')} already run.",)
    note_untraced(job, int(np.count_nonzero(~known)))


def note_untraced(job: Job, count: int) -> None:
    if count:
        job.reader.candidates.notes += (
            f"{count_of(count, 'existing run')} could not be traced to the candidates by row "
            "number, so the same rows may be chosen again.",
        )


def are_the_rows_they_claim(job: Job, made: Runs) -> Mask:
    """To within the rounding that a run sheet meets in a spreadsheet."""
    known = np.zeros(len(made.x), bool)
    if made.numbers is not None:
        try:
            rows = job.reader.pick(distinct(made.numbers))
        except InputError:
            return known  # They were numbered among other candidates.
        claimed = rows.x[rows.find(made.numbers)]
        slack = 5e-3 * np.ptp(claimed, axis=0) + 1e-9 * np.abs(claimed)
        known = (np.abs(claimed - made.x) <= slack).all(axis=1)
    return known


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
