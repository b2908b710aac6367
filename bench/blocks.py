"""Blocks and split plots: against the best known, and beside pyoptex.

pyoptex runs in the interpreter that PYOPTEX_PYTHON names, and is left out if there is none.
"""

import itertools
import json
import os
import subprocess
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import fwdesign as fw
from bench.harness import Figure, timed
from bench.spaces import UNIT, cube

LEVELS = [-1.0, 0.0, 1.0]
#: Seconds allowed to us.
TARGET = 3
#: Gauss and Legendre's three nodes, each as often as its weight says. Their moments are those of
#: the uniform distribution, up to the fifth.
NODES = [-(0.6**0.5)] * 5 + [0.0] * 8 + [0.6**0.5] * 5


class Case(NamedTuple):
    """A full quadratic model, whose first factors are the `hard` ones."""

    factors: int
    hard: int
    blocks: int
    size: int
    variance: float | None
    criterion: str
    #: Of all the runs together, on three levels. pyoptex 1.2.1 found the split plots', and
    #: AlgDesign the others.
    best_known: float | None = None

    @property
    def runs(self):
        return self.blocks * self.size

    def options(self, levels):
        candidates = cube(self.factors, levels)
        names = list(candidates.columns)
        options = {"candidates": candidates, "model": "quadratic", "criterion": self.criterion}
        options |= {"blocks": self.blocks, "block_variance": self.variance}
        options["hard_to_change"] = names[: self.hard]
        if self.criterion == "I" and levels is not UNIT:
            nodes = itertools.product(NODES, repeat=self.factors)
            options["region"] = pd.DataFrame(nodes, columns=names)
        return options


CASES = {
    "protein, 21 plots of 2, D": Case(5, 1, 21, 2, 1.0, "D", 13.527103133824527),
    "2 + 2 factors, 10 plots of 5, I": Case(4, 2, 10, 5, 1.0, "I", 1 / 0.51265408931443),
    "pastry, 7 random blocks of 4, D": Case(3, 0, 7, 4, 1.0, "D", 10.84545235851706),
    "pastry, 7 fixed blocks of 4, D": Case(3, 0, 7, 4, None, "D", 11.567263414595514),
}
#: Treatments, blocks and their size, with the efficiency to reach.
BALANCED = dict.fromkeys([(7, 7, 3), (13, 13, 4), (15, 35, 3), (16, 20, 4), (21, 21, 5)], 1)
BALANCED[25, 50, 4] = 0.999


def _beside_pyoptex(what, case, options, ours, starts=20):
    """It has only random blocks, and is given three levels."""
    if case.variance is None or "PYOPTEX_PYTHON" not in os.environ:
        return
    command = [os.environ["PYOPTEX_PYTHON"], "-P", Path(__file__).with_name("pyoptex_rival.py")]
    command += [case.factors, case.runs, "quad", starts]
    command += [case.blocks, case.variance, case.hard, case.criterion]
    printed = subprocess.run([*map(str, command)], capture_output=True, check=True).stdout
    took, runs = json.loads(printed.splitlines()[-1])
    theirs = fw.evaluate(pd.DataFrame(runs).add_prefix("x"), **options).value
    what = f"{what}: pyoptex from {starts} starts"
    yield Figure(what, theirs / ours.value, "of our value", details={"seconds": took})


def _timed_plan(what: str, choose, best: float, unit: str, target: float):
    took, plan = timed(choose)
    share = round(plan.runs * plan.value / best, 9)
    yield Figure(what, share, unit, at_least=target, details={"bound": plan.efficiency_bound})
    yield Figure(f"{what}: time", took, "s", at_most=TARGET)
    return plan


def _best_known():
    for what, case in CASES.items():
        for levels, title in (LEVELS, what), (UNIT, f"{what}, on ranges"):
            options = case.options(levels)
            choose = partial(fw.exact, runs=case.runs, **options)
            plan = yield from _timed_plan(title, choose, case.best_known, "of the best known", 1)
            if levels is LEVELS:
                yield from _beside_pyoptex(what, case, options, plan)


def _balanced():
    for (v, b, k), target in BALANCED.items():
        choose = partial(fw.exact, np.eye(v), b * k, "D", blocks=b)
        what = f"{v} treatments in {b} blocks of {k}"
        yield from _timed_plan(what, choose, b * (k - 1) / (v - 1), "efficiency", target)


def _many_factors():
    screen = partial(fw.exact, cube(30, [-1, 1]), criterion="D", model="linear")
    split = {"block_variance": 1, "hard_to_change": [f"x{k}" for k in range(8)]}
    for what, choose in {
        "30 two-level factors, 4 fixed blocks of 10": partial(screen, 40, blocks=4),
        "30 two-level factors, 8 of them hard, 12 plots of 4": partial(
            screen, 48, blocks=12, **split
        ),
    }.items():
        took, plan = timed(choose)
        yield Figure(what, round(plan.efficiency_bound, 9), "proven", details={"seconds": took})
    what, case = "3 + 5 ranges, 16 plots of 4, D", Case(8, 3, 16, 4, 1.0, "D")
    took, plan = timed(partial(fw.exact, runs=case.runs, **case.options(UNIT)))
    yield Figure(what, plan.efficiency_bound, "proven", details={"seconds": took})
    yield from _beside_pyoptex(what, case, case.options(UNIT), plan, starts=5)


def measure():
    for levels in LEVELS, UNIT:
        fw.exact(runs=24, **Case(3, 1, 6, 4, 1.0, "I").options(levels))
    fw.exact(np.eye(25), 100, "D", blocks=25, max_time=1)
    yield from _best_known()
    yield from _balanced()
    yield from _many_factors()
