"""Reading a design that the user already has."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fwdesign.api.job import Job, blaming
from fwdesign.models.weights import as_vector
from fwdesign.results.base import Result
from fwdesign.results.exact import ExactDesign
from fwdesign.sources.opening import computed, open_input
from fwdesign.support.arrays import Floats, Indices, distinct
from fwdesign.support.errors import InputError
from fwdesign.support.options import Input

if TYPE_CHECKING:
    from fwdesign.models.runs.run_sheets import SheetReader


class Runs(NamedTuple):
    x: Floats
    weights: Floats  # summing to 1
    total: int | None  # None for a design of weights rather than runs
    numbers: Indices | None  # the rows that they claim to be, if they say


class _Given(NamedTuple):
    x: Floats
    amounts: Floats | None
    numbers: Indices | None


def read_runs(job: Job, given: Input, role: str, weights: Any = None) -> Runs:
    """From a table or file of runs, their row numbers, a result or its file, or several plans."""
    if _are_plans(given):
        x, amounts, numbers = _of_plans(job, given, role)
    elif _are_row_numbers(given):
        x, amounts, numbers = _of_row_numbers(job, np.asarray(given, np.int64))
    elif isinstance(given, Result):
        x, amounts, numbers = _of_result(job, given, role)
    else:
        x, amounts, numbers = _of_table(job, given, role, weights)
    if isinstance(weights, str) and amounts is None:
        raise InputError(f"weights names a column, {weights!r}, but there are no column names.")
    if weights is not None and not isinstance(weights, str):
        amounts = weights

    amounts = np.ones(len(x)) if amounts is None else as_vector("weights", amounts)
    if len(amounts) != len(x) or (amounts < 0).any() or not amounts.any():
        raise InputError(f"There must be a weight for each of {len(x):,} rows, and none negative.")
    total = int(amounts.sum()) if (amounts == amounts.round()).all() else None
    kept = amounts > 0
    return Runs(
        x[kept], amounts[kept] / amounts.sum(), total, None if numbers is None else numbers[kept]
    )


def _of_plans(job: Job, plans: Sequence[ExactDesign], role: str) -> _Given:
    x = np.vstack([_of_result(job, plan, role).x for plan in plans])
    return _Given(x, None, np.concatenate([plan.order for plan in plans]))


def _of_row_numbers(job: Job, numbers: Indices) -> _Given:
    rows = job.reader.pick(distinct(numbers))
    return _Given(rows.x[rows.find(numbers)], None, numbers)


def _of_result(job: Job, result: Result, role: str) -> _Given:
    own, rows = result._own_columns(), result._records
    if not isinstance(rows, np.ndarray):
        with blaming(role):
            rows = _sheet_reader(job).of_records(rows, job.reader.candidates.factors, own["row"])
    return _Given(_regressors(job, rows, role), own.get("weight"), own["row"])


def _of_table(job: Job, given: Input, role: str, weights: Any) -> _Given:
    given = computed(given)
    with blaming(role):
        opened = open_input(given)
    if not opened.named:
        return _Given(_regressors(job, opened, role), None, None)
    candidates = job.reader.candidates
    with blaming(role):
        rows, amounts, numbers = _sheet_reader(job).take_apart(opened, candidates.factors, weights)
    candidates.notes += rows.notes
    if weights is None and amounts is None:
        _note_unused_weights(job, opened.schema.names, role)
    return _Given(_regressors(job, rows, role), amounts, numbers)


def _sheet_reader(job: Job) -> "SheetReader":
    from fwdesign.models.runs.run_sheets import SheetReader

    return SheetReader(job.fitted.source, job.running_on(job.reader.runner))


def _regressors(job: Job, rows: Input, role: str) -> Floats:
    with job.other_rows(rows, role) as reader:
        if reader.present == 0:
            raise InputError("there are no rows.")
        return reader.everything().x


def _note_unused_weights(job: Job, names: list[str], role: str) -> None:
    candidates = job.reader.candidates
    is_a_run_sheet = names[:2] == ["run", "row"]
    if "weight" in names and "weight" not in candidates.factors and not is_a_run_sheet:
        candidates.notes += (
            f"In {role}, each row counts as one run, since the column 'weight' does not sum to 1. "
            "To evaluate by it, give weights= (--weights).",
        )


def _are_plans(given: Input) -> bool:
    sequence = isinstance(given, list | tuple) and len(given) > 0
    return sequence and all(isinstance(item, ExactDesign) for item in given)


def _are_row_numbers(given: Input) -> bool:
    if isinstance(given, np.ndarray):
        return given.ndim == 1 and given.dtype.kind in "iu"
    sequence = isinstance(given, list | tuple | range) and len(given) > 0
    return sequence and all(isinstance(item, int | np.integer) for item in given)
