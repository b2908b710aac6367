"""Telling in what form the user gave some runs, and reading them under the job's model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fwdesign.api.job import Job, blaming
from fwdesign.models.runs.blocks import BLOCK, BLOCKS_IGNORED
from fwdesign.models.runs.made import Contents, Listed, Runs, unused_weights_note, without_nuisance
from fwdesign.results.base import Result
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
    """From their row numbers, or one or several results, tables or files."""
    if are_row_numbers(given):
        return _of_row_numbers(job, np.asarray(given, np.int64)).as_runs(weights)
    if job.fitted.has_several_lines:
        from fwdesign.api.runs_in_lines import read_lines

        runs = read_lines(job, each_table(given), role, weights)
    else:
        parts = [_of_one(job, each, role, weights) for each in each_table(given)]
        runs = Listed.joined(parts).as_runs(weights)
    if (grid := job.fitted.source.grid) is not None and runs.contents is not None:
        from fwdesign.models.runs.strays import notes_on_strays

        for table in runs.contents.tables:
            job.reader.candidates.notes += notes_on_strays(grid, table, role)
    return runs


def each_table(given: Input) -> Sequence[Input]:
    """A list of rows is one table, and so is a list of files."""
    if isinstance(given, list | tuple) and any(map(_is_a_whole_table, given)):
        return given
    return [given]


def _is_a_whole_table(given: Input) -> bool:
    """A result, or a table of pandas, Polars or Arrow."""
    return isinstance(given, Result) or hasattr(given, "columns")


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
    return [each._records if isinstance(each, Result) else each for each in each_table(existing)]


def _of_row_numbers(job: Job, numbers: Indices) -> Listed:
    job.fitted.require_numbers()
    rows = job.reader.pick(distinct(numbers))
    return Listed(rows.x[rows.find(numbers)], None, numbers, by_number=True)


def _of_one(job: Job, given: Input, role: str, weights: Any) -> Listed:
    if isinstance(given, Result):
        return _of_result(job, given, role)
    return _of_table(job, given, role, weights)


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


def are_row_numbers(given: Input) -> bool:
    if isinstance(given, np.ndarray):
        return given.ndim == 1 and given.dtype.kind in "iu"
    sequence = isinstance(given, list | tuple | range) and len(given) > 0
    return sequence and all(isinstance(item, int | np.integer) for item in given)
