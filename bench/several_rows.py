"""Candidates of several rows: the PICOS manual's example, a million of them, and choice sets."""

from functools import partial

import numpy as np
from scipy import stats

import fwdesign as fw
from bench.harness import Figure, median_seconds, ratio, timed
from bench.instances import PICOS, gaussian

#: From the PICOS manual: tr M^-1 when each half of the candidates has at most half the weight,
TWO_BUDGETS = 1.1756626855164407
#: and the best counts of 20 runs.
COUNTS = {"D": [0, 0, 5, 1, 0, 1, 6, 7], "A": [0, 0, 5, 3, 2, 2, 3, 5]}


def picos():
    first = np.arange(len(PICOS)) < 4
    halves = [fw.Total(first, at_most=0.5), fw.Total(~first, at_most=0.5)]
    budgeted = partial(fw.solve, PICOS, "A", runs=1, subject_to=halves)
    design = budgeted()
    assert design.status == "optimal"
    details = {"value over the published": design.value * TWO_BUDGETS / PICOS.shape[2]}
    yield Figure("picos-two-budgets", median_seconds(budgeted), "s", at_most=1, details=details)
    for criterion in "D", "A":
        solve = partial(fw.solve, PICOS, criterion)
        assert solve().status == "optimal"
        yield Figure(f"picos-multiresponse, {criterion}", median_seconds(solve), "s", at_most=1)
        search = partial(fw.exact, PICOS, 20, criterion)
        assert np.bincount(search().order, minlength=len(PICOS)).tolist() == COUNTS[criterion]
        yield Figure(f"picos-exact-20, {criterion}: the best counts", median_seconds(search), "s")


def against_single_rows():
    x = gaussian(3 * 10**6, 10)
    for criterion in "A", "D":
        stacked = partial(fw.solve, x.reshape(-1, 3, 10), criterion)
        assert stacked().status == "optimal"
        measured, details = ratio(stacked, partial(fw.solve, x, criterion))
        what = f"10^6 candidates of 3 rows x 10, over their rows alone, {criterion}"
        yield Figure(what, measured, "times", at_most=2, details=details)


def choice_sets():
    profiles = fw.grid({f"x{k}": ["a", "b", "c"] for k in range(5)})
    means = np.tile([0.5, 1.0], 5)
    guesses = {"one guess": means, "a prior": [stats.norm(mean, 0.5) for mean in means]}
    for name, guess in guesses.items():
        options = {"model": "linear", "family": "multinomial", "guess": guess}
        fw.exact(fw.choices(profiles, 2), 10, "D", **options | {"guess": means})  # to warm up
        search = partial(fw.exact, fw.choices(profiles, 3), 20, "D", **options)
        seconds, plan = timed(search)
        details = {"D-error": 1 / (plan.runs * plan.value), "bound": plan.efficiency_bound}
        yield Figure(f"20 sets of 3 among 243 profiles, {name}", seconds, "s", details=details)


def measure():
    for part in picos, against_single_rows, choice_sets:
        yield from part()
