"""Approximate designs under limits, against CVXPY and closed forms."""

import itertools

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwdesign as fw
from bench import budgets

COLUMNS = ["a", "b", "c"]


def table(m=60, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(m, 3)), columns=COLUMNS)
    frame["cost"] = rng.integers(1, 10, m) / 2
    frame["site"] = rng.choice(["north", "south", "east"], m)
    frame["day"] = rng.integers(4, size=m)
    frame["stock"] = rng.integers(4, size=m)
    return frame


LIMITS = [
    fw.Total("cost", at_most=45),
    fw.Count("site", at_least=4, at_most={"north": 5}),
    fw.Count("day", exactly={2: 3}),
    fw.Count(at_most="stock"),
]
K = np.array([[1.0, 0.0], [2.0, 1.0], [0.0, -1.0]])
VALUES = {
    "D": lambda M: cp.exp(cp.log_det(M) / 3),
    "A": lambda M: 3 / cp.matrix_frac(np.eye(3), M),
    "E": cp.lambda_min,
    fw.Linear(K): lambda M: 2 / cp.matrix_frac(K, M),
    fw.Ds([1]): lambda M: 1 / cp.matrix_frac(np.eye(3)[1], M),
}
AIMS = [
    cp.log_det,
    lambda M: -cp.matrix_frac(np.eye(3), M),
    cp.lambda_min,
    lambda M: -cp.matrix_frac(K, M),
    lambda M: -cp.matrix_frac(np.eye(3)[1], M),
]


def by_cvxpy(frame, criterion, runs, known=0.0):
    """The value of all the information, under LIMITS."""
    x, counts = frame[COLUMNS].to_numpy(), cp.Variable(len(frame), nonneg=True)
    at = {site: cp.sum(counts[(frame.site == site).to_numpy()]) for site in set(frame.site)}
    constraints = [
        frame.cost.to_numpy() @ counts <= 45,
        *(each >= 4 for each in at.values()),
        at["north"] <= 5,
        cp.sum(counts[(frame.day == 2).to_numpy()]) == 3,
        counts <= frame.stock.to_numpy(),
        *([] if runs is None else [cp.sum(counts) == runs]),
    ]
    M = x.T @ cp.diag(counts) @ x + known
    aim = AIMS[list(VALUES).index(criterion)]
    cp.Problem(cp.Maximize(aim(M / 20)), constraints).solve("CLARABEL")
    return VALUES[criterion](M).value


@pytest.mark.parametrize("runs", [20, None])
@pytest.mark.parametrize("criterion", VALUES, ids=str)
def test_every_kind_of_limit_against_cvxpy(criterion, runs):
    frame = table()
    design = fw.solve(frame, criterion, runs=runs, subject_to=LIMITS, columns=COLUMNS)
    assert design.status == "optimal"
    assert design.runs * design.value == pytest.approx(by_cvxpy(frame, criterion, runs), rel=3e-6)
    chosen = design.to_pandas().assign(runs=design.weights * design.runs)
    assert chosen.runs @ chosen.cost <= 45 + 1e-9
    assert (chosen.runs <= chosen.stock + 1e-9).all()
    assert chosen.runs[chosen.day == 2].sum() == pytest.approx(3, abs=1e-9)


@pytest.mark.parametrize("runs", [20, None])
def test_earlier_runs_and_a_prior(runs):
    frame, prior = table(), np.diag([4.0, 0.0, 1.0])
    made = frame.loc[[0, 1, 1], COLUMNS].to_numpy()
    options = {"existing": [0, 1, 1], "prior": prior, "columns": COLUMNS}
    design = fw.solve(frame, "A", runs=runs, subject_to=LIMITS, **options)
    best = by_cvxpy(frame, "A", runs, made.T @ made + prior)
    assert (design.runs + 3) * design.value == pytest.approx(best, rel=3e-6)
    assert 3 / np.trace(np.linalg.inv(design.information)) == pytest.approx(design.value)


@pytest.mark.parametrize("name", budgets.AGAINST_OD_RC)
def test_published_relaxations(name):
    make, relaxation, _ = budgets.AGAINST_OD_RC[name]
    candidates, options = make()
    design = fw.solve(candidates, "D", **options)
    assert design.runs * design.value == pytest.approx(relaxation, rel=1e-6)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(["A", "D", "E"]), st.sampled_from([1e-6, 1, 1e9]))
