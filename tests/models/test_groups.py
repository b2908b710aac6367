"""`group=`: the rows of a table that share a value are one candidate."""

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwdesign as fw
from fwdesign.models.groups import finding
from tests import naive_scenarios as naive

MODEL = {"model": "a + b + a:b", "group": "visit"}
DRAWS = np.array([[0.2, 1.0, -0.5, 0.3], [-0.4, 0.3, 0.8, 0.0]])


def visits(sizes, seed=0):
    rng, index = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    a, b = rng.normal(size=(2, len(index)))
    sites = np.array(["north", "south", "west"])[index % 3]
    columns = {"a": a, "b": b, "cost": rng.uniform(1, 2, len(index)), "site": sites}
    return pd.DataFrame({"visit": [f"v{k:04}" for k in index], **columns})


def each_group(table):
    return [rows for _, rows in table.groupby("visit", sort=False)]


def regressors(rows):
    return np.column_stack([np.ones(len(rows)), rows.a, rows.b, rows.a * rows.b])


def oracle(table, rows_of=lambda rows: regressors(rows)[None]):
    return naive.stacked([rows_of(rows) for rows in each_group(table)])


def as_lake(table, folder, cuts):
    for k, rows in enumerate(np.split(np.arange(len(table)), cuts)):
        table.iloc[rows].to_parquet(folder / f"part-{k}.parquet", index=False, row_group_size=7)
    return folder


def assert_lists_its_lines(design, table):
    groups, sheet = each_group(table), design.to_pandas()
    chosen = design.order if hasattr(design, "order") else design.support
    expected = pd.concat([groups[k] for k in chosen])
    assert sheet["row"].tolist() == expected.index.tolist()
    assert sheet[table.columns].to_numpy().tolist() == expected.to_numpy().tolist()


SMALL = visits([1, 4, 2, 3, 3, 1, 2, 4, 2, 3])
LARGE = visits([*np.random.default_rng(0).integers(1, 5, 150), 30, *[2] * 150])


@pytest.mark.parametrize("form", ["table", "scattered", "lake", "unsorted lake", "dask"])
def test_every_form(form, small_pool, tmp_path):
    table = LARGE
    if form in ("scattered", "unsorted lake"):
        table = LARGE.sample(frac=1, random_state=0).reset_index(drop=True)
    long = int(np.argmax(LARGE.visit == "v0150"))
    form = dd.from_pandas(table, npartitions=7) if form == "dask" else table
    if "lake" in form:  # The long group takes up two files, and straddles two more.
        form = as_lake(table, tmp_path, [101, long + 5, long + 9, long + 20, 600])
    design = fw.solve(form, "D", **MODEL)
    naive.assert_optimal(design, oracle(table))
    assert_lists_its_lines(design, table)
    assert design.candidate_count == 301


@settings(max_examples=12)
@given(st.lists(st.integers(1, 12), min_size=6, max_size=12), st.integers(0, 99))
def test_any_cuts_conditions_and_gaps(tmp_path_factory, sizes, seed):
    table, rng = visits([*sizes, 9, 9], seed), np.random.default_rng(seed)
    table.loc[rng.random(len(table)) < 0.1, "a"] = np.nan
    table.loc[rng.random(len(table)) < 0.05, "visit"] = None
    cuts = np.unique(rng.integers(1, len(table), 6))
    lake = as_lake(table, tmp_path_factory.mktemp("lake"), cuts)
    kept = table.query("cost < 1.8")
    for form in lake, table:
        design = fw.solve(form, "A", where="cost < 1.8", missing="skip", **MODEL)
        naive.assert_optimal(design, oracle(kept.dropna()), "A")
        assert_lists_its_lines(design, kept.dropna())
        assert design.skipped == len(kept) - len(kept.dropna())


def test_a_large_stream_must_keep_its_groups_together(monkeypatch, tmp_path):
    monkeypatch.setattr(finding, "MOST_HELD_CELLS", 50)
    backwards = SMALL[::-1].reset_index(drop=True)
    naive.assert_optimal(
        fw.solve(as_lake(backwards, tmp_path, [4]), "D", **MODEL), oracle(backwards)
    )
    backwards.loc[20, "visit"] = "v0008"
    with pytest.raises(fw.InputError, match=r"'v0008' at row 3 and again.* row 20"):
        fw.solve(as_lake(backwards, tmp_path, [4]), **MODEL)
    monkeypatch.setattr(finding, "MOST_UNSORTED", 5)
    with pytest.raises(fw.InputError, match="not sorted by 'visit'"):
        fw.solve(tmp_path, **MODEL)


def test_a_group_that_is_too_large(monkeypatch):
    monkeypatch.setattr(finding, "MOST_ENTRIES", 100)
    with pytest.raises(fw.InputError, match="has 30 rows, past the limit of 25"):
        fw.solve(LARGE, **MODEL)


