"""The scores of sets, as products of matrices.

Whiten the profiles to z, and let e = exp(utility). Under one scenario a set scores the variance of
its z under the chances e / sum(e). That is N / D, where over its pairs and members

    N = sum e_i e_j |z_i - z_j|^2,    D = 2 sum e_i e_j + sum e_i^2.

A *partial set* lacks some members. With one more, k, its N and D are both linear in the *column*
(1, e_k, e_k^2, e_k |z_k|^2, e_k z_k), so one product tries every profile in many partial sets.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fwdesign.models.groups.choice_sets import Profiles
from fwdesign.numerics.metric import Metric
from fwdesign.numerics.whitening import product_rounding
from fwdesign.spaces.choices import tuning
from fwdesign.support.arrays import Floats, Indices

#: Utilities further than this from their middle are drawn in, so that no product overflows.
WIDEST_UTILITY = 150


class Whitened(NamedTuple):
    """The profiles under one scenario."""

    columns: Floats
    z: Floats
    #: The most by which the root of a set's score is off, for the rounding in z.
    error: float
    #: Whether the utilities are as they were, so that scores prove something.
    is_true: bool

    @classmethod
    def of(cls, root: Floats, x: Floats, utilities: Floats, error: float) -> Self:
        x = x - x.mean(axis=0)
        z, reach = x @ root.T, np.abs(x).max(axis=0)
        error += product_rounding(x.shape[1]) * float(np.linalg.norm(np.abs(root) @ reach))
        utilities = utilities - (utilities.max() + utilities.min()) / 2
        e = np.exp(utilities.clip(-WIDEST_UTILITY, WIDEST_UTILITY))
        columns = np.empty((len(z), 4 + z.shape[1]))
        columns[:, 0], columns[:, 1], columns[:, 2] = 1.0, e, e * e
        columns[:, 3], columns[:, 4:] = e * np.einsum("ij,ij->i", z, z), e[:, None] * z
        return cls(columns, z, error, bool(utilities.max() <= WIDEST_UTILITY))

    def terms(self, partial: Indices, size: int) -> tuple[Floats, Floats]:
        """What multiplies a further member's column to give N, and its first three to give D.

        Short of `size` members, D has only the share of sum e_i^2 that those pairs account for.
        """
        sums = self.columns[partial[:, 0]]
        for members in partial.T[1:]:
            sums += self.columns[members]
        inverse, withheld = 1 / sums[:, 1], 1 - partial.shape[1] / (size - 1)
        square, mean = sums[:, 3] * inverse, sums[:, 4:] * inverse[:, None]
        above, below = np.zeros(sums.shape), np.empty((len(sums), 3))
        above[:, 0] = square - np.einsum("ij,ij->i", mean, mean)
        above[:, 1], above[:, 3] = square * inverse, inverse
        above[:, 4:] = mean * (-2 * inverse[:, None])
        below[:, 0] = 1 - withheld * sums[:, 2] * inverse**2
        below[:, 1], below[:, 2] = 2 * inverse, (1 - withheld) * inverse**2
        return above, below


@dataclass(eq=False)
class Variances:
    """A design's scores of the sets: a sum over its scenarios, each of which carries its weight."""

    profiles: Profiles
    metric: Metric
    scenarios: Sequence[int]

    def __post_init__(self) -> None:
        x, root = self.profiles.x, self.metric.root()
        self.count, self.roots = len(x), root.reshape(-1, *root.shape[-2:])
        self.kept = dict[int, Whitened]()
        self.keeps = 2 * len(self.scenarios) * len(x) * (x.shape[1] + 2) <= tuning.KEPT_ENTRIES

    def under(self, k: int) -> Whitened:
        if k in self.kept:
            return self.kept[k]
        x, utilities = self.profiles.in_scenario(k)
        whitened = Whitened.of(self.roots[k], x, utilities, self._error(k, x))
        if self.keeps:
            self.kept[k] = whitened
        return whitened

    def _error(self, k: int, x: Floats) -> float:
        """What the metric's own rounding may do to the difference of two profiles."""
        if (frame := self.metric.frame) is not None:  # The root is then a rounded product too.
            reach = np.abs(self.metric.factor) @ (np.abs(frame.matrix) @ np.ptp(x, axis=0))
            in_root = product_rounding(x.shape[1]) * float(np.linalg.norm(reach))
            return 2 * self.metric.score(x - x[0]).error + in_root
        return float(self.metric.sensitivity.reshape(len(self.roots), -1)[k] @ np.ptp(x, axis=0))

    def completed(self, partial: Indices, stop: int) -> Floats:
        """The scores of sets that lack one member, with each of the first `stop` profiles."""
        scores, step = np.zeros((len(partial), stop)), tuning.CASES_AT_ONCE // max(stop, 1) + 1
        for k in self.scenarios:
            whitened = self.under(k)
            above, below = whitened.terms(partial, partial.shape[1] + 1)
            columns = whitened.columns[:stop].T
            for first in range(0, len(partial), step):
                own = above[first : first + step] @ columns
                own /= below[first : first + step] @ columns[:3]
                scores[first : first + step] += own
        return scores

    def best_completions(self, partial: Indices, each: int) -> tuple[Indices, Floats]:
        """For each partial set, some whole ones, the best first and with the new member last."""
        scores, lines = self.completed(partial, self.count), np.arange(len(partial))
        scores[lines[:, None], partial] = -np.inf
        each = min(each, self.count - partial.shape[1])
        sets, best = np.empty((len(partial), each, partial.shape[1] + 1), np.int64), []
        sets[:, :, :-1] = partial[:, None]
        for rank in range(each):
            sets[:, rank, -1] = chosen = scores.argmax(axis=1)
            best.append(scores[lines, chosen])
            scores[lines, chosen] = -np.inf
        return sets, np.column_stack(best)
