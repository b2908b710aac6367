"""Exact statistics of a column that arrives in pieces."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import Polynomial

from fwdesign.support.arrays import Floats


class Moments(NamedTuple):
    low: float
    high: float
    centre: float
    sums: Floats  # sums[k] is the sum of (x - centre)^k

    @classmethod
    def of(cls, values: Floats, order: int) -> Self:
        centre = float(values.mean())
        deviations, powers = values - centre, np.ones(len(values))
        sums = [len(values), *((powers := powers * deviations).sum() for _ in range(order))]
        return cls(float(values.min()), float(values.max()), centre, np.array(sums, np.float64))

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        centre = float(np.average([p.centre for p in parts], weights=[p.sums[0] for p in parts]))
        low, high = min(part.low for part in parts), max(part.high for part in parts)
        return cls(low, high, centre, np.sum([part.about(centre) for part in parts], axis=0))

    def about(self, point: float) -> Floats:
        """The sums of (x - point)^k, by the binomial theorem."""
        shift, sums = self.centre - point, self.sums
        return np.array(
            [
                sum(math.comb(k, j) * sums[j] * shift ** (k - j) for j in range(k + 1))
                for k in range(len(sums))
            ]
        )

    def recurrence(self, degree: int) -> tuple[dict[int, float], dict[int, float]]:
        """Stieltjes' procedure: the alphas and squared norms of monic orthogonal polynomials."""
        alphas, norms = {}, {}
        t, before, current = Polynomial([0, 1]), Polynomial([0]), Polynomial([1])
        for k in range(degree + 1):
            square = current * current
            norms[k] = float(np.dot(square.coef, self.sums[: 2 * k + 1]))
            if k < degree:
                alpha = float(np.dot((t * square).coef, self.sums[: 2 * k + 2])) / norms[k]
                beta = norms[k] / norms[k - 1] if k else 0.0
                before, current = current, (t - alpha) * current - beta * before
                alphas[k] = alpha + self.centre
            if not norms[k] > 1e-11 * self.sums[2 * k]:
                raise ValueError(f"it needs {degree + 1} distinct values, and there are only {k}")
        return alphas, norms
