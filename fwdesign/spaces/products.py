"""Designs of many factors as mixtures of a few product distributions.

Under such a distribution each factor independently takes an end of its range, or its middle with
some chance, or any of its categories. Its information is known in closed form, so it stands for
thousands of points as one candidate of n rows. The best mixture is often the optimum itself, and
its dual bounds the optimum in any case.
"""

import itertools
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.pool import solve_pool
from fwdesign.solver.problem import Problem
from fwdesign.solver.steps.working_set import WorkingSet
from fwdesign.spaces import tuning
from fwdesign.spaces.averages import Rule, polynomial_root
from fwdesign.spaces.space import Space
from fwdesign.spaces.taylor import RANGE
from fwdesign.support.arrays import Floats, Rows

#: A smooth criterion's mixture is solved this closely, since thousands of terms must then vanish.
MIXTURE_TOL = 1e-12

Product = list[Rule]  # one for each variable


class ProductMixture(NamedTuple):
    products: list[Product]
    iterate: Iterate  # on those

    def draw(self, count: int, rng: np.random.Generator, evenly: bool = False) -> Floats:
        """Random points of the mixture, or of its products in equal shares."""
        chosen = rng.choice(len(self.products), count, p=None if evenly else self.iterate.weights)
        points = np.empty((count, len(self.products[0])))
        for k, product in enumerate(self.products):
            for j, rule in enumerate(product):
                size = int(np.count_nonzero(chosen == k))
                points[chosen == k, j] = rng.choice(rule.nodes[:, 0], size, p=rule.weights)
        return points


def products_for(space: Space, apart: Collection[int] = ()) -> list[Product]:
    """Over the box around the region, if the model is at most quadratic in many factors.

    The variables that are set `apart` take their middles with a chance of their own.
    """
    expander, count = space.expander, len(space.coordinates.names)
    if np.count_nonzero(expander.relevant) < tuning.PRODUCT_FACTORS or space.coordinates.blends:
        return []
    degrees = np.zeros(count, np.int64)
    for j, k in (each for term in space.bounder.terms for each in term):
        degrees[j] = max(degrees[j], k if expander.algebra.symbols[j] == RANGE else 1)
    if not space.bounder.is_polynomial or degrees.max() > 2:
        return []
    groups = {j: j in apart for j in range(count) if degrees[j] == 2}
    kinds, products = sorted(set(groups.values())), []
    for chances in itertools.product(tuning.MIDDLE_CHANCES, repeat=len(kinds)):
        own = {j: chances[kinds.index(group)] for j, group in groups.items()}
        products.append([_marginal(space, j, own.get(j, 0.0)) for j in range(count)])
    return products


def roots_of(space: Space, products: list[Product]) -> Floats:
    """For each product, n rows whose outer products sum to its information."""
    n = len(space.names)
    roots = np.zeros((len(products), n, n))
    for root, product in zip(roots, products, strict=True):
        factor = polynomial_root(space, product)
        root[: len(factor)] = factor
    return roots


def best_mixture(space: Space, problem: Problem, monitor: Monitor) -> ProductMixture | None:
    if not (products := products_for(space)):
        return None
    n = len(space.names)
    rows = Rows(np.arange(len(products)), roots_of(space, products).reshape(len(products), -1))
    is_smooth = len(problem.criterion.stages(1.0, problem.tol)) == 1
    try:
        start = Iterate.at(replace(problem, rows_each=n), rows, np.ones(len(rows)))
        tol, method = MIXTURE_TOL if is_smooth else problem.tol, WorkingSet(monitor.aside(), 1)
        iterate = solve_pool(start, rows, tol, method, eliminate=False).iterate
    except SingularError:
        return None
    if not iterate.problem.criterion.certifies:
        return None
    return ProductMixture([products[k] for k in iterate.support.numbers], iterate)


def _marginal(space: Space, j: int, chance: float) -> Rule:
    variable = space.coordinates.variables[j]
    if space.expander.algebra.symbols[j] != RANGE or (variable.factor and variable.levels is None):
        return Rule.even([j], np.arange(variable.count, dtype=np.float64)[:, None])
    middles = np.array([(variable.low + variable.high) / 2])
    if variable.levels is not None:
        distances = np.abs(space.expander.symbol_values(j, 1, np.arange(variable.count)))
        middles = np.flatnonzero(distances <= distances.min() + 1e-12).astype(np.float64)
    weights = np.append([(1 - chance) / 2] * 2, np.full(len(middles), chance / len(middles)))
    return Rule([j], np.append([variable.low, variable.high], middles)[:, None], weights)