def test_with_no_model_the_group_is_no_regressor():
    table = SMALL.assign(visit=pd.factorize(SMALL.visit)[0])[["visit", "a", "b"]]
    G = oracle(table, lambda rows: rows[["a", "b"]].to_numpy()[None])
    naive.assert_optimal(fw.solve(table, "D", group="visit"), G)
    naive.assert_optimal(fw.solve(table.to_numpy(), "D", group=0), G)


def test_families_precisions_and_scenarios():
    def logistic(rows):
        return (
            naive.logistic(regressors(rows), DRAWS)[:, :, 0].swapaxes(0, 1)
            * rows.cost.to_numpy()[:, None] ** 0.5
        )

    for precision in "cost", LARGE.cost:
        design = fw.solve(LARGE, "D", family="logistic", guess=DRAWS, precision=precision, **MODEL)
        naive.assert_optimal(design, oracle(LARGE, logistic))


def test_each_group_is_a_choice_set_and_padding_is_no_alternative():
    G = oracle(LARGE, lambda rows: naive.choice_set(regressors(rows)[:, 1:], DRAWS[:, 1:]))
    design = fw.solve(LARGE, "D", family="multinomial", guess=DRAWS[:, 1:], **MODEL)
    naive.assert_optimal(design, G)
    assert design.regressors == ("a", "b", "a:b")
    assert "sways no choice: 'Intercept'" in " ".join(design.notes)
    utility = fw.Nonlinear("p * a + q * b + r * a * b")
    guess = pd.DataFrame(DRAWS[:, 1:], columns=["p", "q", "r"])
    options = {"model": utility, "group": "visit", "family": "multinomial", "guess": guess}
    naive.assert_optimal(fw.solve(LARGE, "D", **options), G)


def test_several_responses_and_the_worst_case():
    table = SMALL.assign(t=SMALL.cost * np.arange(len(SMALL)) / 8)
    draws = np.array([[1.0, 0.5, 2.0], [1.0, 1.5, 0.5]])
    G = oracle(table, lambda rows: np.hstack(naive.two_decays(rows.t.to_numpy(), draws)))
    model = fw.Nonlinear(["p * exp(-q * t)", "p * t / (r + t)"])
    options = {"model": model, "group": "visit", "guess": pd.DataFrame(draws, columns=[*"pqr"])}
    naive.assert_optimal(fw.solve(table, "D", **options), G)
    worst = fw.solve(
        table, "D", robust="worst", subject_to=fw.Count(at_most=0.6), runs=1, **options
    )
    optima = [fw.solve(G[:, k], "D", max_weight=0.6).value for k in range(2)]
    efficiencies = naive.values(G, naive.dense(worst, 10), "D") / optima
    assert worst.value == pytest.approx(efficiencies.min(), rel=1e-5)


def test_limits_against_cvxpy(small_pool):
    table = LARGE[:200].assign(stock=lambda t: 1 + (t.site == "north"))
    limits = [
        fw.Total("cost + 1", at_most=60),
        fw.Total(table.a**2, at_most=30),
        fw.Count("site", at_least=3),
        fw.Count(at_most="stock"),
    ]
    design = fw.solve(table, "D", runs=10, subject_to=limits, **MODEL)
    G, by_visit = oracle(table)[:, 0], table.assign(square=table.a**2).groupby("visit")
    runs, first = cp.Variable(len(G), nonneg=True), by_visit.first()
    rules = [cp.sum(runs) == 10, runs <= first.stock.to_numpy()]
    rules += [(by_visit.cost.sum() + by_visit.size()).to_numpy() @ runs <= 60]
    rules += [by_visit.square.sum().to_numpy() @ runs <= 30]
    rules += [(first.site == site).to_numpy() @ runs >= 3 for site in set(table.site)]
    M = cp.reshape(np.einsum("ira,irb->abi", G, G).reshape(16, -1) @ runs / 10, (4, 4), "C")
    best = cp.Problem(cp.Maximize(cp.log_det(M)), rules).solve(solver="CLARABEL")
    assert (design.status, design.value) == ("optimal", pytest.approx(np.exp(best / 4), rel=1e-5))


def test_exact_within_a_budget_against_enumeration():
    G, costs = oracle(SMALL), SMALL.groupby("visit").cost.sum().to_numpy()
    allowed = [counts for counts in naive.allocations(10, 4) if counts @ costs <= 16]
    best = max(naive.mean_value(G, counts / 4, "D") for counts in allowed)
    budget = fw.Total("cost", at_most=16)
    plan = fw.exact(SMALL, 4, "D", subject_to=budget, **MODEL)
    assert plan.value == pytest.approx(best)
    assert plan.limits[0].used == pytest.approx(plan.to_pandas().cost.sum())
    assert_lists_its_lines(plan, SMALL)
    verdict = fw.evaluate(plan, SMALL, "D", subject_to=fw.Total("cost", at_most=12), **MODEL)
    assert "breaks 1 limit" in str(verdict)


