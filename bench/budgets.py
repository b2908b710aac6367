"""Limits: published cases, od_RC's designs, a lake with quotas, and an allocation to subjects."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import fwdesign as fw
from bench.harness import Figure, ratio, timed

SITES, LAKE_RUNS, LAKE_COLUMNS = 1000, 5000, [f"c{j}" for j in range(10)]
MEMORY_PROBE = """
import json, sys
from bench.budgets import LAKE_TASKS
from bench.harness import peak_memory
LAKE_TASKS[sys.argv[2]](json.loads(sys.argv[1]))
print(peak_memory())
"""


def uranium_pellets():
    densities = [94.9, *np.round(np.arange(95.1, 96.75, 0.1), 1)]
    stock = [1, 3, 14, 59, 52, 29, 25, 32, 36, 29, 36, 38, 12, 10, 8, 2, 3, 3]
    x1, x2 = np.array(list(itertools.product(densities, [0, 10, 20]))).T
    table = pa.table({"x1": x1, "x2": x2, "u": (x1 - 95.8) / 0.9, "v": x2 / 10 - 1})
    limits = [
        fw.Count("x1", at_most=dict(zip(densities, stock, strict=True))),
        fw.Total("x2", at_most=1965),
    ]
    return table, {"model": "u * v + u**2 + v**2", "subject_to": limits}


def budget_11x11():
    """The example in the manual of OptimalDesign's od_RC."""
    limits = [fw.Total("5 + a + 2 * b", at_most=1000), fw.Count(at_most=1)]
    options = {"model": "quadratic", "coded": True, "subject_to": limits}
    return fw.grid(a=range(11), b=range(11)), options


def quota_6_factors():
    limits = [
        fw.Total("10 + 3 * x1 + 2 * x2 + x3 + x4 + x5", at_most=400),
        fw.Count("x6", at_most={-1: 10, 0: 20, 1: 20}),
    ]
    grid = fw.grid({f"x{k}": [-1, 0, 1] for k in range(1, 7)})
    return grid, {"model": "quadratic", "subject_to": limits}


#: Each with runs * value of its relaxation by CVXPY, and of OptimalDesign 1.0.3's od_RC in 10 s.
AGAINST_OD_RC = {
    "uranium-pellets": (uranium_pellets, 71.62420606262661, 71.518),
    "budget-11x11": (budget_11x11, 19.733596434640354, 19.6379),
    "quota-6-factors": (quota_6_factors, 23.36814050673152, 21.507),
}


def stratified_trial():
    """Example 3 of Huang, Tong and Yang (2025), whose published counts are 50, 40, 10 and 100."""
    x = np.array(
        [[1, 0, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1], [1, 1, 0, 0], [1, 1, 1, 0], [1, 1, 0, 1]], float
    )
    limits = [fw.Count(at_most=[50, 40, 10, 200, 150, 50])]
    return x, {"family": "logistic", "guess": [0, 3, 3, 3], "subject_to": limits}


def subjects(treatments: int, joint: str = "+"):
    """2,000 of them, with 10 covariates. With "*", each treatment has its own slopes."""
    covariates = np.repeat(np.random.default_rng(0).normal(size=(2000, 10)), treatments, axis=0)
    columns = {f"z{j}": column for j, column in enumerate(covariates.T)}
    model = f"treatment {joint} ({' + '.join(columns)})"
    columns["subject"] = np.repeat(np.arange(2000), treatments)
    columns["treatment"] = np.tile(list("abcdef"[:treatments]), 2000)
    return pa.table(columns), {"model": model, "subject_to": [fw.Count("subject", exactly=1)]}


def write_lake(folder: Path, parts: int = 10, rows: int = 10**6) -> list[str]:
    """Gaussian rows at sites of unequal spread. Both the budget and most of the quotas bind."""
    names = pa.array([f"site {k}" for k in range(SITES)])
    spreads = np.random.default_rng(0).uniform(0.8, 1.2, SITES)
    for k in range(parts):
        rng = np.random.default_rng([1, k])
        sites = rng.integers(SITES, size=rows)
        columns = {name: rng.normal(size=rows) * spreads[sites] for name in LAKE_COLUMNS}
        columns |= {"cost": rng.integers(100, 1000, size=rows) / 100, "site": names.take(sites)}
        pq.write_table(pa.table(columns), folder / f"part-{k}.parquet")
    return [str(folder / f"part-{k}.parquet") for k in range(parts)]