def test_one_budget_is_the_plain_problem_on_scaled_rows(seed, criterion, budget):
    rng = np.random.default_rng(seed)
    x, cost = rng.normal(size=(30, 3)), np.exp(3 * rng.normal(size=30))
    design = fw.solve(x, criterion, subject_to=[fw.Total(cost, at_most=budget)])
    plain = fw.solve(x / np.sqrt(cost)[:, None], criterion)
    assert design.runs * design.value == pytest.approx(budget * plain.value, rel=2e-6)
    assert design.limits[0].price == pytest.approx(1 / budget, rel=1e-4)


@pytest.mark.parametrize("runs", [12, None])
def test_a_price_is_the_gain_from_one_more_unit(runs):
    def solved(budget=20.0, north=0.0, south=2.0, east=8.0):
        quota = fw.Count("site", at_most={"north": north, "south": south}, at_least={"east": east})
        limits = [fw.Total("cost", at_most=budget), quota, fw.Count(at_most=1)]
        return fw.solve(table(), "D", runs=runs, subject_to=limits, columns=COLUMNS, tol=1e-9)

    design, step = solved(), 1e-4
    prices = {use.level: use.price for use in design.limits if use.limit != "Count()"}
    for level, name, bound in [
        (None, "budget", 20),
        ("north", "north", 0),
        ("south", "south", 2),
        ("east", "east", 8),
    ]:
        moved = solved(**{name: bound + step})
        gain = np.log(moved.runs * moved.value / (design.runs * design.value)) / step
        assert prices[level] == pytest.approx(gain, rel=0.01, abs=1e-4)
    assert "Total('cost'): uses 20 of at most 20; one more gains" in str(design)


@pytest.mark.filterwarnings("ignore::fwdesign.ConvergenceWarning")
@pytest.mark.parametrize("runs", [20, None])
def test_a_design_cut_short_is_feasible_and_its_bound_true(runs, small_pool):
    frame, options = table(3000), {"runs": runs, "subject_to": LIMITS, "columns": COLUMNS}
    best = fw.solve(frame, "A", **options)
    for steps in 0, 1, 4, 7:
        rough = fw.solve(frame, "A", max_iter=steps, **options)
        assert 0 < rough.efficiency_bound <= rough.runs * rough.value / (best.runs * best.value)
        assert rough.weights @ frame.cost[rough.support] * rough.runs <= 45 + 1e-9


@pytest.mark.parametrize("runs", [20, None])
def test_every_source_gives_the_same_optimum(runs, tmp_path, request, any_client):
    frame, options = table(4000), {"runs": runs, "subject_to": LIMITS, "columns": COLUMNS}
    frame = frame.sort_values("site", ignore_index=True)  # so that a sample lacks some levels
    whole = fw.solve(frame, "D", **options)
    request.getfixturevalue("small_pool")
    for k in range(8):
        frame[500 * k : 500 * (k + 1)].to_parquet(tmp_path / f"part-{k}.parquet", index=False)
    coded = frame.astype({"site": "category"})
    for source in coded, tmp_path, dd.from_pandas(frame, npartitions=5):
        design = fw.solve(source, "D", client=any_client, **options)
        assert design.runs * design.value == pytest.approx(whole.runs * whole.value, rel=1e-6)


def test_traits_stay_with_their_rows_when_others_are_left_out(small_pool):
    frame = table(3000)
    frame.loc[::7, "a"], frame.loc[::5, "cost"], frame.loc[::11, "site"] = np.nan, np.nan, None
    options = {"runs": 20, "subject_to": LIMITS, "model": "a + b * c", "precision": "day"}
    design = fw.solve(frame, "D", missing="skip", **options)
    assert design.value == pytest.approx(fw.solve(frame.dropna(), "D", **options).value, rel=1e-6)
    assert design.skipped == len(frame) - len(frame.dropna())


def test_the_forms_of_a_bound_agree():
    frame = table()
    frame["room"] = frame.site.map({"north": 2, "south": 9, "east": 9})
    pairs = dict.fromkeys(itertools.product(["north"], range(4)), 2)
    for alike in [
        [
            fw.Count("site", at_most="room"),
            fw.Count("site", at_most=pd.Series({"north": 2, "south": 9, "east": 9})),
        ],
        [fw.Count("site", at_most={"north": 2}), fw.Total("site == 'north'", at_most=2)],
        [
            fw.Count("site", "day", at_most=pairs),
            fw.Count(["site", "day"], at_most="ifelse(room < 3, 2, 99)"),
        ],
        [fw.Total("cost", at_most=20), fw.Total(frame.cost[::-1], at_most=20)],
        [fw.Count(at_least={3: 2}), fw.Count(at_least=2 * (np.arange(60) == 3))],
    ]:
        first, second = (fw.solve(frame, runs=16, subject_to=a, columns=COLUMNS) for a in alike)
        assert first.value == pytest.approx(second.value, rel=1e-6)
        assert first.value < fw.solve(frame, columns=COLUMNS).value * 0.9999


