"""Finding the points of a grid that some runs are, by their settings."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from fwdesign.models.runs.originals import LOST_DIGITS, as_read
from fwdesign.models.runs.tracing import rounding_of
from fwdesign.sources.datatypes.python_values import as_text
from fwdesign.sources.records import whole_table
from fwdesign.sources.source import Source
from fwdesign.spaces.variables import Coordinates, Variable
from fwdesign.support.arrays import Floats
from fwdesign.support.arrow import is_number, to_floats


def points_of(coordinates: Coordinates, tables: Sequence[Source]) -> Floats:
    """Of a grid with no continuous factor. A setting that is none of the levels becomes NaN."""
    parts = []
    for table in map(whole_table, tables):
        points = np.full((len(table), len(coordinates.variables)), np.nan)
        for j, variable in enumerate(coordinates.variables):
            if variable.name in table.column_names:
                points[:, j] = _positions(variable, table[variable.name].combine_chunks())
        parts.append(points)
    return np.vstack(parts)


def _positions(variable: Variable, cells: pa.Array) -> Floats:
    if variable.levels is not None and is_number(cells.type):
        return _nearest(variable.levels, to_floats(cells))
    levels = as_text(variable.column(np.arange(variable.count, dtype=np.float64)))
    places = {as_read(level): k for k, level in enumerate(levels)}
    places |= {level: k for k, level in enumerate(levels)}
    return np.array([places.get(cell, np.nan) for cell in as_text(cells)], np.float64)


def _nearest(levels: Floats, cells: Floats) -> Floats:
    """A number that has been rounded still tells its level."""
    places = np.searchsorted(levels[:-1] / 2 + levels[1:] / 2, cells)
    slack = np.maximum(LOST_DIGITS * np.abs(cells), rounding_of(cells, np.ptp(levels)))
    return np.where(np.abs(levels[places] - cells) <= slack, places, np.nan)
