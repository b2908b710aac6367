"""How a value is written in a CSV or TSV file."""

import re

import pyarrow as pa

from fwdesign.sources.datatypes.python_values import as_text

#: What a spreadsheet would run as a formula, once any apostrophes have been taken off.
_FORMULA = re.compile(r"'*[-=+@\t\r]")
#: A signed number, perhaps with a unit, has nothing in it to run.
_HARMLESS = re.compile(r"[-+]\.?\d[\d.,]*([eE][-+]?\d+)?( ?(%|°[CF]?)| [^\W\d_]+(/[^\W\d_]+)?)?")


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
