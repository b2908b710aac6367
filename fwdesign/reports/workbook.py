"""A result as an Excel workbook: its table for the lab, and a second sheet that describes it."""

import io
import os
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import xlsxwriter
from xlsxwriter.utility import xl_col_to_name

from fwdesign.reports.workbook_cells import GENERAL, Cell, as_cell, column_cells, fault_in
from fwdesign.sources.sheets.own_sheets import ABOUT_MARK, RESPONSE
from fwdesign.support.errors import InputError, printable
from fwdesign.support.files import replacing
from fwdesign.version import __version__

#: What Excel allows, less the header.
MOST_ROWS, MOST_COLUMNS = 1_048_575, 16_384
#: Widths, in characters. A header needs room for its button, and a response for a pen.
LEAST_WIDTH, MOST_WIDTH, BUTTON_WIDTH, RESPONSE_WIDTH, NUMBER_WIDTH = 7, 50, 4, 16, 12
NAME_WIDTH, FACT_WIDTH = 22, 100
#: The rows that decide a column's width.
MEASURED_ROWS = 1000
#: A table of this many characters fits across a page that is upright, or one on its side.
UPRIGHT_WIDTH, SIDEWAYS_WIDTH = 90, 200
#: A longer fact goes on in the next row, since a row's height is limited.
LONGEST_FACT = 2000
HEADER = {"bold": True, "bg_color": "#dde6f1", "bottom": 1}
TO_FILL_IN = {"bg_color": "#fff9e0", "border": 1, "border_color": "#c8c8c8"}
OTHER_FORMATS = "Save to a .csv or .parquet file"


class Contents(NamedTuple):
    """What a workbook holds besides the table."""

    #: The name of the table's sheet.
    name: str = "Rows"
    #: For the second sheet: names, each with some text or a number. With none, there is no sheet.
    facts: Sequence[tuple[str, str | float]] = ()
    wants_response: bool = False
    #: The column that tells which lines go together. A rule is drawn wherever it changes.
    ruled_by: str | None = None


def check_size(rows: int, columns: int) -> None:
    for count, most, noun in (rows, MOST_ROWS, "rows"), (columns, MOST_COLUMNS, "columns"):
        if count > most:
            raise InputError(
                f"{count:,} {noun} are past Excel's limit of {most:,}. {OTHER_FORMATS}."
            )


def write(path: str | os.PathLike[str], table: pa.Table, contents: Contents) -> None:
    check_size(len(table), table.num_columns + contents.wants_response)
    content = io.BytesIO()
    book = _Book(content)
    book.add_table(table, contents)
    if contents.facts:
        book.add_facts(contents.facts)
    book.close()
    with replacing(path) as scratch:
        scratch.write_bytes(content.getbuffer())