def test_sheets_read_back(tmp_path):
    table = SMALL.rename(columns={"visit": "run"})  # as one of ours is called
    options = MODEL | {"group": "run"}
    plan, design = fw.exact(table, 9, "D", **options), fw.solve(table, "D", **options)
    assert plan.counts.max() > 1
    for result, runs in (plan, 9), (design, None):
        for name in "sheet.csv", "sheet.parquet":
            result.save(tmp_path / name)
        loaded, shuffled = (
            fw.load(tmp_path / name),
            result.to_pandas().sample(frac=1, random_state=0),
        )
        assert (str(loaded), loaded.to_arrow()) == (str(result), result.to_arrow())
        for form in result, loaded, tmp_path / "sheet.csv", tmp_path / name, shuffled:
            verdict = fw.evaluate(form, table, "D", **options)
            assert (verdict.runs, verdict.value) == (runs, pytest.approx(result.value))
    assert len(design.plot().axes) == 4
    assert plan.plot().axes[-1].get_xlabel() == "run"
    for twice in [plan, plan], pd.concat([plan.to_pandas()] * 2, ignore_index=True):
        verdict = fw.evaluate(twice, table, "D", **options)
        assert (verdict.runs, verdict.value) == (18, pytest.approx(plan.value))
    rest = fw.exact(table, 10 - len(plan.support), "D", existing=plan, replicates=False, **options)
    assert sorted([*rest.support, *plan.support]) == list(range(10))


def test_the_users_own_runs():
    made = visits([2, 7, 12], seed=5)
    known = naive.matrices(oracle(made), np.ones(3)) / 6
    design = fw.solve(SMALL, "D", runs=6, existing=made, **MODEL)
    naive.assert_optimal(design, oracle(SMALL), "D", known, 6 / 9)
    value = naive.mean_value(oracle(made), np.array([1, 2, 3]) / 6, "D")
    for weights in [1, 2, 3], np.repeat([1, 2, 3], [2, 7, 12]):
        assert fw.evaluate(made, SMALL, "D", weights=weights, **MODEL).value == pytest.approx(value)


def test_average_variance():
    G = oracle(SMALL)
    root = np.linalg.cholesky(naive.matrices(G, np.full(10, 0.1))[0])
    design = fw.solve(SMALL, "I", **MODEL)
    assert design.value == pytest.approx(
        naive.mean_value(G, naive.dense(design, 10), ("K", root)) / 4
    )
    by_line = fw.solve(SMALL, "I", region=SMALL[["a", "b"]], **MODEL)
    assert by_line.value == pytest.approx(design.value * len(SMALL) / 10, rel=1e-5)


def spoilt(column, value):
    table = SMALL.copy()
    table.loc[13, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (spoilt("a", np.nan), {}, "NaN at row 13, column 'a'"),
        (spoilt("a", np.inf), {"model": None}, "infinity at row 13, column 'a'"),
        (spoilt("visit", None), {}, "row 13, column 'visit'"),
        (spoilt("cost", -1), {"precision": "cost"}, "negative precision, -1, at row 13"),
        (spoilt("cost", np.nan), {"subject_to": fw.Total("cost", at_most=9)}, "Total.*row 13"),
        (SMALL, {"subject_to": fw.Count("a", at_most=1)}, "Count.*unlike.*row 2, column 'a'"),
        (SMALL, {"subject_to": fw.Count(at_most="cost")}, "Count.*unlike.*row 2, column 'cost'"),
        (spoilt("site", "West"), {"subject_to": fw.Count("site", at_most=1)}, r"'West' \(row 13\)"),
        (SMALL, {"family": "multinomial", "guess": [0] * 3, "precision": "cost"}, "one answer"),
        (SMALL, {"group": "vist"}, "Did you mean 'visit'"),
        (SMALL, {"group": ["visit", "site"]}, "one column"),
        (SMALL, {"runs": 2, "existing": SMALL[["a", "b"]]}, "existing runs.*no column 'visit'"),
        (fw.grid(a=fw.between(0, 1), b=[0, 1], visit=[1, 2]), {}, "group= needs candidates that"),
    ],
)
def test_errors_name_the_users_row(table, options, words):
    with pytest.raises(fw.InputError, match=words):
        fw.solve(table, **MODEL | options)


def test_command_line(command):
    SMALL.to_csv("visits.csv", index=False)
    shared = "visits.csv", "--group", "visit", "--model", MODEL["model"], "-c", "D"
    assert command("exact", *shared, "--runs", 4, "-o", "runs.csv").returncode == 0
    assert (
        "A design of 4 runs under D, against 10"
        in command("evaluate", *shared, "-d", "runs.csv").stdout
    )
