"""Designs whose information matrix is singular, which the solver's iterates never are."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fwdesign.criteria.scenarios import OverScenarios
from fwdesign.numerics.rank import dependences
from fwdesign.numerics.singular import SingularMatrix
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.problem import Problem
from fwdesign.support.arrays import Floats, Rows

#: A weight this much smaller than another is lost in the rounding of their sum.
UNEVEN = 1e-15


class Final(NamedTuple):
    support: Rows
    weights: Floats
    log_value: float
    peak: float


def without_barrier_dust(iterate: Iterate, peak: float) -> Final:
    """Step onto the boundary, if that is where the optimum lies.

    A barrier keeps M regular with a few tiny weights. The certificate is an upper bound on the
    optimum, and so holds for the singular design that is left without them.
    """
    problem, weights, x = iterate.problem, iterate.weights, iterate.support.x
    regular = Final(iterate.support, weights, iterate.true_log_value, peak)
    if (
        problem.criterion.true is problem.criterion
        or not problem.allowed.is_simplex
        or math.isinf(peak)
        or iterate.has_scenarios
    ):
        return regular
    if problem.prior is not None and peak > 1 + problem.tol:
        return regular  # What is known may be too blurred to tell which contrasts it estimates.
    for level in 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6:
        kept = np.flatnonzero(weights > level * weights.max())
        if len(kept) == len(weights):
            break
        rest = weights[kept] / weights[kept].sum()
        rows = problem.with_prior_rows(problem.single_rows(x[kept] * np.sqrt(rest)[:, None]))
        if not dependences(rows, np.zeros(iterate.n)):
            continue
        matrix = SingularMatrix(rows)
        log_value = problem.criterion.true.singular_log_value(matrix)
        loss = regular.log_value - log_value + matrix.error
        # No design can beat the bound, so one that seems to has been misjudged.
        if 0 <= math.log(peak) + loss <= max(math.log1p(problem.tol), math.log(peak)):
            return Final(iterate.support.take(kept), rest, log_value, peak * math.exp(loss))
    return regular


def assess(problem: Problem, x: Floats, weights: Floats, precision: Floats) -> tuple[float, Floats]:
    """Any design's value, and the diagonal of M^-1, which is infinite where it does not exist.

    Under scenarios, that is the diagonal's mean.
    """
    # The user's runs may have more rows each than any candidate has.
    problem = replace(problem, rows_each=x.shape[1] // (len(precision) * problem.layout.scenarios))
    n, dependent = len(precision), bool(problem.unestimated(x, precision))
    if not dependent and weights.min() > UNEVEN * weights.max():
        try:
            iterate = Iterate.at(problem, Rows(np.arange(len(x)), x), weights)
            variances = np.sum(iterate.whitening.matrix**2, axis=-2).reshape(-1, n)
            return math.exp(iterate.log_value), problem.probabilities @ variances
        except SingularError:
            pass
    if isinstance(problem.criterion, OverScenarios):
        return _assess_each(problem, problem.criterion, x, weights, precision)
    rows = problem.with_prior_rows(problem.single_rows(x * np.sqrt(weights)[:, None]))
    matrix = SingularMatrix(rows, precision.max() if dependent else 0.0)
    variances = np.sum(np.square(matrix.root(np.eye(n))), axis=0)
    variances[~matrix.estimable(np.eye(n))] = np.inf
    return math.exp(problem.criterion.singular_log_value(matrix)), variances


def _assess_each(
    problem: Problem, criterion: OverScenarios, x: Floats, weights: Floats, precision: Floats
) -> tuple[float, Floats]:
    each = [
        assess(problem.in_scenario(k), problem.layout.in_scenario(x, k), weights, precision)
        for k in range(problem.layout.scenarios)
    ]
    values, variances = (np.array(part) for part in zip(*each, strict=True))
    if not values.all():
        return 0.0, problem.probabilities @ variances
    log_value = criterion.mean(criterion.standardised(np.log(values)), criterion.power)
    return math.exp(log_value), problem.probabilities @ variances
