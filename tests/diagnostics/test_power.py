import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fwdesign as fw
from fwdesign.diagnostics import power, sample_size
from tests.diagnostics.shapes import (
    FINE,
    SQUARE,
    factorial,
    indicators,
    judged,
    quadratic,
    scattered,
    values,
)

TWELVE = factorial(a=[-1, 1], b=[-1, 1], g=["x", "y", "z"])
SIMULATIONS = 20_000


def f_power(noncentrality, tested, freedom, alpha=0.05):
    return stats.ncf.sf(stats.f.isf(alpha, tested, freedom), tested, freedom, noncentrality)


def rejections(x, y, dropped):
    """The share of the columns of y for which least squares rejects, by comparing two fits."""

    def residual(columns):
        return np.sum((y - columns @ np.linalg.lstsq(columns, y)[0]) ** 2, axis=0)

    rest = np.delete(x, dropped, axis=1)
    rank = np.linalg.matrix_rank(x)
    tested, freedom = rank - np.linalg.matrix_rank(rest), len(x) - rank
    statistics = (residual(rest) / residual(x) - 1) * freedom / tested
    return np.mean(statistics > stats.f.isf(0.05, tested, freedom))


def test_the_figures_that_skpr_publishes():
    verdict = judged(TWELVE, candidates=TWELVE, model="a + b + C(g, contr.sum)")
    found = verdict.power([1, 1, 1, 1, -1])
    assert [*found][3] == "C(g, contr.sum)"
    wanted = [0.8424665] * 3 + [0.5165386, 0.5593966, 0.5593966]
    assert values(found) == pytest.approx(wanted, abs=1e-7)
    assert verdict.power([3, 3, 3, 3, -3], sigma=3) == pytest.approx(found)


def test_each_way_to_give_the_coefficients():
    verdict = judged(TWELVE, candidates=TWELVE, model="a + b + g")
    named = verdict.power({"a": 1, "g[T.z]": 2}, alpha=0.1)
    assert named == pytest.approx(verdict.power([0, 1, 0, 0, 2], alpha=0.1))
    assert named == pytest.approx(verdict.power(pd.Series({"a": 1, "g[T.z]": 2}), alpha=0.1))
    assert named["b"] == pytest.approx(0.1)
    # At the least, the third level lies midway between the two that differ.
    least = verdict.power([0, 0, 0, 2, 1])["g"]
    assert least == pytest.approx(f_power(8, 2, 7))
    assert [verdict.power(given)["g"] for given in (2, {"g": -2}, None)] == pytest.approx(
        [least] * 3
    )
    assert verdict.power(sigma=5)["a"] == pytest.approx(f_power(12, 1, 7))
    assert values(verdict.power(1e200)) == pytest.approx(1)


def test_against_simulation_in_fixed_blocks():
    rng, options = np.random.default_rng(0), factorial(a=[-1, 0, 1], g=["x", "y", "z"])
    design = options.sample(17, replace=True, random_state=1).assign(day=rng.integers(4, size=17))
    verdict = judged(design, candidates=options, model="a + g", blocks="day")
    found = verdict.power({"a": 0.8, "g[T.y]": 1.5, "g[T.z]": -1}, sigma=1.3)
    x = np.column_stack([design["a"], indicators(design["g"])[:, 1:], indicators(design["day"])])
    y = (x @ [0.8, 1.5, -1, 5, 0, 9, 2])[:, None] + 1.3 * rng.normal(size=(17, SIMULATIONS))
    simulated = [rejections(x, y, columns) for columns in ([0], [1, 2], [1], [2])]
    assert values(found) == pytest.approx(simulated, abs=0.012)
    # With no intercept the levels are measured from their mean, and the term's test is the same.
    alone = judged(design, candidates=options, model="a + g - 1", blocks="day")
    assert alone.power([0.8, 7, 8.5, 6], sigma=1.3)["g"] == pytest.approx(found["g"])


