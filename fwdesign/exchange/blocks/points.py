"""The candidates that are held, and a run's score when its block's effect is allowed for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwdesign.limits.polytope import Limits
from fwdesign.limits.rows import LimitedRows
from fwdesign.support.arrays import Floats, Indices, Rows
from fwdesign.support.lazy import lazy


@dataclass(frozen=True, eq=False)
class Points:
    """Some candidates, by ascending number. `rows.x` holds y, any limits' traits, and a key.

    Rows have the same key if they have the same setting of the hard-to-change factors.
    """

    rows: Rows
    n: int

    def __len__(self) -> int:
        return len(self.rows)

    @lazy
    def y(self) -> Floats:
        return np.ascontiguousarray(self.rows.x[:, : self.n])

    @property
    def keys(self) -> Floats:
        return self.rows.x[:, -1]

    @lazy
    def distinct_keys(self) -> Floats:
        return np.unique(self.keys)

    @lazy
    def settings(self) -> Indices:
        """Each row's position in `distinct_keys`."""
        return np.searchsorted(self.distinct_keys, self.keys)

    @lazy
    def by_setting(self) -> tuple[Indices, Indices]:
        """Positions in order of setting, and where each setting's begin and end among them."""
        counts = np.bincount(self.settings)
        return np.argsort(self.settings, kind="stable"), np.concatenate([[0], np.cumsum(counts)])

    @lazy
    def reach(self) -> Floats:
        return np.abs(self.y).max(axis=0)

    def with_traits(self, x: Floats) -> LimitedRows:
        """As the limits read them."""
        return LimitedRows(self.rows.numbers, x, self.rows.x[:, self.n : -1].T)

    def whole_features(self, whole: int) -> Floats:
        """A constant, and the first coordinates, which the setting decides."""
        return np.column_stack([np.ones(len(self)), self.y[:, :whole]])

    def members(self, setting: int) -> Indices:
        order, edges = self.by_setting
        return order[edges[setting] : edges[setting + 1]]

    def highest(self, scores: Floats) -> Floats:
        """Of each setting."""
        order, edges = self.by_setting
        return np.maximum.reduceat(scores[order], edges[:-1])

    def sums(self, values: Floats) -> Floats:
        """Of each setting."""
        order, edges = self.by_setting
        return np.add.reduceat(values[order], edges[:-1], axis=0)

    def take(self, positions: Indices) -> "Points":
        return Points(self.rows.take(positions), self.n)

    def joined(self, rows: Rows) -> "Points":
        return Points(Rows.union([self.rows, rows]), self.n) if len(rows) else self


class Centres(NamedTuple):
    """A point a for each setting. Any at all give a true bound, and the blocks' means the best."""

    keys: Floats  # ascending
    listed: Floats  # one for each key
    #: Other settings have features @ rule, where the features depend on the setting alone.
    rule: Floats
    features: Callable[[Points], Floats]

    def of(self, points: Points) -> Floats:
        centres = self.features(points) @ self.rule
        if len(self.keys):
            at = np.minimum(np.searchsorted(self.keys, points.keys), len(self.keys) - 1)
            is_listed = self.keys[at] == points.keys
            centres[is_listed] = self.listed[at[is_listed]]
        return centres


class RunScore(NamedTuple):
    """(1 - rho) |B y|^2 + rho |B (y - a)|^2. Summed over a block, it is at least the block's score.

    With no listed centres, it is one quadratic function of the regressors and the features.
    """

    root: Floats  # B
    rho: float
    centres: Centres
    limits: Limits | None = None
    prices: Floats = np.empty(0)
    #: For a proof over a space: |B y| is off by at most sensitivity @ |y|.
    sensitivity: Floats = np.empty(0)

    def charges(self, points: Points) -> Floats:
        """What the limits' prices take off each score. A row that may not be run has infinity."""
        if self.limits is None:
            return np.zeros(len(points))
        rows = points.with_traits(points.y)
        return np.where(
            self.limits.box(rows)[1] > 0, self.limits.charges(rows, self.prices), np.inf
        )

    def net(self, points: Points) -> Floats:
        return self(points) - self.charges(points)

    def __call__(self, points: Points) -> Floats:
        if self.rho == 0:
            return self._squares(points.y)
        scores = self.rho * self._squares(points.y - self.centres.of(points))
        return scores if self.rho == 1 else scores + (1 - self.rho) * self._squares(points.y)

    def _squares(self, y: Floats) -> Floats:
        z = y @ self.root.T
        return np.einsum("ij,ij->i", z, z)
