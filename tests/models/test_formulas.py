import re

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formulaic import model_matrix
from hypothesis import given
from hypothesis import strategies as st

import fwdesign as fw
from bench.instances import quadratic, two_level
from fwdesign.models.formulas.moments import Moments
from tests import naive

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": np.sort(RNG.uniform(1, 5, 3000)),
        "z": RNG.normal(size=3000),
        "k": RNG.integers(1, 4, 3000),
        "g": np.sort(RNG.choice(["b", "a", "c"], 3000))[::-1],
        "h": pd.Categorical(RNG.choice(["low", "high"], 3000), ["unused", "low", "high"]),
    }
)
USED = FRAME.assign(h=FRAME["h"].cat.remove_unused_categories())


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lake")
    for k in range(10):
        FRAME.iloc[300 * k : 300 * (k + 1)].to_parquet(folder / f"{k}.parquet", index=False)
    return folder


@pytest.mark.parametrize(
    "formula",
    [
        "x * z + I(x ** 2) + log(x)",
        "x * g + h",
        "0 + g:h + g:x + z",
        "C(k) + C(g, contr.sum) * z",
        "C(g, contr.treatment('c')) + C(h, contr.helmert)",
        "(x + z + h) ** 2 - 1",
        "center(x) + scale(z) + I(center(x) ** 2) + standardize(k)",
        "poly(x, 4) + poly(z, degree=2):h",
        "poly(x, 2, raw=True)",
        "bs(x, df=6) + g",
        "0 + bs(x, df=5, include_intercept=True):h",
        "cr(x, df=4, constraints='center') + z",
        "C(x > 3) + I(z > 0) + np.sqrt(x)",
        "2:x + z.clip(0)",
        "bs(scale(x), df=5) + poly(center(z), 2)",
        "C(center(x) > 0) + scale(np.exp(scale(x)))",
    ],
)
def test_blocks_expand_as_formulaic_does_the_whole_table(small_pool, lake, formula):
    expected = model_matrix(formula, USED)
    for given_as in FRAME, lake, dd.from_pandas(FRAME, 7):
        design = fw.solve(given_as, model=formula)
        assert design.regressors == tuple(expected.columns)
        naive.check_certificate(design, expected.to_numpy(float), slack=1e-8)
        np.testing.assert_array_equal(design.to_pandas()["x"], FRAME["x"][design.support])


@pytest.mark.parametrize(
    "table",
    [pl.from_pandas, lambda f: pl.from_pandas(f).lazy(), pa.table, lambda f: dict(f.items())],
)
def test_other_kinds_of_table(table):
    design = fw.solve(table(FRAME), "D", model="x + g + h")
    assert design.value == pytest.approx(fw.solve(FRAME, "D", model="x + g + h").value, rel=1e-6)
    assert design.to_pandas()["g"].tolist() == FRAME["g"][design.support].tolist()


def test_a_polars_type_that_arrow_lacks_is_named():
    table = pl.DataFrame({"x": [1.0, 2.0], "serial": pl.Series([1, 2], dtype=pl.Int128)})
    with pytest.raises(fw.InputError, match="'serial' has the type Int128"):
        fw.solve(table)


def test_a_formula_on_an_arrays_columns():
    x = FRAME[["x", "z"]].to_numpy()
    for array in x, da.from_array(x, 500):
        naive.check_certificate(fw.solve(array, model="x0 * x1"), np.c_[x[:, 0] ** 0, x, x.prod(1)])


def test_a_frames_index_is_kept_and_is_no_regressor():
    design = fw.solve(FRAME[["x", "z"]].iloc[::-1])
    assert design.regressors == ("x", "z")
    np.testing.assert_array_equal(design.to_pandas()["index"], 2999 - design.support)


@pytest.mark.parametrize(
    "square", ["x**2", "x^2", "(x)^2", "I(x^2)", "{x**2}", "I(x**2)", "x ** 2.0"]
)
def test_a_square_is_a_square(square):
    frame = pd.DataFrame({"x": np.arange(-5, 6)})
    naive.check_certificate(fw.solve(frame, model=f"x + {square}"), np.vander(frame["x"], 3, True))


def test_powers_of_calls_big_integers_and_exp10():
    x = np.arange(1, 40) * 10**6
    design = fw.solve({"x": x}, "D", model="0 + log(x)^2 + x**3 + exp10(x / 1e7)")
    expected = np.c_[np.log(x) ** 2, (1.0 * x) ** 3, 10 ** (x / 1e7)]
    naive.check_certificate_exactly(design, expected)


