"""Models whose regressors only tell runs apart, or count their lines.

Read under one of these, a design in any of its forms gives its replicates or its observations.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from fwdesign.exchange.blocks.keys import setting_keys
from fwdesign.models.array_columns import FittedArray
from fwdesign.models.encoder import Encoder
from fwdesign.models.fitted import Fitted
from fwdesign.models.groups.fitted import FittedGroups
from fwdesign.models.plain import FittedTable, PlainEncoder
from fwdesign.passes.candidates import Batch, Candidates
from fwdesign.passes.runner import Run
from fwdesign.sources.source import Source
from fwdesign.support.arrays import EPS, Floats, Indices


class _Keys(Encoder):
    """A number that is the same for rows that are the same in some columns."""

    names, precision = ("setting",), np.full(1, EPS)

    def __init__(self, columns: tuple[str, ...]) -> None:
        self.columns = columns

    def encode(self, batch: pa.RecordBatch, start: int, offsets: Indices | None = None) -> Batch:
        return Batch(setting_keys(batch, self.columns)[:, None], start, offsets)


class _Responses(_Keys):
    """The root of their number. Its sum of squares over a group survives any shortening."""

    def __init__(self, original: Encoder) -> None:
        self.columns, self.root = original.columns, np.sqrt(original.layout.rows)

    def encode(self, batch: pa.RecordBatch, start: int, offsets: Indices | None = None) -> Batch:
        return Batch(np.full((len(batch), 1), self.root), start, offsets)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Labelling(FittedTable):
    def applied_to(self, other: Source, run: Run) -> Fitted:
        return replace(self, source=other, skip_missing=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class _WholeArray(FittedArray):
    def candidates(self) -> Candidates:
        return self.unweighted()


def _labelled(fitted: Fitted, encoder: Encoder) -> Fitted:
    source, skip = fitted.source, fitted.skip_missing
    return _Labelling(source=source, names=encoder.names, skip_missing=skip, encoder=encoder)


def telling_settings(fitted: Fitted) -> Fitted:
    """Two runs get the same line if they agree in every column that the model reads."""
    if isinstance(fitted, FittedTable) and not isinstance(fitted.encoder, PlainEncoder):
        return _labelled(fitted, _Keys(fitted.encoder.columns))
    return replace(fitted, weighting=None, scenarios=None)


def counting_lines(fitted: Fitted) -> Fitted:
    """For candidates of several lines. `observations_in` reads the result."""
    if isinstance(fitted, FittedArray):
        return _WholeArray(
            source=fitted.source,
            names=fitted.names,
            skip_missing=fitted.skip_missing,
            chosen=fitted.chosen,
        )
    assert isinstance(fitted, FittedGroups)
    assert isinstance(fitted.lines, FittedTable)
    lines = _labelled(fitted.lines, _Responses(fitted.lines.encoder))
    return replace(fitted, lines=lines, names=lines.names, weighting=None, scenarios=None)


def observations_in(counting: Fitted, x: Floats) -> Floats:
    """For each run. In an array, a row of zeros only pads a short candidate."""
    if isinstance(counting, FittedArray):
        rows = x.reshape(len(x), -1, len(counting.names))
        return rows.any(axis=2).sum(axis=1).astype(np.float64)
    return np.round(np.sum(x**2, axis=1))