def test_a_balanced_split_plot_has_the_classical_strata():
    design = factorial(g=["x", "y", "z"], copy=[0, 1], a=[-1, 1], b=[-1, 1])
    split = {"blocks": 6, "block_variance": 2.0, "hard_to_change": "g"}
    verdict = judged(design, candidates=TWELVE, model="g + a + b", **split)
    found = verdict.power({"g[T.y]": 4, "a": 0.5})
    plot_variance = 2 + 1 / 4
    assert found["g[T.y]"] == pytest.approx(f_power(16 / plot_variance, 1, 3))
    assert found["g"] == pytest.approx(f_power(2 * np.var([0, 4, 0]) * 3 / plot_variance, 2, 3))
    assert found["a"] == pytest.approx(f_power(24 * 0.25, 1, 16))

    unreplicated = judged(
        TWELVE.sort_values("g"), candidates=TWELVE, model="g + a + b", **split | {"blocks": 3}
    )
    assert unreplicated.power(1)["g"] == 0
    assert unreplicated.power(1)["a"] == pytest.approx(f_power(12, 1, 7))
    assert "the error of 'Intercept', 'g'," in " ".join(str(unreplicated.diagnose()).split())


def test_an_unbalanced_split_plot_against_simulated_reml():
    rng, sizes = np.random.default_rng(1), [2, 3, 5, 4, 2, 4, 3, 5]
    design = pd.DataFrame({"a": np.repeat([-1, 1, -1, 1, 1, -1, 0, 1], sizes)})
    design["b"] = rng.choice([-1, 0, 1], len(design))
    split = {"blocks": sizes, "block_variance": 1.5, "hard_to_change": "a"}
    verdict = judged(design, candidates=SQUARE, model="a + b", **split)
    x, z = quadratic(design)[:, :3], indicators(np.repeat(range(8), sizes))

    def satterthwaite(ratio):
        """From the definition, with dense matrices. Also the estimator, and P."""
        inverse = np.linalg.inv(np.eye(len(x)) + ratio * z @ z.T)
        covariance = np.linalg.inv(x.T @ inverse @ x)
        estimator = covariance @ x.T @ inverse
        p, parts = inverse - inverse @ x @ estimator, [np.eye(len(x)), z @ z.T]
        information = [[np.trace(p @ u @ p @ v) / 2 for u in parts] for v in parts]
        slopes = np.array([np.diag(estimator @ part @ estimator.T) for part in parts])
        spread = np.sum(slopes * np.linalg.solve(information, slopes), axis=0)
        log_determinant = -np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(covariance)[1]
        return (
            2 * np.diag(covariance) ** 2 / spread,
            np.diag(covariance),
            estimator,
            p,
            log_determinant,
        )

    beta = [0, 1.5, 0.6]
    assert values(verdict.diagnose(beta).error_freedom) == pytest.approx(satterthwaite(1.5)[0])

    count = SIMULATIONS // 4
    noise = rng.normal(size=(len(x), count)) + 1.5**0.5 * z @ rng.normal(size=(8, count))
    y, deviances, decisions = (x @ beta)[:, None] + noise, [], []
    for ratio in [0, *np.geomspace(0.02, 50, 30)]:
        freedom, variances, estimator, p, log_determinant = satterthwaite(ratio)
        scale = np.sum(y * (p @ y), axis=0) / (len(x) - 3)
        deviances.append(log_determinant + (len(x) - 3) * np.log(scale))
        critical = stats.f.isf(0.05, 1, freedom) * variances
        decisions.append((estimator @ y) ** 2 > np.outer(critical, scale))
    simulated = np.array(decisions)[np.argmin(deviances, axis=0), :, np.arange(count)].mean(axis=0)
    assert values(verdict.power(beta)) == pytest.approx(simulated, abs=0.025)


