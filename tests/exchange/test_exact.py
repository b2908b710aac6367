import itertools
import json
from pathlib import Path

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwdesign as fw
from bench import instances
from bench.instances import EXACT_SUITE, clusters, gaussian, polynomial, quadratic, two_level
from fwdesign.exchange import search
from fwdesign.exchange.rounding import efficient_rounding
from fwdesign.results.base import public_fields
from tests import naive
from tests.conftest import write_lake

BEST_KNOWN = json.loads(Path(instances.__file__).with_name("reference.json").read_text())


def value(x, rows, criterion, fixed=None):
    runs = x[list(rows)] if fixed is None else np.vstack([x[list(rows)], fixed])
    M = runs.T @ runs / len(runs)
    if np.linalg.cond(M) > 1e12:
        return 0.0
    if criterion == "I":
        return len(x) / np.trace(np.linalg.solve(M, x.T @ x))
    return naive.value(M, criterion)


@settings(max_examples=12)
@given(
    st.integers(0, 10**6), st.integers(2, 3), st.integers(0, 2), st.booleans(), st.integers(0, 2)
)
@pytest.mark.parametrize("criterion", ["A", "D", "I"])
def test_small_cases_equal_exhaustive_enumeration(criterion, seed, n, spare, replicates, made):
    x, fixed = clusters(9, n, seed), gaussian(made, n, seed + 1) if made else None
    runs = max(n - made + spare, 1)
    choices = itertools.combinations_with_replacement if replicates else itertools.combinations
    best = max(value(x, rows, criterion, fixed) for rows in choices(range(9), runs))
    plan = fw.exact(x, runs, criterion, replicates=replicates, existing=fixed)
    assert plan.value == pytest.approx(best, rel=1e-6)
    assert plan.value == pytest.approx(value(x, plan.order, criterion, fixed), rel=1e-9)
    assert plan.counts.sum() == runs
    assert replicates or plan.counts.max() == 1
    cap = None if replicates else 1 / runs
    relaxed = fw.solve(x, criterion, max_weight=cap, existing=fixed, runs=runs, tol=1e-9)
    assert 1 - 1e-6 < plan.efficiency_bound / (plan.value / relaxed.value) <= 1 + 1e-12


def test_a_line_and_a_quadratic_on_21_levels():
    line, curve = fw.exact(polynomial(1, 21), 10, "D"), fw.exact(polynomial(2, 21), 9, "D")
    assert (line.support.tolist(), line.counts.tolist()) == ([0, 20], [5, 5])
    assert (curve.support.tolist(), curve.counts.tolist()) == ([0, 10, 20], [3, 3, 3])


def test_twelve_of_twenty_settings_are_distinct(criterion):
    settings_ = fw.grid(speed=[1, 2, 3, 4, 5], feed=[10, 20, 30, 40])
    plan = fw.exact(settings_, 12, criterion, model="quadratic", replicates=False)
    assert len(plan.to_pandas().drop_duplicates(["speed", "feed"])) == 12


@pytest.mark.parametrize("seed", [0, 1])
def test_eleven_factors_in_twelve_runs_are_orthogonal(criterion, seed):
    plan = fw.exact(two_level(11), 12, criterion, seed=seed)
    np.testing.assert_allclose(plan.information, np.eye(12), atol=1e-12)
    assert 1 - 1e-6 < plan.efficiency_bound <= 1


@pytest.mark.parametrize("name", ["quadratic-3x11-n15", "quadratic-5x3-n25", "gaussian-1e5x10-n50"])
def test_reaches_the_best_known(name, criterion):
    make, runs = EXACT_SUITE[name]
    best = BEST_KNOWN["exact_best_known"][name][criterion]
    assert fw.exact(make(), runs, criterion).value >= best * (1 - 1e-8)