@pytest.mark.parametrize("model", ["quadratic", "quadratic(a, b, c)", "y ~ .**2 + a^2 + b^2 + c^2"])
def test_the_full_quadratic_on_an_11_cubed_grid(model):
    levels = np.linspace(-1, 1, 11)
    design = fw.solve(fw.grid(a=levels, b=levels, c=levels), "A", model=model)
    assert design.status == "optimal"
    assert design.value == pytest.approx(fw.solve(quadratic(3, 11)).value, rel=1e-6)


def test_the_quadratic_of_a_category_has_no_square():
    names = fw.solve(FRAME, model="quadratic", columns=["x", "h"]).regressors
    assert set(names) == {"Intercept", "x", "h[T.high]", "x:h[T.high]", "I(x ** 2)"}


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("temp (°C)", "`temp (°C)`"),
        ("dose µg", "Q('dose µg')"),
        ("durée", "durée"),
        ("µ", "µ"),
        ("Sepal.Length", "Sepal.Length"),
        ("log", "log"),
        ("I", "I"),
        ("class", "class"),
        ("a~b ^ 2", "`a~b ^ 2`"),
        ("1/0", "`1/0`"),
    ],
)
def test_any_column_name_works_and_none_is_evaluated(name, written):
    frame = pd.DataFrame({name: FRAME["x"]})
    design = fw.solve(frame, "D", model=f"{written} + {written}**2 + log({written})")
    assert design.regressors == ("Intercept", name, f"I({name} ** 2)", f"log({name})")
    assert fw.solve(frame, model="quadratic").regressors[1] == name


def test_two_by_two_factorial_under_a():
    design = fw.solve(fw.grid(a=[-1, 1], b=[-1, 1]), "A", model="a + b")
    np.testing.assert_allclose(design.weights, [0.25] * 4)


@pytest.mark.parametrize("levels", [(-1, 1), (-2, 2), (2, 4)])
def test_a_factorial_has_one_d_design_in_any_coding(levels):
    design = fw.solve(fw.grid(a=levels, b=levels, c=levels), "D", model="a + b + c")
    np.testing.assert_allclose(design.weights, [0.125] * 8)


def test_coding_changes_a_and_keeps_the_users_units():
    grid = fw.grid(temp=np.linspace(20, 80, 61))
    design = fw.solve(grid, model="quadratic", coded=True)
    np.testing.assert_allclose(
        design.to_pandas()[["weight", "temp"]], [[0.25, 20], [0.5, 50], [0.25, 80]]
    )
    assert "temp from [20, 80]" in str(design)
    assert fw.solve(grid, model="quadratic").weights[0] > 0.4


def test_a_mixture_with_an_intercept_names_the_terms_and_the_cure():
    mixture = fw.simplex(["water", "oil", "wax"], 10, total=100)
    cause = r"'Intercept' = 0.01\*'water' \+ 0.01\*'oil' \+ 0.01\*'wax' in every row.*add '- 1'"
    with pytest.raises(fw.InputError, match=cause):
        fw.solve(mixture, model="water + oil + wax")
    crossed = fw.grid(mixture, batch=["old", "new"])
    for model in (
        "(water + oil + wax):batch - 1",
        "0 + (water + oil + wax) + (water + oil + wax):batch",
    ):
        design = fw.solve(crossed, "D", model=model)
        np.testing.assert_allclose(design.weights, [1 / 6] * 6)


@pytest.mark.parametrize(
    "model", ["water + oil + wax + batch - 1", "(water + oil + wax) * batch - 1"]
)
def test_a_mixture_stands_in_for_the_intercept_that_a_category_would_span(model):
    crossed = fw.grid(fw.simplex(["water", "oil", "wax"], 10, total=100), batch=["old", "new"])
    design = fw.solve(crossed, "D", model=model)
    assert design.status == "optimal"
    assert len(design.regressors) == (4 if "+ batch" in model else 6)


def test_a_category_whose_only_row_is_in_the_last_file(small_pool, tmp_path, criterion):
    frame = FRAME.assign(g=[*FRAME["g"][:-1], "rare"])
    for k in range(10):
        frame.iloc[300 * k : 300 * (k + 1)].to_parquet(tmp_path / f"{k}.parquet")
    design = fw.solve(tmp_path, criterion, model="x + g")
    assert design.support[-1] == 2999
    assert design.weights[-1] > 0.1