def test_a_logistic_model_against_simulation():
    doses, each, beta = np.array([-1, 0, 1, 2.0]), 100, np.array([-1, 0.3])
    model = {"model": "dose", "family": "logistic", "weights": [each] * 4}
    verdict = fw.evaluate({"dose": doses}, {"dose": doses}, "D", guess=[-1, 2], **model)
    x = np.column_stack([np.ones(4), doses])
    y = np.random.default_rng(0).binomial(each, special.expit(x @ beta), (4000, 4))
    fits = np.zeros((4000, 2))
    for _ in range(8):
        chances = special.expit(fits @ x.T)
        covariances = np.linalg.inv(
            np.einsum("si,ij,ik->sjk", each * chances * (1 - chances), x, x)
        )
        fits += np.einsum("sjk,sk->sj", covariances, (y - each * chances) @ x)
    simulated = np.mean(fits[:, 1] ** 2 / covariances[:, 1, 1] > stats.chi2.isf(0.05, 1))
    # The variances are those at these coefficients, and the intercept stays the guess's.
    assert verdict.power({"dose": 0.3})["dose"] == pytest.approx(simulated, abs=0.02)

    draws = fw.evaluate(
        {"dose": doses}, {"dose": doses}, "D", guess=[[-1, 0.3], [-1, 0.1]], **model
    )
    both = [values(verdict.power(each)) for each in ([-1, 0.3], [-1, 0.1])]
    assert values(draws.power()) == pytest.approx(np.mean(both, axis=0))


def test_a_nonlinear_model_of_two_responses():
    time = np.array([0, 1, 1, 3, 6.0])
    model = fw.Nonlinear(["a * exp(-k * time)", "a * time"])
    verdict = fw.evaluate({"time": time}, {"time": time}, "D", model=model, guess={"a": 2, "k": 1})
    decay = np.exp(-0.5 * time)
    x = np.block([[decay, time], [-2 * time * decay, 0 * time]]).T
    wanted = f_power(np.array([4, 0.25]) / np.diag(np.linalg.inv(x.T @ x)) / 0.09, 1, 8)
    assert values(verdict.power({"k": 0.5}, sigma=0.3)) == pytest.approx(wanted)
    assert verdict.degrees_of_freedom == {"model": 2, "error": 8, "pure_error": 2, "lack_of_fit": 6}


@pytest.mark.parametrize("longest", [3, 30])
def test_every_line_of_a_group_or_an_array_is_an_observation(longest):
    rng, sizes = np.random.default_rng(0), np.array([2, longest, 1, 3])
    table = pd.DataFrame(
        {"visit": np.repeat(list("wxyz"), sizes), "a": rng.normal(size=sum(sizes))}
    )
    lines = np.column_stack([np.ones(len(table)), table["a"]])
    array = np.zeros((4, longest, 2))
    array[np.arange(longest) < sizes[:, None]] = lines
    x = np.vstack([lines[table["visit"] == visit] for visit in "wxxy"])
    wanted = f_power(0.25 / np.diag(np.linalg.inv(x.T @ x)), 1, len(x) - 2)
    grouped = fw.evaluate([0, 1, 1, 2], table, "D", model="a", group="visit")
    for verdict in grouped, fw.evaluate(array[:3], array, "D", weights=[1, 2, 1]):
        assert values(verdict.power(0.5)) == pytest.approx(wanted)
        assert verdict.degrees_of_freedom["error"] == len(x) - 2
    with pytest.raises(fw.InputError, match="Aliases are not supported for candidates of several"):
        verdict.aliases("x1**2")
    z = x[:, 1] ** 2
    assert grouped.aliases("a**2").to_numpy().ravel() == pytest.approx(np.linalg.lstsq(x, z)[0])


def test_precisions_weight_the_runs_and_one_of_none_is_no_observation():
    table = FINE.assign(w=np.random.default_rng(0).uniform(0.5, 2, len(FINE)))
    design = table.sample(12, random_state=0)
    design.iloc[0, 2] = 0
    x = quadratic(design) * np.sqrt(design[["w"]].to_numpy())
    verdict = judged(design, candidates=table, precision="w")
    assert values(verdict.power(1)) == pytest.approx(
        f_power(1 / np.diag(np.linalg.inv(x.T @ x)), 1, 5)
    )
    assert verdict.degrees_of_freedom == {"model": 6, "error": 5, "pure_error": 0, "lack_of_fit": 5}


def test_the_fewest_runs_for_a_slope():
    line = {"a": [-1, 0, 1]}
    plan = fw.evaluate([0, 1, 2], line, "D", model="a").fewest_runs({"a": 0.6}, 0.9, sigma=1.1)

    def at(runs):  # Half at each end, as nearly as can be.
        return f_power((0.6 / 1.1) ** 2 * (runs - runs % 2 / runs), 1, runs - 2)

    assert plan.runs == next(runs for runs in range(3, 99) if at(runs) >= 0.9)