class _Book:
    def __init__(self, file: io.BytesIO) -> None:
        self.book = xlsxwriter.Workbook(file, {"in_memory": True, "use_zip64": True})
        self.formats: dict[tuple[Any, ...], Any] = {}

    def close(self) -> None:
        self.book.close()

    def format(self, **properties: Any) -> Any:
        key = tuple(properties.items())
        if key not in self.formats:
            self.formats[key] = self.book.add_format(properties)
        return self.formats[key]

    def put(self, sheet: Any, row: int, column: int, cell: Cell, **properties: Any) -> None:
        """Never by XlsxWriter's `write`, which makes formulas and links of text."""
        value, style = cell.value, self.format(num_format=cell.style, **properties)
        if value is None:
            sheet.write_blank(row, column, None, style)
        elif isinstance(value, str) and value.startswith("<r>"):
            # XlsxWriter before 3.3.5 takes such a string for its own XML, unless it is in pieces.
            sheet.write_rich_string(row, column, "<", "r", value[2:], style)
        elif isinstance(value, str):
            sheet.write_string(row, column, value, style)
        elif isinstance(value, bool):
            sheet.write_boolean(row, column, value, style)
        elif isinstance(value, int | float):
            sheet.write_number(row, column, value, style)
        else:
            sheet.write_datetime(row, column, value, style)

    def add_table(self, table: pa.Table, contents: Contents) -> None:
        sheet, names = self.book.add_worksheet(contents.name), table.column_names
        widths = [self._add_column(sheet, k, name, table[k]) for k, name in enumerate(names)]
        if contents.wants_response:
            self.put(sheet, 0, len(names), as_cell(_response_name(names)), **HEADER)
            for row in range(1, len(table) + 1):
                self.put(sheet, row, len(names), Cell(None), **TO_FILL_IN)
            sheet.set_column(len(names), len(names), RESPONSE_WIDTH)
            widths.append(RESPONSE_WIDTH)
        whole = 0, 0, len(table), len(widths) - 1
        sheet.autofilter(*whole)
        sheet.ignore_errors({"number_stored_as_text": f"A:{xl_col_to_name(len(widths) - 1)}"})
        if contents.ruled_by is not None:  # As a condition, it stays true when rows are sorted.
            letter = xl_col_to_name(names.index(contents.ruled_by))
            rule = {"type": "formula", "criteria": f"=${letter}2<>${letter}1"}
            sheet.conditional_format(1, *whole[1:], rule | {"format": self.format(top=1)})
        sheet.freeze_panes(1, 1)
        _lay_out_pages(sheet, sum(widths))

    def _add_column(self, sheet: Any, position: int, name: str, column: pa.ChunkedArray) -> int:
        """Return its width."""
        cells = [as_cell(name), *column_cells(column)]
        for row, cell in enumerate(cells):
            if isinstance(cell.value, str) and (fault := fault_in(cell.value)):
                place = f"Row {row - 1:,} of the result's column" if row else "The name of column"
                raise InputError(
                    f"{place} {name[:MOST_WIDTH]!r} {fault}. {OTHER_FORMATS}, or drop the column."
                )
            self.put(sheet, row, position, cell, **({} if row else HEADER))
        longest = max(map(_width, cells[1:MEASURED_ROWS]), default=0)
        width = min(max(LEAST_WIDTH, len(name) + BUTTON_WIDTH, longest + 1), MOST_WIDTH)
        # Under a column of text, what is typed stays text too.
        styles = {cell.style for cell in cells[1:] if cell.value is not None}
        style = styles.pop() if len(styles) == 1 else GENERAL
        sheet.set_column(position, position, width, self.format(num_format=style))
        return width

    def add_facts(self, facts: Sequence[tuple[str, str | float]]) -> None:
        sheet, row = self.book.add_worksheet("About"), 0
        for name, fact in (ABOUT_MARK, __version__), *facts:
            self.put(sheet, row, 0, as_cell(name), bold=True, valign="top")
            for piece in _pieces(fact):
                cell = as_cell(piece)._replace(style=GENERAL)  # Long text in "@" shows as ####.
                self.put(sheet, row, 1, cell, text_wrap=True, align="left", valign="top")
                row += 1
        sheet.set_column(0, 0, NAME_WIDTH)
        sheet.set_column(1, 1, FACT_WIDTH)
        sheet.fit_to_pages(1, 0)


def _response_name(taken: Sequence[str]) -> str:
    name = RESPONSE
    while name in taken:
        name += "_new"
    return name


def _width(cell: Cell) -> int:
    if isinstance(cell.value, float) and cell.style == GENERAL:
        return min(len(repr(cell.value)), NUMBER_WIDTH)
    return len(str(cell.value or ""))


def _pieces(fact: str | float) -> Sequence[str | float]:
    if not isinstance(fact, str):
        return [fact]
    return textwrap.wrap(printable(fact), LONGEST_FACT) or [""]


def _lay_out_pages(sheet: Any, width: int) -> None:
    sheet.repeat_rows(0)
    sheet.hide_gridlines(0)
    sheet.set_footer("&L&F&R&P / &N")
    if width > UPRIGHT_WIDTH:
        sheet.set_landscape()
    if width > SIDEWAYS_WIDTH:
        sheet.repeat_columns(0)
    else:
        sheet.fit_to_pages(1, 0)
