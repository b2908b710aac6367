"""The coordinates of a problem in blocks: whitened, and without what fixed blocks absorb.

If x'c = 1 in every row, as with an intercept, fixed blocks leave theta unknown along c. What can be
estimated is its part orthogonal to c, and the criteria are of that: D and A take the geometric and
the harmonic mean of the nonzero eigenvalues of M, and I measures predictions from their average.
"""

import math
from dataclasses import dataclass

import numpy as np

from fwdesign.criteria.base import Criterion
from fwdesign.criteria.trace import Trace
from fwdesign.numerics.rank import dependences
from fwdesign.numerics.whitening import Frame, SingularError, whiten
from fwdesign.support.arrays import Floats, Indices, Matrix
from fwdesign.support.errors import InputError, listing
from fwdesign.support.lazy import lazy

#: A row's part along c is rounding if it is this small beside the terms that it sums.
CANCELLED = 1e-7
CENTRED_FORMULA = "1 / mean((x - mean x)' M^-1 (x - mean x))"


def constant_in(x: Floats, precision: Floats) -> Floats | None:
    """c with x'c = 1 in each of these rows, if there is one."""
    n = x.shape[1]
    if (is_constant := (x == x[0]).all(axis=0) & (x[0] != 0)).any():
        column = int(is_constant.argmax())
        return np.eye(n)[column] / x[0, column]
    found = dependences(np.column_stack([x, np.ones(len(x))]), np.append(precision, 0.0))
    return next((each.coefficients[:n] for each in found if each.column == n), None)


@dataclass(frozen=True, eq=False)
class Basis:
    """y = frame @ x[columns]. Fixed blocks put a 1 before x, and drop y's first coordinate."""

    columns: Indices
    frame: Frame
    is_fixed: bool
    #: c, if fixed blocks absorb it. One of its regressors is then left out of `columns`.
    constant: Floats | None
    #: So many coordinates come first that depend only on the hard-to-change factors.
    whole: int
    regressors: int

    @classmethod
    def of(
        cls, x: Floats, known: Floats, is_fixed: bool, constant: Floats | None, whole: Indices
    ) -> "Basis":
        """For candidates `x` that span with the `known` rows. `whole` lists some regressors."""
        n = x.shape[1]
        columns = np.concatenate([whole, np.setdiff1d(np.arange(n), whole)])
        if constant is not None:
            columns = np.delete(columns, np.abs(constant * np.abs(x).max(axis=0)).argmax())
        if not len(columns):
            raise InputError("Fixed blocks absorb the constant, and the model has no other term.")
        rows = np.vstack([x, known])[:, columns]
        if is_fixed:
            along = np.zeros(len(known)) if constant is None else known @ constant
            rows = np.column_stack([np.concatenate([np.ones(len(x)), along]), rows])
        weights = np.concatenate([np.full(len(x), 1 / len(x)), np.ones(len(known))])
        try:
            matrix = whiten(rows, weights, 1e-9).matrix
        except SingularError:
            raise InputError(
                "The candidates are too close to linearly dependent for float64, or a few rows "
                "dwarf all the others. Centre and scale the columns, and look for outliers."
            ) from None
        return cls(columns, Frame(matrix, compensated=True), is_fixed, constant, len(whole), n)

    @property
    def n(self) -> int:
        return len(self.columns)

    @lazy
    def linear(self) -> Floats:
        """T, with y = T x + a constant."""
        matrix = np.zeros((self.n, self.regressors))
        matrix[:, self.columns] = self.frame.matrix[-self.n :, -self.n :]
        return matrix

    def of_runs(self, x: Matrix) -> Floats:
        """Each entry is right to its last bits, however much cancels in it."""
        return self._applied(x, np.ones(len(x)))[:, -self.n :]

    def of_rows(self, rows: Floats) -> Floats:
        """For rows that stand for their outer products, once the constant is fitted to them."""
        along = self._along_constant(rows)
        return _orthogonal_to(along, self._applied(rows, along)[:, -self.n :])

    def _applied(self, x: Matrix, first: Floats) -> Floats:
        if not len(x):
            return np.empty((0, self.n))
        rows = np.asarray(x[:, self.columns], np.float64)
        return self.frame.apply(np.column_stack([first, rows]) if self.is_fixed else rows)

    def _along_constant(self, rows: Floats) -> Floats:
        if self.constant is None:
            return np.zeros(len(rows))
        along, terms = rows @ self.constant, np.abs(rows) @ np.abs(self.constant)
        return along if np.linalg.norm(along) > CANCELLED * np.linalg.norm(terms) else 0 * along

    @lazy
    def reported(self) -> Indices:
        """The regressors that a result names: all but an intercept that the blocks absorb."""
        if self.constant is not None and np.count_nonzero(self.constant) == 1:
            return np.flatnonzero(self.constant == 0)
        return np.arange(self.regressors)

    @lazy
    def coefficients(self) -> Floats:
        """For each reported regressor, the contrast that stands for its coefficient."""
        contrasts, c = np.eye(self.regressors), self.constant
        if c is not None:
            contrasts -= np.outer(c, c) / (c @ c)
        return contrasts[self.reported]

    def contrasts(self, given: Criterion) -> Floats | None:
        """K' of a linear criterion other than A, in the user's regressors, less the constant."""
        if not isinstance(given, Trace) or given.contrasts is None:
            return None
        return _orthogonal_to(self._along_constant(given.contrasts), given.contrasts)

    def criterion(self, given: Criterion, names: tuple[str, ...]) -> tuple[Criterion, float]:
        """The same criterion in these coordinates, and what to add to its log(value)."""
        if not isinstance(given, Trace):
            shift = -2 * float(np.log(np.abs(self.frame.matrix.diagonal()[-self.n :])).sum())
            if self.constant is not None:  # The regressor left out follows from the others.
                left_out = np.delete(self.constant, self.columns)[0]
                shift += math.log(self.constant @ self.constant / left_out**2)
            return given, shift / self.n
        rows, formula = given.contrasts, given.formula
        if rows is None:
            rows = self.coefficients / math.sqrt(self.n)
        elif self._along_constant(rows).any() and given.name == "I":
            formula = CENTRED_FORMULA
        elif self.constant is not None and self._along_constant(rows).any():
            absorbed = listing([names[k] for k in np.flatnonzero(self.constant)])
            raise InputError(
                "Fixed blocks absorb the constant, so K cannot be estimated: in each of its "
                f"columns, the entries for {absorbed} must come to zero. Change K, or make the "
                "blocks random with block_variance= (--block-variance)."
            )
        contrasts = self.of_rows(rows)
        if not np.linalg.norm(contrasts) > CANCELLED * np.linalg.norm(rows @ self.linear.T):
            raise InputError(
                "Under fixed blocks, I compares predictions with one another, and the region has "
                "only one setting."
            )
        return Trace(contrasts, given.name, formula), 0.0


def _orthogonal_to(column: Floats, rows: Floats) -> Floats:
    return rows - np.outer(column, column @ rows / (column @ column)) if column.any() else rows
