"""Nonlinear means: their derivatives, their limits, and what is refused."""

import math

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special

import fwdesign as fw
from fwdesign.models.nonlinear.graph import NUMPY
from fwdesign.models.nonlinear.near_zero import Interval, enclose
from fwdesign.models.nonlinear.symbolic import differentiated
from tests import naive_scenarios as naive

DOSES = pd.DataFrame({"dose": np.linspace(0, 150, 25)})
EMAX = fw.Nonlinear("e0 + emax * dose / (ed50 + dose)")
GUESS = {"e0": 0, "emax": 1, "ed50": 25}
HILLS = [
    "e0 + emax * dose^h / (ed50^h + dose^h)",
    "e0 + emax / (1 + (ed50 / dose)**h)",
    "y ~ e0 + emax * plogis(h * (log(dose) - log(ed50)))",
    "e0 + emax - emax / (1 + 10^(h * (log10(dose) - log10(ed50))))",
]


def information(table, model, guess, **more):
    """Of one run at each row."""
    flat = np.eye(len(guess))
    design = fw.solve(
        table, "D", model=model, guess=guess, max_weight=1 / len(table), prior=flat, **more
    )
    return (design.information - flat) * len(table)


def test_the_emax_model_has_its_closed_form():
    design = fw.solve(DOSES, "D", model=EMAX, guess=GUESS)  # Dette and others (2010)
    assert design.to_pandas()["dose"].tolist() == [0, 18.75, 150]
    assert 3 * math.log(design.value) == pytest.approx(-13.431081316944063)


def test_an_effective_dose():
    """Dette, Bretz, Pepelyshev and Pinheiro (2008), table 2."""
    stated = {"model": EMAX, "guess": GUESS | {"emax": 2 / 3}}
    dose = fw.Linear("ed50 * 0.2 / (emax - 0.2)")
    verdict = fw.evaluate(pd.DataFrame({"dose": [0, 10, 25, 50, 100, 150]}), DOSES, dose, **stated)
    assert verdict.optimum.weights == pytest.approx([0.44231, 0.5, 0.05769], abs=1e-5)
    assert verdict.efficiency == pytest.approx(0.5099183)


def test_a_linear_expression_needs_no_guess():
    stated = {"model": "dose + dose**2", "coded": True}
    text = fw.solve(DOSES, fw.Linear(["Intercept - 2 * dose", "dose"]), **stated)
    assert text.value == pytest.approx(
        fw.solve(DOSES, fw.Linear([[1, 0], [-2, 1], [0, 0]]), **stated).value
    )
    with pytest.raises(fw.InputError, match="not linear in the coefficients"):
        fw.solve(DOSES, fw.Linear("Intercept / dose"), **stated)


@pytest.mark.parametrize("text", HILLS)
@pytest.mark.parametrize("h", [0.3, 1, 4])
def test_hill_at_dose_zero(text, h):
    dose = DOSES["dose"].to_numpy()
    share = dose**h / (25.0**h + dose**h)
    slope = special.xlogy(share * (1 - share), dose / 25)
    rows = np.column_stack([np.ones(25), share, -share * (1 - share) * h / 25, slope])
    found = information(DOSES, fw.Nonlinear(text), GUESS | {"h": h})
    assert found == pytest.approx(rows.T @ rows, rel=1e-9, abs=1e-13)


@pytest.mark.parametrize(
    ("text", "guess", "x", "gradient"),
    [
        ("a * (1 - exp(-k * x)) / x", {"a": 2, "k": 3}, 0.0, [3, 2]),
        ("a * (x^k - 1) / k", {"a": 2, "k": 0}, math.e, [1, 1]),
        ("a * (10^(k * x) - 1) / k", {"a": 2, "k": 0}, 1 / math.log(10), [1, 1]),
        ("(exp(-k * x) - exp(-a * x)) / (a - k)", {"a": 1, "k": 1}, 2.0, [-2 / math.e**2] * 2),
        ("a / (1 + exp(-k * x))", {"a": 2, "k": 1}, -900.0, [0, 0]),
        ("a * exp(-k / x)", {"a": 2, "k": 1}, 0.0, [0, 0]),
    ],
)
def test_limits_that_exist_are_taken(text, guess, x, gradient):
    found = information(pd.DataFrame({"x": [x]}), fw.Nonlinear(text), guess)
    assert found == pytest.approx(np.outer(gradient, gradient), abs=1e-12)


