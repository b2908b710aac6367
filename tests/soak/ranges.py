"""A nonlinear problem on a range, against the best design on a list of the range's points.

The list has an even spread, a crowd near zero, and near neighbours of the design's own points.
The judge of scenarios vouches for the solver on lists.
"""

import traceback
import warnings
from unittest import mock

import numpy as np
import pandas as pd

import fwdesign as fw
from tests.soak import means
from tests.soak.judge import FalseClaimError, require

#: A worst case is against each scenario's optimum, which a list falls short of by up to this.
LIST_ERROR = 1e-3
SLACK = 1e-7


def attempt(rng, folder):
    """Return "unbeaten", "loose" or "refused", or else a fault, and an account of the case."""
    unit = 10.0 ** rng.choice([0, 0, 2, -6])
    drawn = means.draw(rng, {"x": np.array([unit]), "g": np.array(["u"])}, unit, 4)
    options, n = dict(drawn.options), len(drawn.names)
    kinds = ["D", "D", "A", fw.Ds([n - 1]), fw.Linear(rng.normal(size=n))]
    criterion = kinds[rng.integers(len(kinds))]
    if len(drawn.values) > 1 and rng.random() < 0.3:
        options["robust"] = "worst"
    runs = n + int(rng.integers(1, 4))
    if rng.random() < 0.2:
        options["existing"] = {"x": rng.uniform(0, 4, 2) * unit, "g": ["u", "v"]}
    if rng.random() < 0.2:
        options["subject_to"] = fw.Total(f"x / {unit}", at_most=runs * rng.uniform(1, 2))
    is_exact, low = rng.random() < 0.25, rng.choice([0, 0, 0.25]) * unit
    facts = f"{criterion}, {drawn.words}, from {low}, {runs} runs, {is_exact=}, {[*options]}"

    with (
        warnings.catch_warnings(action="ignore"),
        mock.patch("fwdesign.support.tuning.EFFORT", 1e6),
    ):
        warnings.filterwarnings("error", category=RuntimeWarning, module="fwdesign")
        try:
            outcome, detail = _judge(low, 4 * unit, criterion, runs, is_exact, options)
        except FalseClaimError as claim:
            outcome, detail = "false", str(claim)
        except fw.InputError as error:
            outcome, detail = "refused", str(error)
        except Exception:
            outcome, detail = "crash", traceback.format_exc(limit=-3)
    return outcome, f"{facts}: {detail}"


def _judge(low, high, criterion, runs, is_exact, options):
    space = fw.grid(x=fw.between(low, high), g=["u", "v"])
    task = fw.exact if is_exact else fw.solve
    design = task(space, runs=runs, criterion=criterion, **options)
    own = design.to_pandas()["x"].to_numpy()
    require(low <= own.min() and own.max() <= high, "a point is outside the range")

    near = np.outer(own, 1 + np.array([-1e-2, -1e-4, 0, 1e-4, 1e-2])).ravel()
    spread = low + (high - low) * np.append(np.linspace(0, 1, 301), np.geomspace(1e-6, 1e-2, 40))
    x = np.unique(np.append(near, spread).clip(low, high))
    listed = pd.DataFrame({"x": np.tile(x, 2), "g": np.repeat(["u", "v"], len(x))})
    rival = fw.solve(listed, criterion, runs=runs, **options)

    bound, ratio = design.efficiency_bound, design.value / rival.value
    slack = LIST_ERROR if "robust" in options else SLACK
    require(bound <= ratio * (1 + slack), f"a bound of {bound}, but a list shows {ratio}")
    if bound > 0 or "robust" not in options:  # The optima of a function are not proven.
        is_possible = ratio * rival.efficiency_bound <= 1 + slack
        require(is_possible, f"a value {ratio} times the best on a list that has its points")
    is_close = is_exact or design.status == "optimal"
    return "unbeaten" if is_close else "loose", f"a bound of {bound}, at {ratio} of a list"
