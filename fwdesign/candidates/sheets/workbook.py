"""From a spreadsheet to a grid of cells."""

import io
from typing import Any

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from fwdesign.candidates.sheets.layout import Cells, is_blank
from fwdesign.errors import InputError, listing, unknown


def read_workbook(content: bytes, name: str, sheet: str | None) -> Cells:
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in workbook.sheet_names:
            raise InputError(unknown("sheet", sheet, workbook.sheet_names, name))
        titles = workbook.sheet_names if sheet is None else [sheet]
        filled = {title: s for title in titles if (s := workbook.get_sheet_by_name(title)).start}
        if len(filled) > 1:
            raise InputError(
                f"{name} has several sheets: {listing(list(filled))}. Choose one with --sheet "
                "(in Python, fw.read_table(path, sheet=...))."
            )
        if not filled:
            raise InputError(f"{name} is empty.")
        (chosen,) = filled.values()
        rows = [[_text(cell) for cell in row] for row in chosen.to_python(skip_empty_area=False)]
    except CalamineError as error:
        raise InputError(f"{name} is damaged, protected, or not a spreadsheet: {error}.") from None
    columns = [pa.array(column, pa.string()) for column in zip(*rows, strict=True)]
    places = [f"sheet row {k + 1}" for k, row in enumerate(rows) if not is_blank(row)]
    return Cells(columns, [], lambda: iter(places), delimiter=None)


def _text(cell: Any) -> str:
    """Whole numbers lose their point, as in the sheet. `repr` loses no digit of any other."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
    return str(cell)
