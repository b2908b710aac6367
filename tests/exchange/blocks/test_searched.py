"""Blocks on searched spaces, against dense lists, enumeration, closed forms and naive GLS."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import fwdesign as fw
from fwdesign.exchange.blocks import tuning
from fwdesign.exchange.blocks.searched import search
from fwdesign.exchange.blocks.searched import tuning as searched_tuning
from tests import naive_blocks as naive
from tests.soak.blocked_spaces import attempt, small_effort
from tests.soak.judge import FAULTS

UNIT = fw.between(-1, 1)
SQUARE = fw.grid(w=UNIT, s=UNIT)
MODEL = {"model": "w * s + I(w**2) + I(s**2)"}
SPLIT = {"blocks": 4, "block_variance": 2.0, "hard_to_change": "w", **MODEL}


@pytest.fixture(autouse=True)
def one_turn(monkeypatch):
    monkeypatch.setattr(searched_tuning, "GENERATIONS", 1)
    monkeypatch.setattr(tuning, "TRIAL_WORK", 500_000)


def quadratic(w, s):
    return np.column_stack([np.ones(len(w)), w, s, w * w, s * s, w * s])


def value_of(w, s, blocks, variance, name="D"):
    M = naive.information(quadratic(w, s), blocks, variance) / len(w)
    M = M[1:, 1:] if variance is None else M
    return naive.value(M, None if name == "D" else np.eye(len(M)))


def upper(plan):
    return plan.value / plan.efficiency_bound


def cube(factors, levels=UNIT):
    return fw.grid({f"x{k}": levels for k in range(factors)})


@pytest.mark.parametrize(
    ("criterion", "sizes", "variance", "hard", "w"),
    [
        ("A", [4] * 3, None, None, None),
        ("D", [3, 3, 5], 0.5, None, None),
        ("A", [3] * 4, 2.0, "w", None),
        ("D", [3] * 4, 2.0, "w", None),
        ("D", [2, 3, 4, 4], 1.0, "w", [-1, 0, 0.5, 1]),
    ],
)
def test_against_a_dense_list(criterion, sizes, variance, hard, w, monkeypatch):
    """The bound is no looser than that with a centre for each of the list's settings."""
    monkeypatch.setattr(tuning, "LARGEST_ENUMERATED", 0)
    options = {"blocks": sizes, "block_variance": variance, "hard_to_change": hard, **MODEL}
    levels, where = np.linspace(-1, 1, 41), "w + s <= 1"
    listed = fw.exact(fw.grid(w=w or levels, s=levels, where=where), None, criterion, **options)
    plan = fw.exact(fw.grid(w=w or UNIT, s=UNIT, where=where), None, criterion, **options)
    sheet = plan.to_pandas()
    assert (sheet.w + sheet.s <= 1 + 1e-14).all()
    assert hard is None or (sheet.groupby("block").w.nunique() == 1).all()
    assert plan.value == pytest.approx(value_of(sheet.w, sheet.s, sheet.block, variance, criterion))
    assert plan.value > 0.99 * listed.value
    assert 1 - 1e-6 < upper(plan) / upper(listed) < 1.002


def test_runs_and_whole_plots_are_at_a_local_optimum(criterion):
    disc = fw.grid(SQUARE, where="w**2 + s**2 <= 1")
    with small_effort():
        sheet = fw.exact(disc, 12, criterion, **SPLIT).to_pandas()
    homes = sheet.block.to_numpy() - 1

    def loss(p):
        return -np.log(value_of(p[homes], p[4:], homes, 2.0, criterion))

    start = np.append(sheet.w[::3], sheet.s)
    inside = {"type": "ineq", "fun": lambda p: 1 - p[homes] ** 2 - p[4:] ** 2}
    assert loss(start) < minimize(loss, start, constraints=inside, tol=1e-10).fun + 1e-6