def test_spline_knots_from_a_sample_ignore_the_chunking(monkeypatch, lake):
    monkeypatch.setattr("fwdesign.models.formulas.profile.QUANTILE_ROWS", 500)
    values = [fw.solve(c, model="bs(x, df=7)", tol=1e-9).value for c in (FRAME, lake)]
    assert values[0] == pytest.approx(values[1], rel=1e-8)


@given(st.lists(st.integers(1, 50), min_size=1, max_size=6), st.floats(-1e6, 1e6))
def test_moments_merge_exactly(sizes, offset):
    pieces = [offset + k + np.random.default_rng(k).random(size) for k, size in enumerate(sizes)]
    merged, whole = Moments.merged([Moments.of(p, 6) for p in pieces]), np.concatenate(pieces)
    expected = [np.sum((whole - whole.mean()) ** k) for k in range(7)]
    np.testing.assert_allclose(merged.about(whole.mean()), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("x + zz", "Unknown column 'zz'.*Did you mean 'z'"),
        ("lgo(x)", "Unknown function 'lgo'.*'log'"),
        ("x + (z", "cannot be parsed"),
        ("x +* z", "cannot be parsed"),
        ("x | z", "several parts"),
        ("", "uses no column"),
        ("x + x:x", r"write x\*\*2"),
        ("x * x", r"write x\*\*2"),
        ("g^2", "Cannot evaluate"),
        ("I(x - x.mean())", "does not depend on each row alone"),
        ("I(k / np.max(k))", "does not depend on each row alone"),
        ("lag(x)", "does not depend on each row alone"),
        ("center(x - x.min())", "does not depend on each row alone"),
        ("poly(k, 3)", "needs 4 distinct values, and there are only 3"),
        ("log(z)", r"NaN at row \d+, column 'log\(z\)'"),
        ("C(x)", "more than 2,000 levels"),
        ("C(g, levels=['a', 'b'])", "cannot be used.*'c'"),
        ("k + k^2 + k^3", r"'I\(k \*\* 3\)' = 6\*'Intercept'"),
        (7, "model must be a formula"),
    ],
)
def test_bad_formula(formula, cause):
    with pytest.raises(fw.InputError, match=cause):
        fw.solve(FRAME, model=formula)


@pytest.mark.parametrize("model", [None, "k + z"])
def test_one_bad_cell_does_not_make_numbers_into_labels(tmp_path, model):
    for dtype in str, object:
        frame = FRAME.astype({"k": dtype})
        frame.loc[2500, "k"] = "2o"
        with pytest.raises(fw.InputError, match=r"'2o'.* at row 2500"):
            fw.solve(frame, model=model)
    frame.astype({"k": str}).to_parquet(tmp_path / "in.parquet")
    with pytest.raises(fw.InputError, match=r"'2o'.* at row 2500"):
        fw.solve(tmp_path / "in.parquet", model=model)
    assert len(fw.solve(tmp_path / "in.parquet", model="C(k)").regressors) == 4


def test_a_misspelt_level_is_not_a_new_one():
    with pytest.raises(fw.InputError, match=r"both 'a' \(row \d+\) and 'A ' \(row 2999\)"):
        fw.solve(FRAME.assign(g=[*FRAME["g"][:-1], "A "]), model="g")


@pytest.mark.parametrize("model", [None, "bs(x, df=4) + z + g"])
def test_missing_values_are_refused_or_skipped_and_counted(small_pool, tmp_path, model):
    frame = FRAME.drop(columns="h")
    frame.loc[:700, "z"], frame.loc[2000, "x"], frame.loc[2999, "g"] = np.nan, np.nan, None
    frame.to_parquet(tmp_path / "in.parquet", row_group_size=300)
    complete = frame.dropna(subset=["x", "z", "g"] if model else ["x", "z"])
    expected = fw.solve(complete.reset_index(drop=True), model=model, tol=1e-9)
    for given_as in frame, tmp_path / "in.parquet", dd.from_pandas(frame, 7):
        with pytest.raises(fw.InputError, match="--missing skip") as refusal:
            fw.solve(given_as, model=model)
        row, column = re.search(r"at row (\d+), column '(\w)'", str(refusal.value)).groups()
        assert pd.isna(frame.loc[int(row), column])
        design = fw.solve(given_as, model=model, missing="skip", tol=1e-9)
        assert (design.skipped, design.candidate_count) == (3000 - len(complete), len(complete))
        assert design.value == pytest.approx(expected.value, rel=1e-8)
        np.testing.assert_array_equal(design.support, complete.index[expected.support])
        assert f"Skipped {design.skipped} rows" in str(design)


