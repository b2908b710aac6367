"""From pandas to Arrow."""

from collections.abc import Callable
from typing import Any

import pandas as pd
import pyarrow as pa

from fwdesign.sources.datatypes.schemas import LABEL, is_position
from fwdesign.sources.datatypes.series import exact_column, usable_column
from fwdesign.sources.datatypes.views import plain_table


def exact_table(frame: pd.DataFrame) -> pa.Table:
    """A DataFrame with every value as it was, and its index unless that only counts the rows."""
    index = frame.index
    counts_rows = is_position(index) and index.equals(pd.RangeIndex(len(index)))
    return _frame_table(frame, not counts_rows, exact_column)


def exact_values(values: Any) -> pa.Array:
    """A column for which Arrow would guess a lossy type, or none."""
    return exact_column(pd.Series(values, dtype=getattr(values, "dtype", object)))


def from_pandas(frame: Any, with_index: bool) -> pa.Table:
    """A DataFrame as a model can use it."""
    return plain_table(_frame_table(frame, with_index, usable_column))


def _frame_table(frame: Any, with_index: bool, convert: Callable[[Any], pa.Array]) -> pa.Table:
    """A DataFrame's columns, not copied where they are numbers, and then its index as labels."""
    columns = [convert(frame.iloc[:, position]) for position in range(frame.shape[1])]
    table, index = pa.Table.from_arrays(columns, list(map(str, frame.columns))), frame.index
    for level, name in enumerate(index.names if with_index else ()):
        name = str(name or ("index" if index.nlevels == 1 else f"level_{level}"))
        while name in table.column_names:
            name += "_index"
        column = convert(index.get_level_values(level).to_series())
        table = table.append_column(pa.field(name, column.type, metadata=LABEL), column)
    return table
