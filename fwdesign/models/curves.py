"""The mean response of a model that has a guess, along one factor, for a picture."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from fwdesign.models.fitted import Fitted
from fwdesign.models.nonlinear.encoding import FittedNonlinear, UndefinedError
from fwdesign.models.plain import FittedTable
from fwdesign.models.scenarios import Scenarios
from fwdesign.sources.faults import BadCellError
from fwdesign.sources.settings import settings_of
from fwdesign.support.arrays import Floats
from fwdesign.support.arrow import from_numpy
from fwdesign.support.errors import InputError
from fwdesign.support.scenery import MOST_PAIRED, Curves, Setting

#: The points of a curve, and the most curves, responses and further scenarios that are drawn.
POINTS, MOST_CURVES, MOST_RESPONSES, MOST_SCENARIOS = 120, 6, 6, 12
#: The most rows of a design that are put on curves.
MOST_ROWS = 2000
#: A factor whose highest value is this many times its lowest gets a logarithmic axis.
WIDE_RATIO = 1000
#: If its lowest is zero, the design's least positive value over this takes its place.
BELOW_THE_LEAST = 10
QUANTITIES = {
    None: "mean",
    "logistic": "probability",
    "probit": "probability",
    "multinomial": "probability",
    "poisson": "mean count",
}


def curves_of(fitted: Fitted, design: pa.Table, around: Sequence[Setting]) -> Curves | None:
    """Along the factor that has the most values, in the design and `around` it.

    There are none if the design has too many settings of the other factors.
    """
    family = None if fitted.weighting is None else fitted.weighting.family
    if not isinstance(fitted, FittedTable) or fitted.encoder.layout.rows > MOST_RESPONSES:
        return None
    if family == "multinomial" and fitted.encoder.layout.rows == 1:
        return None  # A row's chance depends on its rivals.
    columns = fitted.encoder.columns
    if len(columns) > MOST_PAIRED or len(design) > MOST_ROWS:
        return None
    settings = settings_of(design, columns)
    if tuple(each.name for each in settings) != columns:  # One holds lists.
        return None
    numeric = [s for s in settings if s.labels is None and design[s.name].type != pa.bool_()]
    if not numeric:
        return None
    seen = {each.name: _values_of(each.name, [each, *around]) for each in numeric}
    along = max(numeric, key=lambda each: (len(np.unique(each.values)), len(seen[each.name])))
    others = [each for each in settings if each is not along]
    keys = np.column_stack([np.zeros(len(design)), *(each.values for each in others)])
    firsts = np.unique(keys, axis=0, return_index=True)[1]
    low, high = seen[along.name][[0, -1]]
    if len(firsts) > MOST_CURVES or not low < high:
        return None

    first = low
    if low == 0:  # A control lies to the left of the logarithmic part.
        first = along.values[along.values > 0].min(initial=high) / BELOW_THE_LEAST
    is_logarithmic = bool(first > 0 and high >= WIDE_RATIO * first)
    between = (
        np.geomspace(first, high, POINTS) if is_logarithmic else np.linspace(low, high, POINTS)
    )
    points = np.union1d(np.append(between, low), along.values)
    rows = design.select(columns).take(from_numpy(firsts.repeat(len(points))))
    values = from_numpy(np.tile(points, len(firsts)))
    rows = rows.set_column(columns.index(along.name), along.name, values)
    try:
        with np.errstate(all="ignore"):
            means = _under_link(family, _predictors(fitted, rows.combine_chunks().to_batches()[0]))
    except (InputError, BadCellError, UndefinedError, pa.ArrowException):
        return None  # The model need not be defined between the candidates.
    return Curves(
        Setting(along.name, points),
        tuple(each._replace(values=each.values[firsts]) for each in others),
        means.reshape(len(firsts), len(points), *means.shape[1:]),
        QUANTITIES[family],
        is_logarithmic,
    )


def _values_of(name: str, settings: Sequence[Setting]) -> Floats:
    own = [each.values for each in settings if each.name == name and each.labels is None]
    return np.unique(np.concatenate(own))


def _drawn(scenarios: Scenarios) -> Scenarios:
    if len(scenarios) == 1:
        return scenarios
    few = scenarios if len(scenarios) <= MOST_SCENARIOS else scenarios.sample(MOST_SCENARIOS)
    values = np.hstack([scenarios.middle().values, few.values])
    return replace(few, values=values, probabilities=np.full(len(few) + 1, 1 / (len(few) + 1)))


def _predictors(fitted: FittedTable, rows: pa.RecordBatch) -> Floats:
    """By row, response and scenario."""
    assert fitted.scenarios is not None
    scenarios = _drawn(fitted.scenarios)
    if not isinstance(fitted, FittedNonlinear):
        return np.asarray(fitted.encoder.encode(rows, 0).x @ scenarios.values)[:, None]
    mean = fitted.encoder.mean
    means = np.empty((len(rows), mean.responses, len(scenarios)))
    mean.fill(rows, scenarios, np.empty((*means.shape[:2], *scenarios.values.shape)), means)
    return means


def _under_link(family: str | None, predictors: Floats) -> Floats:
    if family == "logistic":
        return np.asarray((1 + np.tanh(predictors / 2)) / 2)
    if family == "probit":
        from scipy.special import ndtr

        return np.asarray(ndtr(predictors))
    if family == "multinomial":
        odds = np.exp(predictors - predictors.max(axis=1, keepdims=True))
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))
    return np.exp(predictors) if family == "poisson" else predictors
