"""From a spreadsheet to a grid of cells."""

import io
from typing import Any

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from fwdesign.candidates.sheets.cells import Cells
from fwdesign.errors import InputError, listing, unknown

#: A spreadsheet shows every digit of a whole number below this.
LARGEST_WHOLE = 1e16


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
    """The one visible sheet with content, and a note on any that are hidden."""
    shown: list[str] = []
    hidden: list[str] = []
    for sheet in workbook.sheets_metadata:
        if sheet.typ != SheetTypeEnum.WorkSheet:
            continue
        if workbook.get_sheet_by_name(sheet.name).start is None:
            continue
        if sheet.visible == SheetVisibleEnum.Visible:
            shown.append(sheet.name)
        else:
            hidden.append(sheet.name)
    choice = shown or hidden
    if not choice:
        raise InputError(f"{name} is empty.")
    if len(choice) > 1:
        raise InputError(
            f"{name} has several sheets: {listing(choice)}. Choose one with --sheet "
            "(in Python, fw.read_table(path, sheet=...))."
        )
    if not hidden:
        return choice[0], ()
    return choice[0], (f"Read the sheet {choice[0]!r} of {name}. Hidden: {listing(hidden)}.",)


def _is_fraction(cell: Any) -> bool:
    return isinstance(cell, float) and not cell.is_integer()


def _text(cell: Any) -> str:
    """Whole numbers lose their point, as in the sheet. `repr` loses no digit of any other."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < LARGEST_WHOLE else repr(cell)
    return str(cell)
