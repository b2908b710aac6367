"""From a spreadsheet to a grid of cells."""

import io
import re
from typing import Any, NamedTuple

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from fwdesign.sources.sheets.cells import Cells
from fwdesign.sources.sheets.own_sheets import (
    MOST_TITLE_ROWS,
    Rows,
    factors_in,
    header_row,
    is_about_sheet,
    planned_lines,
)
from fwdesign.support.errors import InputError, listing, unknown

#: A spreadsheet shows every digit of a whole number below this.
LARGEST_WHOLE = 1e16
WORDS_IN_A_SENTENCE = 4
_PROSE_TITLE = r"(?i)read ?me|notes?|info|about|instructions"


class _Choice(NamedTuple):
    sheet: str
    notes: tuple[str, ...] = ()
    #: Whether we wrote the workbook.
    is_own: bool = False
    #: If it was chosen for being a run sheet: the error for anyone who wants another kind of table.
    rivals: str | None = None


def read_workbook(content: bytes, name: str, sheet: str | None) -> Cells:
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        choice = _choose(workbook, name, sheet)
        chosen = workbook.get_sheet_by_name(choice.sheet)
        if chosen.start is None:
            raise InputError(f"{name} is empty.")
        columns = list(zip(*chosen.to_python(skip_empty_area=False), strict=True))
    except CalamineError as error:
        raise InputError(f"{name} is damaged, protected, or not a spreadsheet: {error}.") from None
    return Cells(
        [pa.array(map(_text, column), pa.string()) for column in columns],
        locate=lambda row: f"sheet row {row + 1}",
        stored_fractions=frozenset(k for k, c in enumerate(columns) if any(map(_is_fraction, c))),
        notes=choice.notes,
        may_be_guarded=not choice.is_own,
        rivals=choice.rivals,
    )


def _choose(workbook: CalamineWorkbook, name: str, wanted: str | None) -> _Choice:
    """The sheet that is wanted, the one visible sheet with a table, or else the one run sheet."""
    tops = _tops(workbook)
    about = [title for title, top in tops.items() if is_about_sheet(top)]
    if wanted is not None:
        if wanted not in workbook.sheet_names:
            raise InputError(unknown("sheet", wanted, workbook.sheet_names, name))
        return _Choice(wanted, is_own=bool(about))
    filled = [title for title in tops if title not in about]
    visible = {s.name for s in workbook.sheets_metadata if s.visible == SheetVisibleEnum.Visible}
    shown, hidden = [t for t in filled if t in visible], [t for t in filled if t not in visible]
    prose = [title for title in shown if len(shown) > 1 and _is_prose(workbook, title)]
    tables = [title for title in shown if title not in prose] or shown or hidden
    if not tables:
        raise InputError(f"{name} has no sheet with a table." if about else f"{name} is empty.")
    chosen, rivals = tables[0], None
    if len(tables) > 1:
        rivals = (
            f"{name} has several sheets: {listing(tables)}. Choose one with --sheet, or for runs "
            "with --runs-sheet (in Python, fw.read_table(path, sheet=...))."
        )
        factors = factors_in(workbook.get_sheet_by_name(about[0]).to_python()) if about else []
        if (runs := _run_sheet(workbook, {t: tops[t] for t in tables}, factors)) is None:
            raise InputError(rivals)
        chosen = runs
    others = {
        "Hidden": hidden,
        "Taken for remarks": prose,
        "Passed over": [title for title in tables if title != chosen and title not in hidden],
    }
    words = [f"{what}: {listing(titles)}." for what, titles in others.items() if titles]
    notes = (" ".join([f"Read the sheet {chosen!r} of {name}.", *words]),) if words else ()
    return _Choice(chosen, notes, bool(about), rivals)


def _tops(workbook: CalamineWorkbook) -> dict[str, Rows]:
    """The first rows of each sheet that has any."""
    tops: dict[str, Rows] = {}
    for about in workbook.sheets_metadata:
        if about.typ == SheetTypeEnum.WorkSheet:
            sheet = workbook.get_sheet_by_name(about.name)
            if sheet.start is not None:
                tops[about.name] = sheet.to_python(nrows=MOST_TITLE_ROWS)
    return tops


def _run_sheet(workbook: CalamineWorkbook, tops: dict[str, Rows], factors: list[str]) -> str | None:
    """The one whose header is most like ours. Of copies with the same runs, the fullest."""
    headers = [["run", "row"], ["row", "weight"]]
    if factors:
        headers = [["run", *factors], ["row", *factors], factors, *headers]
    for names in headers:
        titles = [title for title, top in tops.items() if header_row(top, names) is not None]
        if len(titles) == 1:
            return titles[0]
        if titles:
            sheets = {title: workbook.get_sheet_by_name(title).to_python() for title in titles}
            first, *others = map(planned_lines, sheets.values())
            if first is None or any(other != first for other in others):
                return None
            return max(titles, key=lambda t: sum(cell != "" for row in sheets[t] for cell in row))
    return None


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
