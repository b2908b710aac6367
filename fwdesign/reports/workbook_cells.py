"""How a value is written in a workbook: as a number or a date if Excel keeps it so, or as text."""

import datetime as dt
import math
import re
import sys
from decimal import Decimal
from typing import Any, NamedTuple

import pyarrow as pa

from fwdesign.sources.datatypes.python_values import cell_as_text, python_values

#: Excel keeps this many digits of a number, and this many UTF-16 units of text.
MOST_DIGITS, MOST_CHARACTERS = 15, 32_767
LARGEST_NUMBER = 9.9e307
#: Excel would show a larger whole number with an exponent.
LARGEST_SHOWN_WHOLE = 10**11
#: Excel counts a 29 February in 1900, so programs disagree about earlier days.
FIRST_YEAR = 1901
GENERAL, TEXT, WHOLE, DATE, INSTANT = "General", "@", "0", "yyyy-mm-dd", "yyyy-mm-dd hh:mm:ss"
#: A workbook spells a control character as _x0001_. XlsxWriter guards text that looks so, unless
#: two such stretches share an underscore.
_UNGUARDED = re.compile(r"_x[0-9a-fA-F]{4}_x[0-9a-fA-F]{4}_")


class Cell(NamedTuple):
    value: str | bool | float | dt.date | None
    style: str = GENERAL  # Excel's number format


def column_cells(column: pa.ChunkedArray) -> list[Cell]:
    if column.type == pa.float32():  # 0.1, as it was meant, and not 0.100000001490116.
        column = column.cast(pa.string()).cast(pa.float64())
    return [as_cell(value) for value in python_values(column)]


def as_cell(value: Any) -> Cell:
    if value is None or isinstance(value, bool):
        return Cell(value)
    if isinstance(value, float):
        if math.isnan(value):
            return Cell(None)
        if value == 0 or sys.float_info.min < abs(value) < LARGEST_NUMBER:
            return Cell(value)
    elif isinstance(value, int):
        if abs(value) < 10**MOST_DIGITS:
            return Cell(value, GENERAL if abs(value) < LARGEST_SHOWN_WHOLE else WHOLE)
    elif isinstance(value, Decimal):
        whole, point, places = f"{value:f}".lstrip("-").partition(".")
        if value.is_finite() and len(whole + places) <= MOST_DIGITS:
            return Cell(float(value), WHOLE + point + "0" * len(places))
    elif isinstance(value, dt.datetime):
        has_fraction = value.microsecond or getattr(value, "nanosecond", 0)
        if value.tzinfo is None and value.year >= FIRST_YEAR and not has_fraction:
            return Cell(value, INSTANT)
    elif isinstance(value, dt.date) and value.year >= FIRST_YEAR:
        return Cell(value, DATE)
    return Cell(cell_as_text(value) or None, TEXT)


def fault_in(text: str) -> str | None:
    """Why a cell cannot hold this text, if it cannot."""
    if (length := len(text.encode("utf-16-le", "surrogatepass")) // 2) > MOST_CHARACTERS:
        return f"has {length:,} characters, past Excel's limit of {MOST_CHARACTERS:,} for a cell"
    if found := _UNGUARDED.search(text):
        return f"has {found[0]!r}, which Excel would take for the code of a character"
    return None
