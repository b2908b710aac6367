"""Exact designs: against the best known, at scale, and beside pydoe."""

from functools import partial

import numpy as np

import fwdesign as fw
from bench.harness import Figure, median_seconds, ratio, timed, within
from bench.instances import EXACT_SUITE, gaussian
from bench.suite import REFERENCE, certified

#: Seconds allowed to pydoe.
CAP = 30
#: The cases that pydoe can state: its model is a full polynomial of some degree in the factors.
POLYNOMIAL = {
    "quadratic-3x11-n15": (3, 2),
    "quadratic-5x3-n25": (5, 2),
    "two-level-11-n12": (11, 1),
}


def pydoe_runs(factors: np.ndarray, runs: int, degree: int, criterion: str, method: str):
    import pydoe

    return pydoe.optimal_design(factors, runs, degree, criterion, method, replicates=True)[0]


def _beside_pydoe(name: str, x: np.ndarray, runs: int, ours: fw.ExactDesign):
    count, degree = POLYNOMIAL[name]
    # pydoe ignores gains below 1e-12, and so stalls on the small determinants of coded factors.
    # Stretching the factors cures that, and does not change the D-optimal design.
    factors = x[:, 1 : 1 + count] * (3 if ours.criterion == "D" else 1)
    for method in "detmax", "modified_fedorov":
        what = f"pydoe {method} over fwdesign, {name}, {ours.criterion}"
        found = within(CAP, pydoe_runs, factors, runs, degree, ours.criterion, method)
        if found is None:
            yield Figure(what, None, "", details={"seconds": f"over {CAP}"})
            continue
        rows = [int(np.abs(factors - run).sum(axis=1).argmin()) for run in found[1]]
        value = fw.evaluate(rows, x, ours.criterion).value
        yield Figure(what, value / ours.value, "of our value", details={"seconds": found[0]})


def measure():
    fw.exact(gaussian(50_000, 3), 5)
    for name, (make, runs) in EXACT_SUITE.items():
        x = make()
        for criterion in "AD":
            took, plan = timed(partial(fw.exact, x, runs, criterion))
            # The references have nine digits.
            share = round(plan.value / REFERENCE["exact_best_known"][name][criterion], 7)
            details = {"seconds": took, "bound": plan.efficiency_bound}
            yield Figure(f"{name}, {criterion}", share, "of the best known", None, 1, details)
            if name in POLYNOMIAL:
                yield from _beside_pydoe(name, x, runs, plan)

    # No orthogonal array serves under A, or for six levels.
    for levels, criterion in (5, "D"), (5, "A"), (6, "D"):
        grid = fw.grid({f"f{k}": list("abcdef"[:levels]) for k in range(8)})
        search = partial(fw.exact, grid, 400, criterion, model="linear")
        what = f"eight {levels}-level categories, 400 runs, {criterion}"
        details = {"bound": search().efficiency_bound}
        yield Figure(what, median_seconds(search, 3), "s", at_most=1, details=details)

    x = gaussian(10**7, 10)
    for criterion in "AD":
        choose = partial(fw.exact, x, 1000, criterion, replicates=False)
        times, details = ratio(choose, partial(certified, x, criterion))
        details["bound"] = choose().efficiency_bound
        what = f"1,000 distinct rows of 1e7 x 10 over a plain solve, {criterion}"
        yield Figure(what, times, "times", at_most=5, details=details)
