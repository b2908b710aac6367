"""Reading a design that the user already has."""

from typing import Any, NamedTuple

import numpy as np

from fwdesign.arrays import Floats
from fwdesign.candidates.opening import as_paths, open_input
from fwdesign.errors import InputError, unknown
from fwdesign.job import Job
from fwdesign.models.weights import as_vector
from fwdesign.options import Input
from fwdesign.results.base import Result


class Runs(NamedTuple):
    x: Floats
    weights: Floats  # summing to 1
    total: int | None  # None for a design of weights rather than runs


def read_runs(job: Job, given: Input, role: str, weights: Any = None) -> Runs:
    """From a table or file of runs, their row numbers, a result, or a result's file."""
    amounts = None
    if isinstance(given, Result):
        given, amounts = given._as_runs()
    elif as_paths(given) or hasattr(given, "columns"):
        given, amounts = _table_and_weights(given, weights)
    elif isinstance(weights, str):
        raise InputError(f"weights names a column, {weights!r}, but {role} have no column names.")
    if weights is not None and not isinstance(weights, str):
        amounts = weights

    if _are_row_numbers(given):
        numbers, inverse = np.unique(np.asarray(given, np.int64), return_inverse=True)
        x = job.reader.pick(numbers).x[inverse]
    else:
        with job.other_rows(given, role) as reader:
            if reader.present == 0:
                raise InputError("there are no rows.")
            x = reader.everything().x

    amounts = np.ones(len(x)) if amounts is None else as_vector("weights", amounts)
    if len(amounts) != len(x) or (amounts < 0).any() or not amounts.any():
        raise InputError(f"There must be a weight for each of {len(x):,} rows, and none negative.")
    whole = (amounts == amounts.round()).all()
    kept = amounts > 0
    return Runs(x[kept], amounts[kept] / amounts.sum(), int(amounts.sum()) if whole else None)


def _are_row_numbers(given: Input) -> bool:
    if isinstance(given, np.ndarray):
        return given.ndim == 1 and given.dtype.kind in "iu"
    sequence = isinstance(given, list | tuple | range) and len(given) > 0
    return sequence and all(isinstance(item, int | np.integer) for item in given)


def _table_and_weights(given: Input, weights: Any) -> tuple[Input, Any]:
    """One of our own tables begins with `row` and `weight`, or `run` and `row`."""
    from fwdesign.arrow import is_number, to_floats
    from fwdesign.candidates.frames import ArrowSource
    from fwdesign.candidates.table import Source
    from fwdesign.results.tables import without_own_columns

    source = None if hasattr(given, "__dask_graph__") else open_input(given)
    if not isinstance(source, Source):
        return given, None
    names = source.schema.names
    ours = names[:2] in (["row", "weight"], ["run", "row"])
    column = (
        weights if isinstance(weights, str) else "weight" if ours and names[0] == "row" else None
    )
    if column is None and not ours:
        return source, None
    table, amounts = source.whole(), None
    if column is not None:
        if column not in names:
            raise InputError(unknown("column", column, names, source.label))
        if not is_number(table[column].type):
            raise InputError(f"The weights in column {column!r} of {source.label} are not numbers.")
        amounts = to_floats(table[column].combine_chunks())
    table = without_own_columns(table, 2) if ours else table.drop_columns([column])
    return ArrowSource(table, source.label), amounts
