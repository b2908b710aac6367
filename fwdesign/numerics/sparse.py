"""Rows that are mostly zero, as categories make them. Work on one costs its entries squared."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwdesign.kernels.simd import LANES, aligned_zeros
from fwdesign.kernels.sparse import Places, add_to_pairs, sum_over_pairs
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.lazy import lazy

#: The most columns that are kept whole, and the most in all.
MOST_DENSE, MOST_COLUMNS = LANES, 2048


@dataclass(frozen=True, eq=False)
class SparseRows:
    """The regressors are `s @ basis`, for rows s that are laid out as in `kernels/sparse.py`."""

    places: Places
    values: Floats | None
    dense: Floats
    basis: Floats  # from `empty_basis`

    def __len__(self) -> int:
        return self.places.shape[1]

    @classmethod
    def of(cls, x: Floats) -> Self | None:
        """None if too few entries are zero."""
        (size, n), is_set = x.shape, x != 0
        counts = np.count_nonzero(is_set, axis=0)
        fullest = np.argsort(-counts, kind="stable")[:MOST_DENSE]
        full = fullest[2 * counts[fullest] > size]
        is_set[:, full] = False
        lengths = np.count_nonzero(is_set, axis=1)
        if not is_worth_pairing(int(lengths.max()), n, n):
            return None
        # Orthogonal columns cannot cancel, as an intercept and a year would.
        dense, mixing = np.linalg.qr(x[:, full])
        basis = empty_basis(len(full) + n + 1, n)
        basis[: len(full), full] = mixing
        basis[len(full) : len(full) + n] = np.eye(n)

        rows, columns = np.divmod(np.flatnonzero(is_set), n)
        slots = np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]
        # A slot that a row does not need points to a line of zeros.
        places = np.full((int(lengths.max()), size), len(full) + n, np.uint16)
        places[slots, rows] = len(full) + columns
        entries, values = x[rows, columns], None
        if (entries != 1).any():
            values = np.zeros(places.shape)
            values[slots, rows] = entries
        return cls(places, values, np.ascontiguousarray(dense.T), basis)

    def take(self, positions: Indices) -> Self:
        values = None if self.values is None else self.values.take(positions, 1)
        places, dense = self.places.take(positions, 1), self.dense.take(positions, 1)
        return type(self)(places, values, dense, self.basis)

    def reach(self) -> Floats:
        """The largest magnitude in each dense column, and then in each slot. A NaN spreads."""
        values = np.ones((len(self.places), 1)) if self.values is None else self.values
        parts = [np.maximum(part.max(axis=1), -part.min(axis=1)) for part in (self.dense, values)]
        return np.concatenate(parts)

    def forms(self, table: Floats) -> Floats:
        """s' A s for each row, given `pair_table(A)`."""
        out = np.empty(len(self))
        sum_over_pairs(self.places, self.values, self.dense, table, out)
        return out

    def gram(self, weights: Floats) -> Floats:
        """The sum of weights_i s_i s_i'."""
        width = len(self.basis)
        table = aligned_zeros(width * width).reshape(width, width)
        add_to_pairs(self.places, self.values, self.dense, self._dense_rows, weights, table)
        return pair_table(table)

    @lazy
    def _dense_rows(self) -> Floats:
        padded = aligned_zeros(len(self) * LANES).reshape(-1, LANES)
        padded[:, : len(self.dense)] = self.dense.T
        return padded


def pair_table(matrix: Floats) -> Floats:
    """Each entry plus its mirror image, but the diagonal as it is."""
    table = matrix + matrix.T
    table.flat[:: len(table) + 1] = matrix.diagonal()
    return table


def empty_basis(columns: int, n: int) -> Floats:
    """With lines of zeros, so that a table's lines are whole vectors."""
    return np.zeros((columns + -columns % LANES, n))


def is_worth_pairing(slots: int, columns: int, n: int) -> bool:
    """Whether so many entries among so many columns are less work than n regressors are."""
    is_compact = columns <= min(tuning.COLUMNS_PER_REGRESSOR * n, MOST_COLUMNS)
    return is_compact and 0 < slots * tuning.REGRESSORS_PER_SLOT <= n
