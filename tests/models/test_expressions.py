"""Conditions and formulas mean what plain Python makes of each row, however the rows are split."""

import itertools
import statistics
from fractions import Fraction

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import fwdesign as fw
from fwdesign.api.job import open_job
from fwdesign.sources.frames.arrow_source import ArrowPart, ArrowSource
from fwdesign.sources.frames.frame_source import as_arrow
from fwdesign.sources.grids import GridPart
from fwdesign.sources.source import ADMITTED

LEVELS = {
    "a": [-1.5, 0.0, 2.0],
    "k": np.array([0, 1, 200], np.uint8),
    "p": [False, True],
    "q": [True, False],
    "g": ["A", "AB", "B"],
}
ROWS = [
    dict(zip(LEVELS, row, strict=True))
    for row in itertools.product(*(np.array(each).tolist() for each in LEVELS.values()))
]
FRAME = fw.grid(LEVELS).to_pandas()


def regressors(table, model, rows_in_a_part=None):
    """The names and the matrix that the solver would be given."""
    if rows_in_a_part:
        whole = as_arrow(table)
        table = ArrowSource(whole)
        starts = range(0, len(whole), rows_in_a_part)
        table.parts = [ArrowPart(whole.slice(k, rows_in_a_part), k) for k in starts]
    with open_job(table, {"model": model}) as job:
        return job.reader.candidates.names, job.reader.everything().x


# Each strategy gives an expression twice: as a user may type it, and in plain Python.


def spelt(typed, plain, *parts):
    def fill(chosen):
        return typed.format(*(t for t, _ in chosen)), plain.format(*(p for _, p in chosen))

    return st.tuples(*parts).map(fill)


def either_way(*texts):
    return st.sampled_from([(text, text) for text in texts])


SIMPLE_TESTS = either_way("p", "q", "(g == 'A')", "(g not in ['AB', 'B'])", "(k in (0, 200))") | (
    st.sampled_from(
        [
            ("(g in ('AB'))", "(g == 'AB')"),
            ("(g %in% c('A', 'B'))", "(g != 'AB')"),
            ("(k %in% 1:3)", "(k == 1)"),
            ("(p == TRUE)", "p"),
        ]
    )
)


def conditions(numbers, inner):
    return st.one_of(
        inner,
        spelt("({} {} {})", "({} {} {})", numbers, either_way("<", "<=", "==", "!="), numbers),
        spelt("({} < {} <= {})", "({} < {} <= {})", numbers, numbers, numbers),
        spelt("({} & {})", "({} and {})", inner, inner),
        spelt("({} || {})", "({} or {})", inner, inner),
        spelt("(!{})", "(not {})", inner),
        spelt("(~{})", "(not {})", inner),
    )


def arithmetic(inner):
    tests = conditions(inner, SIMPLE_TESTS)
    return st.one_of(
        conditions(inner, tests),
        spelt("({} {} {})", "({} {} {})", inner, either_way("+", "+", "-", "*"), inner),
        spelt("(-{})", "(-{})", inner),
        spelt("({}^2)", "({}**2)", inner),
        spelt("({} / 4)", "({} / 4)", inner),
        spelt("np.add({}, {})", "({} + {})", tests, tests),
        spelt("abs({})", "abs({})", inner),
        spelt("pmax({}, {}, {})", "max({}, {}, {})", inner, inner, inner),
        spelt("ifelse({0}, {1}, {2})", "({1} if {0} else {2})", tests, inner, inner),
    )


LEAVES = either_way("a", "k", "1", "2.5") | SIMPLE_TESTS
NUMBERS = arithmetic(LEAVES | arithmetic(LEAVES))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(conditions(NUMBERS, SIMPLE_TESTS), st.integers(20, 120))
def test_a_condition_keeps_the_rows_that_python_would(condition, batch_rows):
    typed, plain = condition
    grid = fw.grid(LEVELS, where=typed)
    batches = GridPart(grid, 0, len(grid)).read(["a"], batch_rows)
    admitted = [kept for batch in batches for kept in batch[ADMITTED].to_pylist()]
    assert admitted == [bool(eval(plain, {}, row)) for row in ROWS]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(NUMBERS, st.integers(10, 120))
