"""Blocks and split plots: against the best known, and beside pyoptex if it is installed."""

import importlib.util
import itertools
import time
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import fwdesign as fw
from bench.harness import Figure, timed

LEVELS = [-1.0, 0.0, 1.0]
#: Seconds allowed to us, and given to pyoptex's random starts.
TARGET, PEER_SECONDS = 3, 10
#: Gauss and Legendre's three nodes, each as often as its weight says. Their moments are those of
#: the uniform distribution, up to the fifth.
NODES = [-(0.6**0.5)] * 5 + [0.0] * 8 + [0.6**0.5] * 5


class Case(NamedTuple):
    """A full quadratic model on three levels."""

    hard: str
    easy: str
    blocks: int
    size: int
    variance: float | None
    criterion: str
    #: Of all the runs together. pyoptex 1.2.1 found the split plots', and AlgDesign the others.
    best_known: float

    @property
    def options(self):
        factors = [*self.hard, *self.easy]
        options = {"candidates": fw.grid(dict.fromkeys(factors, LEVELS)), "model": "quadratic"}
        options |= {"criterion": self.criterion, "blocks": self.blocks}
        options |= {"block_variance": self.variance, "hard_to_change": [*self.hard]}
        if self.criterion == "I":
            nodes = itertools.product(NODES, repeat=len(factors))
            options["region"] = pd.DataFrame(nodes, columns=factors)
        return options


CASES = {
    "split plot, protein, 21 x 2, D": Case("w", "abcd", 21, 2, 1.0, "D", 13.527103133824527),
    "split plot, 2 + 2 factors, 10 x 5, I": Case("vw", "ab", 10, 5, 1.0, "I", 1 / 0.51265408931443),
    "pastry, 7 random blocks of 4, D": Case("", "abc", 7, 4, 1.0, "D", 10.84545235851706),
    "pastry, 7 fixed blocks of 4, D": Case("", "abc", 7, 4, None, "D", 11.567263414595514),
}
#: Treatments, blocks and their size, with the efficiency to reach.
BALANCED = dict.fromkeys([(7, 7, 3), (13, 13, 4), (15, 35, 3), (16, 20, 4), (21, 21, 5)], 1)
BALANCED[25, 50, 4] = 0.999


def pyoptex_design(case: Case, seconds: float) -> pd.DataFrame:
    """The best of as many random starts as fit in the time. It has only random blocks."""
    from pyoptex.doe import fixed_structure as doe
    from pyoptex.doe.fixed_structure.metric import Dopt, Iopt
    from pyoptex.utils.model import model2Y2X, partial_rsm_names

    plots = doe.RandomEffect(np.repeat(np.arange(case.blocks), case.size), ratio=case.variance)
    factors = [doe.Factor(name, plots, type="continuous", levels=LEVELS) for name in case.hard]
    factors += [doe.Factor(name, type="continuous", levels=LEVELS) for name in case.easy]
    expand = model2Y2X(partial_rsm_names({each.name: "quad" for each in factors}), factors)
    functions = doe.default_fn(factors, Dopt() if case.criterion == "D" else Iopt(), expand)
    blocks = () if case.hard else (plots,)
    parameters = doe.create_parameters(factors, functions, case.blocks * case.size, blocks)
    found = [doe.create_fixed_structure_design(parameters, n_tries=1)]  # This one compiles.
    began = time.perf_counter()
    while time.perf_counter() - began < seconds:
        found.append(doe.create_fixed_structure_design(parameters, n_tries=1))
    return max(found, key=lambda each: each[1].metric)[0]


def _timed_plan(what: str, choose, best: float, unit: str, target: float):
    took, plan = timed(choose)
    share = round(plan.runs * plan.value / best, 9)
    yield Figure(what, share, unit, at_least=target, details={"bound": plan.efficiency_bound})
    yield Figure(f"{what}, time", took, "s", at_most=TARGET)
    return plan


def measure():
    fw.exact(runs=28, **CASES["pastry, 7 random blocks of 4, D"].options)
    fw.exact(runs=28, **CASES["pastry, 7 fixed blocks of 4, D"].options)
    for what, case in CASES.items():
        options = case.options
        choose = partial(fw.exact, runs=case.blocks * case.size, **options)
        plan = yield from _timed_plan(what, choose, case.best_known, "of the best known", 1)
        if case.variance is not None and importlib.util.find_spec("pyoptex"):
            theirs = fw.evaluate(pyoptex_design(case, PEER_SECONDS), **options).value
            details = {"seconds": PEER_SECONDS}
            what = f"pyoptex over fwdesign, {what}"
            yield Figure(what, theirs / plan.value, "of our value", details=details)
    for (v, b, k), target in BALANCED.items():
        choose = partial(fw.exact, np.eye(v), b * k, "D", blocks=b)
        what = f"{v} treatments in {b} blocks of {k}"
        yield from _timed_plan(what, choose, b * (k - 1) / (v - 1), "efficiency", target)
