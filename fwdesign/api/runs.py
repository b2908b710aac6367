"""Telling in what form the user gave some runs, and reading them under the job's model."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fwdesign.api.job import Job, blaming
from fwdesign.models.runs.blocks import BLOCK, BLOCKS_IGNORED
from fwdesign.models.runs.made import Contents, Listed, Runs, unused_weights_note, without_nuisance
from fwdesign.results.base import Result
from fwdesign.results.exact import ExactDesign
from fwdesign.sources.opening import computed, open_input
from fwdesign.sources.source import Source
from fwdesign.support.arrays import Floats, Indices, distinct
from fwdesign.support.options import Input

if TYPE_CHECKING:
    from fwdesign.models.runs.run_sheets import SheetReader


RETIRED_LEVEL = (
    "The design has runs at a level that no candidate has. They count for what they tell of "
    "the other parameters, once that level's own effects are estimated."
)


def read_runs(job: Job, given: Input, role: str, weights: Any = None) -> Runs:
    """From a table or file of runs, their row numbers, a result or its file, or several plans."""
    if job.fitted.has_several_lines and not are_row_numbers(given):
        from fwdesign.api.runs_in_lines import read_lines

        return read_lines(job, given if _are_plans(given) else [given], role, weights)
    if _are_plans(given):
        listed = Listed.joined([_of_result(job, plan, role) for plan in given])
    elif are_row_numbers(given):
        listed = _of_row_numbers(job, np.asarray(given, np.int64))
    elif isinstance(given, Result):
        listed = _of_result(job, given, role)
    else:
        listed = _of_table(job, given, role, weights)
    return listed.as_runs(weights)


def read_design(job: Job, design: Input, weights: Any) -> Runs:
    """The user's design, with what it tells once the effects of any retired levels are fitted."""
    strict, candidates = job.fitted, job.reader.candidates
    job.fitted = replace(strict, allows_retired_levels=True)
    runs = read_runs(job, design, "the design", weights)
    if runs.x.shape[1] == candidates.width or strict.has_several_lines:
        return runs
    candidates.notes += (RETIRED_LEVEL,)
    adjusted = without_nuisance(runs, candidates.precision)
    if adjusted is not None:
        return adjusted
    job.fitted = strict  # The level is more likely a mistake, so have it refused by name.
    return read_runs(job, design, "the design", weights)


def tables_of(existing: Input) -> list[Input]:
    """The existing runs as tables, unless they are given as rows of the candidates."""
    if existing is None or are_row_numbers(existing):
        return []
    if isinstance(existing, Result):
        return [existing._records]
    if isinstance(existing, list | tuple) and all(isinstance(each, Result) for each in existing):
        return [each._records for each in existing]
    return [existing]


def _of_row_numbers(job: Job, numbers: Indices) -> Listed:
    job.fitted.require_numbers()
    rows = job.reader.pick(distinct(numbers))
    return Listed(rows.x[rows.find(numbers)], None, numbers, by_number=True)


def _of_result(job: Job, result: Result, role: str) -> Listed:
    own, rows = result._own_columns(), result._records
    if BLOCK in own:
        job.reader.candidates.notes += (BLOCKS_IGNORED,)
    if isinstance(rows, np.ndarray):
        rows = open_input(rows)
    else:
        with blaming(role):
            rows = _sheet_reader(job).of_records(rows, job.reader.candidates.factors, own["row"])
    return _listed(job, rows, role, own.get("weight"), own["row"])


def _of_table(job: Job, given: Input, role: str, weights: Any) -> Listed:
    given = computed(given)
    with blaming(role):
        source = open_input(given)
    if not source.named:
        return _listed(job, source, role, None, None)
    candidates = job.reader.candidates
    with blaming(role):
        rows, amounts, numbers, _ = _sheet_reader(job).take_apart(
            source, candidates.factors, weights
        )
    candidates.notes += rows.notes
    if weights is None and amounts is None:
        candidates.notes += unused_weights_note(source.names, candidates.factors, role)
    return _listed(job, rows, role, amounts, numbers)


def _listed(
    job: Job, rows: Source, role: str, amounts: Floats | None, numbers: Indices | None
) -> Listed:
    """Rows that go with the candidates' columns only by position have no contents to compare."""
    has_factors = set(job.reader.candidates.factors) <= set(rows.names)
    are_alike = has_factors and (rows.named or len(rows.names) == len(job.fitted.source.names))
    contents = Contents.of(rows, numbers) if are_alike else None
    return Listed(job.regressors_of(rows, role), amounts, numbers, contents)


def _sheet_reader(job: Job) -> "SheetReader":
    from fwdesign.models.runs.run_sheets import SheetReader

    return SheetReader(job.fitted.source, job.running_on(job.reader.runner))


def _are_plans(given: Input) -> bool:
    sequence = isinstance(given, list | tuple) and len(given) > 0
    return sequence and all(isinstance(item, ExactDesign) for item in given)


def are_row_numbers(given: Input) -> bool:
    if isinstance(given, np.ndarray):
        return given.ndim == 1 and given.dtype.kind in "iu"
    sequence = isinstance(given, list | tuple | range) and len(given) > 0
    return sequence and all(isinstance(item, int | np.integer) for item in given)
