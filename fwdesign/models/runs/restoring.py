"""Giving the columns of earlier runs the types that they have among the candidates.

A text file forgets whether 01 was a label, and that [0.5, 1.5] was a list.
"""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.passes.runner import Run, Task
from fwdesign.sources.datatypes.python_values import as_text
from fwdesign.sources.sheets.cells import SPACES
from fwdesign.sources.sheets.sheet_source import SheetSource
from fwdesign.sources.sheets.units import standard_spelling
from fwdesign.sources.source import Part, Source
from fwdesign.support.arrays import Indices
from fwdesign.support.arrow import from_numpy, is_number, is_number_list, is_text
from fwdesign.support.errors import InputError


def as_read(text: str) -> str:
    """What reading a file makes of some text in it."""
    return unicodedata.normalize("NFC", re.sub(r"\r*\n|\r", "\n", text).strip(SPACES))


def holds_labels(kind: pa.DataType) -> bool:
    return not (_is_quantity(_plain(kind)) or pa.types.is_nested(kind))


@dataclass(frozen=True, eq=False)
class _Cells(Task[list[pa.Array]]):
    """One column's cells in the rows that have these ascending numbers."""

    column: str
    numbers: Indices

    def __call__(self, part: Part, index: int) -> tuple[list[pa.Array], None]:
        offsets = self.numbers - part.start
        table, _ = part.take([self.column], offsets[(offsets >= 0) & (offsets < part.size)])
        return [chunk.cast(_plain(chunk.type)) for chunk in table[self.column].chunks], None

    def merge(self, results: Sequence[list[pa.Array]]) -> list[pa.Array]:
        return [chunk for chunks in results for chunk in chunks]


class Restorer:
    def __init__(
        self, candidates: Source, run: Run, sheet: Source, numbers: Indices | None
    ) -> None:
        self.candidates, self.run, self.sheet, self.numbers = candidates, run, sheet, numbers
        self.notes: list[str] = []

    def restored(self, values: pa.ChunkedArray, written: str, name: str) -> pa.Array | None:
        """The sheet's column `written` as the candidates' `name`, or None if it is that already."""
        candidates = self.candidates
        kind, found = _plain(candidates.schema.field(name).type), _plain(values.type)
        if is_number_list(kind):
            return self._lists(values, written) if is_text(found) else None
        if _is_quantity(kind):
            self._refuse_other_unit(candidates, written, name)
            return self._as_the_candidates_were_read(candidates, values, written, name)
        alike = found == kind or (is_text(found) and is_text(kind))
        if alike and not isinstance(self.sheet, SheetSource):
            return None
        return self._labels(values, written, name, kind)

    def _claimed(self, name: str, kind: pa.DataType) -> pa.ChunkedArray | None:
        """A column of the candidates that the runs claim to be, row for row."""
        numbers, parts = self.numbers, self.candidates.parts
        if numbers is None or numbers.min() < 0 or numbers.max() >= self.candidates.count:
            return None  # They were numbered among other candidates, if at all.
        wanted, positions = np.unique(numbers, return_inverse=True)
        homes = np.searchsorted([part.start for part in parts], wanted, side="right") - 1
        chunks = self.run(_Cells(name, wanted), {k: parts[k] for k in np.unique(homes).tolist()})
        cells = pa.chunked_array([chunk.cast(kind) for chunk in chunks], kind)
        return cells.take(from_numpy(positions))

    def _text(self, values: pa.ChunkedArray, written: str) -> list[str]:
        if isinstance(self.sheet, SheetSource):
            values = self.sheet.text(written)
        return [as_read(cell) for cell in as_text(values)]

    def _refuse_other_unit(self, candidates: Source, written: str, name: str) -> None:
        if not (isinstance(candidates, SheetSource) and isinstance(self.sheet, SheetSource)):
            return
        theirs, ours = candidates.units.get(name), self.sheet.units.get(written)
        if theirs and ours and standard_spelling(theirs) != standard_spelling(ours):
            raise InputError(
                f"Column {written!r} of {self.sheet.label} is in {ours}, but the candidates are "
                f"in {theirs}. Convert one of them."
            )

    def _lists(self, values: pa.ChunkedArray, written: str) -> pa.Array:
        lists: list[list[float] | None] = []
        for row, cell in enumerate(self._text(values, written)):
            words = cell.removeprefix("[").removesuffix("]").replace(",", " ").split()
            try:
                lists.append([_number(word) for word in words] if cell else None)
            except ValueError:
                raise InputError(
                    f"The candidates have lists of numbers, but there is {cell[:40]!r} at "
                    f"{self.sheet.place(row, written)}."
                ) from None
        return pa.array(lists, pa.list_(pa.float64()))

    def _as_the_candidates_were_read(
        self, candidates: Source, values: pa.ChunkedArray, written: str, name: str
    ) -> pa.Array | None:
        """A result keeps text such as 20 °C if its own model did not use the column."""
        if self.numbers is None:
            return None
        if isinstance(candidates, SheetSource) and name in candidates.as_typed:
            cells = pa.array(self._text(values, written))
            rows = pc.index_in(cells, candidates.text(name).combine_chunks())
            if rows.null_count == 0:
                return candidates.column(name).take(rows)
        if not is_text(values.type):
            return None
        if name in candidates.as_typed:  # such as the folder site=01
            with suppress(pa.ArrowInvalid):
                return values.cast(candidates.schema.field(name).type)
        return self._labels(values, written, name, _plain(candidates.schema.field(name).type))

    def _labels(
        self, values: pa.ChunkedArray, written: str, name: str, kind: pa.DataType
    ) -> pa.Array | None:
        cells = self._text(values, written)
        labels: list[str | None] = [cell or None for cell in cells]
        if (claimed := self._claimed(name, kind)) is not None:
            originals = as_text(claimed)
            agree = [cell == as_read(each) for cell, each in zip(cells, originals, strict=True)]
            if all(agree) or self._only_respelled(values, written, cells, originals):
                return claimed
            labels = [originals[k] if same else labels[k] for k, same in enumerate(agree)]
        if is_text(kind):
            return pa.array(labels, kind) if isinstance(self.sheet, SheetSource) else None
        if not (pa.types.is_temporal(kind) or pa.types.is_decimal(kind)):
            return None
        try:
            return pa.array(labels, pa.string()).cast(kind)
        except pa.ArrowException:
            return None  # The model will say what it cannot use.

    def _only_respelled(
        self, values: pa.ChunkedArray, written: str, cells: list[str], originals: list[str]
    ) -> bool:
        """Whether a spreadsheet has taken labels such as 007 for numbers, and nothing else."""
        if not is_number(values.type) or written in self.sheet.as_typed:
            return False
        try:
            if list(map(_number, cells)) != list(map(_number, originals)):
                return False
        except ValueError:
            return False
        cell, original = next(p for p in zip(cells, originals, strict=True) if p[0] != p[1])
        self.notes.append(
            f"In column {written!r} of {self.sheet.label}, took {cell} for {original!r}, and so "
            "on, as the row numbers show."
        )
        return True


def _plain(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _is_quantity(kind: pa.DataType) -> bool:
    return is_number(kind) and not pa.types.is_decimal(kind)


def _number(word: str) -> float:
    truth = {"true": 1.0, "false": 0.0}.get(word.lower())
    return float(word) if truth is None else truth
