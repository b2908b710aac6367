"""The features of a setting, in which centres are linear, and a run's score as a form in them.

A space may have a continuum of settings, so their centres cannot be listed. But any function of
the setting gives a true bound, and a linear one in some features makes the score a quadratic form
that boxes can bound. With an indicator for each setting, nothing is lost.
"""

import math

import numpy as np

from fwdesign.exchange.blocks.basis import Basis
from fwdesign.exchange.blocks.points import Points, RunScore
from fwdesign.exchange.blocks.searched import tuning
from fwdesign.kernels import programs as ops
from fwdesign.numerics.rank import spanning_rows
from fwdesign.numerics.whitening import triangular_factor
from fwdesign.spaces.pricing import SpacePricing
from fwdesign.spaces.program import Builder, values_at
from fwdesign.spaces.score_bounds import Form
from fwdesign.spaces.space import Space
from fwdesign.support.arrays import Floats

#: A form's rounding is at most this many times that of B: B's own, and that of two products.
ROUNDINGS = 3


class Featured(Space):
    """Its outputs are the regressors, then a constant, then monomials in the `variables`.

    The features span those and the regressors that the setting decides, and are orthonormal over
    the space's sample.
    """

    def __init__(
        self, pricing: SpacePricing, basis: Basis, variables: list[int], degree: int
    ) -> None:
        space, self.met = pricing.space, pricing.points
        vars(self).update(vars(space))
        for derived in "expander", "bounder":
            vars(self).pop(derived, None)
        self.plain, self.basis = space, basis
        self.builder = space.builder.extended()
        monomials, self.is_ample = _monomials(self.builder, variables, degree)
        self.added = [self.builder.constant(1.0), *monomials]
        self.outputs = [*space.outputs, *self.added]
        self.names = (*space.names, *(f"feature {k}" for k in range(len(self.added))))
        self.program = self.builder.program(self.region.margins, self.outputs)

        #: The terms are y, and then the added outputs. This gives them from the outputs.
        self.to_terms = np.zeros((basis.n + len(self.added), len(self.outputs)))
        self.to_terms[: basis.n, : basis.regressors] = basis.linear
        self.to_terms[: basis.n, basis.regressors] = basis.of_runs(np.zeros((1, basis.regressors)))
        self.to_terms[basis.n :, basis.regressors :] = np.eye(len(self.added))
        own = [basis.n, *range(basis.whole), *range(basis.n + 1, len(self.to_terms))]
        terms = self.regressors(self.sample) @ self.to_terms.T
        matrix = _orthonormalising(terms[:, own])
        self.to_features = np.zeros((len(self.to_terms), matrix.shape[1]))
        self.to_features[own] = matrix
        #: The rule that fits the sample, and the points of it whose features span.
        self.even_rule = (terms @ self.to_features).T @ terms[:, : basis.n] / len(terms)
        self.spanning = self.sample[spanning_rows(terms @ self.to_features)]
        #: So many features come first that need no monomial.
        self.plain_count = int(np.count_nonzero(~matrix[1 + basis.whole :].any(axis=0)))

    @property
    def count(self) -> int:
        return int(self.to_features.shape[1])

    def encode(self, points: Floats) -> Floats:
        return np.hstack([self.plain.encode(points), self._added(points)])

    def _added(self, points: Floats) -> Floats:
        return values_at(self.program, points, self.added)

    def features(self, points: Points) -> Floats:
        return np.hstack([points.y, self._added(self.met.of(points.rows))]) @ self.to_features

    def form(self, score: RunScore) -> Form:
        """The score, of the outputs. Its centres must be linear in these features."""
        to_y = np.eye(self.basis.n, len(self.to_terms))
        from_centre = to_y - (self.to_features @ score.centres.rule).T
        shares = (1 - score.rho, to_y), (score.rho, from_centre)
        parts = [math.sqrt(share) * part for share, part in shares if share > 0]
        root = np.vstack([score.root @ part @ self.to_terms for part in parts])
        sizes = np.sum([np.abs(part) for part in parts], axis=0) @ np.abs(self.to_terms)
        form = Form(root, ROUNDINGS * len(self.to_terms) / self.basis.n * score.sensitivity @ sizes)
        if (limits := score.limits) is None:
            return form
        return form._replace(prices=score.prices, credit=limits.credit(score.prices) / limits.scale)


def _monomials(builder: Builder, variables: list[int], degree: int) -> tuple[list[int], bool]:
    """Up to this degree, or the highest at which they are not too many. The lowest come first.

    Also say whether they are so many that more would gain little.
    """
    own = [builder.variables[j] for j in variables]
    settings = math.prod(math.inf if each.kind == ops.CONTINUOUS else each.count for each in own)
    by_levels, most = settings <= tuning.MOST_INDICATORS, tuning.MOST_FEATURES
    if by_levels:
        degree, most = len(variables), tuning.MOST_INDICATORS
    found: list[tuple[int, list[int]]] = [(0, [])]  # Each has a degree and its factors.
    for j in variables:
        powers = _powers(builder, j, degree, by_levels)
        found += [(before + k, [*nodes, node]) for before, nodes in found for k, node in powers]
        found.sort(key=lambda each: each[0])
        if len(found) > most:
            degree = min(degree, found[most][0] - 1)
        found = [each for each in found if each[0] <= degree]
    products = [builder.reduce(ops.MULTIPLY, nodes) for _, nodes in found[1:]]
    return products, by_levels or degree >= tuning.AMPLE_DEGREE


def _powers(builder: Builder, j: int, degree: int, by_levels: bool) -> list[tuple[int, int]]:
    """A variable's nodes, with their degrees. Each indicator of a level has degree 1."""
    variable = builder.variables[j]
    if by_levels or variable.kind == ops.UNORDERED:
        if variable.count > tuning.MOST_INDICATORS:
            return []
        return [(1, builder.table(j, each)) for each in np.eye(variable.count)[1:]]
    low, high = variable.low, variable.high
    if variable.levels is not None:
        low, high, degree = variable.levels[0], variable.levels[-1], min(degree, variable.count - 1)
    if low == high:
        return []
    unit = builder.affine(builder.value(j), 2 / (high - low), -(high + low) / (high - low))
    return [(k, builder.power(unit, k)) for k in range(1, degree + 1)]


def _orthonormalising(columns: Floats) -> Floats:
    """The matrix of Gram and Schmidt's process, which passes over columns that add little."""
    matrix, columns = np.empty((columns.shape[1], 0)), columns / math.sqrt(len(columns))
    columns = triangular_factor(columns)
    for column, unit in zip(columns.T, np.eye(columns.shape[1]), strict=True):
        rest = unit - matrix @ ((columns @ matrix).T @ column)
        size = np.linalg.norm(columns @ rest)
        if size > tuning.LEAST_NOVELTY * np.linalg.norm(column):
            matrix = np.column_stack([matrix, rest / size])
    return matrix
