"""An information matrix that may be singular, or all but, and what can be estimated under it.

The rows are reduced by Gaussian elimination with complete pivoting, in which an entry is zero if
it is no larger than the rounding of the numbers that made it. That test is blind to the units of
the columns and to the weights of the rows, so a weight of 1e-30 keeps its meaning. The factors
also give every eigenvalue to high relative accuracy (Demmel and others, 1999).
"""

import numpy as np
from scipy.linalg import solve_triangular

from fwdesign.numerics.rank import LEAST_NOISE
from fwdesign.numerics.spectrum import jacobi_svd
from fwdesign.numerics.whitening import Frame, Whitening, product_rounding, triangular_factor
from fwdesign.support.arrays import Floats, Mask


class SingularMatrix:
    """M = rows' rows = U' L'L U. The rows were stored to this relative `precision`."""

    def __init__(self, rows: Floats, precision: float = 0.0) -> None:
        self.n = n = rows.shape[1]
        self.noise = max(2 * precision, LEAST_NOISE) + product_rounding(n)
        rest, sizes = rows.copy(), np.abs(rows)
        multipliers, pivot_rows = [], []
        #: Each step's column, its row of U, and the sizes of the numbers that made that row.
        self.steps: list[tuple[int, Floats, Floats]] = []
        while rest.any():
            i, j = divmod(int(np.abs(rest).argmax()), n)
            self.steps.append((j, rest[i].copy(), sizes[i].copy()))
            multipliers.append(self._eliminate(rest, sizes, *self.steps[-1]))
            pivot_rows.append(i)
        self.rank = len(self.steps)
        self.basis = rows[pivot_rows]
        self.upper = np.reshape([row for _, row, _ in self.steps], (self.rank, n))
        lower = np.reshape(multipliers, (self.rank, len(rows))).T
        self.basis_lower = lower[pivot_rows]
        self.middle = triangular_factor(lower) if self.rank else np.empty((0, 0))

    def _eliminate(
        self, rest: Floats, sizes: Floats, column: int, pivot_row: Floats, pivot_sizes: Floats
    ) -> Floats:
        """Clear a column of `rest`, in place, and return the multiples of the pivot row taken."""
        multipliers = rest[:, column] / pivot_row[column]
        rounding = np.where(multipliers == 0, 0.0, sizes[:, column] / abs(pivot_row[column]))
        rest -= np.outer(multipliers, pivot_row)
        np.maximum(sizes, np.outer(np.abs(multipliers), pivot_sizes), out=sizes)
        np.maximum(sizes, np.outer(rounding, np.abs(pivot_row)), out=sizes)
        rest[np.abs(rest) <= self.noise * sizes] = 0.0
        return multipliers

    @property
    def is_singular(self) -> bool:
        return self.rank < self.n

    @property
    def error(self) -> float:
        """The relative error to allow in a value, given what cancelled in the pivots."""
        cancellations = [sizes[j] / abs(row[j]) for j, row, sizes in self.steps]
        return 4 * self.noise * float(max(cancellations, default=0.0))

    def _coordinates(self, contrasts: Floats) -> Floats:
        """A with contrasts = A @ U, as far as that is possible."""
        rest, sizes = contrasts.copy(), np.abs(contrasts)
        multipliers = [self._eliminate(rest, sizes, *step) for step in self.steps]
        return np.reshape(multipliers, (self.rank, len(contrasts))).T

    def estimable(self, contrasts: Floats) -> Mask:
        """For each row c, whether it combines the rows, to within the rounding of each entry."""
        if not (self.rank and self.is_singular):
            return np.asarray(~contrasts.any(axis=1) | (self.rank > 0))
        columns = [column for column, _, _ in self.steps]
        free = np.setdiff1d(np.arange(self.n), columns)
        null = np.eye(self.n)[:, free]
        null[columns] = -solve_triangular(self.upper[:, columns], self.upper[:, free])
        square = self.upper[:, columns]
        in_upper = solve_triangular(square, contrasts[:, columns].T, trans=1)
        amounts = solve_triangular(self.basis_lower, in_upper, trans=1, lower=True).T
        outside = (contrasts - amounts @ self.basis) @ null
        rounding = (np.abs(contrasts) + np.abs(amounts) @ np.abs(self.basis)) @ np.abs(null)
        return np.all(np.abs(outside) <= self.noise * rounding, axis=1)

    def root(self, contrasts: Floats) -> Floats:
        """R with R'R = K' M^- K, for K = contrasts' that can be estimated."""
        if self.rank == 0:
            return np.empty((0, len(contrasts)))
        return solve_triangular(self.middle, self._coordinates(contrasts).T, trans=1)

    def inverse_root(self, contrasts: Floats) -> Floats | None:
        """`root`, or None if some contrast cannot be estimated."""
        return self.root(contrasts) if self.estimable(contrasts).all() else None

    def log_eigenvalues(self) -> Floats:
        """Of those that are not zero."""
        return 2 * np.log(jacobi_svd((self.middle @ self.upper).T)[1])

    def whitening(self) -> Whitening:
        """Of a regular M. It is not triangular, so only its `matrix` and `apply` are of use."""
        frame = Frame(self.root(np.eye(self.n)), compensated=False)
        return Whitening(frame, np.eye(self.n), 1.0, self.error)