def test_a_term_has_the_values_that_python_gives(term, rows_in_a_part):
    typed, plain = term
    assume(any(name in LEVELS for name in compile(plain, "", "eval").co_names))
    model = f"0 + I({typed}) + I(center({typed}) * center({typed}) + center(abs(center({typed}))))"
    values = [float(eval(plain, {}, row)) for row in ROWS]
    centred = np.array(values) - statistics.fmean(values)
    x = regressors(FRAME, model, rows_in_a_part)[1]
    np.testing.assert_allclose(x[:, 0], values, rtol=1e-12)
    expected = centred**2 + np.abs(centred) - np.abs(centred).mean()
    np.testing.assert_allclose(x[:, 1], expected, atol=1e-9 * (1 + np.abs(expected).max()))


def sums_of_terms(inner):
    pairs = st.tuples(inner, st.sampled_from([" + ", " + ", ":", " * "]), inner)
    return pairs.filter(lambda t: t[0] != t[2]).map(lambda t: f"({''.join(t)})")


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.recursive(
        st.sampled_from(["a", "g", "C(p)", "C(k, contr.sum)"]), sums_of_terms, max_leaves=5
    ),
    st.sampled_from(["{}", "0 + {}", "({} + C(q))**2 - g", "g/({})", "{} - 1 + C(q):a"]),
)
def test_terms_are_named_ordered_and_coded_as_formulaic_does(terms, pattern):
    assume("**" not in pattern or terms.count("(") <= 3)
    model = pattern.format(terms)
    expected = model_matrix(model, FRAME.astype({"g": object}))
    try:
        names, x = regressors(FRAME, model, 40)
    except fw.InputError as error:
        assume("For its square" not in str(error))
        raise
    assert names == tuple(expected.columns)
    np.testing.assert_array_equal(x, expected.to_numpy(float))


def test_at_most_two_parts_of_a_mixture():
    rule = "(w > 0) + (x > 0) + (y > 0) + (z > 0) <= 2"
    assert len(fw.simplex(list("wxyz"), steps=5, where=rule).to_pandas()) == 4 + 6 * 4


@pytest.mark.parametrize(
    "where",
    ["a * b <= 1", "(a > 1) * 0.5 + b / 10 < 0.6", "abs(b - 0.2) <= 0.1", "(b - 0.2)**2 == 0.01"],
)
def test_the_margin_for_rounding_follows_the_arithmetic(where):
    levels = {"a": ["1e-18", "10", "1e18"], "b": ["1e-18", "2e-18", "0.1", "0.3", "1"]}
    grid = fw.grid({k: [float(each) for each in v] for k, v in levels.items()}, where=where)
    exact = where
    for number in "0.5", "0.6", "0.2", "0.1", "0.01":
        exact = exact.replace(f" {number}", f" Fraction('{number}')")
    kept = [
        number
        for number, (a, b) in enumerate(itertools.product(*levels.values()))
        if eval(exact, {"Fraction": Fraction, "a": Fraction(a), "b": Fraction(b)})
    ]
    assert grid.to_pandas().index.tolist() == kept


def test_integers_do_not_overflow():
    grid = fw.grid(n=[1, 10**10], where="n * n * n > 1e29 and n ** -1 < 1")
    assert grid.to_pandas()["n"].tolist() == [10**10]


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("'A' in g", "needs a list of values"),
        ("g in 'ABC'", "Unknown level 'ABC'"),
        ("k == '1'", "numbers with text"),
        ("g and p", "neither true nor false"),
        ("p + !q > 1", "negation in parentheses"),
        ("center(a) > 0", "each row alone"),
        ("p is True", "write == or !="),
    ],
)
def test_a_condition_that_is_refused(where, cause):
    with pytest.raises(fw.InputError, match=cause):
        fw.grid(LEVELS, where=where)


