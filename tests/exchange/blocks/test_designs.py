"""Designs in blocks and their bounds, against enumeration, naive GLS and CVXPY."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwdesign as fw
from fwdesign.exchange.blocks import search, tuning
from fwdesign.exchange.blocks.layout import Layout
from tests import naive_blocks as naive
from tests.soak.blocks import attempt

LEVELS = [-1.0, 0.0, 1.0]
W, S = np.array(list(itertools.product(LEVELS, LEVELS))).T
SQUARE = pd.DataFrame({"one": 1.0, "w": W, "s": S, "ws": W * S, "ss": S * S})
X = SQUARE.to_numpy()
CUBE = fw.grid(a=LEVELS, b=LEVELS, c=LEVELS)


def true_value(x, plan, variance, name):
    M = naive.information(x[plan.order], plan.blocks, variance) / plan.runs
    M = M[1:, 1:] if variance is None else M
    return naive.value(M, None if name == "D" else np.eye(len(M)))


@given(st.lists(st.integers(1, 5), min_size=1, max_size=5), st.sampled_from([None, 0, 0.4, 1e3]))
def test_decorrelated_runs_have_the_information_of_gls(sizes, variance):
    layout = Layout(np.array(sizes), np.inf if variance is None else variance)
    x = np.random.default_rng(0).normal(size=(sum(sizes), 3))
    rows = layout.decorrelated(x)
    assert rows.T @ rows == pytest.approx(naive.information(x, layout.homes, variance), abs=1e-9)


@pytest.mark.parametrize("replicates", [True, False])
@pytest.mark.parametrize(
    ("sizes", "variance", "hard"),
    [([3, 3], None, None), ([2, 4], 0.5, None), ([2, 2, 2], 2.0, "w"), ([2, 2, 3], 1.0, "w")],
)
def test_against_enumeration(criterion, sizes, variance, hard, replicates):
    matrices = naive.every_design(X, W * bool(hard), sizes, variance, replicates)[0] / sum(sizes)
    matrices = matrices[:, 1:, 1:] if variance is None else matrices
    best = naive.value(matrices, None if criterion == "D" else np.eye(matrices.shape[1])).max()
    blocking = {"blocks": sizes, "block_variance": variance, "hard_to_change": hard}
    plan = fw.exact(SQUARE, sum(sizes), criterion, replicates=replicates, **blocking)
    assert plan.value == pytest.approx(best) == true_value(X, plan, variance, criterion)
    assert 0.3 < plan.efficiency_bound <= 1


def optimum_by_runs(name, rho, budget=None):
    """With the best centre for each setting of w, by Schur's complement."""
    u, M = cp.Variable(len(X), nonneg=True), cp.Variable((5, 5), symmetric=True)
    members = 1.0 * (np.array(LEVELS)[:, None] == W)
    sums = np.sqrt(rho) * members @ cp.diag(u) @ X
    rules = [cp.bmat([[X.T @ cp.diag(u) @ X - M, sums.T], [sums, cp.diag(members @ u)]]) >> 0]
    rules += [cp.sum(u) == 1] + ([] if budget is None else [(3 + W + S) @ u <= budget])
    return best_value(name, M, rules)


def best_value(name, M, rules):
    best = cp.Problem(cp.Maximize(cp.log_det(M) if name == "D" else -cp.tr_inv(M)), rules)
    return np.exp(best.solve(cp.CLARABEL) / 5) if name == "D" else -5 / best.solve(cp.CLARABEL)


@pytest.mark.parametrize("budget", [None, 2.5])
def test_the_bound_by_runs_against_cvxpy(criterion, budget):
    limits = budget and fw.Total("3 + w + s", at_most=40 * budget)
    blocking = {"blocks": 4, "block_variance": 0.5, "hard_to_change": "w"}
    plan = fw.exact(SQUARE, 40, criterion, subject_to=limits, **blocking)
    assert plan.value / plan.efficiency_bound == pytest.approx(
        optimum_by_runs(criterion, 5 / 6, budget), rel=1e-5
    )
    if budget:
        (use,) = plan.limits
        assert use.used == (3 + W + S)[plan.order].sum() <= 40 * budget
        more = optimum_by_runs(criterion, 5 / 6, budget + 1e-3) * plan.efficiency_bound / plan.value
        assert use.price == pytest.approx(np.log(more) / 0.04, rel=0.05)