@pytest.mark.parametrize("k", [1e-17, -1e-9, 1e-6])
def test_digits_that_cancel_are_recovered(k):
    x, model = np.linspace(0.5, 5, 200), fw.Nonlinear("y = b * (x^k - 1) / k")
    logs = np.log(x)
    rows = np.column_stack([logs + k * logs**2 / 2, logs**2 / 2 + k * logs**3 / 3])
    found = information(pd.DataFrame({"x": x}), model, {"b": 1, "k": [k, k]})
    assert found == pytest.approx(rows.T @ rows, rel=1e-7)
    stated = {"model": fw.Nonlinear("b + k * x"), "guess": {"b": 1, "k": k}}
    quantity = fw.solve({"x": x}, fw.Linear("b * (5^k - 1) / k"), **stated)
    assert quantity.value == pytest.approx(fw.solve({"x": x}, fw.Linear(rows[-1]), **stated).value)


def test_a_steep_hill_model_is_not_spoilt_by_underflow():
    plain, stable = (information(DOSES, fw.Nonlinear(HILLS[k]), GUESS | {"h": 80}) for k in (0, 2))
    assert plain == pytest.approx(stable, abs=1e-9)


def expressions():
    leaves = st.sampled_from(["x", "a", "b", "x", "1.5"])

    def longer(inner):
        functions = ["exp(-{})", "log(1+{})", "sqrt({})", "tanh({})", "atan({})", "sin({})**2"]
        unary = st.sampled_from([*functions, "expit({})", "cosh({})", "abs({}-2.1)", "x**{}"])
        binary = st.sampled_from(
            ["{}+{}", "{}*{}", "{}/(1+{})", "pmax({},1.01*{})", "ifelse(x>a,{},{})"]
        )
        return (
            st.builds(str.format, unary, inner) | st.builds(str.format, binary, inner, inner)
        ).map("({})".format)

    return st.recursive(leaves, longer, max_leaves=5).map("x * {}".format)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(expressions())
def test_the_graph_has_the_value_the_derivatives_and_true_bounds_near_zero(text):
    names = {"atan": np.arctan, "expit": special.expit, "pmax": np.maximum, "ifelse": np.where}
    x, graph = np.geomspace(1e-9, 0.9, 30), differentiated([text], ["x"], ["a", "b"], "").graph

    def mean(a, b):
        return eval(text, vars(np) | names | {"x": x, "a": a, "b": b})

    value, by_a, by_b = outputs = graph.evaluate(NUMPY, [x], [0.7, 1.3])
    assert value == pytest.approx(mean(0.7, 1.3))
    assert by_a + 0 * x == pytest.approx(
        (mean(0.7 + 1e-6, 1.3) - mean(0.7 - 1e-6, 1.3)) / 2e-6, abs=1e-7
    )
    assert by_b + 0 * x == pytest.approx(
        (mean(0.7, 1.3 + 1e-6) - mean(0.7, 1.3 - 1e-6)) / 2e-6, abs=1e-7
    )
    for values, (low, high) in zip(
        outputs, enclose(graph, [Interval(0.0, 0.9)], [0.7, 1.3], 0), strict=True
    ):
        assert not np.any((values < low - 1e-12) | (values > high + 1e-12))


def decays(t, a, b, c):
    return [a * np.exp(-b * t), a * t / (c + t)]


def slopes(t, a, b, c):
    rows = naive.two_decays(t, np.array([[a, b, c]]))[:, 0]
    return {name: rows[:, :, k] for k, name in enumerate("abc")}


def integrated(t, a, b, c):
    def rates(_, y):
        return [-b * y[0], (a - y[1]) ** 2 / (a * c)]

    return integrate.solve_ivp(rates, (0, t[-1]), [a, 0], "DOP853", t, rtol=1e-10, atol=1e-12).y.T


