"""How a table is written in JSON."""

from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from fwdesign.sources.datatypes.python_values import python_values


def json_rows(table: pa.Table) -> list[dict[str, Any]]:
    columns = [map(_json_cell, python_values(column)) for column in table.columns]
    return [dict(zip(table.column_names, row, strict=True)) for row in zip(*columns, strict=True)]


def _json_cell(value: Any) -> Any:
    """JSON has no NaN, which becomes null, and no infinity or decimals, which become text."""
    if isinstance(value, dict):
        return {str(key): _json_cell(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_json_cell(each) for each in value]
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return None
        return float(value) if np.isfinite(value) else str(value)
    if isinstance(value, Decimal):
        return f"{value:f}"
    return value