def test_the_fewest_runs_add_whole_plots():
    options = factorial(a=[-1, 1], b=[-1, 1])
    split = {"model": "a + b", "block_variance": 1.0, "hard_to_change": "a"}
    plan = fw.evaluate(options, options, "D", blocks=2, **split).fewest_runs({"a": 2.5})
    enough = (n for n in range(3, 99) if f_power(6.25 * (n - n % 2 / n) / 1.5, 1, n - 2) >= 0.8)
    assert (plan.runs, plan.blocks.max()) == (2 * (plots := next(enough)), plots)


@pytest.mark.parametrize("needed", [3, 4, 17, 190, 5000])
def test_the_search_sees_past_a_dip_in_few_tries(needed):
    def like(runs, noncentrality):
        one = np.ones(1)
        return power.Tests(
            names=("a",), noncentralities=noncentrality * one[None], probabilities=one,
            tested=one, freedom=np.inf * one, spent=2, alpha=0.05,
        )  # fmt: skip

    def attempt(runs):
        tried.append(runs)
        dip = 0.7 if runs == needed + 1 else 1
        return None if runs < 3 else (runs, like(runs, 7.8489 * dip * (runs + 1e-3) / needed))

    tried = []
    assert sample_size.fewest(attempt, 0.8, like(10, 1), 10, 1) == needed
    assert len(set(tried)) == len(tried) <= 9


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda v: v.power([1, 2]), "The list has 2 coefficients, and the model has 6"),
        (lambda v: v.power({"aa": 1}), "Unknown regressor 'aa'.*Did you mean 'a'"),
        (lambda v: v.power({"a": np.nan}), "nan at position 0 of coefficients"),
        (lambda v: v.power("big"), "coefficients must be a list of numbers"),
        (lambda v: v.power(1, sigma=0), "sigma must be a positive number"),
        (lambda v: v.power(1, alpha=5), "alpha must be between 0 and 1"),
        (lambda v: v.fewest_runs(1, 80), "power must be above alpha"),
        (lambda v: v.fewest_runs(0), "no effect to detect"),
        (lambda _: judged(scattered(6)).power(1), "no degrees of freedom for error"),
        (lambda _: judged(SQUARE, weights=[0.1] * 9).power(1), "has only weights"),
        (lambda _: judged(SQUARE, family="poisson", guess={"a": 1}).power(1), "One number cannot"),
        (lambda _: judged(SQUARE, family="poisson", guess={"a": 1}).power(sigma=2), "poisson fam"),
        (lambda _: judged(SQUARE, model="a", blocks=[4, 5]).fewest_runs(), "unequal sizes"),
        (lambda _: judged(SQUARE, subject_to=fw.Total("a", at_most=1)).fewest_runs(), "subject_to"),
        (lambda _: judged(SQUARE, model="a").fewest_runs(1e-3), "about 7,8.* runs to give 'a'"),
        (lambda _: judged(TWELVE, "D", TWELVE[TWELVE.g < "z"], model="a + g").power(1), "a level"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(fw.InputError, match=message):
        ask(judged(SQUARE))


def test_one_size_for_all_warns_in_raw_units():
    with pytest.warns(UserWarning, match="coded=True"):
        judged(SQUARE + 9, candidates=FINE + 9).power(1)


def test_a_note_says_when_a_coefficient_is_not_the_usual_effect():
    def notes(design, model):
        return " ".join(str(judged(design, candidates=design, model=model).diagnose()).split())

    assert "interacts with 'g' is tested at the first level" in notes(TWELVE, "a * g")
    for model in "a * b + g", "a * C(g, contr.sum)", "g + a:g", "a + b - 1":
        assert "note" not in notes(TWELVE, model)
    blends = factorial(a=[0, 20, 40], b=[0, 30, 60]).eval("c = 100 - a - b")
    assert "In a mixture" in notes(blends, "a + b + c - 1")
