"""Exact designs that the kernels cannot search: several rows, scenarios, and Ds, Phi and E."""

import numpy as np
import pandas as pd
import pytest

import fwdesign as fw
from fwdesign.criteria import as_criterion
from fwdesign.criteria.scenarios import OverScenarios
from fwdesign.exchange.gains import exchange_gains
from fwdesign.exchange.trial import Plan
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.problem import Problem
from fwdesign.support import tuning
from fwdesign.support.arrays import Rows
from tests import naive_scenarios as naive

T = np.array([0, 0.3, 1, 2, 4, 9])
DRAWS = np.array([[2, 0.3, 1.5], [1, 0.9, 3], [1.5, 0.1, 0.4]])
MODEL = fw.Nonlinear(["a * exp(-b * t)", "a * t / (c + t)"])
CRITERIA = [("D", "D"), ("A", "A"), (fw.Ds([1, 2]), ("Ds", [1, 2]))]
OF_ONE = [("E", "E"), (fw.Phi(-3), ("Phi", -3)), (fw.Phi(0.5), ("Phi", 0.5))]
CASES = [(*each, count) for each in CRITERIA for count in (1, 3)] + [(*e, 1) for e in OF_ONE]


@pytest.fixture(autouse=True)
def little_effort(monkeypatch):
    monkeypatch.setattr(tuning, "EFFORT", 1e8)


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize(("criterion", "oracle", "count"), CASES)
def test_gains_are_the_true_changes(criterion, oracle, count, rows):
    g = np.random.default_rng(rows).normal(size=(7, count, rows, 4))
    pool, counts = (
        Rows(np.arange(7), g.transpose(0, 2, 3, 1).reshape(7, -1)),
        np.array([2, 1, 1, 1, 1, 0, 0]),
    )
    criterion, chances = as_criterion(criterion), np.full(count, 1 / count)
    if isinstance(criterion, fw.Ds):
        criterion = criterion.settled(type("Setting", (), {"names": [*"abcd"]}))
    criterion = OverScenarios(criterion, chances) if count > 1 else criterion
    problem = Problem(criterion, 1e-6, rows_each=rows, probabilities=chances)
    plan = Plan(Iterate.at(problem, pool, counts / 6), 6)
    scores, rng = plan.iterate.metric.score(pool.x).values, np.random.default_rng(0)
    gains = exchange_gains(plan, pool.x, scores, np.arange(5), np.arange(7), rng)[:-1, :-1]
    after = [
        [naive.mean_value(g, counts - old + new, oracle) for new in np.eye(7)]
        for old in np.eye(7)[:5]
    ]
    assert gains == pytest.approx(np.log(after / naive.mean_value(g, counts, oracle)), abs=1e-9)


def test_sampled_gains_are_close_under_many_scenarios():
    rng, chances = np.random.default_rng(0), np.full(300, 1 / 300)
    g = naive.two_decays(T, DRAWS[0] * rng.lognormal(0, 0.5, (300, 3)))
    pool, counts = Rows(np.arange(6), g.transpose(0, 2, 3, 1).reshape(6, -1)), np.full(6, 20)
    problem = Problem(
        OverScenarios(as_criterion("A"), chances), 1e-6, None, rows_each=2, probabilities=chances
    )
    plan, every = Plan(Iterate.at(problem, pool, counts / 120), 120), np.arange(6)
    gains = exchange_gains(
        plan, pool.x, plan.iterate.metric.score(pool.x).values, every, every, rng
    )
    after = [
        [naive.mean_value(g, counts - old + new, "A") for new in np.eye(6)] for old in np.eye(6)
    ]
    true = np.log(after / naive.mean_value(g, counts, "A"))
    assert gains[:-1, :-1] == pytest.approx(true, abs=0.01 * np.abs(true).max())


def stated(count):
    return {"model": MODEL, "guess": pd.DataFrame(DRAWS[:count], columns=[*"abc"])}


@pytest.mark.parametrize("runs", [2, 5])
@pytest.mark.parametrize(("criterion", "oracle", "count"), CASES)
def test_the_best_of_all_allocations(criterion, oracle, count, runs):
    plan, g = (
        fw.exact({"t": T}, runs, criterion, **stated(count)),
        naive.two_decays(T, DRAWS[:count]),
    )
    best = max(naive.mean_value(g, each / runs, oracle) for each in naive.allocations(6, runs))
    assert plan.value == pytest.approx(best)
    optimum = fw.solve({"t": T}, criterion, **stated(count)).value
    assert plan.efficiency_bound == pytest.approx(best / optimum, rel=1e-5)


@pytest.mark.parametrize("runs", [None, 4])
def test_the_best_within_limits(runs):
    table, g = {"t": T, "late": T > 1}, naive.two_decays(T, DRAWS)
    limits = [fw.Total("2 + t", at_most=17), fw.Count("late", exactly={True: 1})]
    plan = fw.exact(table, runs, "A", subject_to=limits, **stated(3))
    allowed = [
        each
        for size in ([runs] if runs else range(2, 8))
        for each in naive.allocations(6, size)
        if each @ (2 + T) <= 17 and each[T > 1].sum() == 1
    ]
    assert plan.runs * plan.value == pytest.approx(
        max(naive.mean_value(g, each, "A") for each in allowed)
    )


def test_the_best_worst_case_without_replicates_after_earlier_runs():
    g, before = naive.two_decays(T, DRAWS), np.bincount([5], minlength=6)
    known = {"existing": [5], "replicates": False}
    plan = fw.exact({"t": T}, 2, "D", robust="worst", **known, **stated(3))
    capped = {"runs": 2, "existing": {"t": [9.0]}, "max_weight": 0.5, "model": MODEL}
    guesses = [dict(zip("abc", draw, strict=True)) for draw in DRAWS]
    optima = [fw.solve({"t": T[:5]}, "D", guess=guess, **capped).value for guess in guesses]
    allowed = [each for each in naive.allocations(6, 2) if (each + before).max() == 1]
    best = max((naive.values(g, (each + before) / 3, "D") / optima).min() for each in allowed)
    assert plan.value == pytest.approx(best, rel=1e-5)


def test_too_few_runs_count_every_row():
    with pytest.raises(fw.InputError, match=r"1 run cannot estimate 3 parameters\. The least .* 2"):
        fw.exact({"t": T}, 1, "D", **stated(1))