@pytest.mark.parametrize(
    "model",
    [
        fw.Nonlinear(["a * exp(-b * t)", "a * t / (c + t)"]),
        fw.Nonlinear(decays),
        fw.Nonlinear(decays, gradient=slopes),
        fw.Nonlinear(lambda t, a, b, c: (a * math.exp(-b * t), a * t / (c + t))),
        fw.Nonlinear(integrated),
    ],
)
def test_two_responses_under_draws(model):
    t, draws = np.array([4, 0.5, 9, 2, 2, 1]), np.array([[2, 0.3, 1.5], [1, 0.6, 3]])
    design = fw.solve(
        pd.DataFrame({"t": t}), "A", model=model, guess=pd.DataFrame(draws, columns=[*"abc"])
    )
    g, weights = naive.two_decays(t, draws), naive.dense(design, len(t))
    assert design.value == pytest.approx(naive.mean_value(g, weights, "A"), rel=1e-6)
    assert naive.tangent_peak(lambda w: naive.mean_value(g, w, "A"), weights) < 1 + 1e-5
    assert any("numerical" in note for note in design.notes) == bool(
        model.function and not model.gradient
    )


@pytest.mark.parametrize("family", ["logistic", "probit", "poisson"])
def test_a_family_weights_the_predictor(family):
    table = pd.DataFrame(
        {"x": np.linspace(-2, 2, 9), "g": [*"ab"] * 4 + ["a"], "w": np.arange(9.0)}
    )
    stated = {"family": family, "precision": "w"}
    expected = information(table, "x + I(1.0 * (g == 'b'))", [0.2, 1, -0.5], **stated)
    guess = {"p": 0.2, "q": 1, "r": -0.5}
    for mean in "p + q * x + r * (g == 'b')", lambda x, g, p, q, r: p + q * x + r * (g == "b"):
        assert information(table, fw.Nonlinear(mean), guess, **stated) == pytest.approx(expected)


def test_multinomial_responses_have_the_covariance_of_their_gradients():
    model, x = fw.Nonlinear(["0", "a + b * x", "c * x"]), 0.5
    found = information(
        pd.DataFrame({"x": [x]}), model, {"a": 1, "b": 2, "c": -1}, family="multinomial"
    )
    chances, rows = special.softmax([0, 2, -0.5]), np.array([[0, 0, 0], [1, x, 0], [0, 0, x]])
    assert found == pytest.approx(rows.T @ (np.diag(chances) - np.outer(chances, chances)) @ rows)


@pytest.mark.parametrize(
    "mean",
    [
        "e0 + emax * dose / (ed50 + dose)",
        lambda dose, e0, emax, ed50: e0 + emax * dose / (ed50 + dose),
    ],
)
def test_on_workers_with_other_columns_and_a_filter(mean, cluster):
    table = DOSES.assign(site=[*"ab"] * 12 + ["a"], emax=7.0)
    stated = {
        "model": fw.Nonlinear(mean),
        "guess": GUESS | {"ed50": [20, 30]},
        "where": "site == 'a'",
    }
    design = fw.solve(dd.from_pandas(table, 3), "D", client=cluster, **stated)
    assert design.value == pytest.approx(fw.solve(table, "D", **stated).value)
    assert set(design.to_pandas()["site"]) == {"a"}


def test_a_kink_near_a_row_that_was_not_tried():
    table = pd.DataFrame({"t": np.linspace(0, 30, 601)})
    guess = {"b": 1, "tau": [15.025, 14.9001, 20.049, 3.3333]}
    function = fw.Nonlinear(lambda t, b, tau: b * np.maximum(t - tau, 0))
    expected = information(table, fw.Nonlinear("b * pmax(t - tau, 0)"), guess)
    assert information(table, function, guess) == pytest.approx(expected, rel=1e-7)


def fails_at_fifty(dose, e0, emax, ed50):
    if np.any(dose == 50):
        raise RuntimeError("too stiff")
    return e0 + emax * dose / (ed50 + dose)


def from_the_first_time(dose, e0, emax, ed50):
    return e0 + integrate.odeint(lambda y, _: (emax - y) / ed50, [0], dose)[:, 0]


def rough(dose, e0, emax, ed50):
    return e0 + emax * dose / (ed50 + dose) + 0.01 * np.sin(1e9 * ed50)