def _on_the_lake(function, files, **options):
    limits = [fw.Total("cost", at_most=3 * LAKE_RUNS), fw.Count("site", at_most=10)]
    options |= {"runs": LAKE_RUNS, "columns": LAKE_COLUMNS, "subject_to": limits}
    return function(files, criterion="D", **options)


LAKE_TASKS = {
    "solve": partial(_on_the_lake, fw.solve),
    "5,000 distinct rows": partial(_on_the_lake, fw.exact, replicates=False),
}


def _relaxation(what: str, solve, expected: float):
    took, design = timed(solve)
    assert design.status == "optimal", f"{what} ended as {design.status}"
    error = abs(design.runs * design.value / expected - 1)
    yield Figure(f"{what}, relaxation", error, "apart", 1e-6, None, {"seconds": took})


def _stratified():
    """Its published counts are also the relaxation's optimum."""
    (x, options), published = stratified_trial(), np.array([50, 40, 10, 100, 0, 0])
    chances = 1 / (1 + np.exp(-x @ options["guess"]))
    value = np.linalg.det(x.T * (published * chances * (1 - chances)) @ x) ** (1 / 4)
    yield from _relaxation(
        "stratified trial", partial(fw.solve, x, "D", runs=200, **options), value
    )
    counts = np.bincount(fw.exact(x, 200, "D", **options).order, minlength=len(x))
    missed = float(np.abs(counts - published).sum())
    yield Figure("stratified trial, runs off the published counts", missed, "runs", at_most=0)


def _beside_pyoptex():
    if "PYOPTEX_PYTHON" not in os.environ:
        return
    command = [os.environ["PYOPTEX_PYTHON"], "-P", Path(__file__).with_name("pyoptex_costs.py")]
    printed = subprocess.run(command, capture_output=True, check=True).stdout
    took, runs = json.loads(printed.splitlines()[-1])
    x = np.array(runs)
    assert (10 + x @ [3, 2, 1, 1, 1, 0]).sum() <= 400
    assert (np.bincount(x[:, 5].astype(int) + 1, minlength=3) <= [10, 20, 20]).all()
    products = [x[:, i] * x[:, j] for i in range(6) for j in range(i + 1)]
    x = np.column_stack([np.ones(len(x)), x, *products])
    value = float(np.exp(np.linalg.slogdet(x.T @ x)[1] / x.shape[1]))
    details = {"seconds": took, "runs": len(x)}
    yield Figure("quota-6-factors, pyoptex", value, "runs * value", details=details)


def _against_od_rc():
    for name, (make, relaxation, rival) in AGAINST_OD_RC.items():
        candidates, options = make()
        yield from _relaxation(name, partial(fw.solve, candidates, "D", **options), relaxation)
        took, plan = timed(partial(fw.exact, candidates, None, "D", **options))
        details = {"runs": plan.runs, "bound": plan.efficiency_bound}
        yield Figure(f"{name}, exact", plan.runs * plan.value, "runs * value", None, rival, details)
        yield Figure(f"{name}, exact, time", took, "s", at_most=2)


def _allocations():
    for treatments, joint in (2, "+"), (3, "+"), (2, "*"), (3, "*"):
        table, options = subjects(treatments, joint)
        took, plan = timed(partial(fw.exact, table, 2000, "D", **options))
        what = f"2,000 subjects, {treatments} treatments{', own slopes' * (joint == '*')}"
        yield Figure(what, plan.efficiency_bound, "efficiency", at_least=0.999)
        yield Figure(f"{what}, time", took, "s", at_most=5)


def _lake(files: list[str]):
    plain = partial(fw.solve, files, "D", columns=LAKE_COLUMNS)
    for name, task in LAKE_TASKS.items():
        times, details = ratio(partial(task, files), plain, 5)
        result = task(files)
        details |= {"bound": result.efficiency_bound, "passes": result.passes}
        what = f"1e7 x 10, a budget and 1,000 quotas, {name}"
        yield Figure(what, times, "plain solves", 3, None, details)
        command = [sys.executable, "-c", MEMORY_PROBE, json.dumps(files), name]
        yield Figure(f"{what}, memory", int(subprocess.check_output(command)) / 1e6, "MB", 1000)


def measure():
    candidates, options = budget_11x11()
    fw.exact(candidates, None, "D", **options)  # Imports and kernels are not to be timed.
    yield from _stratified()
    yield from _against_od_rc()
    yield from _beside_pyoptex()
    yield from _allocations()
    with tempfile.TemporaryDirectory() as folder:
        yield from _lake(write_lake(Path(folder)))
