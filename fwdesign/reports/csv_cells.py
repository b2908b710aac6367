"""How a value is written in a CSV or TSV file."""

import json
import re
from decimal import Decimal
from typing import Any

import pyarrow as pa

from fwdesign.reports.python_values import python_values

#: What a spreadsheet would run as a formula, once any apostrophes have been taken off.
_FORMULA = re.compile(r"'*[-=+@\t\r]")
#: A signed number, perhaps with a unit, has nothing in it to run.
_HARMLESS = re.compile(r"[-+]\.?\d[\d.,]*([eE][-+]?\d+)?( ?(%|°[CF]?)| [^\W\d_]+(/[^\W\d_]+)?)?")


def as_text(column: pa.Array | pa.ChunkedArray) -> list[str]:
    """The text of each cell, which is empty for a missing value."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float64())
    return [_text(value) for value in python_values(column)]


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, list | tuple | dict):
        return json.dumps(value, ensure_ascii=False, default=_text)
    if isinstance(value, bytes):
        return f"0x{value.hex()}"
    if isinstance(value, Decimal):
        return f"{value:f}"
    return str(value)


def guarded(text: str) -> str:
    """With an apostrophe in front, if a spreadsheet would otherwise run it as a formula."""
    if _FORMULA.match(text) and not _HARMLESS.fullmatch(text):
        return f"'{text}"
    return text


def as_cells(column: pa.Array | pa.ChunkedArray) -> list[str]:
    """The cells to write. Only text is guarded, and not a negative number or duration."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    cells = as_text(column)
    is_text = kind in (pa.string(), pa.large_string(), pa.string_view())
    if is_text or isinstance(kind, pa.BaseExtensionType):  # That may hold text too.
        return [guarded(cell) for cell in cells]
    return cells
