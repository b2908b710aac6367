"""Exact designs under limits, against enumeration and published designs."""

import itertools

import numpy as np
import pandas as pd
import pytest

import fwdesign as fw
from bench import budgets
from fwdesign.support import tuning


@pytest.fixture(autouse=True)
def _little_effort(monkeypatch):
    monkeypatch.setattr(tuning, "EFFORT", 1e8)


def counts_of(plan, m):
    return np.bincount(plan.order, minlength=m)


def values(designs, x, criterion):
    """Of all the runs together."""
    spectra = np.linalg.eigvalsh(np.einsum("di,ia,ib->dab", designs, x, x)).clip(1e-30)
    return (
        np.exp(np.log(spectra).mean(axis=1)) if criterion == "D" else 1 / (1 / spectra).mean(axis=1)
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("runs", [7, None])
def test_the_best_of_all_designs(seed, runs, criterion):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(8, 3))).add_prefix("x")
    x, cost, mass = frame.to_numpy(), rng.integers(1, 9, 8), rng.integers(1, 4, 8)
    frame["arm"] = arm = np.arange(8) % 2
    hidden = np.array([1, 1, 1, 1, 1, 1, 1, 0])
    limits = [
        fw.Total(cost, at_most=cost @ hidden),
        fw.Total(mass, exactly=mass @ hidden),
        fw.Count("arm", exactly={1: 3}),
        fw.Count(at_most=2),
    ]
    designs = np.array(list(itertools.product(range(3), repeat=8)))
    meets = (designs @ cost <= cost @ hidden) & (designs @ mass == mass @ hidden)
    designs = designs[meets & (designs @ arm == 3) & (runs is None or designs.sum(axis=1) == runs)]
    plan = fw.exact(frame, runs, criterion, subject_to=limits, columns=["x0", "x1", "x2"])
    assert counts_of(plan, 8).tolist() in designs.tolist()
    assert plan.runs * plan.value == pytest.approx(values(designs, x, criterion).max())
    assert [use.used for use in plan.limits[:2]] == [cost[plan.order].sum(), mass @ hidden]


@pytest.mark.parametrize("name", budgets.AGAINST_OD_RC)
def test_better_than_od_rc(name):
    make, relaxation, rival = budgets.AGAINST_OD_RC[name]
    candidates, options = make()
    plan = fw.exact(candidates, None, "D", **options)
    assert plan.runs * plan.value >= rival
    assert plan.efficiency_bound == pytest.approx(plan.runs * plan.value / relaxation, rel=1e-6)
    assert all(use.used <= use.at_most for use in plan.limits)


def test_the_published_counts_of_a_stratified_trial():
    x, options = budgets.stratified_trial()
    assert counts_of(fw.exact(x, 200, "D", **options), 6).tolist() == [50, 40, 10, 100, 0, 0]


def test_each_subject_gets_one_treatment():
    table, options = budgets.subjects(3)
    plan = fw.exact(table.slice(0, 1800), 600, "D", **options)
    assert sorted(plan.to_pandas().subject) == list(range(600))
    assert plan.efficiency_bound > 0.999


def test_decimal_costs_may_use_the_whole_budget_but_no_more():
    x = np.array([[1.0]])
    assert fw.exact(x, None, subject_to=[fw.Total([0.1], at_most=0.3)]).runs == 3
    assert fw.exact(x, None, subject_to=[fw.Total([0.1], at_most=0.3 - 1e-12)]).runs == 2


def test_a_budget_that_only_just_estimates_the_model(small_pool):
    rng = np.random.default_rng(0)
    x, cost = rng.normal(size=(3000, 4)), rng.permutation(3000) + 1000.0
    plan = fw.exact(x, None, "D", subject_to=[fw.Total(cost, at_most=4006)])
    assert sorted(cost[plan.order]) == [1000, 1001, 1002, 1003]
    with pytest.raises(fw.InputError, match=r"too small to estimate the model.*4 runs.*4,006"):
        fw.exact(x, None, "D", subject_to=[fw.Total(cost, at_most=4005)])


def test_rows_already_run_are_not_chosen_again(tmp_path, small_pool, any_client):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(3000, 3))).add_prefix("x")
    frame["site"] = rng.integers(10, size=3000)
    frame.to_parquet(tmp_path / "rows.parquet", row_group_size=500)
    options = {"model": "x0 + x1 + x2", "replicates": False, "client": any_client}
    options["subject_to"] = [fw.Count("site", exactly=3)]
    first = fw.exact(tmp_path / "rows.parquet", None, "I", **options)
    second = fw.exact(tmp_path / "rows.parquet", 30, "I", existing=first, **options)
    assert len({*first.order, *second.order}) == 60
    assert np.bincount(frame.site[second.order]).tolist() == [3] * 10
    second.save(tmp_path / "plan.parquet")
    assert fw.load(tmp_path / "plan.parquet").limits == second.limits


def test_the_threads_do_not_change_the_design():
    candidates, options = budgets.budget_11x11()
    one, three = (fw.exact(candidates, None, threads=k, **options) for k in (1, 3))
    assert one.order.tolist() == three.order.tolist()


def test_the_least_budget_that_an_error_names_is_enough():
    grid = fw.grid({f"x{k}": [-1, 0, 1] for k in range(4)})

    def plan(budget):
        limit = fw.Total("10 + x0 + x1 + x2 + x3", at_most=budget)
        return fw.exact(grid, 20, "D", model="quadratic", subject_to=[limit])

    with pytest.raises(fw.InputError, match="20 runs that would do comes to 144"):
        plan(143)
    assert plan(144).limits[0].used == 144


def test_stocks_alone_are_all_used():
    x = np.random.default_rng(0).normal(size=(4000, 3))
    assert fw.exact(x, None, "D", subject_to=[fw.Count(at_most=2)]).runs == 8000
