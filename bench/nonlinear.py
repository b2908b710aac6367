"""Nonlinear models and uncertain guesses: published optima, exact designs, and many draws."""

import itertools
import math
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import fwdesign as fw
from bench.harness import Figure, ratio, timed

MEMORY_PROBE = """
import sys
from bench.harness import peak_memory
from bench.nonlinear import MANY_DRAWS
MANY_DRAWS[sys.argv[1]](10**5)()
print(peak_memory())
"""


def between(low, high):
    return stats.uniform(low, high - low)


# Atkinson, Chaloner, Herzberg and Juritz (1993).
COMPARTMENTS = fw.Nonlinear("s * (exp(-e * t) - exp(-a * t))")
LOCAL = {"model": COMPARTMENTS, "guess": {"a": 4.298, "e": 0.05884, "s": 21.8}}
NARROW = LOCAL | {"guess": {"a": between(3.298, 5.298), "e": between(0.04884, 0.06884), "s": 21.8}}
WIDE = LOCAL | {"guess": {"a": between(0.298, 8.298), "e": between(0.01884, 0.09884), "s": 21.8}}
TIMES, DOSES = fw.grid(t=fw.between(0, 48)), fw.grid(x=fw.between(0, 150))
AREA, PEAK_TIME = fw.Linear("s * (1 / e - 1 / a)"), fw.Linear("log(a / e) / (a - e)")
EMAX = fw.Nonlinear("e0 + em * x / (x + h)")

#: Each case's space, criterion and model, and its best known value.
APPROXIMATE = {
    "compartmental-local, D": (TIMES, "D", LOCAL, math.exp(7.388692381087405 / 3)),
    "compartmental-local, area": (TIMES, AREA, LOCAL, 1 / 2193.884812452199),
    "compartmental-local, time of the peak": (TIMES, PEAK_TIME, LOCAL, 1 / 0.028138352771758975),
    "emax": (
        DOSES,
        "D",
        {"model": EMAX, "guess": {"e0": 0, "em": 1, "h": 25}},
        math.exp(-13.431081316944063 / 3),
    ),
    "michaelis-menten": (
        DOSES,
        "D",
        {"model": fw.Nonlinear("em * x / (x + h)"), "guess": {"em": 1, "h": 25}},
        math.exp(-11.521538812059623 / 2),
    ),
    "emax-minimum-effective-dose": (
        DOSES,
        fw.Linear("h * 0.2 / (em - 0.2)"),
        {"model": EMAX, "guess": {"e0": 0, "em": 2 / 3, "h": 25}},
        1 / 19400.510204086382,
    ),
    "compartmental-bayes-narrow, D": (TIMES, "D", NARROW, math.exp(7.37603789571957 / 3)),
    "compartmental-bayes-narrow, area": (TIMES, AREA, NARROW, 1 / 2463.33),
    "compartmental-bayes-wide": (TIMES, "D", WIDE, math.exp(7.1059353867423845 / 3)),
    "logistic-bayes-icaod": (
        fw.grid(x=fw.between(-3, 3)),
        "D",
        {
            "model": fw.Nonlinear("b * (x - a)"),
            "family": "logistic",
            "guess": {"a": between(-3, 3), "b": between(0.1, 2)},
        },
        math.exp(-3.9305672050299334 / 2),
    ),
    "standardised-maximin-loglinear": (
        DOSES,
        "D",
        {
            "model": fw.Nonlinear("t0 + t1 * log(x + t2)"),
            "guess": {"t0": 0, "t1": 2, "t2": between(1, 15)},
            "robust": "worst",
        },
        0.9132353781755724,
    ),
}

#: Overstall and Woods (2017). The best published designs' values, under 8^5 Gauss-Legendre nodes.
LOGISTIC_RANGES = np.array([(-3, 3), (4, 10), (5, 11), (-6, 0), (-2.5, 3.5)])
BEST_PUBLISHED = {16: -2.997726728305742, 48: 2.6845990925676175}