def test_a_level_is_found_despite_its_rounding():
    quota = fw.Count("x", exactly={0.3: 5})
    design = fw.solve(fw.grid(x=np.linspace(0, 1, 11)), runs=10, model="x", subject_to=quota)
    assert design.weights[design.support == 3] == pytest.approx(0.5)


def test_a_flat_optimum_ends_at_a_vertex():
    candidates, options = budgets.subjects(2)
    assert len(fw.solve(candidates.slice(0, 600), "D", **options).support) <= 360


def test_saved_and_resumed(tmp_path):
    limits = [*LIMITS, fw.Count("site", "day", at_most=3)]
    options = {"subject_to": limits, "columns": COLUMNS, "checkpoint": tmp_path / "state.npz"}
    design = fw.solve(table(), **options)
    design.save(tmp_path / "design.parquet")
    loaded = fw.load(tmp_path / "design.parquet")
    assert (loaded.limits, loaded.runs, str(loaded)) == (design.limits, design.runs, str(design))
    again = fw.solve(table(), **options)
    assert again.value == pytest.approx(design.value, rel=1e-5)
    assert again.iterations < design.iterations
    with pytest.raises(fw.InputError, match="belongs to other settings"):
        fw.solve(table(), **options | {"subject_to": LIMITS})


def test_evaluate_judges_against_the_same_limits():
    frame, options = table(), {"subject_to": LIMITS, "columns": COLUMNS}
    plan = fw.exact(frame, 20, "D", **options)
    verdict = fw.evaluate(plan, frame, "D", **options)
    assert verdict.efficiency == pytest.approx(20 * plan.value / by_cvxpy(frame, "D", 20), rel=3e-6)
    assert "breaks" not in str(verdict)
    free = fw.solve(frame, "D", **options)
    assert fw.evaluate(free, frame, "D", **options).efficiency == pytest.approx(1, rel=2e-6)
    dear = frame.nlargest(20, "cost")
    for design in dear, dear.index.to_numpy():
        notes = " ".join(fw.evaluate(design, frame, "D", **options).optimum.notes)
        assert f"Total('cost') is {dear.cost.sum():g}, and not at most 45" in notes
    assert "not checked" in str(fw.evaluate(dear[COLUMNS], frame, "D", **options))


def test_a_limit_that_follows_from_the_runs_costs_nothing_and_leaves_no_dust():
    frame = table(4000)
    design = fw.solve(frame, "D", runs=10, columns=COLUMNS, subject_to=fw.Total("1", at_most=10))
    assert design.support.tolist() == fw.solve(frame, "D", columns=COLUMNS).support.tolist()
    assert design.limits[0].price == 0


def test_a_filter_that_leaves_out_whole_files(tmp_path):
    frame, options = table(900).assign(k=range(900)), {"subject_to": LIMITS, "columns": COLUMNS}
    for k in range(3):
        frame[300 * k : 300 * (k + 1)].to_parquet(tmp_path / f"part-{k}.parquet", index=False)
    whole = fw.solve(frame.query("k > 400 and a < 1"), "D", **options)
    for source in tmp_path, dd.from_pandas(frame, npartitions=3):
        design = fw.solve(source, "D", where="k > 400 and a < 1", **options)
        assert design.runs * design.value == pytest.approx(whole.runs * whole.value, rel=1e-6)


def test_exact_counts_at_every_level_repeat_the_number_of_runs():
    """The constraints are then dependent. Within each level the weight goes to the longest row."""
    frame = pd.DataFrame({"a": [1.0, 2, 0, 0], "b": [0.0, 0, 3, 1], "site": list("nnss")})
    quota = fw.Count("site", exactly={"n": 1, "s": 3})
    design = fw.solve(frame, "D", columns=["a", "b"], runs=4, subject_to=quota)
    assert design.status == "optimal"
    assert design.value == pytest.approx(np.sqrt(4 * 27) / 4)
