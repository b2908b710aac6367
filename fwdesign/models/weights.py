"""Rows that carry unequal information: a precision for each, or a generalised linear model.

A row of weight w counts as the row sqrt(w) x, so nothing downstream need know.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwdesign.models.derived import Derivation, DerivedCandidates
from fwdesign.passes.candidates import Batch, Candidates, check_cells
from fwdesign.sources.faults import BadCellError
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError, listing
from fwdesign.support.labelled import in_order, row_labels, unlabelled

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
FAMILIES: dict[str, Callable[[Floats], Floats]] = {
    "logistic": _logistic,
    "probit": _probit,
    "poisson": _poisson,
}


@dataclass(frozen=True, eq=False)
class Weighting(Derivation):
    #: The name of a column that comes after the regressors in every batch, or one number a row.
    precision: str | Floats | None
    family: str | None
    guess: Floats | None
    start: int = 0  # the row of the first number in `precision`

    def of(self, candidates: Candidates) -> Candidates:
        n = len(candidates.names)
        if isinstance(self.precision, str):
            n -= 1  # The last column is the precision.
        weighted = DerivedCandidates(
            candidates, self, candidates.names[:n], candidates.precision[:n]
        )
        weighted.rank_advice = (
            " Or the guess leaves too few rows with any information: is it in the factors' units?"
            if self.family
            else " Or too few rows have a precision above zero."
        )
        return weighted

    def within(self, start: int, size: int) -> Derivation:
        if isinstance(self.precision, np.ndarray):
            return replace(self, precision=self.precision[start : start + size], start=start)
        return self

    def __call__(self, batch: Batch) -> Batch:
        check_cells(batch)
        x, root, precision = batch.x, np.ones(len(batch.x)), self.precision
        if isinstance(precision, str):
            x, values = x[:, :-1], x[:, -1]
            if (values < 0).any():
                k = int(values.argmin())
                raise BadCellError(
                    batch.number(k), precision, f"a negative precision, {values[k]:g},"
                )
            root = np.sqrt(values, dtype=np.float64)
        elif precision is not None:
            root = np.sqrt(precision[batch.numbers(np.arange(len(x))) - self.start])
        if self.family is not None and self.guess is not None:
            eta = np.einsum("ij,j->i", x, self.guess, dtype=np.float64)
            if self.family == "poisson" and eta.max(initial=0.0) > LARGEST_LOG_MEAN:
                found = f"a guessed Poisson mean of exp({eta.max():.4g}), too large to be right,"
                raise BadCellError(batch.number(eta.argmax()), None, found)
            root *= FAMILIES[self.family](eta)
        return Batch(x * root[:, None], batch.start, batch.offsets)


def as_precisions(given: Any, count: int) -> Floats:
    values = as_vector("precision", given)
    if len(values) != count:
        raise InputError(f"There are {len(values):,} precisions for {count:,} rows.")
    if (values < 0).any():
        raise InputError(f"There is a negative precision at row {values.argmin()}.")
    return values


def as_guess(given: Any, names: Sequence[str]) -> Floats:
    """Coefficients in the order of the regressors, or by name, where those left out are zero."""
    if (labels := row_labels(given)) is not None:
        given = in_order(as_vector("guess", unlabelled(given)), labels, names, "the guess")
    if given is None or len(values := as_vector("guess", given)) != len(names):
        raise InputError(
            "A generalised linear model needs a guess (guess=, --guess) of each of its "
            f"{len(names)} coefficients: {listing(names, 30)}."
        )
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
