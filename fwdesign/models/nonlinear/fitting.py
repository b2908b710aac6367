"""Fitting a nonlinear model to a source."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from fwdesign.models.glancing import Glance
from fwdesign.models.inspection import Inspector
from fwdesign.models.nonlinear.encoding import (
    FittedNonlinear,
    GradientEncoder,
    Mean,
    UndefinedError,
)
from fwdesign.models.nonlinear.function import FunctionMean
from fwdesign.models.nonlinear.statement import Nonlinear
from fwdesign.models.scenarios import Scenarios
from fwdesign.sources.columns import offered_columns
from fwdesign.support.arrays import Indices
from fwdesign.support.errors import InputError

#: A mean's derivatives are tried on about this many rows, from this many parts.
TRIAL_ROWS, TRIAL_PARTS = 60, 3


def fit_nonlinear(
    inspector: Inspector,
    model: Nonlinear,
    scenarios: Scenarios,
    columns: Sequence[str | int] | None,
    skip: bool,
) -> FittedNonlinear:
    source, mean = inspector.source, _mean_of(inspector, model, scenarios, columns)
    encoder = GradientEncoder(mean, scenarios)
    return FittedNonlinear(
        source=source,
        names=scenarios.names,
        skip_missing=skip,
        scenarios=scenarios,
        encoder=encoder,
    )


def _mean_of(
    inspector: Inspector,
    model: Nonlinear,
    scenarios: Scenarios,
    columns: Sequence[str | int] | None,
) -> Mean:
    source = inspector.source
    offered = offered_columns(source, columns)
    if model.function is None:
        from fwdesign.models.nonlinear.text import TextMean  # SymPy is slow to import.

        mean: Mean = TextMean(model.texts, inspector, offered, scenarios.names)
    else:
        mean = FunctionMean(model.function, model.gradient, offered, scenarios.names)
        source.require(mean.columns)
        inspector.refuse_stray_text(mean.columns)
    numbers, rows = _trial_rows(inspector, mean.columns)
    try:
        mean.calibrate(rows, scenarios)
    except UndefinedError as error:
        position, found = error.args
        raise InputError(
            f"There is {found} at {source.place(int(numbers[position]), None)}."
        ) from None
    return mean


def _trial_rows(inspector: Inspector, columns: Sequence[str]) -> tuple[Indices, pa.RecordBatch]:
    parts = inspector.source.searched_parts
    chosen = np.linspace(0, len(parts) - 1, TRIAL_PARTS).round().astype(int).tolist()
    for positions in chosen if parts else [], range(len(parts)):
        items = {k: parts[k] for k in positions}
        if items and (found := inspector.run(Glance(columns, TRIAL_ROWS // len(items) + 2), items)):
            (rows,) = (
                pa.Table.from_batches([rows for _, rows in found]).combine_chunks().to_batches()
            )
            return np.concatenate([numbers for numbers, _ in found]), rows
    raise InputError(f"The candidates are empty: {inspector.source.label} has no complete rows.")