def gauss_legendre(ranges, count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    places = np.array(list(itertools.product(range(count), repeat=len(ranges))))
    return ranges.mean(axis=1) + nodes[places] * np.ptp(ranges, axis=1) / 2, (weights / 2)[
        places
    ].prod(axis=1)


def expected_log_determinant(rows, weights):
    """`rows` is scenarios by runs by parameters."""
    return float(np.linalg.slogdet(rows.transpose(0, 2, 1) @ rows)[1] @ weights)


def approximate():
    for name, (space, criterion, stated, best) in APPROXIMATE.items():
        solve = partial(fw.solve, space, criterion, **stated)
        solve()
        seconds, design = timed(solve)
        details = {"status": design.status.value, "points": len(design.support)}
        over = design.value / best * (design.status == "optimal")
        yield Figure(
            f"{name}: value over the best known", over, "", at_least=1 - 2e-6, details=details
        )
        yield Figure(f"{name}: time", seconds, "s", at_most=1 if design.scenarios is None else 5)


def compartments_in_18_runs():
    search = partial(fw.exact, fw.grid(t=fw.between(0, 24)), criterion="D", **WIDE)
    search(3)
    seconds, plan = timed(partial(search, 18))
    nodes, weights = gauss_legendre(np.array([(0.298, 8.298), (0.01884, 0.09884)]), 40)
    t, (a, e) = plan.to_pandas()["t"].to_numpy(), nodes.T[:, :, None]
    rows = np.dstack(
        [21.8 * t * np.exp(-a * t), -21.8 * t * np.exp(-e * t), np.exp(-e * t) - np.exp(-a * t)]
    )
    value, details = expected_log_determinant(rows, weights), {"bound": plan.efficiency_bound}
    yield Figure(
        "compartmental-bayes-wide, 18 runs: E log det, less 15.7690",
        value - 15.7690,
        "",
        at_least=0,
        details=details,
    )
    yield Figure("compartmental-bayes-wide, 18 runs: time", seconds, "s", at_most=10)


def logistic_in_4_factors(runs):
    space = fw.grid({f"x{k}": fw.between(-1, 1) for k in range(1, 5)})
    stated = {
        "model": "linear",
        "family": "logistic",
        "guess": [between(*r) for r in LOGISTIC_RANGES],
    }
    seconds, plan = timed(partial(fw.exact, space, runs, "D", **stated))
    nodes, weights = gauss_legendre(LOGISTIC_RANGES, 8)
    x = np.column_stack([np.ones(runs), plan.to_pandas()[list(space.columns)]])
    value = expected_log_determinant(x / (2 * np.cosh(nodes @ x.T / 2))[:, :, None], weights)
    name, details = f"logistic-4-factors-bayes, {runs} runs", {"bound": plan.efficiency_bound}
    gain = value - BEST_PUBLISHED[runs]
    yield Figure(
        f"{name}: E log det, less the best published", gain, "", at_least=0, details=details
    )
    yield Figure(f"{name}: time", seconds, "s", at_most=30)


def logistic_draws(count):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(count), rng.uniform(-1, 1, (count, 5))])
    draws = rng.normal([0, 1, -1, 2, 0.5, 1], 0.5, (1000, 6))
    return partial(fw.solve, x, "D", family="logistic", guess=draws)


def decay_draws(count):
    logs = np.random.default_rng(0).normal(np.log([10, 3, 5, 0.5, 2, 0.05]), 0.2, (1000, 6))
    model = fw.Nonlinear("a * exp(-u * t) + b * exp(-v * t) + c * exp(-w * t)")
    draws = pd.DataFrame(np.exp(logs), columns=[*"aubvcw"])
    return partial(fw.solve, {"t": np.linspace(0, 48, count)}, "D", model=model, guess=draws)


def two_drug_draws(count):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 100, (count, 2)), columns=["x", "y"])
    logs = rng.normal(np.log([1, 1, 20, 2, 30, 1.5]), 0.3, (1000, 6))
    model = fw.Nonlinear("e + a * x / (k + x) + b * y^h / (l^h + y^h)")
    return partial(
        fw.solve, table, "A", model=model, guess=pd.DataFrame(np.exp(logs), columns=[*"eakblh"])
    )


MANY_DRAWS = {
    "logistic in 5 factors, D": logistic_draws,
    "three decays, D": decay_draws,
    "Emax plus Hill, A": two_drug_draws,
}


def many_draws():
    for name, task in MANY_DRAWS.items():
        task(50)()
        seconds, design = timed(task(10**5))
        assert design.status == "optimal"
        what = f"10^5 x 6 under 1,000 draws, {name}"
        yield Figure(f"{what}: time", seconds, "s", at_most=10)
        probe = subprocess.run(
            [sys.executable, "-c", MEMORY_PROBE, name], capture_output=True, check=True
        )
        yield Figure(f"{what}: peak memory", int(probe.stdout) / 1e6, "MB", at_most=1000)


def against_ready_made_columns():
    x = np.linspace(0, 150, 2 * 10**6)
    table = pd.DataFrame({"x": x, "one": 1.0, "em": x / (x + 25), "h": -x / (x + 25) ** 2})
    nonlinear = partial(fw.solve, table, "D", model=EMAX, guess={"e0": 0, "em": 1, "h": 25})
    measured, details = ratio(nonlinear, partial(fw.solve, table, "D", columns=["one", "em", "h"]))
    yield Figure(
        "Emax on 2 x 10^6 doses, over its gradient as columns", measured, "times", details=details
    )


PARTS = [
    approximate,
    compartments_in_18_runs,
    *(partial(logistic_in_4_factors, runs) for runs in BEST_PUBLISHED),
    many_draws,
    against_ready_made_columns,
]


def measure():
    for part in PARTS:
        yield from part()
