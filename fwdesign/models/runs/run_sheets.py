"""Taking a table of runs apart: our own columns, and the user's as the candidates have them."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fwdesign.models.runs.blocks import BLOCK, BLOCKS_IGNORED
from fwdesign.models.runs.made import UNNUMBERED
from fwdesign.models.runs.originals import as_read
from fwdesign.models.runs.restoring import Restorer, holds_labels
from fwdesign.passes.runner import Run
from fwdesign.sources.columns import clear_of
from fwdesign.sources.datatypes.python_values import as_text
from fwdesign.sources.frames.arrow_source import ArrowSource, own_columns
from fwdesign.sources.matrix import LARGEST_EXACT_INTEGER
from fwdesign.sources.records import whole_table
from fwdesign.sources.sheets.own_sheets import RESPONSE
from fwdesign.sources.sheets.sheet_source import SheetSource
from fwdesign.sources.source import Source
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.arrow import from_numpy, is_number, to_floats, to_numpy
from fwdesign.support.errors import InputError, count_of, unknown


class RunSheet(NamedTuple):
    rows: Source  # to which the model can be applied
    amounts: Floats | None  # each row's weight, if it has one
    numbers: Indices | None  # the candidates that the rows claim to be
    own: Mapping[str, pa.ChunkedArray] = {}  # the columns that we wrote


class _Revised(ArrowSource):
    """A table with some columns put right, whose faults are still placed in its file."""

    def __init__(self, table: pa.Table, origin: Source, restored: Sequence[str]) -> None:
        super().__init__(table, origin.label)
        self.origin, self.labels, self.notes = origin, origin.labels, origin.notes
        #: The text of those columns that are as a file's reader left them.
        self.typed: dict[str, pa.ChunkedArray] = {}
        self.unusable = {k: v for k, v in origin.unusable.items() if k not in restored}
        if origin.strays is not None:
            self.strays = {k: v for k, v in origin.strays.items() if k not in restored}

    def locate(self, row: int) -> str:
        return self.origin.locate(row)


def typed_text(rows: Source) -> Mapping[str, pa.ChunkedArray]:
    return rows.typed if isinstance(rows, _Revised) else {}


def with_column(rows: Source, name: str, values: Indices) -> Source:
    return _Revised(whole_table(rows).append_column(name, from_numpy(values)), rows, ())


@dataclass(frozen=True, eq=False)
class SheetReader:
    candidates: Source
    run: Run  # runs a task on the candidates' parts
    #: If a run is several lines, which repeat its weight: any further columns of ours.
    several_lines: tuple[str, ...] | None = None

    def take_apart(self, sheet: Source, factors: Collection[str], weights: Any) -> RunSheet:
        """`factors` are the columns that the model reads. `weights` may name a column."""
        if isinstance(weights, str) and weights not in sheet.schema.names:
            raise InputError(unknown("column", weights, sheet.schema.names, sheet.label))
        table = whole_table(sheet)
        own = self._own_columns(table, factors)
        names = self._candidates_names(own, table.column_names)
        numbers = _row_numbers(table, own)
        column = "weight" if "weight" in own else None
        if isinstance(weights, str):
            column = weights
        amounts = None
        if column is not None:
            if not is_number(table[column].type):
                raise InputError(
                    f"The weights in column {column!r} of {sheet.label} are not numbers."
                )
            amounts = to_floats(table[column].combine_chunks())
            if column not in factors:
                names.pop(column, None)
        rows = self._revised(sheet, table, names, factors, numbers)
        rows.require(list(factors))
        if BLOCK in own:
            rows.notes += (BLOCKS_IGNORED,)
        are_choices = "set" in own  # Only the alternative that was chosen need be ticked.
        if "run" in own and RESPONSE not in self.candidates.names and not are_choices:
            rows.notes += _note_on_gaps(table, sheet.label)
        return RunSheet(rows, amounts, numbers, {name: table[name] for name in own})

    def of_records(self, records: pa.Table, factors: Collection[str], numbers: Indices) -> Source:
        """The input's columns of a result, which was perhaps for another model."""
        sheet = ArrowSource(records)
        names = {name: name for name in sheet.schema.names}
        return self._revised(sheet, whole_table(sheet), names, factors, numbers)

    def with_labels_restored(self, sheet: Source) -> Source:
        """Enough to tell the runs' levels, before it is known which columns the model reads."""
        if not (self.candidates.named and sheet.named):
            return sheet
        table, schema = whole_table(sheet), self.candidates.schema
        own = self._own_columns(table, schema.names)
        names = self._candidates_names(own, table.column_names)
        labels = [field.name for field in schema if holds_labels(field.type)]
        return self._revised(sheet, table, names, labels, _row_numbers(table, own))

    def _revised(
        self,
        sheet: Source,
        table: pa.Table,
        names: dict[str, str],
        wanted: Collection[str],
        numbers: Indices | None,
    ) -> Source:
        """The columns in `names`, under the names that it gives, and the `wanted` ones restored."""
        columns = {name: table[written] for written, name in names.items()}
        restorer, restored = Restorer(self.candidates, self.run, sheet, numbers), []
        for written, name in names.items():
            values = restorer.restored(table[written], written, name) if name in wanted else None
            if values is not None:
                columns[name] = values
                restored.append(written)
        revised = _Revised(pa.table(columns), sheet, restored)
        if isinstance(sheet, SheetSource):
            revised.typed = {name: sheet.text(k) for k, name in names.items() if k not in restored}
        revised.notes += tuple(restorer.notes)
        return revised

    def _own_columns(self, table: pa.Table, factors: Collection[str]) -> list[str]:
        """Those of `run`, `row`, `weight` and `block` that we wrote, and not the user's."""
        own = own_columns(table)
        if table.column_names[:2] == ["run", "row"]:
            own = [name for name in own if name != "weight"]
        if all(self._can_only_be_ours(name, table) for name in ("run", "row")):
            own = ["run", "row"]  # wherever they have been moved to, and whichever runs are left
        if table.column_names[:2] == ["row", "weight"]:
            own = [name for name in own if name != "run"]
        if self.several_lines is not None:
            own = ["row", "weight"] if _begins_with_our_weights(table) else own
            own += [name for name in self.several_lines if name in table.column_names]
        if "run" in own and self._can_only_be_ours(BLOCK, table):
            own.append(BLOCK)
        # Beside a column of ours, a factor of the same name would have been renamed.
        renamed = dict(
            zip(self.candidates.names, clear_of(own, self.candidates.names), strict=True)
        )
        return [name for name in own if name not in factors or renamed[name] in table.column_names]

    def _can_only_be_ours(self, name: str, table: pa.Table) -> bool:
        """Beside ours, a column of the candidates' with the same name would have been renamed."""
        theirs, names = self.candidates.names, table.column_names
        if name not in theirs:
            return name in names
        return name in names and clear_of([name], theirs)[theirs.index(name)] in names

    def _candidates_names(self, own: list[str], written: Sequence[str]) -> dict[str, str]:
        """For each of the user's columns, the name that it has among the candidates."""
        originals = dict(
            zip(clear_of(own, self.candidates.names), self.candidates.names, strict=True)
        )
        originals |= {as_read(k): name for k, name in originals.items() if k not in written}
        return {name: originals.get(name, name) for name in written if name not in own}


