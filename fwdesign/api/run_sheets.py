"""Taking a table of runs apart: our own columns, and the user's as the candidates have them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fwdesign.api.restoring import Restorer, as_read
from fwdesign.arrays import Floats, Indices
from fwdesign.arrow import is_number, to_floats
from fwdesign.candidates.frames import ArrowSource, own_columns
from fwdesign.candidates.table import Source
from fwdesign.errors import InputError, unknown
from fwdesign.job import Job
from fwdesign.results.tables import clear_of


class RunSheet(NamedTuple):
    rows: Any  # a table or an array, to which the model can be applied
    amounts: Floats | None  # each row's weight, if it has one
    numbers: Indices | None  # the candidates that the rows claim to be


class _Revised(ArrowSource):
    """A table with some columns put right, whose faults are still placed in its file."""

    def __init__(self, table: pa.Table, origin: Source, restored: Sequence[str]) -> None:
        super().__init__(table, origin.label)
        self.origin, self.labels = origin, origin.labels
        self.unusable = {k: v for k, v in origin.unusable.items() if k not in restored}
        if origin.strays is not None:
            self.strays = {k: v for k, v in origin.strays.items() if k not in restored}

    def locate(self, row: int) -> str:
        return self.origin.locate(row)


def take_apart(job: Job, sheet: Source, weights: Any) -> RunSheet:
    """`weights` may name the column that holds them."""
    if isinstance(weights, str) and weights not in sheet.schema.names:
        raise InputError(unknown("column", weights, sheet.schema.names, sheet.label))
    table = sheet.whole()
    own = _own_columns(job, table)
    column = "weight" if "weight" in own else None
    if isinstance(weights, str):
        column = weights
    amounts = None
    if column is not None:
        if not is_number(table[column].type):
            raise InputError(f"The weights in column {column!r} of {sheet.label} are not numbers.")
        amounts = to_floats(table[column].combine_chunks())
    numbers = _row_numbers(table["row"]) if "row" in own else None

    names = _candidates_names(job, own, table.column_names)
    if column in names and column not in _needed(job):
        del names[column]
    return RunSheet(in_candidates_terms(job, sheet, table, names, numbers), amounts, numbers)


def in_candidates_terms(
    job: Job, sheet: Source, table: pa.Table, names: dict[str, str], numbers: Indices | None
) -> Source:
    """The columns in `names`, under the names that it gives them and with the candidates' types."""
    restorer, needed = Restorer(job, sheet, numbers), _needed(job)
    columns, restored = {}, []
    for written, name in names.items():
        values = restorer.restored(table[written], written, name) if name in needed else None
        columns[name] = table[written] if values is None else values
        if values is not None:
            restored.append(written)
    revised = _Revised(pa.table(columns), sheet, restored)
    revised.require(needed)
    return revised


def _needed(job: Job) -> list[str]:
    """The columns that the model reads, with any that holds the precisions."""
    return list(job.reader.candidates.factors)


def _input_names(job: Job) -> Sequence[str]:
    opened = job.fitted.opened
    return opened.schema.names if isinstance(opened, Source) else opened.names


def _own_columns(job: Job, table: pa.Table) -> list[str]:
    """Those of `run`, `row` and `weight` that we wrote, as opposed to the user's of those names."""
    own = own_columns(table)
    if table.column_names[:2] == ["run", "row"]:
        own = [name for name in own if name != "weight"]
    if table.column_names[:2] == ["row", "weight"]:
        own = [name for name in own if name != "run"]
    # Beside a column of ours, a factor of the same name would have been renamed.
    renamed = dict(zip(_input_names(job), clear_of(own, _input_names(job)), strict=True))
    factors = [n for n in own if n in _needed(job) and renamed[n] not in table.column_names]
    return [name for name in own if name not in factors]


def _candidates_names(job: Job, own: list[str], written: Sequence[str]) -> dict[str, str]:
    """For each of the user's columns, the name that it has among the candidates."""
    inputs = _input_names(job)
    originals = dict(zip(clear_of(own, inputs), inputs, strict=True))
    absent = {as_read(k): name for k, name in originals.items() if k not in written}
    originals |= absent
    return {name: originals.get(name, name) for name in written if name not in own}


def _row_numbers(column: pa.ChunkedArray) -> Indices | None:
    """A run that was added by hand has none. It borrows one, a claim that is checked like any."""
    known = column.drop_null()
    if len(known) == 0:
        return None
    return np.asarray(column.fill_null(known[0]).to_numpy(), np.int64)