def test_a_transform_used_twice_on_a_lake_and_on_dask(tmp_path):
    frame = pd.DataFrame({"t": np.linspace(0, 8, 801)})
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=100)
    for table in tmp_path / "t.parquet", dd.from_pandas(frame, 5):
        design = fw.solve(table, "D", model="t + I(center(t) * (center(t) > 0))")
        np.testing.assert_allclose(design.to_pandas()["t"], [0, 4, 8])


X = np.linspace(1, 5, 9)
SETTINGS = fw.grid(x=X, k=[1, 2, 3], g=["u", "v"]).to_pandas()


@pytest.mark.parametrize(
    ("typed", "same_as"),
    [
        ("factor(k)", "C(k)"),
        ("y ~ as.factor(k) * x", "C(k) * x"),
        ("factor(k, levels = c(3, 1, 2))", "C(k, levels=[3, 1, 2])"),
        ("factor(k, levels=3:1, labels=c('c', 'b', 'a'))", "C(k, levels=[3, 2, 1])"),
        ("factor(k, levels = c('3', '1', '2'))", "C(k, levels=[3, 1, 2])"),
        ("I(g.map({'u': 1, 'v': 3}) + (x > 2).astype(int))", "I(1 + 2 * (g == 'v') + (x > 2))"),
        ("ordered(k)", "C(k, contr.poly)"),
        ("factor(k, ordered=TRUE)", "C(k, contr.poly)"),
        ("C(factor(k), contr.sum)", "C(k, contr.sum)"),
        ('relevel(factor(k), ref = "2")', "C(k, contr.treatment(2))"),
        ("relevel(g, 'v')", "C(g, contr.treatment('v'))"),
        ("0 + interaction(k, g)", "0 + C(k):g"),
        ("poly(x, 2, raw=TRUE)", "x + I(x**2)"),
        ("poly(x, degree=2L, raw=T)", "x + I(x**2)"),
        ("polym(x, k, degree=2, raw=TRUE)", "x + I(x**2) + k + I(x*k) + I(k**2)"),
        ("FO(x, k) + TWI(x, k) + PQ(x, k)", "x * k + I(x**2) + I(k**2)"),
        ("SO(x, k) + g", "x * k + I(x**2) + I(k**2) + g"),
        ("quad(.)", "(x + k + g)**2 + I(x**2) + I(k**2)"),
        ("quadratic(x, factor(k))", "x * C(k) + I(x**2)"),
        ("log(k) ~ .^2", "x * g"),
        ("~ . - g", "x + k"),
        ("~ (x + k - 1)", "0 + x + k"),
        ("g + x %in% g", "g + x:g"),
        ("I(2 * k %in% c(1, 3))", "I(2 * (k != 2))"),
        ("I(x > 2 & !(g == 'u'))", "I((x > 2) * (g == 'v'))"),
        ("I(~(x > 2))", "I(x <= 2)"),
        ("ifelse(g == 'u', x, 0)", "I(x * (g == 'u'))"),
        ("pmin(x, k, 2.5)", "np.minimum(np.minimum(x, k), 2.5)"),
        ("log(x, 2) + log(k, base = 10)", "np.log2(x) + np.log10(k)"),
        ("as.numeric(k > 1) + x^(1/2)", "I(k > 1) + np.sqrt(x)"),
        ("cut(x, c(0, 2, 4, Inf))", "C(1 * (x > 2) + 1 * (x > 4))"),
        ("scale(x, center=TRUE, scale=FALSE)", "I(x - 3)"),
        (
            "splines::bs(x, knots=c(3), Boundary.knots=c(0, 6))",
            "bs(x, knots=[3], lower_bound=0, upper_bound=6)",
        ),
    ],
)
def test_r_is_read_rightly(typed, same_as):
    expected = model_matrix(same_as, SETTINGS.astype({"g": object})).to_numpy(float)
    np.testing.assert_allclose(regressors(SETTINGS, typed, 7)[1], expected, atol=1e-12)