def _begins_with_our_weights(table: pa.Table) -> bool:
    if table.column_names[:2] != ["row", "weight"] or not pa.types.is_integer(table[0].type):
        return False
    return is_number(table[1].type) and not (to_floats(table[1].combine_chunks()) > 1).any()


def _row_numbers(table: pa.Table, own: Sequence[str]) -> Indices | None:
    """A run that was added by hand has none."""
    if "row" not in own or not is_number(table["row"].type):
        return None
    column = table["row"].combine_chunks()
    if pa.types.is_signed_integer(column.type):
        return np.asarray(to_numpy(column.cast(pa.int64()).fill_null(UNNUMBERED)))
    cells = to_floats(column)  # pandas makes floats of whole numbers beside a gap.
    return np.where(np.abs(cells) < LARGEST_EXACT_INTEGER, cells, UNNUMBERED).astype(np.int64)


def _note_on_gaps(table: pa.Table, label: str) -> tuple[str, ...]:
    """A run with no response, beside others that have one, may have failed."""
    if RESPONSE not in table.column_names:
        return ()
    cells = table[RESPONSE].combine_chunks()
    if is_number(cells.type):
        gaps = int(np.isnan(to_floats(cells)).sum())
    else:
        gaps = sum(not re.match(r"\W*\d", cell) for cell in as_text(cells))
    if gaps in (0, len(table)):
        return ()
    return (
        f"In {label}, the response is missing in {gaps:,} of {count_of(len(table), 'run')}. They "
        "all count, so delete any that failed.",
    )
