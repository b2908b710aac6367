"""Rows that carry unequal information: a precision for each, or a generalised linear model.

A row of weight w counts as the row sqrt(w) x, so nothing downstream need know.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwdesign.models.derived import Derivation, DerivedCandidates
from fwdesign.models.scenarios import Scenarios
from fwdesign.numerics.layout import Layout
from fwdesign.passes.candidates import Batch, Candidates, check_cells
from fwdesign.sources.faults import LARGEST, BadCellError
from fwdesign.support import options
from fwdesign.support.arrays import Floats, Matrix
from fwdesign.support.errors import InputError

#: Past this, the weight of a Poisson row would take its regressors near `LARGEST`.
LARGEST_LOG_MEAN = 200


def _logistic(eta: Floats) -> Floats:
    half = np.exp(-np.abs(eta) / 2)
    return half / (1 + half * half)


def _probit(eta: Floats) -> Floats:
    from scipy.special import log_ndtr

    return np.exp((-eta * eta - np.log(2 * np.pi) - log_ndtr(eta) - log_ndtr(-eta)) / 2)


def _poisson(eta: Floats) -> Floats:
    return np.exp(eta / 2)


#: The square root of each family's weight, given the linear predictor.
ROOT_WEIGHTS: dict[str, Callable[[Floats], Floats]] = {
    "logistic": _logistic,
    "probit": _probit,
    "poisson": _poisson,
}
FAMILIES = (*ROOT_WEIGHTS, "multinomial")


def family_named(given: object) -> str:
    if str(given).lower() in ("binomial", "bernoulli", "logit"):
        raise InputError(f"For the family {given!r}, write 'logistic', or 'probit' for that link.")
    if str(given).lower() in ("gaussian", "normal"):
        raise InputError(f"For the family {given!r}, leave family= (--family) out.")
    return options.choice("family", given, FAMILIES)


def choice_rows(eta: Floats, x: Floats) -> Floats:
    """The rows sqrt(p_j) (x_j - sum p_k x_k), where p is the softmax over a candidate's rows."""
    chances = np.exp(eta - eta.max(axis=1, keepdims=True))
    chances = (chances / chances.sum(axis=1, keepdims=True))[:, :, None]
    x = x - x[:, :1]  # What the alternatives share then cancels exactly.
    return np.sqrt(chances) * (x - np.sum(chances * x, axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Weighting(Derivation):
    #: The name of a column that comes last in every batch, or a number for each line or each row.
    precision: str | Floats | None
    family: str | None
    scenarios: Scenarios | None
    #: Whether the regressors are a nonlinear predictor's derivatives, and it follows them.
    has_predictor: bool = False
    rows: int = 1  # that a candidate has
    start: int = 0  # the row of the first number in `precision`

    @property
    def spread(self) -> int:  # type: ignore[override]
        return 1 if self.scenarios is None or self.has_predictor else len(self.scenarios)

    def of(self, candidates: Candidates, names: tuple[str, ...]) -> Candidates:
        rows, scenarios = candidates.layout
        if self.family == "multinomial" and rows == 1:
            raise InputError(
                "The multinomial family needs candidates of several alternatives: sets from "
                "choices(), a table with group=, or a Nonlinear model with a list of predictors."
            )
        precision = candidates.precision[: len(names)]
        weighted = DerivedCandidates(candidates, replace(self, rows=rows), names, precision)
        weighted.layout = Layout(rows, scenarios * self.spread)
        self.describe(weighted)
        return weighted

    def describe(self, weighted: Candidates) -> None:
        """Give them the words for their errors."""
        if self.scenarios is not None:
            weighted.scenario_names = self.scenarios.name_of
        weighted.rank_advice = (
            " Or the guess leaves too few rows with any information: is it in the factors' units?"
            if self.family
            else " Or too few rows have a precision above zero."
        )
        if self.family == "multinomial":
            weighted.rank_advice = (
                " What is the same for all the alternatives, as an intercept is, sways no choice."
            )
            if self.has_predictor:
                weighted.rank_advice += ' A reference outcome needs its own predictor, "0".'

    def within(self, start: int, size: int) -> Derivation:
        if isinstance(self.precision, np.ndarray):
            return replace(self, precision=self.precision[start : start + size], start=start)
        return self

    def __call__(self, batch: Batch) -> Batch:
        x, roots = self.without_precision(batch)
        if self.family is not None:
            x = self._in_family(Batch(x, batch.start, batch.offsets))
        if roots is not None and roots.ndim == 2:
            x = x * roots.repeat(x.shape[1] // self.rows, axis=1)
        elif roots is not None:
            x = x * roots[:, None]
        return Batch(x, batch.start, batch.offsets)

    def without_precision(self, batch: Batch) -> tuple[Matrix, Floats | None]:
        """The regressors, and the square root of each line's precision."""
        x, precision, roots = batch.x, self.precision, None
        if isinstance(precision, str):
            x, values = x[:, :-1], x[:, -1]
            if (wrong := np.flatnonzero(~((values >= 0) & (values < np.float64(LARGEST))))).size:
                value = float(values[wrong[0]])
                found = f"a negative precision, {value:g}," if -np.inf < value < 0 else value
                raise BadCellError(batch.number(wrong[0]), precision, found)
            roots = np.sqrt(values, dtype=np.float64)
        elif precision is not None:
            roots = np.sqrt(precision[batch.numbers(np.arange(len(x))) - self.start])
        check_cells(Batch(x, batch.start, batch.offsets))
        return x, roots

    def with_predictors(self, batch: Batch) -> tuple[Matrix, Floats]:
        """The regressors and the predictor, both by line and row, and with the scenarios last."""
        scenarios, lines = self.scenarios, len(batch.x)
        assert scenarios is not None
        n, count = scenarios.values.shape
        if self.has_predictor:
            x = batch.x[:, : self.rows * n * count].reshape(lines, self.rows, n, count)
            eta: Floats = np.asarray(batch.x[:, self.rows * n * count :], np.float64)
            eta = eta.reshape(lines, self.rows, count)
        else:
            x = batch.x.reshape(lines, self.rows, n, 1)
            # BLAS would round a row differently from one batch to the next.
            eta = np.einsum("ira,ak->irk", x[..., 0], scenarios.values, dtype=np.float64)
        return x, eta

    def _in_family(self, batch: Batch) -> Floats:
        (x, eta), scenarios, lines = self.with_predictors(batch), self.scenarios, len(batch.x)
        assert scenarios is not None
        n, count = scenarios.values.shape
        if self.family == "poisson" and eta.max(initial=0.0) > LARGEST_LOG_MEAN:
            line, _, k = map(int, np.unravel_index(eta.argmax(), eta.shape))
            under = f" under {scenarios.name_of(k)}" if count > 1 else ""
            found = f"a guessed Poisson mean of exp({eta.max():.4g}){under}, too large to be right,"
            raise BadCellError(batch.number(line), None, found)
        if self.family == "multinomial":
            weighted = choice_rows(eta, np.asarray(x, np.float64))
        else:
            roots = ROOT_WEIGHTS[str(self.family)](eta)[:, :, None]
            weighted = np.multiply(x, roots, order="K" if self.rows * count == 1 else "C")
        return weighted.reshape(lines, self.rows * n * count)


def as_precisions(given: Any, count: int, rows_each: int | None = None) -> Floats:
    """In an array of candidates with `rows_each`, each of those rows may have its own."""
    shape = np.asarray(given, object if isinstance(given, list | tuple) else None).shape
    if rows_each is not None and len(shape) == 2:
        if shape != (count, rows_each):
            raise InputError(
                f"The precisions have shape {shape}, for {count:,} candidates of {rows_each} rows."
            )
        return as_precisions(np.ravel(given), count * rows_each).reshape(shape)
    values = as_vector("precision", given)
    if len(values) != count:
        raise InputError(f"There are {len(values):,} precisions for {count:,} rows.")
    if (values < 0).any():
        raise InputError(f"There is a negative precision at row {values.argmin()}.")
    return values


def as_vector(name: str, given: Any) -> Floats:
    try:
        values = np.asarray(given, np.float64)
    except (TypeError, ValueError):
        values = np.empty(())
    if values.ndim != 1:
        raise InputError(f"{name} must be a list of numbers, not {str(given)[:60]!r}.")
    if not np.isfinite(values).all():
        k = int(np.isfinite(values).argmin())
        raise InputError(f"There is {values[k]} at position {k} of {name}.")
    return values


def aligned_precisions(precision: Any, table: Any) -> Any:
    """Precisions in a pandas Series go with a pandas table by their index."""
    in_pandas = hasattr(precision, "iloc") and hasattr(table, "iloc") and not hasattr(table, "dask")
    if not in_pandas or precision.index.equals(table.index):
        return precision
    if not (precision.index.is_unique and table.index.isin(precision.index).all()):
        raise InputError(
            "The precisions' index is not the table's. Pass .to_numpy() to go by position."
        )
    return precision.reindex(table.index)