@pytest.mark.parametrize("replicates", [True, False])
def test_no_single_exchange_with_any_row_helps(small_pool, tmp_path, criterion, replicates):
    x = clusters(2000, 4)
    for given_as in x, write_lake(tmp_path / "lake", x, 8), da.from_array(x, (300, 4)):
        plan = fw.exact(given_as, 6, criterion, replicates=replicates)
        runs = x[plan.order]
        others = x if replicates else np.delete(x, plan.support, axis=0)
        M = runs.T @ runs + np.einsum("ja,jb->jab", others, others)
        eigenvalues = np.linalg.eigvalsh(M - np.einsum("ia,ib->iab", runs, runs)[:, None]) / 6
        values = (
            1 / (1 / eigenvalues).mean(-1) if criterion == "A" else eigenvalues.prod(-1) ** 0.25
        )
        assert values.max() <= plan.value * (1 + 1e-9)


def test_uses_rows_that_elimination_removes():
    x = quadratic(2, 21)
    assert set(fw.exact(x, 6, "D").support) - set(fw.prune(x, "D"))


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=4), st.integers(0, 6))
def test_efficient_rounding_maximises_the_least_ratio(raw, spare):
    weights, runs = np.array(raw) / sum(raw), len(raw) + spare
    counts = efficient_rounding(weights, runs)
    splits = [c for c in itertools.product(range(runs + 1), repeat=len(raw)) if sum(c) == runs]
    assert counts.sum() == runs
    assert (counts / weights).min() == pytest.approx((splits / weights).min(axis=1).max())


def test_the_seed_decides_and_the_thread_count_does_not(monkeypatch):
    monkeypatch.setattr("fwdesign.support.tuning.EFFORT", 3e8)
    x = clusters(500, 12)
    plans = [fw.exact(x, 16, seed=seed, threads=t) for seed, t in ((3, 1), (3, 4), (4, 1))]
    assert plans[0].order.tolist() == plans[1].order.tolist() != plans[2].order.tolist()


def test_a_time_limit_buys_a_longer_search(monkeypatch):
    monkeypatch.setattr("fwdesign.support.tuning.EFFORT", 1.0)
    ticks = itertools.count()
    monkeypatch.setattr("fwdesign.solver.monitor.clock", lambda: next(ticks))
    x = quadratic(5, 3)
    assert fw.exact(x, 23, max_time=40).value > fw.exact(x, 23).value


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search.Search, "_generation", interrupt)
    with pytest.warns(fw.ConvergenceWarning, match="interrupted"):
        plan = fw.exact(quadratic(3, 5), 11)
    assert plan.interrupted
    assert plan.value == pytest.approx(value(quadratic(3, 5), plan.order, "A"))


def test_the_run_sheet_saves_loads_and_can_be_extended(tmp_path):
    grid = fw.grid(x=np.linspace(0, 10, 11), run=["=a", "b"])
    plan = fw.exact(grid, 20, "D", model="x * run")
    sheet = plan.to_pandas()
    assert list(sheet) == ["run", "row", "x", "run_input"]
    assert sheet["run"].tolist() == list(range(1, 21))
    assert (
        sorted(sheet["row"]) == np.repeat(plan.support, plan.counts).tolist() != list(sheet["row"])
    )
    np.testing.assert_array_equal(sheet["x"], grid.to_pandas()["x"][sheet["row"]])
    plan.save(tmp_path / "plan.parquet")
    loaded = fw.load(tmp_path / "plan.parquet")
    assert public_fields(loaded) == public_fields(plan)
    assert str(loaded) == str(plan)
    more = fw.exact(grid, 10, "D", model="x * run + x^2", existing=tmp_path / "plan.parquet")
    assert (more.to_pandas()["x"] == 5).sum() >= 8


