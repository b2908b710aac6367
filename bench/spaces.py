"""Spaces that are searched: against known designs and closed forms, and beside pyoptex.

pyoptex runs in the interpreter that PYOPTEX_PYTHON names, and is left out if there is none.
"""

import json
import os
import subprocess
from functools import partial
from pathlib import Path

import numpy as np

import fwdesign as fw
from bench.harness import Figure, timed

UNIT = fw.between(-1, 1)
#: The largest known determinants of matrices of 1 and -1, over 2^(n - 1): OEIS A003432, and the
#: tables of Orrick and Solomon.
MAXIMAL_DETERMINANTS = {
    3: 1,
    5: 3,
    6: 5,
    7: 9,
    9: 56,
    10: 144,
    11: 320,
    13: 3645,
    14: 9477,
    15: 25515,
    17: 327680,
    18: 1114112,
    19: 3411968,
    21: 56640625,
    22: 195312500,
    23: 662671875,
    25: 15237476352,
    26: 54419558400,
    27: 198087192576,
    29: 4429211904320,
    30: 19668469112621,
    31: 75960984159088,
}
#: det X'X for the full quadratic on a square (Box and Draper, 1971), after a local polish.
BOX_DRAPER = {6: 267.7372192, 7: 980.7702160, 8: 2361.7293938, 9: 5184.0}
#: The approximate optimum of the full quadratic in 20 factors, by its two moments.
RELAXATION_20 = 0.7036078721160233
#: Seconds allowed to pyoptex.
CAP = 90


def cube(factors, levels=UNIT, where=None):
    return fw.grid({f"x{k}": levels for k in range(factors)}, where=where)


def _plan(grid, runs, model, criterion="D"):
    return timed(partial(fw.exact, grid, runs, criterion, model=model))


def _beside_pyoptex(what, ours, factors, kind, starts):
    if "PYOPTEX_PYTHON" not in os.environ:
        return
    script = Path(__file__).with_name("pyoptex_rival.py")
    command = [os.environ["PYOPTEX_PYTHON"], "-P", script, factors, ours.runs, kind, starts]
    what = f"{what}: pyoptex from {starts} start{'s' * (starts > 1)}"
    try:
        done = subprocess.run([*map(str, command)], capture_output=True, timeout=CAP, check=True)
    except subprocess.TimeoutExpired:
        yield Figure(what, None, "", details={"seconds": f"over {CAP}"})
        return
    took, runs = json.loads(done.stdout.splitlines()[-1])
    x = np.array(runs)
    products = [x[:, i] * x[:, j] for i in range(factors) for j in range(i + 1) if kind == "quad"]
    x = np.column_stack([np.ones(len(x)), x, *products])
    value = np.exp(np.linalg.slogdet(x.T @ x / len(x))[1] / x.shape[1])
    yield Figure(what, value / ours.value, "of our value", details={"seconds": took, "D": value})


def _screening():
    sizes = [(k, n) for n in range(4, 68, 4) for k in {n - 1, n - 2, 2 * n // 3, n // 2}]
    found = {size: _plan(cube(size[0], [-1, 1]), size[1], "linear") for size in sizes}
    what = f"two-level main effects, {len(sizes)} sizes up to 64 runs"
    least = min(plan.value for _, plan in found.values())
    yield Figure(f"{what}: the worst", round(least, 9), "efficiency", at_least=1)
    yield Figure(f"{what}: the slowest", max(took for took, _ in found.values()), "s", at_most=2)
    yield from _beside_pyoptex("23 factors in 24 runs", found[23, 24][1], 23, "lin", 20)

    shares, times = {}, {}
    for n, scaled in MAXIMAL_DETERMINANTS.items():
        times[n], plan = _plan(cube(n - 1, [-1, 1]), n, "linear")
        shares[n] = plan.value / ((scaled * 2.0 ** (n - 1)) ** (2 / n) / n)
    what, worst = "maximal determinants, other orders to 31", min(shares, key=shares.get)
    details = {"order": worst, "shares": list(shares.values())}
    yield Figure(f"{what}: the worst", shares[worst], "of the best known", None, 0.975, details)
    yield Figure(f"{what}: the slowest", max(times.values()), "s", at_most=5)
    yield from _beside_pyoptex("30 factors in 31 runs", plan, 30, "lin", 20)


def _response_surfaces():
    for factors, runs, least, most, starts in (10, 80, 0.5165, 2, 5), (20, 260, 0.527, 10, 1):
        what = f"quadratic in {factors} factors, {runs} runs"
        took, plan = _plan(cube(factors, [-1, 0, 1]), runs, "quadratic")
        yield Figure(what, plan.value, "D", at_least=least)
        yield Figure(f"{what}: time", took, "s", at_most=most)
        yield from _beside_pyoptex(what, plan, factors, "quad", starts)
    share = plan.efficiency_bound / (plan.value / RELAXATION_20)
    yield Figure(f"{what}: the bound", share, "of the true efficiency", at_least=0.99)

    errors = []
    for runs, best in BOX_DRAPER.items():
        errors.append(abs((_plan(cube(2), runs, "quadratic")[1].value * runs) ** 6 / best - 1))
    yield Figure("Box and Draper's four determinants", max(errors), "relative error", 1e-5)
    took, plan = _plan(cube(3, where="0.2 <= x0 + x1 <= 0.8"), 16, "quadratic", "I")
    yield Figure(
        "I on a slab, 16 runs", 1 / plan.value / 16, "variance", 0.3445, None, {"seconds": took}
    )


def _certified(what, grid, criterion, at_most=None, **options):
    took, design = timed(partial(fw.solve, grid, criterion, **{"model": "quadratic"} | options))
    assert design.status == "optimal", what
    return Figure(what, took, "s", at_most, details={"support": len(design.support)})


def _approximate():
    for criterion in "AD":
        each = [_certified(f"{k} factors", cube(k), criterion) for k in range(1, 21)]
        slowest = max(each, key=lambda figure: figure.measured)
        what = f"quadratic on cubes of 1 to 20 ranges, {criterion}: the slowest"
        yield Figure(what, slowest.measured, "s", 10, details={"at": slowest.what})
        yield _certified(
            f"quadratic on 465^3, {criterion}", cube(3, np.linspace(-1, 1, 465)), criterion, 1
        )
    yield _certified(
        "quadratic on a disc, to 1e-4", cube(2, where="x0**2 + x1**2 <= 1"), "D", tol=1e-4
    )
    blend = fw.simplex(list("abcd"), bounds={"a": (0.05, 0.4), "b": (0.1, 0.6)})
    yield _certified(
        "quadratic on a bounded mixture of 4", blend, "D", model="0 + (a + b + c + d)**2"
    )
    mixed = fw.grid(cube(4, [-1, 1]), volts=fw.between(25, 45))
    options = {
        "model": "linear",
        "family": "logistic",
        "guess": [-7.5, 1.5, -0.2, -0.15, 0.25, 0.35],
    }
    yield _certified("logistic in four switches and a range", mixed, "D", **options)


def measure():
    for warm_up in cube(2), cube(7, where="x0 < 2"), cube(4, [-1, 1]):
        fw.exact(warm_up, 9, "D", model="linear")
    for criterion in "AD":
        fw.solve(cube(8), criterion, model="quadratic")
    yield from _screening()
    yield from _response_surfaces()
    yield from _approximate()