@pytest.mark.parametrize(
    ("mean", "guess", "message"),
    [
        ("e0 + emax * dose", GUESS, "has 'ed50', which the model does not use"),
        (
            "e0 + emax * dose / (ec50 + dose)",
            GUESS,
            "'ec50'.* neither a column nor a parameter.* 'ed50'",
        ),
        (EMAX.texts[0], GUESS | {"emax": 0}, "'ed50' cannot be identified.* leaves the mean alone"),
        ("e0 + emax * ed50 * dose", GUESS, "'ed50' cannot be identified.* a change in 'emax'"),
        (
            "e0 + emax * log(dose) + ed50 * dose",
            GUESS,
            r"mean that is not finite \(-inf\).* at row 0",
        ),
        (
            EMAX.texts[0],
            GUESS | {"ed50": [25, -50]},
            r"not finite .* draw 1 \(ed50 = -50\), at row 8",
        ),
        (
            "e0 + emax * floor(dose / ed50)",
            GUESS,
            "'floor.*' in the model cannot be differentiated",
        ),
        ("e0 + emax * (dose - dose.mean()) * ed50", GUESS, "does not depend on each row alone"),
        ("e0 + emax * dose / (ed50 +", GUESS, "cannot be parsed"),
        (EMAX.texts[0], None, "needs a guess .* that names its parameters"),
        (EMAX.texts[0], [0, 1, 25], "needs a guess .* that names its parameters"),
        (fails_at_fifty, GUESS, r"\(RuntimeError: too stiff\) under the guess, at row 8"),
        (from_the_first_time, GUESS, "does not depend on each row alone.* fixed time"),
        ("e0 + emax * dose / ed50 + 1e999", GUESS, "A number in the model is undefined"),
        (rough, GUESS, "too rough to be differentiated by 'ed50'"),
        (lambda x, e0, emax, ed50: x, GUESS, "Unknown argument 'x'"),
        (lambda dose, e0, emax: dose, GUESS, "'ed50', which the model's function does not take"),
        (
            lambda dose, **_: np.ones(3),
            GUESS,
            r"For 25 rows it returned an array of shape \(3, 1\)",
        ),
    ],
)
def test_refusals(mean, guess, message):
    with pytest.raises(fw.InputError, match=message):
        fw.solve(DOSES, "D", model=fw.Nonlinear(mean), guess=guess)


def test_what_is_refused_beside_a_nonlinear_model_is_named():
    with pytest.raises(fw.InputError, match=r"Nonlinear model .* not supported with blocks"):
        fw.exact(DOSES, 12, "D", model=EMAX, guess=GUESS, blocks=3)
    with pytest.raises(fw.InputError, match="'dose' in Linear: it is no parameter"):
        fw.solve(DOSES, fw.Linear("dose * ed50"), model=EMAX, guess=GUESS)
    outcomes = fw.Nonlinear(["e0 + emax * dose / 100", "ed50 / 25"])
    with pytest.raises(fw.InputError, match="reference outcome needs its own predictor"):
        fw.solve(DOSES, "D", model=outcomes, guess=GUESS, family="multinomial")


def test_names_and_cells_in_files_are_never_evaluated(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    DOSES.assign(**{code: code}).to_csv(tmp_path / "doses.csv", index=False)
    plan = fw.exact(tmp_path / "doses.csv", 3, "D", model=EMAX, guess=GUESS)
    plan.save(tmp_path / "plan.parquet")
    verdict = fw.evaluate(tmp_path / "plan.parquet", DOSES, "D", model=EMAX, guess=GUESS)
    assert verdict.efficiency == pytest.approx(1)
    pd.DataFrame([GUESS | {code: 1}]).to_csv(tmp_path / "draws.csv", index=False)
    with pytest.raises(fw.InputError, match="which the model does not use"):
        fw.solve(DOSES, "D", model=EMAX, guess=tmp_path / "draws.csv")
    assert not (tmp_path / "ran").exists()


def test_a_wrong_gradient_is_named():
    def wrong(t, a, b, c):
        return slopes(t, a, b, c) | {"b": -slopes(t, a, b, c)["b"]}

    with pytest.raises(fw.InputError, match="derivative by 'b' that differs"):
        fw.solve(
            {"t": [1.0, 2, 3]}, model=fw.Nonlinear(decays, wrong), guess={"a": 1, "b": 1, "c": 1}
        )


def test_rounding_in_a_function_is_no_kink_where_its_slopes_are_small():
    table, late = pd.DataFrame({"t": np.linspace(0, 30, 301)}), {"t": [24.0, 27, 30]}
    rounded = fw.Nonlinear(lambda t, a, k: np.round(a * np.exp(-k * t), 6))
    numerical, exact = (
        fw.evaluate(late, table, "D", model=model, guess={"a": 2, "k": 0.3}).value
        for model in (rounded, fw.Nonlinear("a * exp(-k * t)"))
    )
    assert numerical == pytest.approx(exact, rel=0.1)
