"""Reading a design that the user already has."""

from typing import Any, NamedTuple

import numpy as np

from fwdesign.arrays import Floats, Indices, distinct
from fwdesign.candidates.opening import open_input
from fwdesign.errors import InputError, unknown
from fwdesign.job import Job, blaming
from fwdesign.models.weights import as_vector
from fwdesign.options import Input
from fwdesign.results.base import Result
from fwdesign.results.exact import ExactDesign


class Runs(NamedTuple):
    x: Floats
    weights: Floats  # summing to 1
    total: int | None  # None for a design of weights rather than runs
    numbers: Indices | None  # the rows that they claim to be, if they say


def read_runs(job: Job, given: Input, role: str, weights: Any = None) -> Runs:
    """From a table or file of runs, their row numbers, a result or its file, or several plans."""
    amounts = numbers = None
    if isinstance(given, list | tuple) and given and all(isinstance(g, ExactDesign) for g in given):
        plans = [read_runs(job, plan, role) for plan in given]
        x, numbers = np.vstack([p.x for p in plans]), np.concatenate([g.order for g in given])
    elif _are_row_numbers(given):
        numbers = np.asarray(given, np.int64)
        rows = job.reader.pick(distinct(numbers))
        x = rows.x[rows.find(numbers)]
    else:
        if isinstance(given, Result):
            own = given._own_columns()
            given, amounts, numbers = given._records, own.get("weight"), own["row"]
        else:
            given = given.compute() if hasattr(given, "__dask_graph__") else given
            with blaming(role):
                given, amounts, numbers = _split(open_input(given), weights)
            _note_unused_weights(job, given, role, weights)
        with job.other_rows(given, role) as reader:
            if reader.present == 0:
                raise InputError("there are no rows.")
            x = reader.everything().x
    if isinstance(weights, str) and amounts is None:
        raise InputError(f"weights names a column, {weights!r}, but there are no column names.")
    if weights is not None and not isinstance(weights, str):
        amounts = weights

    amounts = np.ones(len(x)) if amounts is None else as_vector("weights", amounts)
    if len(amounts) != len(x) or (amounts < 0).any() or not amounts.any():
        raise InputError(f"There must be a weight for each of {len(x):,} rows, and none negative.")
    total, kept = int(amounts.sum()) if (amounts == amounts.round()).all() else None, amounts > 0
    return Runs(
        x[kept], amounts[kept] / amounts.sum(), total, None if numbers is None else numbers[kept]
    )


def _note_unused_weights(job: Job, table: Any, role: str, weights: Any) -> None:
    candidates, names = job.reader.candidates, getattr(getattr(table, "schema", None), "names", ())
    if weights is None and "weight" in names and "weight" not in candidates.factors:
        candidates.notes += (
            f"In {role}, each row counts as one run, since the column 'weight' does not sum to 1. "
            "To evaluate by it, give weights= (--weights).",
        )


def _are_row_numbers(given: Input) -> bool:
    if isinstance(given, np.ndarray):
        return given.ndim == 1 and given.dtype.kind in "iu"
    sequence = isinstance(given, list | tuple | range) and len(given) > 0
    return sequence and all(isinstance(item, int | np.integer) for item in given)


def _split(opened: Any, weights: Any) -> tuple[Input, Floats | None, Indices | None]:
    """A table's factors, and its weights and row numbers if it has them, as ours do."""
    from fwdesign.arrow import is_number, to_floats
    from fwdesign.candidates.frames import ArrowSource, own_columns
    from fwdesign.candidates.table import Source
    from fwdesign.results.tables import without_own_columns

    if not isinstance(opened, Source):
        return opened, None, None
    if isinstance(weights, str) and weights not in opened.schema.names:
        raise InputError(unknown("column", weights, opened.schema.names, opened.label))
    table = opened.whole()
    own = own_columns(table)
    column = weights if isinstance(weights, str) else "weight" if "weight" in own else None
    if column is None and not own:
        return opened, None, None
    if column is not None and not is_number(table[column].type):
        raise InputError(f"The weights in column {column!r} of {opened.label} are not numbers.")
    amounts = None if column is None else to_floats(table[column].combine_chunks())
    numbers = table["row"].to_numpy().astype(np.int64) if "row" in own else None
    table = without_own_columns(table, own if column is None or column in own else [*own, column])
    return ArrowSource(table, opened.label), amounts, numbers
