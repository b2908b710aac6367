"""A choice experiment, listed or searched, against the textbook information of every set."""

import traceback
import warnings
from contextlib import ExitStack
from unittest import mock

import numpy as np

import fwdesign as fw
from tests import naive_choices
from tests import naive_scenarios as naive
from tests.soak.judge import FalseClaimError, require

#: The judge works in float64, on problems whose condition number is at most this.
WELL_POSED, SLACK = 1e6, 1e-8


def attempt(rng, folder):
    """Return "unbeaten", "loose" or "refused", or else a fault, and an account of the case."""
    n, size = int(rng.integers(1, 5)), int(rng.integers(2, 5))
    count = int(rng.integers(n + size + 1, 14))
    x = rng.normal(size=(count, n))
    if rng.random() < 0.5:
        x = rng.permuted(np.resize(np.arange(3.0), (n, count)), axis=1).T
    draws = rng.choice([0, 0.5, 2]) * rng.normal(size=(rng.choice([1, 1, 4]), n))
    criterion, runs = str(rng.choice(["D", "A"])), rng.choice([None, n + int(rng.integers(4))])
    weak = [{}, {"LISTED_ENTRIES": 0}, {"LISTED_ENTRIES": 0, "MOST_ROUNDS": 0, "PROOF_WORK": 300}]
    tuned = weak[rng.integers(len(weak))]
    facts = f"{criterion}, {size} of {x.shape}, {len(draws)} draws, {runs} runs, {tuned}"

    rows = naive_choices.rows(x, size, draws)
    spectra = np.linalg.eigvalsh(naive.matrices(rows, np.ones(len(rows))))
    if not np.all(spectra[:, 0] * WELL_POSED > spectra[:, -1]):
        return "refused", f"{facts}: ill posed"
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        warnings.filterwarnings("error", category=RuntimeWarning, module="fwdesign")
        stack.enter_context(mock.patch("fwdesign.support.tuning.EFFORT", 1e6))
        try:
            outcome, detail = _judge(x, size, draws, rows, criterion, runs, tuned)
        except FalseClaimError as claim:
            outcome, detail = "false", str(claim)
        except fw.InputError as error:
            outcome, detail = "stall", str(error)
        except Exception:
            outcome, detail = "crash", traceback.format_exc(limit=-3)
    return outcome, f"{facts}: {detail}"


def _judge(x, size, draws, rows, criterion, runs, tuned):
    sets, options = fw.choices(x, size), {"family": "multinomial", "guess": draws}
    rival = fw.solve(sets, criterion, tol=1e-8, **options)
    try:
        naive.assert_optimal(rival, rows, criterion)
    except AssertionError:
        return "stall", f"the list ends at {rival.status}, with a bound of {rival.efficiency_bound}"
    with ExitStack() as stack:
        for name, setting in tuned.items():
            stack.enter_context(mock.patch(f"fwdesign.spaces.choices.tuning.{name}", setting))
        if runs is None:
            design = fw.solve(sets, criterion, **options)
        else:
            design = fw.exact(sets, runs, criterion, **options)

    shown = np.sort(naive_choices.sets_in(design), axis=1)
    numbered = naive_choices.every_set(len(x), size)[design.support]
    require({*map(tuple, shown)} == {*map(tuple, numbered)}, "the sheet shows other sets")
    value, bound = (
        naive.mean_value(rows, naive.dense(design, len(rows)), criterion),
        design.efficiency_bound,
    )
    require(abs(design.value / value - 1) < SLACK, f"a value of {design.value}, and not {value}")
    ratio = value / rival.value
    require(bound <= ratio * (1 + SLACK), f"a bound of {bound}, but the list shows {ratio}")
    is_close = runs is not None or design.status == "optimal"
    if not is_close and "MOST_ROUNDS" not in tuned:
        return "stall", f"it ends at {design.status}, with a bound of {bound}"
    return "unbeaten" if is_close else "loose", f"a bound of {bound}, at {ratio} of the list"
