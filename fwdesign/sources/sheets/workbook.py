"""From a spreadsheet to a grid of cells."""

import io
import re
from typing import Any

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from fwdesign.sources.sheets.cells import Cells
from fwdesign.support.errors import InputError, listing, unknown

#: A spreadsheet shows every digit of a whole number below this.
LARGEST_WHOLE = 1e16
WORDS_IN_A_SENTENCE = 4
_PROSE_TITLE = r"(?i)read ?me|notes?|info|about|instructions"


def read_workbook(content: bytes, name: str, sheet: str | None) -> Cells:
    notes: tuple[str, ...] = ()
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is None:
            sheet, notes = _only_sheet(workbook, name)
        if sheet not in workbook.sheet_names:
            raise InputError(unknown("sheet", sheet, workbook.sheet_names, name))
        chosen = workbook.get_sheet_by_name(sheet)
        if chosen.start is None:
            raise InputError(f"{name} is empty.")
        columns = list(zip(*chosen.to_python(skip_empty_area=False), strict=True))
    except CalamineError as error:
        raise InputError(f"{name} is damaged, protected, or not a spreadsheet: {error}.") from None
    return Cells(
        [pa.array(map(_text, column), pa.string()) for column in columns],
        locate=lambda row: f"sheet row {row + 1}",
        stored_fractions=frozenset(k for k, c in enumerate(columns) if any(map(_is_fraction, c))),
        notes=notes,
    )


def _only_sheet(workbook: CalamineWorkbook, name: str) -> tuple[str, tuple[str, ...]]:
    """The one visible sheet with a table, and a note on any others that have content."""
    filled = [
        sheet
        for sheet in workbook.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet
        and workbook.get_sheet_by_name(sheet.name).start is not None
    ]
    hidden = [sheet.name for sheet in filled if sheet.visible != SheetVisibleEnum.Visible]
    shown = [sheet.name for sheet in filled if sheet.name not in hidden]
    prose = [title for title in shown if len(shown) > 1 and _is_prose(workbook, title)]
    choice = [title for title in shown if title not in prose] or shown or hidden
    if not choice:
        raise InputError(f"{name} is empty.")
    if len(choice) > 1:
        raise InputError(
            f"{name} has several sheets: {listing(choice)}. Choose one with --sheet "
            "(in Python, fw.read_table(path, sheet=...))."
        )
    if not (hidden or prose):
        return choice[0], ()
    note = f"Read the sheet {choice[0]!r} of {name}."
    if hidden:
        note += f" Hidden: {listing(hidden)}."
    if prose:
        note += f" Taken for remarks: {listing(prose)}."
    return choice[0], (note,)


def _is_prose(workbook: CalamineWorkbook, title: str) -> bool:
    """Whether a sheet is one column of text, and has sentences or a title such as Read me."""
    rows = workbook.get_sheet_by_name(title).to_python()
    if len(rows[0]) > 1 or not all(isinstance(cell, str) for (cell,) in rows):
        return False
    has_sentences = any(len(str(cell).split()) >= WORDS_IN_A_SENTENCE for (cell,) in rows)
    return has_sentences or re.fullmatch(_PROSE_TITLE, title) is not None


def _is_fraction(cell: Any) -> bool:
    return isinstance(cell, float) and not cell.is_integer()


def _text(cell: Any) -> str:
    """Whole numbers lose their point, as in the sheet. `repr` loses no digit of any other."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < LARGEST_WHOLE else repr(cell)
    return str(cell)
