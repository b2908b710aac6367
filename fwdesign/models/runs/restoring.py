"""Giving the columns of earlier runs the types that they have among the candidates.

A text file forgets whether 01 was a label, and that [0.5, 1.5] was a list. A spreadsheet keeps only
15 digits of a number. Row numbers say where to look first, and count only if the cells agree.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.models.runs.originals import Levels, Nearest, Originals, as_read, nearly_equal
from fwdesign.passes.runner import Run
from fwdesign.sources.datatypes.python_values import as_text
from fwdesign.sources.sheets.sheet_source import SheetSource
from fwdesign.sources.sheets.units import standard_spelling
from fwdesign.sources.source import Source
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.arrow import from_numpy, is_number, is_number_list, is_text, to_floats
from fwdesign.support.errors import InputError


def holds_labels(kind: pa.DataType) -> bool:
    return not (_is_quantity(_plain(kind)) or pa.types.is_nested(kind))


class Restorer:
    def __init__(
        self, candidates: Source, run: Run, sheet: Source, numbers: Indices | None
    ) -> None:
        self.candidates, self.sheet, self.numbers = candidates, sheet, numbers
        self.originals = Originals(candidates, run, numbers, sheet.count)
        self.notes: list[str] = []

    def restored(self, values: pa.ChunkedArray, written: str, name: str) -> pa.Array | None:
        """The sheet's column `written` as the candidates' `name`, or None if it is that already."""
        candidates = self.candidates
        kind, found = _plain(candidates.schema.field(name).type), _plain(values.type)
        if is_number_list(kind):
            return self._lists(values, written) if is_text(found) else None
        if _is_quantity(kind):
            self._refuse_other_unit(candidates, written, name)
            as_numbers = self._as_the_candidates_were_read(candidates, values, written, name)
            if as_numbers is None and pa.types.is_floating(kind) and _is_quantity(found):
                return self._with_all_digits(values, name, kind)
            return as_numbers
        alike = found == kind or (is_text(found) and is_text(kind))
        if alike and not isinstance(self.sheet, SheetSource):
            return None
        return self._labels(values, written, name, kind)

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

    def _with_all_digits(
        self, values: pa.ChunkedArray, name: str, kind: pa.DataType
    ) -> pa.Array | None:
        """A level of a category, or the end of a spline's range, must be met exactly."""
        cells = to_floats(values.combine_chunks())
        if values.null_count or self.candidates.rows_each is not None:
            return None
        if not all(float(f"{cell:.16g}") == cell for cell in cells.tolist()):
            return None  # No spreadsheet has rounded these.
        if kind == pa.float32():  # A workbook has the fewest digits that tell such a number.
            with np.errstate(over="ignore"):
                singles = cells.astype(np.float32)
            return _changed(
                cells, np.where(singles.astype(str).astype(float) == cells, singles, cells)
            )
        claimed = to_floats(self.originals.claimed(name, kind).combine_chunks())
        is_confirmed = nearly_equal(cells, claimed)
        full = np.where(is_confirmed, claimed, cells)
        if self.originals.are_worth_searching(is_confirmed):
            wanted, places = np.unique(cells[~is_confirmed], return_inverse=True)
            nearest = self.originals.search(Nearest(name, wanted))[places]
            full[~is_confirmed] = np.where(np.isnan(nearest), wanted[places], nearest)
        return _changed(cells, full)

    def _labels(
        self, values: pa.ChunkedArray, written: str, name: str, kind: pa.DataType
    ) -> pa.Array | None:
        cells = self._text(values, written)
        labels: list[str | None] = [cell or None for cell in cells]
        claimed = self.originals.claimed(name, kind)
        known, texts = claimed, as_text(claimed)
        is_valid = claimed.is_valid().to_pylist()
        places = [
            k if is_valid[k] and c == as_read(texts[k]) else None for k, c in enumerate(cells)
        ]
        if self._only_respelled(values, written, cells, texts):
            return claimed
        if self.originals.are_worth_searching(np.array([k is not None for k in places])):
            levels = self.originals.search(Levels(name, kind))
            found = self._among(as_text(levels), values, written, cells)
            for k, level in enumerate(found):
                if places[k] is None and level is not None:
                    places[k] = len(claimed) + level
            known, texts = pa.chunked_array([*claimed.chunks, levels]), texts + as_text(levels)
        if None not in places:
            return known.take(pa.array(places))
        labels = [labels[k] if at is None else texts[at] for k, at in enumerate(places)]
        if is_text(kind):
            return pa.array(labels, kind) if isinstance(self.sheet, SheetSource) else None
        if not (pa.types.is_temporal(kind) or pa.types.is_decimal(kind)):
            return None
        try:
            return pa.array(labels, pa.string()).cast(kind)
        except pa.ArrowException:
            return None  # The model will say what it cannot use.

    def _among(
        self, levels: list[str], values: pa.ChunkedArray, written: str, cells: list[str]
    ) -> list[int | None]:
        """For each cell, the position of the one level that it can have come from."""
        if not isinstance(self.sheet, SheetSource):
            return _positions(cells, levels)
        found = _positions(cells, [as_read(level) for level in levels])
        if None in found and self._may_be_respelled(values, written):
            by_number = _positions(_as_numbers(cells), _as_numbers(levels))
            originals = [levels[k] for k in by_number if k is not None]
            if len(originals) == len(cells) and originals != cells:
                self._note_respelling(written, cells, originals, "the candidates have it")
                return by_number
        return found

    def _may_be_respelled(self, values: pa.ChunkedArray, written: str) -> bool:
        return is_number(values.type) and written not in self.sheet.as_typed

    def _only_respelled(
        self, values: pa.ChunkedArray, written: str, cells: list[str], originals: list[str]
    ) -> bool:
        """Whether a spreadsheet has taken labels such as 007 for numbers, and nothing else."""
        if not self._may_be_respelled(values, written) or cells == list(map(as_read, originals)):
            return False
        numbers = _as_numbers(cells)
        if None in numbers or numbers != _as_numbers(originals):
            return False
        self._note_respelling(written, cells, originals, "the row numbers show")
        return True

    def _note_respelling(
        self, written: str, cells: list[str], originals: list[str], reason: str
    ) -> None:
        cell, original = next(p for p in zip(cells, originals, strict=True) if p[0] != p[1])
        self.notes.append(
            f"In column {written!r} of {self.sheet.label}, took {cell} for {original!r}, and so "
            f"on, as {reason}."
        )


def _changed(cells: Floats, restored: Floats) -> pa.Array | None:
    return None if np.array_equal(cells, restored) else from_numpy(restored)


def _positions(wanted: Sequence[Hashable], among: Sequence[Hashable]) -> list[int | None]:
    """None for what is not there just once."""
    counts = Counter(among)
    places = {each: k for k, each in enumerate(among) if counts[each] == 1 and each is not None}
    return [places.get(each) for each in wanted]


def _plain(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _is_quantity(kind: pa.DataType) -> bool:
    return is_number(kind) and not pa.types.is_decimal(kind)


def _number(word: str) -> float:
    truth = {"true": 1.0, "false": 0.0}.get(word.lower())
    return float(word) if truth is None else truth


def _as_numbers(words: Sequence[str]) -> list[float | None]:
    numbers: list[float | None] = []
    for word in words:
        try:
            numbers.append(_number(word))
        except ValueError:
            numbers.append(None)
    return numbers
