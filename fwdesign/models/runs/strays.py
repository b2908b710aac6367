"""Noticing runs so far outside a grid that they are likely mistyped, or in other units."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from fwdesign.sources.grids import Axis, Factor, Grid, Mixture, Range, Simplex
from fwdesign.sources.records import whole_table
from fwdesign.sources.source import Source
from fwdesign.support.arrays import Floats
from fwdesign.support.arrow import is_number, to_floats

#: A setting is far off if it is outside its factor's range by more than this many times the width.
FAR = 1.0
#: A mixture's parts may miss their total by this fraction of it, as weighed amounts do.
WEIGHING_ERROR = 0.05
ADVICE = "The runs count as they are written. Are the units the same?"


def notes_on_strays(grid: Grid, runs: Source, role: str) -> tuple[str, ...]:
    """The first that is found."""
    table = whole_table(runs)
    for axis in grid._axes:
        for row, fault in _strays(axis, table):
            return (f"In {role}, at {runs.place(row, None)}, {fault}. {ADVICE}",)
    return ()


def _strays(axis: Axis, table: pa.Table) -> Iterator[tuple[int, str]]:
    if not all(name in table.column_names and is_number(table[name].type) for name in axis.names):
        return
    values: Floats = np.sum(
        [to_floats(table[name].combine_chunks()) for name in axis.names], axis=0
    )
    if isinstance(axis, Simplex | Mixture):
        for row in np.flatnonzero(np.abs(values - axis.total) > WEIGHING_ERROR * axis.total):
            yield int(row), f"the parts come to {values[row]:g}, and not to {axis.total:g}"
        return
    if isinstance(axis, Range):
        low, high = axis.low, axis.high
    elif isinstance(axis, Factor) and axis.labels is None and axis.size > 1:
        low, high = float(axis.values.min()), float(axis.values.max())
    else:
        return
    for row in np.flatnonzero(np.maximum(low - values, values - high) > FAR * (high - low)):
        yield int(row), f"{axis.names[0]!r} is {values[row]:g}, far outside {low:g} to {high:g}"
