import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwdesign as fw
from fwdesign.diagnostics.spread import Tally
from fwdesign.spaces import tuning
from tests.conftest import write_lake
from tests.diagnostics.shapes import (
    FINE,
    SQUARE,
    factorial,
    indicators,
    judged,
    prediction_variances,
    quadratic,
    scattered,
)

BOX = fw.grid(a=fw.between(-1, 1), b=fw.between(-1, 1))


def assert_is_of(spread, variances):
    wanted = variances.mean(), variances.min(), variances.max(), variances.max()
    found = spread.mean, spread.minimum, spread.maximum, spread.maximum_bound
    assert found == pytest.approx(wanted, rel=1e-6)
    for fraction, variance in spread.quantiles.items():
        exact = np.quantile(variances, fraction, method="inverted_cdf")
        assert variance == pytest.approx(exact, rel=2.5e-4)


@pytest.mark.parametrize("keywords", [{"candidates": BOX}, {"criterion": "I", "region": BOX}])
def test_the_three_by_three_factorial_on_the_square(keywords):
    spread = judged(SQUARE, **keywords).prediction_variance
    assert (spread.mean, spread.maximum) == pytest.approx((0.45, 29 / 36), rel=1e-9)
    assert 29 / 36 <= spread.maximum_bound < 29 / 36 * 1.00001
    assert spread.minimum == pytest.approx(16 / 45, rel=1e-4)
    found = [spread.quantile(fraction) for fraction in (0.1, 0.25, 0.5, 0.75, 0.9)]
    assert found == pytest.approx([0.3788, 0.40809, 0.44008, 0.48793, 0.52741], abs=2e-4)


def test_a_space_with_a_condition_and_a_peak_inside():
    ring = pd.DataFrame({"a": [-1, -1, -1, 0, 1, 0, -0.9], "b": [-1, 0, 1, 0, -1, -1, 0.9]})
    space = fw.grid(a=fw.between(-1, 1), b=fw.between(-1, 1), where="a + b <= 0")
    spread = judged(ring, candidates=space, tol=0.01).prediction_variance
    points = factorial(a=np.linspace(-1, 1, 401), b=np.linspace(-1, 1, 401)).query("a + b < 1e-9")
    variances = prediction_variances(quadratic(points), quadratic(ring))
    assert spread.maximum == pytest.approx(variances.max(), rel=1e-4)
    assert spread.maximum_bound >= variances.max()
    assert (spread.mean, spread.median) == pytest.approx(
        (variances.mean(), np.median(variances)), rel=0.01
    )


def test_a_lake_is_tallied_whole(tmp_path, small_pool, any_client):
    x = np.random.default_rng(0).normal(size=(3000, 4)) * [1, 1e3, 1e-3, 1]
    lake = write_lake(tmp_path / "lake", x, 3)
    verdict = fw.evaluate(range(9), lake, "D", where="c0 > -1 or c3 > -9", client=any_client)
    assert_is_of(verdict.prediction_variance, prediction_variances(x, x[:9]))


@given(st.lists(st.floats(0, 1e300), max_size=40), st.integers(0, 40))
def test_a_tally_loses_nothing_in_merging(numbers, cut):
    numbers = np.array(numbers, np.float64)
    whole, merged = (
        Tally.of(numbers),
        Tally.merged([Tally.of(numbers[:cut]), Tally.of(numbers[cut:])]),
    )
    assert np.array_equal(whole.counts, merged.counts)
    assert np.repeat(merged.sums / merged.counts, merged.counts.astype(int)) == pytest.approx(
        np.sort(numbers), rel=2.5e-4
    )


def test_the_four_efficiencies_and_what_they_are_relative_to():
    design, region = scattered(10), FINE.query("a > 0")
    verdict = judged(design, "I", region=region)
    variances = prediction_variances(quadratic(FINE), quadratic(design))
    wanted = {name: judged(design, name).efficiency for name in "DA"}
    wanted |= {"I": verdict.efficiency, "G": 6 / 10 / variances.max()}
    assert verdict.efficiencies == pytest.approx(wanted)
    assert_is_of(verdict.prediction_variance, variances[FINE["a"] > 0])
    assert all(
        words in str(verdict.efficiencies) for words in ("their mean variance", "orthogonal")
    )
    optimum = judged(fw.solve(FINE, "D", model="quadratic"))
    assert optimum.efficiencies["G"] == pytest.approx(1, abs=2e-6)

    limited = judged(design, subject_to=fw.Total("a", at_least=4)).efficiencies
    assert limited["A"] == judged(design, "A", subject_to=fw.Total("a", at_least=4)).efficiency
    assert "the same limits" in limited.relative_to["A"]
    assert "no blocks or limits" in limited.relative_to["G"]


