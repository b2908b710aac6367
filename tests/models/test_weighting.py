"""I-optimality, precisions, generalised linear models, and judging a design."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fwdesign as fw
from bench.instances import clusters, polynomial
from tests import naive

FRAME = pd.DataFrame(clusters(3000, 2), columns=["a", "b"]).assign(w=np.linspace(0, 2, 3000))
X = np.c_[np.ones(3000), FRAME[["a", "b"]]]
LINE = fw.grid(x=np.linspace(-1, 1, 21))


def check_average(design, x, region):
    inverse = np.linalg.inv(naive.information(x, design.support, design.weights))
    form = inverse @ (region.T @ region / len(region))
    assert design.value == pytest.approx(1 / np.trace(form))
    assert np.einsum("ij,jk,ik->i", x, form @ inverse, x).max() <= (1 + 1e-6) * np.trace(form)


def test_i_on_a_quadratic_is_a_quarter_a_half_a_quarter():
    design = fw.solve(polynomial(2, 100_001), "I")
    np.testing.assert_allclose(design.weights, [0.25, 0.5, 0.25], atol=1e-5)
    assert 1 / design.value == pytest.approx(32 / 15, rel=1e-4)


def test_i_over_the_candidates_or_a_region(small_pool):
    for given in FRAME, dd.from_pandas(FRAME, 9):
        check_average(fw.solve(given, "I", model="a + b"), X, X)
    region = FRAME[["b", "a"]].iloc[:50] + 10
    check_average(
        fw.solve(FRAME, "I", model="a + b", region=region), X, X[:50] + np.array([0, 10, 10])
    )
    assert fw.solve(X * [1, 1e5, 1e-5], "I").value == pytest.approx(
        fw.solve(X, "I").value, rel=1e-6
    )


def test_i_at_a_single_point_runs_only_that_point():
    design = fw.solve(LINE, "I", model="quadratic", region={"x": [0.0]})
    assert (design.support.tolist(), design.value) == ([10], pytest.approx(1))


def test_precisions(small_pool, tmp_path, criterion):
    FRAME.to_parquet(tmp_path / "in.parquet", row_group_size=200)
    weighted = X * np.sqrt(FRAME[["w"]].to_numpy())
    for given in FRAME, tmp_path / "in.parquet", dd.from_pandas(FRAME, 9):
        for precision in "w", FRAME["w"]:
            design = fw.solve(given, criterion, model="a + b", precision=precision)
            naive.check_certificate(design, weighted)
        design = fw.solve(given, criterion, precision="w")
        naive.check_certificate(design, weighted[:, 1:])
        np.testing.assert_array_equal(design.to_pandas()[list(FRAME)], FRAME.iloc[design.support])
    naive.check_certificate(fw.solve(X, criterion, precision=FRAME["w"]), weighted)
    check_average(fw.solve(FRAME, "I", model="a + b", precision="w"), weighted, X)


@pytest.mark.parametrize(
    ("family", "weight"),
    [
        ("logistic", lambda eta: stats.logistic.pdf(eta)),
        ("probit", lambda eta: stats.norm.pdf(eta) ** 2 / stats.norm.cdf(eta) / stats.norm.sf(eta)),
        ("poisson", np.exp),
    ],
)
def test_families(small_pool, criterion, family, weight):
    design = fw.solve(FRAME, criterion, model="a + b", family=family, guess={"a": 0.5, "b": -1})
    naive.check_certificate(design, X * np.sqrt(weight(X @ [0, 0.5, -1]))[:, None])


@pytest.mark.parametrize(("family", "dose"), [("logistic", 1.5434), ("probit", 1.1381)])
def test_known_binary_designs_with_far_tails(family, dose):
    grid = fw.grid(x=np.linspace(-50, 50, 200_001))
    design = fw.solve(grid, "D", model="x", family=family, guess=[0, 1])
    np.testing.assert_allclose(
        design.to_pandas()[["weight", "x"]], [[0.5, -dose], [0.5, dose]], atol=2e-3
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"precision": "a"}, r"negative precision.* at row \d+, column 'a'"),
        ({"precision": "ww"}, "Did you mean 'w'"),
        ({"precision": [1, 2]}, "2 precisions for 3,000 rows"),
        ({"family": "logit", "guess": [0, 1, 1]}, "write 'logistic'"),
        ({"family": "probit"}, "each of its 3 coefficients: 'Intercept', 'a', 'b'"),
        ({"family": "probit", "guess": {"aa": 1}}, "Did you mean 'a'"),
        ({"family": "poisson", "guess": [0, 900, 0]}, "too large to be right, at row"),
        ({"family": "logistic", "guess": [600, 1, 1]}, "the guess leaves too few rows"),
        ({"precision": np.arange(3000) < 2}, "too few rows have a precision above zero"),
        ({"guess": [0, 1, 1]}, "give a family"),
        ({"region": FRAME}, "needs the criterion 'I'"),
        ({"criterion": "I", "region": FRAME[["a"]]}, "In the region: Unknown column 'b'"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(fw.InputError, match=cause):
        fw.solve(FRAME, model="a + b", **options)


def test_evaluate_runs_outside_the_candidates():
    runs = pd.DataFrame({"x": [-1.5, -1.5, 0.123, 1.5], "yield": [1, None, 3, 4]})
    x = np.vander(runs["x"], 3, increasing=True)
    result = fw.evaluate(runs, LINE, "A", model="quadratic")
    assert result.value == pytest.approx(naive.value(x.T @ x / 4, "A"))
    assert result.efficiency == pytest.approx(result.value / (3 / 8))
    assert 1 < result.efficiency_bound <= result.value / (3 / 8)
    assert list(result.variances) == ["Intercept", "x", "I(x ** 2)"]
    np.testing.assert_allclose(list(result.variances.values()), np.linalg.inv(x.T @ x).diagonal())
    assert "4 runs" in str(result)


def test_evaluate_takes_every_form_of_a_design(tmp_path):
    frame = FRAME.rename(columns={"a": "weight"})
    options = {"criterion": "D", "model": "weight + b"}
    design, plan = fw.solve(frame, **options), fw.exact(frame, 7, **options)
    for result in design, plan:
        result.save(tmp_path / "d.parquet")
        result.save(tmp_path / "d.csv")
        for form in result, result.to_pandas(), tmp_path / "d.parquet", tmp_path / "d.csv":
            assert fw.evaluate(form, frame, **options).value == pytest.approx(result.value)
    counted = frame.iloc[plan.support].assign(n=plan.counts)
    for form, weights in (plan.order, None), (counted, "n"), (plan.support, plan.counts):
        result = fw.evaluate(form, frame, weights=weights, **options)
        assert (result.value, result.runs) == (pytest.approx(plan.value), 7)
    assert fw.evaluate(X[:9], X).value == fw.evaluate(range(9), X).value


def test_evaluate_a_singular_design():
    result = fw.evaluate({"x": [-1, 1, 1, -1]}, LINE, model="quadratic")
    assert result.value == result.efficiency == 0
    assert list(result.variances.values()) == [np.inf, pytest.approx(0.25), np.inf]
    slope = fw.evaluate({"x": [-1, 1]}, LINE, fw.Linear([0, 1, 0]), model="quadratic")
    assert slope.efficiency == pytest.approx(1, abs=1e-6)


def test_evaluate_refuses_a_level_that_the_model_lacks():
    with pytest.raises(fw.InputError, match=r"In the design: .*level 'c'.* at row 1, column 'g'"):
        fw.evaluate({"g": ["a", "c"]}, fw.grid(g=["a", "b"]), model="g")


def test_labels_are_matched_and_not_taken_by_position(command):
    names, shuffled = ["Intercept", "a", "b"], ["b", "Intercept", "a"]
    vector = pd.Series([0.0, 0.2, 0.5], names)
    prior = pd.DataFrame(np.diag([1.0, 20, 300]) + 1, names, names)

    def value(**options):
        return round(fw.solve(FRAME, model="a + b", tol=1e-9, **options).value, 6)

    poisson = {"family": "poisson"}
    assert value(guess=vector[shuffled], **poisson) == value(guess=[0, 0.2, 0.5], **poisson)
    for K in vector[shuffled], {"b": 0.5, "a": 0.2}, vector[shuffled].to_frame():
        assert value(criterion=fw.Linear(K)) == value(criterion=fw.Linear([0, 0.2, 0.5]))
    assert value(precision=FRAME["w"][::-1]) == value(precision="w")
    expected = value(prior=prior.to_numpy())
    assert value(prior=prior.loc[shuffled, names[::-1]]) == expected
    FRAME.to_parquet("in.parquet")
    prior.loc[shuffled, shuffled].to_csv("prior.csv")
    command("solve", "in.parquet", "--model", "a + b", "--prior", "prior.csv", "-o", "d.parquet")
    assert fw.load("d.parquet").value == pytest.approx(expected)


def test_evaluate_finds_the_weights_wherever_they_are():
    table = fw.solve(LINE, model="quadratic").to_pandas()
    for form in (
        table.set_index("row"),
        table.drop(columns="row"),
        table.to_dict("list"),
        dd.from_pandas(table),
    ):
        assert fw.evaluate(form, LINE, model="quadratic").efficiency == pytest.approx(1)
    runs = {"x": [-1, 0, 1], "n": [1, 2, 1], "weight": [61.5, 80.2, 75.0]}
    assert fw.evaluate(runs, LINE, model="quadratic", weights="n").efficiency == pytest.approx(1)
    assert fw.evaluate(runs, LINE, model="quadratic").runs == 3


def test_g_is_refused_where_it_is_not_d():
    for call in (
        lambda: fw.evaluate(X[:5], X, "G"),
        lambda: fw.exact(X, 5, "G"),
        lambda: fw.solve(X, "G", max_weight=0.1),
    ):
        with pytest.raises(fw.InputError, match="G and D share only"):
            call()
