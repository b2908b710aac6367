"""A column's cells as Python values and as text, to write them and to know them when read back."""

import json
from decimal import Decimal
from typing import Any

import pyarrow as pa


def python_values(column: pa.ChunkedArray) -> list[Any]:
    """The values, or Arrow's text for those that Python's types would round or cannot hold."""
    kind = column.type
    if getattr(kind, "extension_name", "").startswith("pandas."):  # A period is stored as a count.
        values = column.to_pandas().astype(object)
        return list(values.where(values.notna(), None))
    if kind == pa.time64("ns"):
        return list(column.cast(pa.string()).to_pylist())
    try:
        return list(column.to_pylist())
    except (OverflowError, ValueError, KeyError):
        return [_cell(scalar) for scalar in column]


def _cell(scalar: pa.Scalar) -> Any:
    try:
        return scalar.as_py()
    except (OverflowError, ValueError, KeyError):  # Such as a date after the year 9999.
        in_brackets = pa.repeat(scalar, 1).to_string(skip_new_lines=True)
        return " ".join(in_brackets[1:-1].split())


def as_text(column: pa.Array | pa.ChunkedArray) -> list[str]:
    """The text of each cell, which is empty for a missing value."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float64())
    return [cell_as_text(value) for value in python_values(column)]


def cell_as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, list | tuple | dict):
        return json.dumps(value, ensure_ascii=False, default=cell_as_text)
    if isinstance(value, bytes):
        return f"0x{value.hex()}"
    if isinstance(value, Decimal):
        return f"{value:f}"
    return str(value)
