"""Random spaces under limits that a hidden design meets, judged against a dense list in NumPy."""

import math
import traceback
import warnings
from contextlib import ExitStack
from typing import NamedTuple
from unittest import mock

import numpy as np

import fwdesign as fw
from tests import naive
from tests.soak import spaces

ROUNDING = 1e-8
#: A comparison takes numbers that differ only by rounding for equal.
TIE = 2e-14
#: Terms of totals, in factors that have been brought to [-1, 1]. The first few are positive.
TOTALS = [
    ("3 + {x} + 1.5 * {y}", lambda x, y: 3 + x + 1.5 * y),
    ("0.2 + {x}**2 + {y}**2", lambda x, y: 0.2 + x**2 + y**2),
    ("exp(2 * {x} - {y})", lambda x, y: np.exp(2 * x - y)),
    ("1 + 4 * ({x} > 0.2137)", lambda x, y: 1 + 4.0 * (x > 0.2137 + TIE)),
    ("1 + abs({x} - 0.3) + sqrt({y} + 1.01)", lambda x, y: 1 + abs(x - 0.3) + np.sqrt(y + 1.01)),
    ("{x}", lambda x, y: x),
    ("1e6 * {x} * {y}", lambda x, y: 1e6 * x * y),
    ("{x} + {y} <= 0.1371", lambda x, y: 1.0 * (x + y <= 0.1371 + TIE)),
]
BUDGETS = 5


class Constraint(NamedTuple):
    terms: object  # a function of a frame
    lower: float
    upper: float


def small_effort():
    stack = ExitStack()
    stack.enter_context(spaces.always_searching())
    stack.enter_context(mock.patch("fwdesign.support.tuning.EFFORT", 1e6))
    stack.enter_context(mock.patch("fwdesign.support.tuning.FEW_RUNS_TRIALS", 4))
    return stack


def attempt(rng, folder):
    """Return "unbeaten" or "refused", or else a fault, and an account of the case."""
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", category=RuntimeWarning, module="fwdesign")
        try:
            return _judge(rng)
        except Exception:
            return "crash", traceback.format_exc(limit=-3)


def _unit(drawn, rng):
    name = rng.choice([column for column in drawn.dense if column != "m"])
    low, high = drawn.dense[name].min(), drawn.dense[name].max()
    centre, half = float(low + high) / 2, 1.005 * float(high - low) / 2
    for axis in drawn.grid._axes:  # The region may reach beyond its dense list.
        if name in axis.names and axis.size == 0:
            ends = axis.column(name, np.array([0, -1])).to_numpy()
            centre, half = float(ends.mean()), float(np.ptp(ends)) / 2
    return f"(({name} - {centre}) / {half})", lambda frame: (frame[name].to_numpy() - centre) / half


def _total(drawn, hidden, rng, is_budget, is_exact):
    (x, first), (y, second) = _unit(drawn, rng), _unit(drawn, rng)
    form, function = TOTALS[rng.integers(BUDGETS if is_budget else len(TOTALS))]

    def terms(frame):
        return function(first(frame), second(frame))

    used = math.fsum(terms(hidden))
    side = "at_most" if is_budget else rng.choice(["at_most", "at_least", "exactly"])
    is_continuous = all(axis.size == 0 for axis in drawn.grid._axes)
    if side == "exactly" and is_exact and not is_continuous:
        side = "at_most"  # It would be a problem of subset sums.
    bound = used + {"at_most": 1, "at_least": -1, "exactly": 0}[side] * 1e-6 * abs(used)
    lower, upper = (
        -math.inf if side == "at_most" else bound,
        math.inf if side == "at_least" else bound,
    )
    return fw.Total(form.format(x=x, y=y), **{str(side): bound}), [Constraint(terms, lower, upper)]


def _count(discrete, hidden, rng):
    columns = [str(each) for each in rng.permutation(discrete)[: rng.integers(1, 3)]]
    used = hidden.groupby(columns).size()
    side, constraints = str(rng.choice(["at_most", "at_least", "exactly"])), []
    given = {level: runs for level, runs in used.items() if rng.random() < 0.6}
    for level, runs in given.items():

        def terms(frame, level=level):
            wanted = np.array(level if len(columns) > 1 else [level], object)
            return 1.0 * (frame[columns].to_numpy(object) == wanted).all(axis=1)

        lower, upper = (
            -math.inf if side == "at_most" else runs,
            math.inf if side == "at_least" else runs,
        )
        constraints.append(Constraint(terms, lower, upper))
    return fw.Count(*columns, **{side: given}), constraints


