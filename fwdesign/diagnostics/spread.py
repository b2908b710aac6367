"""How the variance of a prediction is spread over listed rows, from one pass and little memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from fwdesign.criteria.determinant import Determinant
from fwdesign.criteria.scenarios import OverScenarios
from fwdesign.diagnostics.estimates import Estimates
from fwdesign.numerics.blas import serial_blas
from fwdesign.numerics.metric import Metric
from fwdesign.numerics.whitening import SingularError, triangular_factor
from fwdesign.passes.candidates import Block, check_cells
from fwdesign.passes.reader import Reader
from fwdesign.passes.runner import Task
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.problem import Problem
from fwdesign.support.arrays import Floats, Indices, Matrix, Rows
from fwdesign.support.errors import InapplicableError

#: A bin holds the floats that share an exponent and 12 leading bits, and so differ by under 0.025%.
DROPPED_BITS = 52 - 12
#: Where the bins would be more than this many for each value, the values are sorted instead.
BINS_PER_VALUE = 4
#: The relative error to allow in a variance.
TOL = 1e-7


class Tally(NamedTuple):
    """A histogram, in which each bin knows the sum of its values."""

    bins: Indices  # ascending
    counts: Floats
    sums: Floats
    least: float
    most: float

    @classmethod
    def of(cls, values: Floats) -> Self:
        """Of numbers that are not negative, whose bits are then in their own order."""
        bins = values.view(np.int64) >> DROPPED_BITS
        ends = float(values.min(initial=math.inf)), float(values.max(initial=0.0))
        return cls(*_summed(bins, None, values), *ends)

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        if not parts:
            return cls.of(np.empty(0))
        bins, counts, sums, least, most = zip(*parts, strict=True)
        return cls(*_summed(*map(np.concatenate, (bins, counts, sums))), min(least), max(most))

    @property
    def mean(self) -> float:
        return float(self.sums.sum() / self.counts.sum())


def _summed(bins: Indices, counts: Floats | None, sums: Floats) -> tuple[Indices, Floats, Floats]:
    if len(bins) and np.ptp(bins) < BINS_PER_VALUE * len(bins):
        keys, places = np.arange(bins.min(), bins.max() + 1), bins - bins.min()
    else:
        keys, places = np.unique(bins, return_inverse=True)
    totals = np.bincount(places, counts).astype(np.float64)
    is_used = totals > 0
    return keys[is_used], totals[is_used], np.bincount(places, sums)[is_used].astype(np.float64)


class Spread(NamedTuple):
    tally: Tally
    mean: float
    #: The largest variance that was found, and one that no point exceeds.
    maximum: float
    bound: float
    #: Whether the tally is of a sample of a space, and not of every row.
    is_sampled: bool = False


def as_d_problem(estimates: Estimates, scenarios: int) -> tuple[Iterate, float]:
    """A design whose scores under D, times the number returned, are the predictions' variances.

    They are summed over a candidate's rows, and averaged over the guess. The rows to be scored have
    so many `scenarios`, which is 1 if only their weights would depend on it.
    """
    n, chances = len(estimates.regressors), estimates.probabilities
    problem = Problem(Determinant(), TOL)
    rows = np.stack([inverse.rows for inverse in estimates.inverses], axis=2)
    if scenarios > 1:
        problem = Problem(OverScenarios(Determinant(), chances), TOL, probabilities=chances)
    elif len(chances) > 1:  # Rows whose information is the inverse of the mean covariance.
        pairs = zip(np.sqrt(chances), estimates.inverses, strict=True)
        root = triangular_factor(np.vstack([c * each.roots(np.eye(n)).T for c, each in pairs]))
        rows = solve_triangular(root, np.eye(n)).T
    count = len(rows)
    lines = Rows(np.arange(count), np.ascontiguousarray(rows.reshape(count, -1)))
    try:
        return Iterate.at(problem, lines, np.ones(count)).factorised(), n / count
    except SingularError:
        raise InapplicableError(
            "The design is too nearly singular for float64 to give the variance of a prediction."
        ) from None


@dataclass(frozen=True, eq=False)
class Variances(Task[Tally]):
    metric: Metric
    unit: float

    @classmethod
    def of(cls, estimates: Estimates, scenarios: int) -> Self:
        design, unit = as_d_problem(estimates, scenarios)
        return cls(design.metric, unit)

    def at(self, x: Matrix) -> Floats:
        return self.metric.score(x).values * self.unit

    def __call__(self, block: Block, index: int) -> tuple[Tally, None]:
        parts = []
        with serial_blas():
            for batch in block.batches():
                check_cells(batch)
                if len(batch.x):
                    parts.append(Tally.of(self.at(batch.x)))
        return Tally.merged(parts), None

    def merge(self, results: Sequence[Tally]) -> Tally:
        return Tally.merged(results)


def over_rows(reader: Reader, estimates: Estimates) -> Spread:
    task = Variances.of(estimates, reader.candidates.layout.scenarios)
    tally = reader.scan(task, reader.all_blocks, activity="predicting at each row")
    return Spread(tally, tally.mean, tally.most, tally.most)