@pytest.mark.parametrize("replicates", [True, False])
def test_a_searched_grid_against_enumeration(criterion, replicates):
    w, s = np.array(list(itertools.product([-1, 0, 1], [-1, 0.3, 1]))).T
    x = quadratic(w, s)[:, [0, 1, 2, 4, 5]]
    matrices = naive.every_design(x, w, [2, 2, 3], 1.0, replicates)[0] / 7
    best = naive.value(matrices, None if criterion == "D" else np.eye(5)).max()
    options = {"blocks": [2, 2, 3], "block_variance": 1, "hard_to_change": "w"}
    grid = fw.grid(w=[-1, 0, 1], s=[-1, 0.3, 1])
    with small_effort():
        plan = fw.exact(grid, 7, criterion, model="w*s + I(s**2)", replicates=replicates, **options)
    sheet = plan.to_pandas()
    assert (plan.passes, plan.candidate_count) == (0, 9)
    assert plan.value == pytest.approx(best)
    assert np.array_equal(np.column_stack([w, s])[plan.order], sheet[["w", "s"]])
    assert replicates or sheet.row.is_unique


def test_i_averages_over_the_ranges():
    nodes, weights = np.polynomial.legendre.leggauss(3)
    K = quadratic(nodes.repeat(3), np.tile(nodes, 3)).T * np.sqrt(np.kron(weights, weights) / 4)
    plan = fw.exact(SQUARE, 12, "I", **SPLIT)
    sheet = plan.to_pandas()
    M = naive.information(quadratic(sheet.w, sheet.s), sheet.block, 2.0) / 12
    assert plan.value == pytest.approx(naive.value(M, K) / 9)


@pytest.mark.parametrize(("blocks", "size", "hard"), [(4, 10, 0), (12, 4, 8)])
def test_thirty_factors_are_orthogonal_in_their_blocks(blocks, size, hard):
    names = [f"x{k}" for k in range(30)]
    options = {"model": "linear", "blocks": blocks, "block_variance": 1 if hard else None}
    options["hard_to_change"] = names[:hard]
    plan = fw.exact(cube(30, [-1, 1]), blocks * size, "D", **options)
    sheet = plan.to_pandas()
    M = naive.information(sheet[names].to_numpy(float), sheet.block, options["block_variance"])
    kept = np.where(np.arange(30) < hard, 1 / (1 + size), 1)
    assert M / plan.runs == pytest.approx(np.diag(kept), abs=1e-12)
    assert plan.efficiency_bound > 1 - 1e-7
    verdict = fw.evaluate(sheet, cube(30, [-1, 1]), "D", **options)
    assert verdict.optimum.status == "optimal"
    assert verdict.efficiency == pytest.approx(1)


def test_the_bound_for_many_ranges_has_a_closed_form():
    """Under D, whole plots only scale the information on the terms that are constant in them."""
    k, n, r = 7, 36, np.sqrt(4 * 49 + 84 + 17)
    u = (k + 3) * (2 * k**2 + 3 * k + 7 + (k - 1) * r) / (4 * (k + 1) * (k + 2) ** 2)
    v = 4 * k**3 + 8 * k**2 + 11 * k - 5 + (2 * k**2 + k + 3) * r
    v *= (k + 3) / (8 * (k + 1) * (k + 2) ** 3)
    determinant = u**k * v**21 * (u - v) ** (k - 1) * (u + (k - 1) * v - k * u**2)
    options = {"model": "quadratic", "block_variance": 1, "hard_to_change": ["x0", "x1"]}
    with small_effort():
        plan = fw.exact(cube(k), 48, "D", blocks=12, **options)
    assert upper(plan) == pytest.approx((determinant / 5**6) ** (1 / n), rel=1e-5)


def test_a_mixture_with_a_part_that_is_hard_to_change():
    options = SPLIT | {"model": "0 + (w + s + t)**2", "blocks": 5}
    plan = fw.exact(fw.simplex(["w", "s", "t"]), 15, "D", **options)
    sheet = plan.to_pandas()
    assert (sheet.w + sheet.s + sheet.t).to_numpy() == pytest.approx(1, abs=1e-13)
    assert (sheet.groupby("block").w.nunique() == 1).all()
    with small_effort():
        listed = fw.evaluate(sheet, fw.simplex(["w", "s", "t"], 40).to_pandas(), "D", **options)
    assert listed.value == pytest.approx(plan.value)
    assert 1 < upper(plan) / listed.optimum.value < 1.002