def limits_met_by(drawn, hidden, rng, has_budget, is_exact):
    discrete = [name for axis in drawn.grid._axes if axis.size for name in axis.names]
    drawn_limits = [_total(drawn, hidden, rng, True, is_exact)] if has_budget else []
    for _ in range(rng.integers(not has_budget, 3)):
        if discrete and rng.random() < 0.5:
            drawn_limits.append(_count(discrete, hidden, rng))
        else:
            drawn_limits.append(_total(drawn, hidden, rng, False, is_exact))
    return [limit for limit, _ in drawn_limits], [c for _, own in drawn_limits for c in own]


def _judge(rng):
    drawn = spaces.draw(rng)
    options, n = {"model": spaces.formula(drawn)}, len(drawn.terms)

    def regressors(frame):
        return np.column_stack([function(frame) for function in drawn.terms.values()])

    hidden = drawn.dense.iloc[rng.integers(len(drawn.dense), size=2 * n + rng.integers(8))]
    if np.linalg.cond(regressors(hidden)) > 1e4:
        return "refused", "the hidden design does not estimate the model"
    is_exact, runs = rng.random() < 0.4, len(hidden) if rng.random() < 0.6 else None
    limits, constraints = limits_met_by(drawn, hidden, rng, runs is None, is_exact)
    criterion = str(rng.choice(["A", "D"] if is_exact else ["A", "D", "D", "E"]))
    prior = np.zeros((n, n))
    if rng.random() < 0.2:
        root = rng.normal(size=(2, n))
        prior = options["prior"] = root.T @ root
    tol = None if is_exact else float(rng.choice([1e-2, 1e-4, 1e-6]))
    account = f"{drawn.words}, {options}, {limits}, {criterion}, {runs} runs, tol {tol}"
    try:
        with small_effort():
            if is_exact:
                result = fw.exact(drawn.grid, runs, criterion, subject_to=limits, **options)
            else:
                result = fw.solve(
                    drawn.grid, criterion, runs=runs, tol=tol, subject_to=limits, **options
                )
    except fw.InputError as error:
        is_blind = "as a function" in drawn.words and "nor could one be ruled out" in str(error)
        return "refused" if is_blind else "stall", f"{account}: {error}"
    account += f": {getattr(result, 'status', 'exact')}, at least {result.efficiency_bound}"

    def value(frame, counts):
        information = regressors(frame).T @ (regressors(frame) * counts[:, None]) + prior
        if criterion == "E":
            return np.linalg.eigvalsh(information)[0]
        return naive.value(information, criterion)

    table = result.to_pandas()
    counts = np.ones(len(table)) if is_exact else table["weight"].to_numpy() * result.runs
    listed = [
        fw.Total(terms(drawn.dense), **{side: bound})
        for terms, *bounds in constraints
        for side, bound in zip(("at_least", "at_most"), bounds, strict=True)
        if math.isfinite(bound)
    ]
    rival = fw.solve(
        regressors(drawn.dense), criterion, runs=runs, subject_to=listed, prior=options.get("prior")
    )
    theirs = drawn.dense.iloc[rival.support], rival.weights * (runs or rival.runs)
    assert meets(constraints, *theirs, 1e-9)
    own, fault = value(table, counts), None
    if drawn.margin(table).min() < -1e-13:
        fault = "a point is outside the region"
    elif runs not in (None, result.runs):
        fault = f"it has {result.runs} runs"
    elif not meets(constraints, table, counts, 1e-14 if is_exact else 1e-9):
        fault = "a limit is broken"
    elif abs(own / result.runs / result.value - 1) > 10 * ROUNDING:
        fault = f"its value is {own / result.runs}, and not {result.value}"
    elif own / value(*theirs) < result.efficiency_bound * (1 - ROUNDING):
        fault = f"a list does better by {value(*theirs) / own}"
    return ("false", f"{account}, but {fault}") if fault else ("unbeaten", account)


def meets(constraints, frame, counts, slack):
    for terms, lower, upper in constraints:
        margin = slack * max(np.abs(terms(frame)).max(), 1) * counts.sum()
        if not lower - margin <= math.fsum(terms(frame) * counts) <= upper + margin:
            return False
    return True
