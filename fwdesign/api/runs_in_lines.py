"""Reading the user's runs where a candidate is several lines of the input."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fwdesign.api.job import Job, blaming
from fwdesign.models.array_columns import FittedArray
from fwdesign.models.groups.fitted import RUN_KEY, FittedGroups
from fwdesign.models.runs import telling
from fwdesign.models.runs.blocks import highest_label
from fwdesign.models.runs.made import Contents, Listed, Runs, unused_weights_note
from fwdesign.models.runs.run_sheets import RunSheet, SheetReader, with_column
from fwdesign.models.weights import as_vector
from fwdesign.results.base import Result
from fwdesign.sources.opening import computed, open_input
from fwdesign.sources.source import Source
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.options import Input


def read_lines(job: Job, tables: Sequence[Input], role: str, weights: Any) -> Runs:
    """`weights` may have a number for each run, or for each line. Their rows are padded alike."""
    parts = [_of_one(job, given, role, weights) for given in tables]
    listed, runs = Listed.joined([p for p, _ in parts], job.reader.candidates.width), parts[0][1]
    if len(parts) == 1 and weights is not None and not isinstance(weights, str):
        weights = as_vector("weights", weights)
        if len(weights) == len(runs):
            weights = telling.one_for_each_run(weights, runs)
    return listed.as_runs(weights)


def _of_one(job: Job, given: Input, role: str, weights: Any) -> tuple[Listed, Indices]:
    """And each line's run."""
    fitted, candidates = job.fitted, job.reader.candidates
    with blaming(role):
        source = open_input(given.to_arrow() if isinstance(given, Result) else computed(given))
    if isinstance(fitted, FittedArray) and source.dtype is not None:
        return Listed(job.regressors_of(source, role), None, None), np.arange(source.count)

    ours = telling.SET_COLUMNS if fitted.has_choice_sets else ()
    reader = SheetReader(fitted.source, job.running_on(job.reader.runner), ours)
    with blaming(role):
        sheet = reader.take_apart(source, candidates.factors, weights)
        runs, amounts = _runs_in(job, sheet), sheet.amounts
        if amounts is not None:
            amounts = telling.one_for_each_run(as_vector("weights", amounts), runs)
    candidates.notes += sheet.rows.notes
    if weights is None and amounts is None:
        candidates.notes += unused_weights_note(source.names, candidates.factors, role)

    order, sizes = np.argsort(runs, kind="stable"), np.bincount(runs)
    numbers = None if sheet.numbers is None else sheet.numbers[order]
    contents = None
    if isinstance(fitted, FittedGroups):
        contents = Contents.of(sheet.rows, sheet.numbers, runs)
        x = job.regressors_of(with_column(sheet.rows, RUN_KEY, runs), role)
        numbers = None if numbers is None else fitted.groups.claimed_by(numbers, sizes)
    else:
        x = job.regressors_of(_as_array(job, sheet.rows, order, role), role)
        numbers = None if numbers is None else numbers[:: sizes[0]]
    return Listed(x, amounts, numbers, contents), runs


def _runs_in(job: Job, sheet: RunSheet) -> Indices:
    fitted = job.fitted
    if isinstance(fitted, FittedGroups):
        if fitted.column is None:
            runs = telling.runs_of_sets(sheet, job.reader.candidates.factors)
            job.last_label = max(job.last_label, highest_label(sheet.own["set"]))
            job.reader.candidates.notes += telling.note_on_lone_alternatives(sheet, runs)
            return runs
        return telling.runs_of_groups(sheet, fitted.column)
    assert fitted.source.rows_each is not None
    return telling.runs_of_array(sheet, fitted.source.rows_each)


def _as_array(job: Job, rows: Source, order: Indices, role: str) -> Floats:
    """Shaped like the candidates, with zeros in the columns that are no regressors."""
    fitted = job.fitted
    assert isinstance(fitted, FittedArray)
    with job.other_rows(rows, role, weighted=False) as reader:
        x = reader.everything().x[order]
    lines = np.zeros((len(x), len(fitted.source.names)))
    lines[:, list(fitted.chosen or range(x.shape[1]))] = x
    return lines.reshape(-1, fitted.source.rows_each or 1, lines.shape[1])