def test_many_runs():
    plan = fw.exact(clusters(3000, 5), 100_000, "A")
    assert plan.counts.sum() == 100_000
    assert plan.efficiency_bound > 1 - 1e-6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"runs": 2}, "least number of runs that would do is 3"),
        ({"runs": 1, "existing": [[1.0, 5, 25]] * 3}, "least number of runs that would do is 2"),
        ({"runs": 22, "replicates": False}, "22 runs need as many rows, and there are only 21"),
        ({"runs": 2.5}, "whole number"),
        ({"runs": 10**9}, "past the limit"),
        ({"runs": 5, "existing": [[1.0, 2]]}, "In the existing runs: .*2 columns"),
        ({"runs": 5, "existing": [[1.0, np.nan, 2]]}, "In the existing runs: .*NaN at row 0"),
        ({"runs": 5, "existing": [3, 99]}, "Row 99 is not among"),
        ({"runs": 5, "prior": np.eye(2)}, "3 by 3"),
        ({"runs": 5, "prior": -np.eye(3)}, "positive semidefinite"),
        ({"runs": 5, "prior": np.tri(3)}, "symmetric"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(fw.InputError, match=cause):
        fw.exact(polynomial(2, 21), **options)


@pytest.mark.parametrize("cap", [None, 0.3, 0.07])
@pytest.mark.parametrize("informed", [False, True])
def test_capped_and_informed_relaxations_agree_with_cvxpy(criterion, cap, informed):
    x, done, prior = clusters(40, 3), 3 * gaussian(2, 3), np.diag([4.0, 0, 0])
    u = cp.Variable(40, nonneg=True)
    M = x.T @ cp.diag(u) @ x
    M = (10 * M + done.T @ done + prior) / 12 if informed else M
    objective = cp.Minimize(cp.tr_inv(M)) if criterion == "A" else cp.Maximize(cp.log_det(M))
    best = cp.Problem(objective, [cp.sum(u) == 1, u <= (cap or 1)]).solve(cp.CLARABEL)
    known = {"existing": done, "prior": prior, "runs": 10} if informed else {}
    design = fw.solve(x, criterion, max_weight=cap, **known)
    assert design.value == pytest.approx(
        3 / best if criterion == "A" else np.exp(best / 3), rel=2e-6
    )
    assert design.value == pytest.approx(naive.value(design.information, criterion))
    assert design.weights.max() <= (cap or 1)


@pytest.mark.filterwarnings("ignore::fwdesign.ConvergenceWarning")
@pytest.mark.parametrize("steps", [0, 2, None])
@pytest.mark.parametrize(
    "x", [clusters(6000, 4), polynomial(3, 6000), np.repeat(two_level(3), 700, 0)]
)
def test_the_capped_certificate_covers_every_row(small_pool, tmp_path, criterion, x, steps):
    for given_as in x, write_lake(tmp_path / "lake", x, 30):
        design = fw.solve(given_as, criterion, max_weight=1 / 250, max_iter=steps)
        scores = naive.scores(x, naive.information(x, design.support, design.weights), criterion)
        assert design.efficiency_bound <= (1 + 1e-12) / np.sort(scores)[-250:].mean()
        assert design.weights.max() <= 1 / 250
        assert design.weights.sum() == pytest.approx(1, abs=1e-12)
        assert steps is not None or design.status == "optimal"


@pytest.mark.parametrize("method", ["auto", "away", "multiplicative"])
def test_a_prior_makes_deficient_candidates_solvable(small_pool, criterion, method):
    x = gaussian(1500, 3) * [1, 1, 0]
    design = fw.solve(x, criterion, prior=np.diag([0, 0, 2.0]), method=method, tol=1e-3)
    M = naive.information(x, design.support, design.weights) + np.diag([0, 0, 2])
    peak = (
        naive.scores(np.array([[0, 0, 2**0.5]]), M, criterion)[0]
        + naive.scores(x, M, criterion).max()
    )
    assert 1 / 1.001 <= design.efficiency_bound <= 1 / peak
    assert fw.exact(x[:1], 1, criterion, prior=np.eye(3)).support.tolist() == [0]


def test_a_prior_with_a_row_that_dwarfs_the_others(small_pool, criterion):
    x = gaussian(5000, 3)
    x[2345] *= 1e6
    assert 2345 in fw.solve(x, criterion, prior=np.eye(3)).support


def test_bad_caps_and_existing_runs():
    frame = pd.DataFrame(gaussian(10, 2), columns=["a", "b"])
    for options, cause in (
        ({"max_weight": 0.05}, "needs 20 rows.*least max_weight that would do is 0.1"),
        ({"max_weight": 0}, "positive"),
        ({"max_weight": 0.2, "method": "away"}, "do not allow for a cap"),
        ({"existing": frame}, "Give runs="),
        ({"existing": fw.solve(frame), "runs": 3}, "not a design's weights"),
    ):
        with pytest.raises(fw.InputError, match=cause):
            fw.solve(frame, **options)


def test_without_replicates_an_earlier_plans_rows_are_not_chosen_again(small_pool, tmp_path):
    x = gaussian(3000, 3)
    first = fw.exact(x, 6, "D", replicates=False)
    first.save(tmp_path / "first.csv")
    rest = np.delete(x, first.support, axis=0)
    expected = fw.exact(rest, 6, "D", replicates=False, existing=x[first.support])
    for existing in first, first.support, tmp_path / "first.csv":
        second = fw.exact(x, 6, "D", replicates=False, existing=existing)
        assert not set(second.support) & set(first.support)
        assert (second.value, second.candidate_count) == (pytest.approx(expected.value), 2994)


def test_edited_run_sheets_are_not_chosen_from_again():
    frame = pd.DataFrame(gaussian(1000, 3), columns=list("abc"))
    options = {"criterion": "D", "model": "linear", "replicates": False}
    first = fw.exact(frame, 10, **options)
    second = fw.exact(frame, 10, existing=first, **options)
    sheet, both = first.to_pandas(), [*first.support, *second.support]
    for existing, rows in (
        ([first, second], both),
        (pd.concat([sheet, second.to_pandas()]), both),
        (sheet.drop(3), sheet.drop(3)["row"]),
        (sheet.round(3), first.support),
        (sheet[list("abc")], first.support),
    ):
        assert not np.isin(fw.exact(frame, 10, existing=existing, **options).support, rows).any()
    untraced = fw.exact(frame, 10, existing=sheet[list("abc")] + 1, **options)
    assert "10 existing runs could not be traced" in str(untraced)


@pytest.mark.parametrize("strength", [1e6, 1e9])
def test_an_overwhelming_prior_takes_the_longest_row(criterion, strength):
    x = gaussian(50, 3)
    plan = fw.exact(x, 1, criterion, prior=np.eye(3) * strength)
    assert plan.efficiency_bound > 1 - 1e-6
    assert plan.support.tolist() == [np.square(x).sum(axis=1).argmax()]


def test_an_overwhelming_prior_that_ties_the_rows_has_a_true_bound(criterion):
    """Their values agree to 11 digits, so any may be chosen. The bound must allow for it."""
    x, strength = gaussian(50, 3), 1e12
    plan = fw.exact(x, 1, criterion, prior=np.eye(3) * strength)
    gains = np.square(x).sum(axis=1) / strength
    values = np.cbrt(1 + gains) if criterion == "D" else 3 / (2 + 1 / (1 + gains))
    (row,) = plan.support
    assert 1 - 1e-6 < plan.efficiency_bound <= values[row] / values.max()


def test_the_rounding_in_a_prior_is_charged_to_the_bound():
    x = np.vander(np.arange(2018, 2023.0), 3, True)
    earlier = np.tile(x[:3], (5, 1))
    best = fw.solve(x, "D", existing=earlier, runs=10)
    with pytest.warns(fw.ConvergenceWarning):
        design = fw.solve(x, "D", prior=earlier.T @ earlier, runs=10)
    centred = np.vander(np.arange(-2, 3.0), 3, True)  # This leaves every determinant as it was.

    def value(d):
        counts = np.bincount(d.support, 10 * d.weights, 5) + 5 * (np.arange(5) < 3)
        return np.linalg.det(centred.T * counts @ centred) ** (1 / 3)

    assert (best.status, design.status) == ("optimal", "precision_limit")
    assert design.efficiency_bound <= value(design) / value(best)


@pytest.mark.parametrize("max_iter", [5, None])
@pytest.mark.filterwarnings("ignore::fwdesign.ConvergenceWarning")
def test_capped_weights_sum_to_one(max_iter):
    x = gaussian(46_000, 7)
    x[:, -1], x[[30_000, 40_000], -1] = 0, 1
    design = fw.solve(x, max_weight=0.01, runs=10**6, prior=1e-12 * np.eye(7), max_iter=max_iter)
    assert design.weights.sum() == pytest.approx(1, abs=1e-10)
    assert design.weights.max() <= 0.01
