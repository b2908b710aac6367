"""Designs in blocks on random spaces, judged by generalised least squares and a dense list."""

import traceback
import warnings
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pandas as pd

import fwdesign as fw
from tests import naive_blocks as naive
from tests.soak import blocks, limited_spaces, spaces
from tests.soak.judge import FalseClaimError, require

QUICK = blocks.QUICK | {
    "fwdesign.exchange.blocks.tuning.LARGEST_ENUMERATED": 0,
    "fwdesign.exchange.blocks.searched.tuning.GENERATIONS": 1,
    "fwdesign.exchange.blocks.searched.tuning.MOST_POINTS": 512,
    "fwdesign.exchange.blocks.searched.tuning.MOST_ROUNDS": 12,
    "fwdesign.exchange.blocks.searched.tuning.NEIGHBOUR_ROUNDS": 2,
}
ROUNDING = 1e-7
#: The list has about so many of the dense points, at no more than so many settings.
LISTED, SETTINGS = 1500, 25


def small_effort():
    stack = ExitStack()
    stack.enter_context(spaces.always_searching())
    for name, setting in QUICK.items():
        stack.enter_context(mock.patch(name, setting))
    return stack


def attempt(rng, folder):
    """Return "unbeaten" or "refused", or else a fault, and an account of the case."""
    words = []
    with small_effort(), warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", category=RuntimeWarning, module="fwdesign")
        try:
            outcome, detail = _judge(rng, words)
        except FalseClaimError as claim:
            outcome, detail = "false", str(claim)
        except Exception:
            outcome, detail = "crash", traceback.format_exc(limit=-3)
    return outcome, f"{', '.join(words)}: {detail}"


def _blocking(drawn, rng):
    variance, hard = rng.choice([None, 0.0, 0.3, 1.0, 1.0, 50.0]), []
    if variance is not None and drawn.dense.shape[1] > 1 and rng.random() < 0.75:
        count = rng.integers(1, min(drawn.dense.shape[1], 3))
        hard = [str(name) for name in rng.choice(drawn.dense.columns, count, replace=False)]
    size, n = int(rng.integers(2, 6)), len(drawn.terms)
    count = (n // (size - 1) + 2 if not hard else n) + int(rng.integers(3))
    sizes = size + rng.integers(2, size=count) * (rng.random() < 0.3)
    return {"blocks": sizes.tolist(), "block_variance": variance, "hard_to_change": hard}


def _listed(dense, hard, rng):
    if hard and (settings := dense.groupby(hard).ngroup()).max() >= SETTINGS:
        kept = np.linspace(0, settings.max(), SETTINGS).round()
        dense = dense[settings.isin(kept)]
    return dense.sample(min(len(dense), LISTED), random_state=int(rng.integers(100)))


def _hidden(listed, blocking, rng):
    """A random design in the blocks."""
    hard, plots = blocking["hard_to_change"], []
    for block, size in enumerate(blocking["blocks"]):
        setting = listed[hard].iloc[rng.integers(len(listed))]
        alike = listed[(listed[hard] == setting).all(axis=1)]
        plots.append(alike.iloc[rng.integers(len(alike), size=size)].assign(block=block))
    return pd.concat(plots)


def _judge(rng, words):
    drawn = spaces.draw(rng)
    blocking, criterion = _blocking(drawn, rng), str(rng.choice(["D", "D", "A", "Linear"]))
    hard, variance, n = blocking["hard_to_change"], blocking["block_variance"], len(drawn.terms)
    options = {"model": spaces.formula(drawn), "criterion": criterion, **blocking}

    def regressors(frame):
        return np.column_stack([function(frame) for function in drawn.terms.values()])

    listed = _listed(drawn.dense, hard, rng)
    x, Q = regressors(listed), np.eye(n)
    if len(x) <= n or np.linalg.cond(x) > 1e4:
        return "refused", "the list does not estimate the model"
    if variance is None:
        Q = np.linalg.svd(np.linalg.lstsq(x, np.ones(len(x)))[0][None])[2][1:].T
    K = {"D": None, "A": Q}.get(criterion, Q @ rng.normal(size=(Q.shape[1], 2)))
    if criterion == "Linear":
        options["criterion"] = fw.Linear(K := K.round(12))
    words += [drawn.words, str(options)]

    def value(sheet):
        M = naive.information(regressors(sheet), sheet["block"], variance) / len(sheet)
        return float(naive.value(Q.T @ M @ Q, None if K is None else Q.T @ K))

    constraints, rival = [], None
    if rng.random() < 0.35:
        hidden = _hidden(listed, blocking, rng)
        if value(hidden) == 0:
            return "refused", "the hidden design does not estimate the model"
        limits, constraints = limited_spaces.limits_met_by(drawn, hidden, rng, False, True)
        options["subject_to"], rival = limits, hidden
        words.append(str(limits))
    try:
        rival = fw.exact(listed, None, **options).to_pandas() if rival is None else rival
    except fw.InputError as error:
        return "refused", str(error)
    try:
        plan = fw.exact(drawn.grid, None, **options)
    except fw.InputError as error:
        return "stall", str(error)
    sheet = plan.to_pandas()
    require(drawn.margin(sheet).min() > -1e-12, "a run is outside the region")
    require(sheet.groupby("block").size().tolist() == blocking["blocks"], "other sizes")
    require((sheet.groupby("block")[hard].nunique() == 1).all(axis=None), "a plot has two settings")
    require(
        limited_spaces.meets(constraints, sheet, np.ones(len(sheet)), 1e-14), "a limit is broken"
    )
    own, theirs = value(sheet), value(rival)
    # The oracle takes a design that is all but singular, as under Linear, to have no value.
    require(
        own == 0 or abs(own / plan.value - 1) < 100 * ROUNDING, f"{plan.value}, but it is {own}"
    )
    upper = plan.value / plan.efficiency_bound
    require(theirs <= upper * (1 + ROUNDING), f"a bound of {upper}, but a rival has {theirs}")
    # A rule for the centres proves no more than a centre for each setting, on fewer points.
    relaxed = fw.evaluate(rival, listed, tol=1e-4, **options).optimum.value
    require(relaxed <= upper * (1 + ROUNDING), f"a bound of {upper}, but weights have {relaxed}")
    if rng.random() < 0.3:
        verdict = fw.evaluate(sheet, drawn.grid, tol=1e-3, **options)
        require(own == 0 or abs(verdict.value / own - 1) < 100 * ROUNDING, "evaluate's value")
        require(verdict.efficiency_bound * relaxed <= plan.value * (1 + ROUNDING), "its bound")
    return (
        "unbeaten",
        f"{plan.value / max(theirs, 1e-300):.4f} of a rival, bound {upper / relaxed:.4f}",
    )