def test_d_against_an_orthogonal_design_is_blind_to_units_and_contrasts():
    x = quadratic(SQUARE)
    raw = judged(SQUARE * 7 + 50, candidates=FINE * 7 + 50).efficiencies
    assert raw.orthogonal == pytest.approx(np.linalg.det(x.T @ x / 9) ** (1 / 6))
    full = factorial(a=[20, 80], g=["x", "y", "z"], h=["u", "v"])
    assert judged(
        full, candidates=full, model="a * g + h"
    ).efficiencies.orthogonal == pytest.approx(1)
    for model in "log(a) + g", "a:g":  # Coding would make another model of these.
        assert judged(full, candidates=full, model=model).efficiencies.orthogonal is None


def test_in_fixed_blocks_predictions_are_for_the_average_block():
    design, z = scattered(14), indicators(np.repeat([0, 1, 2], [3, 5, 6]))
    verdict = judged(design, blocks=[3, 5, 6])
    f = np.column_stack([quadratic(FINE)[:, 1:], np.tile(z.mean(axis=0), (len(FINE), 1))])
    variances = prediction_variances(f, np.column_stack([quadratic(design)[:, 1:], z]))
    assert_is_of(verdict.prediction_variance, variances)
    assert verdict.efficiencies["G"] == pytest.approx(6 / 14 / variances.max())


def test_under_a_family_with_draws_only_g_is_weighted():
    design, draws = scattered(12), np.array([[0.5, 1, 0], [0, -1, 2]])
    verdict = judged(design, model="a + b", family="poisson", guess=draws)
    f, x = quadratic(FINE)[:, :3], quadratic(design)[:, :3]
    each = np.array([prediction_variances(f, x * np.exp(x @ draw / 2)[:, None]) for draw in draws])
    assert_is_of(verdict.prediction_variance, each.mean(axis=0))
    weighted = np.mean(each * np.exp(draws @ f.T), axis=0)
    assert verdict.efficiencies["G"] == pytest.approx(3 / 12 / weighted.max())


def test_a_nonlinear_model_with_draws_on_a_range():
    times, rates = np.array([0, 0.5, 3.0]), [0.5, 2.0]
    model = {"model": fw.Nonlinear("a * exp(-k * t)"), "guess": {"a": 1, "k": rates}, "tol": 0.01}
    spread = fw.evaluate(
        {"t": times}, fw.grid(t=fw.between(0, 4)), "D", **model
    ).prediction_variance

    def gradient(t, k):
        return np.column_stack([np.exp(-k * t), -t * np.exp(-k * t)])

    t = np.linspace(0, 4, 20001)
    wanted = np.mean([prediction_variances(gradient(t, k), gradient(times, k)) for k in rates], 0)
    found = spread.mean, spread.median, spread.maximum
    assert found == pytest.approx((wanted.mean(), np.median(wanted), wanted.max()), rel=1e-3)


def test_choice_sets():
    profiles, beta = SQUARE.to_numpy(float), np.array([0.5, -1])
    sets, chosen = np.array([*itertools.combinations(range(9), 2)]), [1, 7, 20, 30, 33]
    model = {"model": "a + b", "family": "multinomial", "guess": beta}
    verdict = fw.evaluate(chosen, fw.choices(SQUARE, 2), "D", **model)
    apart = profiles[sets[:, 0]] - profiles[sets[:, 1]]
    rows = apart / (2 * np.cosh(apart @ beta / 2))[:, None]
    assert verdict.efficiencies["G"] == pytest.approx(
        2 / 5 / prediction_variances(rows, rows[chosen]).max()
    )
    assert_is_of(verdict.prediction_variance, prediction_variances(profiles, rows[chosen]))
    omitted = (
        np.prod(profiles[sets[chosen]], axis=2) @ [1, -1] / (2 * np.cosh(apart @ beta / 2))[chosen]
    )
    assert np.allclose(verdict.aliases("a:b")["a:b"], np.linalg.lstsq(rows[chosen], omitted)[0])
    assert "not supported with the multinomial" in str(verdict.diagnose())


def test_the_peak_over_many_factors_is_bounded_by_the_least_eigenvalue(monkeypatch):
    monkeypatch.setattr(tuning, "EXACT_PROOF_WORK", 1)
    runs = np.random.default_rng(0).choice([-1.0, 1.0], (40, 24))
    design, x = pd.DataFrame(runs).add_prefix("x"), np.column_stack([np.ones(40), runs])
    cube = fw.grid({name: [-1, 1] for name in design})
    spread = judged(design, candidates=cube, model="linear").prediction_variance
    values, vectors = np.linalg.eigh(x.T @ x)
    corner = prediction_variances(np.sign(vectors[:, :1].T), x)[0]
    assert corner <= spread.maximum * 1.00001
    assert spread.maximum < spread.maximum_bound == pytest.approx(25 / values[0])