@pytest.mark.parametrize("sizes", [[2] * 5, [2, 2, 2, 3]])
def test_the_bound_by_whole_plots_against_cvxpy(criterion, sizes):
    M, rules = 0, []
    for size in set(sizes):
        plots = naive.possible_blocks(W, size, True)
        u = cp.Variable(len(plots), nonneg=True)
        M += sum(u[k] * naive.information(X[p], [0] * size, 1.0) for k, p in enumerate(plots))
        rules.append(cp.sum(u) == sizes.count(size) / sum(sizes))
    blocking = {"blocks": sizes, "block_variance": 1, "hard_to_change": "w"}
    plan = fw.exact(SQUARE, sum(sizes), criterion, **blocking)
    best = best_value(criterion, M, rules)
    assert plan.value / plan.efficiency_bound == pytest.approx(best, rel=1e-5)
    verdict = fw.evaluate(plan, SQUARE, criterion, **blocking)
    assert verdict.optimum.value == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(("v", "b", "k"), [(7, 7, 3), (13, 13, 4), (16, 20, 4)])
def test_balanced_incomplete_blocks(v, b, k):
    plan = fw.exact(np.eye(v), b * k, "D", blocks=b)
    incidence = np.eye(v)[plan.order].reshape(b, k, v).sum(axis=1)
    assert len(set((incidence.T @ incidence)[~np.eye(v, dtype=bool)])) == 1
    assert plan.value * plan.runs == pytest.approx(b * (k - 1) / (v - 1))
    assert plan.efficiency_bound > 1 - 1e-6


@pytest.mark.parametrize(("variance", "best"), [(1, 10.84545235851706), (None, 11.567263414595514)])
def test_the_pastry_blocks_reach_what_algdesign_does(variance, best):
    plan = fw.exact(CUBE, 28, "D", model="quadratic", blocks=7, block_variance=variance)
    assert 28 * plan.value >= best - 1e-9


def test_threads_do_not_change_the_result():
    options = {"model": "quadratic", "blocks": 6, "block_variance": 1, "hard_to_change": "a"}
    one, three = (fw.exact(CUBE, 24, "I", threads=threads, **options) for threads in (1, 3))
    assert one.to_arrow() == three.to_arrow()


@pytest.mark.parametrize("source", ["memory", "parquet", "dask"])
def test_the_bound_covers_rows_that_are_not_held(source, tmp_path, request, monkeypatch):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(3000, 2)), columns=["a", "b"])
    table["oven"] = rng.choice(["cool", "warm", "hot"], len(table))
    table.loc[1717, "a"] = 30.0
    options = {"model": "linear", "blocks": 6, "block_variance": 1, "hard_to_change": "oven"}
    monkeypatch.setattr(tuning, "LARGEST_ENUMERATED", 0)
    whole = fw.exact(table, 18, "D", **options)
    request.getfixturevalue("small_pool")
    table.to_parquet(tmp_path / "rows.parquet", row_group_size=500)
    given = table if source == "memory" else tmp_path / "rows.parquet"
    if source == "dask":
        import dask.dataframe as dd

        given, options["client"] = dd.from_pandas(table, 4), request.getfixturevalue("cluster")
    plan = fw.exact(given, 18, "D", **options)
    assert 1717 in plan.support
    assert plan.value == pytest.approx(whole.value, rel=1e-2)
    assert plan.value / plan.efficiency_bound == pytest.approx(whole.value / whole.efficiency_bound)
    assert plan.to_pandas().groupby("block")["oven"].nunique().max() == 1


@pytest.mark.parametrize("blocks", [2, 150])
def test_more_runs_than_a_window(blocks):
    plan = fw.exact(SQUARE, 600, "A", blocks=blocks, block_variance=1)
    assert plan.value == pytest.approx(true_value(X, plan, 1, "A"))
    assert plan.efficiency_bound > 0.999


def test_the_units_of_the_columns_do_not_matter():
    model = "t + t**2 + t**3"
    near, far = (
        fw.exact(fw.grid(t=np.arange(11) + first), 9, "D", model=model, blocks=3)
        for first in (0, 2000)
    )
    assert far.value == pytest.approx(near.value, rel=1e-9)
    assert far.efficiency_bound == pytest.approx(near.efficiency_bound, rel=1e-5)


def test_ctrl_c_keeps_the_design_in_hand(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search.BlockSearch, "_hear", interrupt)
    with pytest.warns(fw.ConvergenceWarning, match="interrupted"):
        plan = fw.exact(SQUARE, 9, "D", blocks=3, block_variance=1)
    assert plan.interrupted
    assert plan.value == pytest.approx(true_value(X, plan, 1, "D"))


@pytest.mark.filterwarnings("ignore::fwdesign.ConvergenceWarning")
def test_no_time_still_gives_a_true_bound():
    options = {"model": "quadratic", "blocks": 7, "block_variance": 1}
    rushed, best = (
        fw.exact(CUBE, 28, "D", max_time=0, **options),
        fw.exact(CUBE, 28, "D", **options),
    )
    assert 0 < rushed.efficiency_bound <= rushed.value / best.value


@pytest.mark.parametrize("seed", range(40))
def test_drawn_problems(seed, tmp_path):
    outcome, account = attempt(np.random.default_rng(seed), tmp_path)
    assert outcome in ("proved", "unbeaten", "refused"), account
