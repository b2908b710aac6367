"""Arrays of candidates by rows by regressors."""

import dask.array as da
import numpy as np
import pytest

import fwdesign as fw
from bench.instances import PICOS
from tests import naive_scenarios as naive

X = np.random.default_rng(0).normal(size=(600, 3, 4))


@pytest.mark.parametrize(
    ("criterion", "value"),
    [
        ("D", np.exp(8.029910955581991 / 5)),
        ("A", 5 / 1.1577489416896116),
        (fw.Linear([1, 2, 3, 4, 5]), 1 / 5.366615651626841),
        (fw.Phi(0.2), 5.3133966872477165),
        (fw.Phi(-3), 3.8869327996610763),
    ],
)
def test_the_picos_example(criterion, value):
    design = fw.solve(PICOS.astype(int).tolist(), criterion)
    assert (design.status, design.value) == ("optimal", pytest.approx(value, rel=2e-6))


def test_the_picos_example_with_budgets():
    first = np.arange(8) < 4
    limits = [fw.Total(first, at_most=0.5), fw.Total(~first, at_most=0.5)]
    assert 5 / fw.solve(PICOS, runs=1, subject_to=limits).value == pytest.approx(1.1756626855)


@pytest.mark.parametrize(
    ("criterion", "counts"), [("D", [0, 0, 5, 1, 0, 1, 6, 7]), ("A", [0, 0, 5, 3, 2, 2, 3, 5])]
)
def test_the_picos_example_in_20_runs(criterion, counts):
    plan = fw.exact(PICOS, 20, criterion)
    assert np.bincount(plan.order, minlength=8).tolist() == counts
    sheet = plan.to_pandas()
    assert sheet["run"].tolist() == np.arange(1, 21).repeat(3).tolist()
    np.testing.assert_array_equal(sheet.iloc[:, 2:], PICOS[plan.order].reshape(60, 5))


@pytest.mark.parametrize("form", ["array", "columns", "float32", "npy", "dask"])
def test_every_form_is_read_in_passes(form, small_pool, tmp_path, criterion):
    x = X.astype(np.float32) if form == "float32" else X
    np.save(tmp_path / "x.npy", x)
    forms = {
        "columns": np.asfortranarray(x),
        "npy": tmp_path / "x.npy",
        "dask": da.from_array(x, chunks=(130, 2, 3)),
    }
    design = fw.solve(forms.get(form, x), criterion)
    naive.assert_optimal(design, x[:, None].astype(float), criterion)
    table = design.to_pandas()
    np.testing.assert_array_equal(table.iloc[:, 2:], x[design.support].reshape(-1, 4))
    np.testing.assert_array_equal(table["weight"], design.weights.repeat(3))


def test_many_rows_are_shortened():
    x = np.random.default_rng(1).normal(size=(30, 40, 3))
    design = fw.solve(x, "D")
    naive.assert_optimal(design, x[:, None])
    assert len(design.to_pandas()) == 40 * len(design.support)


def test_precisions_and_families():
    rng, x = np.random.default_rng(2), X[:60]
    each, by_row, draws = rng.random(60), rng.random((60, 3)), rng.normal(size=(3, 4)) / 2
    naive.assert_optimal(
        fw.solve(x, "D", precision=each), (x * each[:, None, None] ** 0.5)[:, None]
    )
    naive.assert_optimal(
        fw.solve(x, "D", precision=by_row), (x * by_row[..., None] ** 0.5)[:, None]
    )
    poisson = x * np.exp(x @ draws[0] / 2)[..., None]
    naive.assert_optimal(fw.solve(x, "D", family="poisson", guess=draws[0]), poisson[:, None])
    sets = np.array([naive.choice_set(one, draws) for one in x])
    naive.assert_optimal(fw.solve(x, "D", family="multinomial", guess=draws), sets)


def test_earlier_runs_in_every_form(tmp_path):
    x = X[:12]
    plan = fw.exact(x, 3, "D", replicates=False)
    plan.save(tmp_path / "runs.csv")
    plan.save(tmp_path / "runs.parquet")
    known = np.einsum("ira,irb->ab", x[plan.order], x[plan.order]) / 5
    files = tmp_path / "runs.csv", tmp_path / "runs.parquet"
    for runs in plan, plan.order, x[plan.order], *files, fw.load(files[1]):
        naive.assert_optimal(fw.solve(x, "D", runs=5, existing=runs), x[:, None], "D", known, 5 / 8)
        verdict = fw.evaluate(runs, x, "D")
        assert (verdict.runs, verdict.value) == (3, pytest.approx(plan.value))
    more = fw.exact(x, 9, "D", replicates=False, existing=files[0])
    assert sorted([*more.order, *plan.order]) == list(range(12))


def test_runs_may_have_other_numbers_of_rows():
    for rows in 2, 5:
        runs = np.random.default_rng(rows).normal(size=(4, rows, 4))
        value = naive.mean_value(runs[:, None], np.full(4, 0.25), "A")
        assert fw.evaluate(runs, X[:20]).value == pytest.approx(value)


def test_chosen_columns_and_missing_values():
    x = X[:40].copy()
    x[7, 2, 3] = np.nan
    with pytest.raises(fw.InputError, match="NaN at candidate 7, row 2, column 3"):
        fw.solve(x, columns=[3, 0])
    design = fw.solve(x, "D", columns=[3, 0], missing="skip")
    assert (design.skipped, design.candidate_count) == (1, 39)
    naive.assert_optimal(design, np.where(np.arange(40) == 7, 0, x.T).T[:, None][..., [3, 0]])
    again = fw.evaluate(design, x, "D", columns=[3, 0], missing="skip")
    assert again.value == pytest.approx(design.value)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fw.enclosing_ellipsoid(X), "ellipsoids and balls are not supported"),
        (lambda: fw.enclosing_ball(X), "ellipsoids and balls are not supported"),
        (lambda: fw.exact(X, 8, blocks=2), "Blocks are not supported"),
        (lambda: fw.evaluate([0, 1, 2, 3], X, blocks=2), "Blocks are not supported"),
        (lambda: fw.prune(X), "Pruning is not supported"),
        (lambda: fw.solve(X, model="x0 + x1"), "model= is not supported"),
        (lambda: fw.solve(X, where="x0 > 0"), "where= is not supported"),
        (lambda: fw.solve(X, group="x0"), "group= is not supported"),
        (lambda: fw.solve(X, precision=0), "column of precisions is not supported"),
        (lambda: fw.solve(X, runs=1, subject_to=fw.Total("x0", at_most=1)), "three dimensions"),
        (lambda: fw.solve(X[:, 0], runs=1, existing=X[:2]), "three dimensions"),
        (lambda: fw.solve([[[1, 2]], [[1, 2], [3, 4]]]), "candidate 1 has 2"),
        (lambda: fw.solve(X[:1]), "1 candidate of at most 3 rows for 4 parameters"),
        (lambda: fw.solve(X[:9]).ellipsoid, "several rows"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(fw.InputError, match=words):
        call()