def test_evaluate_finds_a_peak_that_no_sample_does():
    options = {"model": "w + s + exp(-4e6 * (s - 0.3712)**2)", "block_variance": 1, "blocks": 4}
    runs = pd.DataFrame({"w": [-1, -1, 1, 1] * 2, "s": [-1, 0.3712, 1, 0.3712, 1, -1, -1, 1]})
    with small_effort():
        verdict = fw.evaluate(runs, SQUARE, "D", hard_to_change="w", tol=0.01, **options)
    assert 0.5 < verdict.efficiency_bound <= 1
    assert np.isclose(verdict.optimum.to_pandas().s, 0.3712, atol=1e-4).any()


def test_a_proof_that_cannot_close_says_so(monkeypatch):
    grid = fw.grid(SQUARE, where="w + s <= 1")
    proven = fw.exact(grid, 12, "D", **SPLIT)
    monkeypatch.setattr("fwdesign.spaces.tuning.EXACT_PROOF_WORK", 0)
    monkeypatch.setattr("fwdesign.spaces.tuning.PROOF_WORK", 0)
    plan = fw.exact(grid, 12, "D", **SPLIT)
    assert upper(plan) > 1.01 * upper(proven)
    assert "loosely" in repr(plan)
    assert "loosely" not in repr(proven)
    with pytest.warns(fw.ConvergenceWarning, match="could not close"):
        assert fw.evaluate(plan, grid, "D", **SPLIT).optimum.status == "bound_limit"


def test_a_function_is_obeyed_and_has_the_bound_of_the_larger_region():
    with small_effort():
        plan = fw.exact(fw.grid(SQUARE, where=lambda f: f.w + f.s <= 1), 12, "D", **SPLIT)
        larger = fw.exact(SQUARE, 12, "D", **SPLIT)
    sheet = plan.to_pandas()
    assert (sheet.w + sheet.s <= 1).all()
    assert upper(plan) == pytest.approx(upper(larger), rel=1e-4)


@pytest.mark.parametrize("variance", [None, 1.0])
def test_earlier_runs_keep_their_blocks(variance):
    options = {"blocks": 2, "block_variance": variance, **MODEL}
    first = fw.exact(SQUARE, 8, "D", **options)
    second = fw.exact(SQUARE, 4, "D", existing=first, **options)
    both = pd.concat([first.to_pandas(), second.to_pandas().eval("block = block + 2")])
    assert second.value == pytest.approx(value_of(both.w, both.s, both.block, variance))


@pytest.mark.parametrize("variance", [None, 2.0])
def test_a_budget_against_a_dense_list(variance, monkeypatch):
    monkeypatch.setattr(tuning, "LARGEST_ENUMERATED", 0)
    options = SPLIT | {"block_variance": variance, "hard_to_change": variance and "w"}
    options["subject_to"] = fw.Total("3 + w + s", at_most=30)
    plan = fw.exact(SQUARE, 12, "D", **options)
    listed = fw.exact(
        fw.grid(w=np.linspace(-1, 1, 17), s=np.linspace(-1, 1, 41)), 12, "D", **options
    )
    sheet, (use,) = plan.to_pandas(), plan.limits
    assert 30 - 1e-6 < (3 + sheet.w + sheet.s).sum() == pytest.approx(use.used)
    assert use.used <= 30
    assert use.price == pytest.approx(listed.limits[0].price, rel=0.05)
    assert plan.value == pytest.approx(value_of(sheet.w, sheet.s, sheet.block, variance))
    assert plan.value > 0.99 * listed.value
    assert 1 - 1e-6 < upper(plan) / upper(listed) < 1.005