def test_skipping_in_an_array_keeps_row_numbers_and_refuses_infinity():
    x = np.vstack([[np.nan, 1, 1], two_level(2)])
    assert fw.solve(x, missing="skip").support.tolist() == [1, 2, 3, 4]
    with pytest.raises(fw.InputError, match="no rows"):
        fw.solve(x * np.nan, missing="skip")
    x[0, 0] = np.inf
    with pytest.raises(fw.InputError, match="infinity at row 0"):
        fw.solve(x, missing="skip")


def test_every_kind_of_pandas_column(tmp_path):
    frame = FRAME.assign(
        band=pd.qcut(FRAME["z"], 3),
        month=pd.PeriodIndex([f"2024-0{k}" for k in FRAME["k"]], freq="M"),
        day=pd.to_datetime(FRAME["k"], unit="D"),
        sparse=pd.arrays.SparseArray(FRAME["z"]),
        nullable=FRAME["k"].astype("Int64"),
        mixed=[1, "a", None] * 1000,
    )
    model = "band + month + sparse + nullable:x + x^-1"
    design = fw.solve(frame, "D", model=model)
    assert design.regressors[1] == f"band[T.{frame['band'].cat.categories[1]}]"
    assert design.regressors[-2:] == ("I(x ** (-1))", "nullable:x")
    design.save(tmp_path / "d.parquet")
    assert fw.load(tmp_path / "d.parquet").to_pandas().equals(design.to_pandas())
    plan = fw.exact(frame, 5, "D", model="C(day)")
    plan.save(tmp_path / "runs.csv")
    assert fw.evaluate(tmp_path / "runs.csv", frame, "D", model="C(day)").value == pytest.approx(
        plan.value
    )


def test_an_undefined_formula_is_not_called_a_missing_value():
    with pytest.raises(fw.InputError, match=r"NaN at .*undefined there.*coded"):
        fw.solve(FRAME, model="log(x)", coded=True, missing="skip")


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_our_own_columns_are_no_regressors(tmp_path, suffix):
    frame, path = FRAME[["x", "z"]], tmp_path / f"out.{suffix}"
    for write in (
        lambda: fw.prune(frame, output=path),
        lambda: fw.solve(frame).save(path),
        lambda: fw.exact(frame, 9).save(path),
    ):
        write()
        assert fw.solve(path).regressors == ("x", "z")


@pytest.mark.parametrize(
    "term",
    ["(x - 50)**2", "(x + 1)^2", "(x - z)**2", "(x * z)**2", "(2 * x)**2", "1/x", "x/z", "(x - 5)"],
)
def test_arithmetic_is_never_taken_for_other_terms(term):
    with pytest.raises(fw.InputError, match=r"is not arithmetic.*I\("):
        fw.solve(FRAME, model=f"k + {term}")


@pytest.mark.parametrize(
    ("model", "size"), [("(x + z + k - k)**2", 4), ("g/x", 6), ("x + x^-1 - 1", 2), ("0 + x**2", 1)]
)
def test_operators_on_terms_are_still_allowed(model, size):
    frame = FRAME[FRAME["g"].isin(["a", "b", "c"])]
    assert len(fw.solve(frame, "D", model=model).regressors) == size


def test_what_is_odd_in_a_users_design_is_named():
    line, options = fw.grid(t=[20, 50, 80]), {"criterion": "D", "model": "quadratic"}
    percentages = fw.evaluate({"t": [20, 50, 80], "weight": [80, 10, 10]}, line, **options)
    assert "'weight' does not sum to 1" in percentages.optimum.notes[-1]
    assert "outside the candidates" in str(fw.evaluate({"t": [200, 500, 800]}, line, **options))
    with pytest.raises(fw.InputError, match=r"In the design: Column 't'.* holds text"):
        fw.evaluate({"t": ["-", "0x", "+"]}, line, **options)
    with pytest.raises(fw.InputError, match="filter excludes them all"):
        fw.solve(fw.grid(t=[1, 2], g=["a", "b"], where="t > 5"), model="linear")
