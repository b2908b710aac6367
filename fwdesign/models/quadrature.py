"""Scenarios that stand for independent distributions: rules for a mean, and grids for a worst case.

A rule depends on the distributions alone, so that every call on them judges by the same scenarios.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError

#: Gauss nodes for each parameter, by how many are uncertain: in the rule, and in the finer one.
GAUSS_NODES = {1: (48, 96), 2: (24, 36), 3: (9, 13), 4: (5, 8), 5: (4, 6)}
#: With more, Sobol points take their place: 2 to these powers.
SOBOL_POWERS = (10, 13)
#: Evenly spaced values of each parameter for a worst case, likewise. With more, only the ends.
GRID_NODES = {1: (17, 33), 2: (7, 13), 3: (4, 6), 4: (3, 4)}
MOST_FOR_CORNERS = 8
#: Scenarios less likely than this are left out. They lie far in the tails, where models break down.
NEGLIGIBLE = 1e-8
#: A bounded distribution is first replaced by atoms at these normal scores.
SCORES = np.linspace(-7.5, 7.5, 1001)
MOST_ATOMS, MOST_COMBINATIONS = 1000, 10**6


class Rule(NamedTuple):
    nodes: Floats  # a row for each parameter
    weights: Floats


class Marginal:
    """One of SciPy's distributions of one number, in its old form or its new."""

    def __init__(self, name: str, distribution: Any) -> None:
        self.name, self.distribution = name, distribution
        self.quantile = getattr(distribution, "ppf", None) or distribution.icdf
        try:
            middle = np.asarray(self.quantile(0.5), np.float64)
        except TypeError:
            middle = np.array(np.nan)
        if middle.ndim or not np.isfinite(middle):
            raise InputError(
                f"The guess of {name!r} is not a valid distribution of one number. Check its "
                "arguments: in SciPy, uniform(10, 40) runs from 10 to 50."
            )
        self.low, self.high = map(float, distribution.support())
        self.is_bounded = math.isfinite(self.high - self.low)
        self.median = float(middle)
        kinds = type(getattr(distribution, "dist", distribution)).__mro__  # The new are private.
        self.is_discrete = any(k.__name__ in ("rv_discrete", "DiscreteDistribution") for k in kinds)

    def gauss(self, count: int) -> tuple[Floats, Floats]:
        """Gauss's rule for the distribution if it is bounded, or else for its normal score."""
        if self.is_discrete:
            return self._atoms()
        if self.is_bounded:
            atoms, masses = self.quantile(special.ndtr(SCORES)), np.exp(-(SCORES**2) / 2)
            if not self._suits_logarithms():
                return _gauss_rule(atoms, masses, count)
            nodes, weights = _gauss_rule(np.log(np.maximum(atoms, self.low)), masses, count)
            return np.exp(nodes), weights
        scores, weights = special.roots_hermitenorm(count)
        kept = weights > NEGLIGIBLE
        return self.quantile(special.ndtr(scores[kept])), weights[kept] / weights.sum()

    def spaced(self, count: int) -> tuple[Floats, Floats]:
        if not self.is_bounded:
            raise InputError(
                f"The guess of {self.name!r} has no bounds, and so no worst case. Give a bounded "
                "distribution, such as scipy.stats.uniform, or a table of draws."
            )
        spacing = np.geomspace if self._suits_logarithms() else np.linspace
        nodes = self._atoms()[0] if self.is_discrete else spacing(self.low, self.high, count)
        return nodes, np.full(len(nodes), 1 / len(nodes))

    def _suits_logarithms(self) -> bool:
        """Whether it lies more evenly on that scale. Nodes would else miss its lower decades."""
        if self.low <= 0:
            return False
        return 2 * self.median < math.sqrt(self.low * self.high) + (self.low + self.high) / 2

    def _atoms(self) -> tuple[Floats, Floats]:
        listed = getattr(self.distribution, "dist", self.distribution)
        if hasattr(listed, "xk"):  # It may have been shifted.
            atoms, weights = listed.xk + (self.low - listed.xk[0]), listed.pk
        else:
            first, last = self.quantile(np.array([NEGLIGIBLE, 1 - NEGLIGIBLE]))
            if last - first > MOST_ATOMS:
                raise InputError(
                    f"The guess of {self.name!r} takes over {MOST_ATOMS:,} values. Give a "
                    "continuous distribution, or a table of draws."
                )
            atoms = np.arange(first, last + 1)
            weights = self.distribution.pmf(atoms)
        return atoms[weights > 0], weights[weights > 0]


def rule_for(marginals: Sequence[Marginal], worst: bool, finer: bool) -> Rule:
    count = len(marginals)
    if worst and count > MOST_FOR_CORNERS:
        raise InputError(
            f"A worst case over {count} uncertain parameters is past the limit of "
            f"{MOST_FOR_CORNERS}. Give a table of draws."
        )
    if worst and (count in GRID_NODES or not finer):
        return _product([each.spaced(GRID_NODES.get(count, (2,))[finer]) for each in marginals])
    if not worst and count in GAUSS_NODES:
        return _product([each.gauss(GAUSS_NODES[count][finer]) for each in marginals])
    power = MOST_FOR_CORNERS if worst else SOBOL_POWERS[finer]
    places = stats.qmc.Sobol(count, scramble=False).random_base2(power).T + 2.0 ** -(power + 1)
    nodes = [each.quantile(own) for each, own in zip(marginals, places, strict=True)]
    return Rule(np.array(nodes, np.float64), np.full(2**power, 2.0**-power))


def _product(rules: Sequence[tuple[Floats, Floats]]) -> Rule:
    if (count := math.prod(len(nodes) for nodes, _ in rules)) > MOST_COMBINATIONS:
        raise InputError(
            f"The guess's distributions have {count:,} combinations of values. Give some draws."
        )
    nodes = np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij")
    weights = reduce(np.multiply.outer, [weights for _, weights in rules]).ravel()
    kept = weights > NEGLIGIBLE
    return Rule(np.reshape(nodes, (len(rules), -1))[:, kept], weights[kept] / weights[kept].sum())


def _gauss_rule(atoms: Floats, masses: Floats, count: int) -> tuple[Floats, Floats]:
    """By Lanczos's process, and then the eigenvalues of its matrix (Golub and Welsch, 1969)."""
    centre, reach = (atoms[0] + atoms[-1]) / 2, (atoms[-1] - atoms[0]) / 2
    places, basis = (atoms - centre) / reach, np.zeros((count, len(atoms)))
    vector = np.sqrt(masses)
    for k in range(count):
        basis[k] = vector / np.linalg.norm(vector)
        vector = places * basis[k]
        for _ in range(2):  # Once does not keep them orthogonal.
            vector -= (basis @ vector) @ basis
    nodes, vectors = np.linalg.eigh((basis * places) @ basis.T)
    return centre + reach * nodes, vectors[0] ** 2
