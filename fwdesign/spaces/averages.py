"""The mean of x x' over a region, by a rule for each group of factors that conditions tie together.

It is exact for a polynomial model over levels, ranges and polytopes. A curved boundary is sampled.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fwdesign.numerics.whitening import triangular_factor
from fwdesign.passes.totals import SecondMoment
from fwdesign.spaces import polytopes, sampling, tuning
from fwdesign.spaces.region import Group
from fwdesign.spaces.space import Space
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError, listing
from fwdesign.support.watching import watched

#: A sampled rule needs at least this many points of the region.
LEAST_NODES = 2000
#: Nodes whose regressors are held at once, and the least under many scenarios.
NODES_AT_ONCE, LEAST_AT_ONCE = 1 << 14, 256


class Rule(NamedTuple):
    """A distribution of some variables."""

    variables: list[int]
    nodes: Floats  # a column for each variable
    weights: Floats
    is_sampled: bool = False

    @classmethod
    def even(cls, variables: list[int], nodes: Floats, is_sampled: bool = False) -> "Rule":
        return cls(variables, nodes, np.full(len(nodes), 1 / len(nodes)), is_sampled)

    def half(self) -> "Rule":
        if not self.is_sampled:
            return self
        return self.even(self.variables, self.nodes[: len(self.nodes) // 2], True)


def mean_root(space: Space) -> tuple[Floats, tuple[str, ...]]:
    """R with R'R = the mean, and a note if that is only an estimate."""
    relevant = space.expander.relevant
    rules = [
        _rule(space, group) for group in space.region.groups if relevant[group.variables].any()
    ]
    if space.bounder.is_polynomial:
        combine = polynomial_root
    else:
        combine, rules = _direct_root, [_joint(rules)]
    root = combine(space, rules)
    if not any(rule.is_sampled for rule in rules):
        return root, ()
    rough = combine(space, [rule.half() for rule in rules])
    change = np.abs(np.sum(rough**2, axis=-2) / np.sum(root**2, axis=-2) - 1).max()
    note = (
        "The average over the region is estimated from a quasi-random sample, and the bound is for "
        f"that estimate. Half the sample gives mean squares that differ by up to {change:.0e}."
    )
    return root, (note,)


def even_points(space: Space, count: int) -> Floats:
    """A quasi-random sample of the region. Factors that the model ignores are held still."""
    places, relevant = _sobol(len(space.coordinates.names), count), space.expander.relevant
    points = sampling.from_unit_cube(space.coordinates, places)
    for group in space.region.groups:
        own = group.variables
        if not relevant[own].any():
            points[:, own] = space.sample[0, own]
        elif group.conditions or len(own) > 1:
            nodes = space.region.settings_of(group)
            nodes = _sampled(space, group).nodes if nodes is None else nodes
            chosen = (places[:, own[0]] * len(nodes)).astype(np.int64)
            points[:, own] = nodes[np.lexsort(nodes.T)[chosen]]
    return points


def polynomial_root(space: Space, rules: Sequence[Rule]) -> Floats:
    """Under independent rules, the mean of a product of monomials is a product of means."""
    terms = space.bounder.terms
    means = np.ones((len(terms), len(terms)))
    for rule in rules:
        own = set(rule.variables)
        parts = [tuple(each for each in term if each[0] in own) for term in terms]
        places = {part: k for k, part in enumerate(dict.fromkeys(parts))}
        gram = np.zeros((len(places), len(places)))
        for first in range(0, len(rule.nodes), NODES_AT_ONCE):
            some = slice(first, first + NODES_AT_ONCE)
            values = space.expander.monomial_values(list(places), rule.variables, rule.nodes[some])
            gram += (values.T * rule.weights[some]) @ values
        positions = [places[part] for part in parts]
        means *= gram[np.ix_(positions, positions)]
    sizes, axes = np.linalg.eigh(means)
    return triangular_factor(
        (axes * np.sqrt(np.maximum(sizes, 0))).T @ space.bounder.coefficients.T
    )


def _direct_root(space: Space, rules: Sequence[Rule]) -> Floats:
    (rule,), moment, roots = rules, SecondMoment(space.layout), []
    at_once = max(NODES_AT_ONCE // space.layout.copies, LEAST_AT_ONCE)
    for first in watched("averaging over the region", range(0, len(rule.nodes), at_once)):
        some = slice(first, first + at_once)
        points = np.tile(space.sample[0], (len(rule.nodes[some]), 1))
        points[:, rule.variables] = rule.nodes[some]
        roots.append(
            (0, moment.root_of(space.encode(points) * np.sqrt(rule.weights[some])[:, None]))
        )
    return moment.merge(roots)[1]


def _joint(rules: Sequence[Rule]) -> Rule:
    """Every combination of the rules' nodes, or a quasi-random choice if those are too many."""
    sizes = [len(rule.nodes) for rule in rules]
    variables = [j for rule in rules for j in rule.variables]
    if len(rules) == 1:
        return rules[0]
    if math.prod(sizes) > tuning.MOST_NODES or any(rule.is_sampled for rule in rules):
        places = _sobol(len(rules), tuning.MOST_NODES // 4).T
        chosen = [
            rule.nodes[np.searchsorted(np.cumsum(rule.weights)[:-1], place)]
            for rule, place in zip(rules, places, strict=True)
        ]
        return Rule.even(variables, np.hstack(chosen), is_sampled=True)
    each = list(zip(rules, np.indices(sizes).reshape(len(rules), -1), strict=True))
    nodes = np.hstack([rule.nodes[chosen] for rule, chosen in each])
    return Rule(variables, nodes, np.prod([rule.weights[chosen] for rule, chosen in each], axis=0))


def _rule(space: Space, group: Group) -> Rule:
    if (settings := space.region.settings_of(group)) is not None:
        return Rule.even(group.variables, settings)
    bounder, own = space.bounder, set(group.variables)
    degree = 2 * max(sum(k for j, k in term if j in own) for term in bounder.terms)
    if (
        exact := polytopes.rule(space, group, degree if bounder.is_polynomial else None)
    ) is not None:
        return Rule(group.variables, *exact)
    return _sampled(space, group)


def _sampled(space: Space, group: Group) -> Rule:
    coordinates, own, parts = space.coordinates, group.variables, []
    places = _sobol(len(own), tuning.MOST_NODES)
    for some in watched("averaging over the region", np.split(places, 16)):
        whole = np.full((len(some), len(coordinates.names)), 0.5)
        whole[:, own] = some
        points = sampling.from_unit_cube(coordinates, whole)
        points = points[np.all(points[:, own] <= coordinates.highs[own], axis=1)]
        points = np.clip(points, coordinates.lows, coordinates.highs)
        parts.append(points[space.region.meets(group.conditions, points)][:, own])
    nodes = np.vstack(parts)
    if len(nodes) < LEAST_NODES:
        raise InputError(
            f"The region is too thin in {listing([coordinates.names[j] for j in own])} to average "
            "over, as the criterion I must. Give the points to average over as region= (--region)."
        )
    return Rule.even(own, nodes, is_sampled=True)


def _sobol(dimensions: int, count: int) -> Floats:
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, seed=0).random(count)