def test_a_polynomial_in_two_variables_is_orthogonal_on_a_grid():
    names, x = regressors(SETTINGS, "poly(x, k, degree=2)", 7)
    assert [name[-4:-1] for name in names[1:]] == ["1.0", "2.0", "0.1", "1.1", "0.2"]
    gram = x.T @ x
    np.testing.assert_allclose(gram, np.diag(gram.diagonal()), atol=1e-12)


@pytest.mark.parametrize("model", ["ns(x, df=4)", "ns(x, knots=c(2, 3, 4))", "cr(x, df=5)"])
def test_natural_splines_span_the_truncated_power_basis(model):
    def cubic(knot):
        return (np.maximum(X - knot, 0) ** 3 - np.maximum(X - 5, 0) ** 3) / (5 - knot)

    basis = np.column_stack([X**0, X, *(cubic(knot) - cubic(4) for knot in (1, 2, 3))])
    x = regressors({"x": X}, model, 4)[1]
    assert x.shape == basis.shape
    np.testing.assert_allclose(x @ np.linalg.lstsq(x, basis)[0], basis, atol=1e-9)


def test_all_pairs_of_one_column_are_that_column():
    for model in "~ .^2", "linear**2", "FO(x)^2":
        assert regressors({"x": X}, model)[0] == ("Intercept", "x")


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ("x + offset(log(k))", r"offset\(\) is not supported.*precision="),
        ("x + (1 | g)", r"random effect.*factor\(block\)"),
        ("s(x)", r"ns\(x, df=4\)"),
        ("x + Error(g)", "fixed effects"),
        ("I(x - mean(x))", r"mean\(\) is not supported.*center"),
        ("I(max(x, k))", "pmax"),
        ("I(k %% 2)", "Write %"),
        ("runs$x", "without its table"),
        ("x + (k > 1)", r"inside I\("),
        ("(x - 1):k", "not arithmetic"),
        ("k %in% c(1, 2)", r"inside I\("),
        ("cut(x, c(2, 3))", "a value with no level at row 0"),
        ("cut(x, 3)", "give the breaks"),
        ("as.numeric(g)", "give each level its number"),
        ("relevel(g, ref=2)", "Name the level"),
        ("relevel(g, ref='w')", "Unknown level 'w'"),
        ("FO(x + k)", "commas"),
        ("sqrt(x, k)", "too many arguments"),
    ],
)
def test_what_is_not_read_is_refused_with_the_cure(model, cause):
    with pytest.raises(fw.InputError, match=cause):
        fw.solve(SETTINGS, model=model)


def listed(separator, count):
    return separator.join(f"x{k}" for k in range(count))


@pytest.mark.parametrize(
    "model",
    [
        f"({listed(' + ', 60)})**6",
        "quadratic",
        ".^500",
        listed("*", 40),
        f"poly({listed(', ', 30)}, degree=8)",
        ":".join(f"poly(x{k}, 9)" for k in range(9)),
        "bs(x0, df=100000000)",
    ],
    ids=lambda model: model[:12],
)
def test_too_large_a_formula_is_refused_before_any_row_is_read(monkeypatch, model):
    monkeypatch.delattr(ArrowPart, "read")
    with pytest.raises(fw.InputError, match="past the limit of 2,000"):
        fw.solve({f"x{k}": [0.0, 1.0] for k in range(500)}, model=model)


def test_too_many_cells_are_refused_and_a_large_quadratic_is_not():
    table = pd.DataFrame(np.random.default_rng(0).integers(9, size=(500, 40))).add_prefix("x")
    with pytest.raises(fw.InputError, match="past the limit of 2,000"):
        fw.solve(table, model=":".join(f"C(x{k})" for k in range(9)))
    assert len(regressors(table, "quadratic")[0]) == 41 * 42 // 2