@pytest.mark.parametrize("terms", ["w", "exp(w) + s"])
def test_an_exact_total_is_met_to_its_last_digits(terms):
    with small_effort():
        plan = fw.exact(SQUARE, 12, "A", subject_to=fw.Total(terms, exactly=7.123), **SPLIT)
    sheet = plan.to_pandas()
    assert sheet.eval(terms).sum() == pytest.approx(7.123, abs=1e-13)
    assert (sheet.groupby("block").w.nunique() == 1).all()


def test_a_quota_on_the_plots_and_a_design_that_breaks_it():
    options = SPLIT | {"model": "w + s + I(s**2)", "blocks": 5}
    grid = fw.grid(w=["a", "b", "c"], s=UNIT)
    plan = fw.exact(grid, 15, "D", subject_to=fw.Count("w", at_least={"a": 9}), **options)
    assert sorted(plan.to_pandas().w) == list("aaaaaaaaabbbccc")
    assert plan.efficiency_bound > 1 - 1e-4
    verdict = fw.evaluate(plan, grid, "D", subject_to=fw.Count("w", at_most=6), **options)
    assert "breaks 1 limit" in repr(verdict)


def test_threads_do_not_change_the_result():
    one, three = (fw.exact(SQUARE, 12, "A", threads=threads, **SPLIT) for threads in (1, 3))
    assert one.to_arrow() == three.to_arrow()


def test_ctrl_c_and_no_time_keep_a_design_and_a_true_bound(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    best, rushed = (fw.exact(SQUARE, 12, "D", max_time=limit, **SPLIT) for limit in (None, 0))
    assert 0 < rushed.efficiency_bound <= rushed.value / best.value
    monkeypatch.setattr(search.SpaceBlockSearch, "_polish", interrupt)
    with pytest.warns(fw.ConvergenceWarning, match="interrupted"):
        plan = fw.exact(SQUARE, 12, "D", **SPLIT)
    sheet = plan.to_pandas()
    assert plan.value == pytest.approx(value_of(sheet.w, sheet.s, sheet.block, 2.0))


def test_the_command(command):
    shared = ["--grid", "w=150:200", "--grid", "s=1:4", "--model", "quadratic", "-c", "D", "--json"]
    shared += ["--block-variance", "2", "--hard-to-change", "w"]
    made = command("exact", *shared, "--runs", 12, "--blocks", 4, "--output", "runs.csv")
    judged = command("evaluate", *shared, "--design", "runs.csv", "--blocks", "block")
    assert made.returncode == judged.returncode == 0, made.stderr + judged.stderr
    made, judged = json.loads(made.stdout), json.loads(judged.stdout)
    assert judged["value"] == pytest.approx(made["value"])
    assert judged["efficiency_bound"] == pytest.approx(made["efficiency_bound"], rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (SPLIT | {"blocks": 2}, r"2 whole plots.*is 3"),
        (SPLIT | {"hard_to_change": "ww"}, "Did you mean 'w'"),
        (SPLIT | {"replicates": False}, "no meaning with a continuous factor"),
        (MODEL | {"blocks": 12}, "besides the effects of 12 fixed blocks"),
        (SPLIT | {"subject_to": fw.Total("2 + w", at_most=11)}, "cannot"),
        (SPLIT | {"subject_to": fw.Count(at_most=1)}, "no meaning with a continuous factor"),
        ({"blocks": 2, "model": "w + I(2 * w)"}, "linearly dependent"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(fw.InputError, match=message):
        fw.exact(SQUARE, 12, **options)


@pytest.mark.parametrize("seed", range(2, 9))
def test_drawn_spaces(seed, tmp_path):
    outcome, account = attempt(np.random.default_rng(seed), tmp_path)
    assert outcome not in FAULTS, account


def test_the_judge_sees_through_a_boast(monkeypatch, tmp_path):
    honest = fw.exact
    monkeypatch.setattr(fw, "exact", lambda *a, **k: replace(honest(*a, **k), efficiency_bound=1.0))
    assert attempt(np.random.default_rng(8), tmp_path)[0] == "false"
