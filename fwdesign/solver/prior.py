"""Information that is known beforehand, from earlier runs or as a matrix, and its rounding."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fwdesign.numerics.whitening import Whitening, triangular_factor
from fwdesign.support.arrays import EPS, Floats
from fwdesign.support.errors import InputError

#: A matrix of unit diagonal is allowed to be this far from symmetric and semidefinite.
SLOPPINESS = 1e-9
#: Its eigenvalues below this, for each of its rows, are rounding.
NEGLIGIBLE = 1e-14


class Root(NamedTuple):
    """Rows whose outer products sum to a matrix, with an error of norm 1 in the scales `error`."""

    rows: Floats
    error: Floats

    def in_each(self, scenarios: int) -> "Root":
        """As single rows that are the same under every scenario."""
        return Root(self.rows.repeat(scenarios, axis=1), self.error.repeat(scenarios))


def root_of(matrix: Floats) -> Root:
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    present = sizes > 0
    sizes = np.where(present, sizes, 1.0)
    scaled = matrix / np.outer(sizes, sizes)
    if np.abs(scaled - scaled.T).max() > SLOPPINESS:
        raise InputError("prior must be symmetric.")
    values, vectors = np.linalg.eigh(scaled)
    if values[0] < -SLOPPINESS:
        raise InputError("prior must be positive semidefinite, but has a negative eigenvalue.")
    kept = values > NEGLIGIBLE * len(matrix)
    rows = (vectors[:, kept] * np.sqrt(values[kept])).T * present
    error = np.linalg.norm(rows.T @ rows - scaled, 2) + (len(matrix) + 4) * EPS * values[-1]
    return Root(rows * sizes, math.sqrt(error) * sizes * present)


@dataclass(frozen=True, eq=False)
class Prior:
    """The fixed part F'F of M, for each new run."""

    rows: Floats  # F
    #: One scale for each column. In those, the error in F has a norm of at most 1,
    error_in_rows: Floats
    #: and so has a further error in F'F.
    error_in_gram: Floats
    new_share: float = 1.0

    @classmethod
    def exactly(cls, rows: Floats) -> Self:
        return cls(rows, np.zeros(rows.shape[1]), np.zeros(rows.shape[1]))

    @classmethod
    def of(cls, matrix: Root, made: Floats, runs_made: float, new_runs: float) -> Self:
        """From a matrix, and from the rows of earlier runs."""
        rows = np.vstack([matrix.rows, made]) / math.sqrt(new_runs)
        n, error = rows.shape[1], 2 * EPS * np.linalg.norm(rows, axis=0)
        if len(rows) > 4 * n + 100:  # So many are worth the rounding that reducing them adds.
            rows, error = triangular_factor(rows), error * (n + 4)
        new_share = new_runs / (new_runs + runs_made)
        return cls(rows, error, matrix.error / math.sqrt(new_runs), new_share)

    def in_columns(self, chosen: slice) -> "Prior":
        errors = self.error_in_rows[chosen], self.error_in_gram[chosen]
        return Prior(np.ascontiguousarray(self.rows[:, chosen]), *errors, self.new_share)

    def relative_error(self, whitening: Whitening) -> float:
        """How far M may be from the true one in any direction, as a fraction of it."""
        in_rows, in_gram = self._errors(whitening.matrix)
        return _in_the_inverse(in_rows * (2 + in_rows) + in_gram**2)

    def weighed_error(self, whitening: Whitening, score_root: Floats) -> float:
        """The same, but each direction counts only by its share in the scores |score_root x|^2.

        This bounds the change in log(value) if 1 / value is concave in M^-1, so that its tangent
        lies above it. An error E in F changes M by at most t F'F + (1 + 1 / t) E'E, for any t > 0.
        """
        worst, weighed = self._errors(whitening.matrix), self._errors(score_root)
        t = max(weighed[0], 100 * worst[0] ** 2, EPS)
        largest, average = (t + (1 + 1 / t) * rows**2 + gram**2 for rows, gram in (worst, weighed))
        return average * (1 + _in_the_inverse(largest))

    def _errors(self, root: Floats) -> tuple[float, float]:
        """Under several scenarios `root` is a stack, and their errors add as squares."""
        sizes = np.linalg.norm(root, axis=-2).T.ravel()
        in_rows = np.linalg.norm(sizes * self.error_in_rows)
        return float(in_rows), float(np.linalg.norm(sizes * self.error_in_gram))


def _in_the_inverse(error: float) -> float:
    return error / max(1 - error, 1e-30)
