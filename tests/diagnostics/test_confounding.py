import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwdesign as fw
from tests.diagnostics.shapes import (
    FINE,
    SQUARE,
    factorial,
    indicators,
    judged,
    plackett_burman,
    quadratic,
    scattered,
    values,
)

DAYS = np.repeat([0, 1, 2], [3, 5, 6])


def test_plackett_and_burmans_partial_aliasing():
    design = plackett_burman()
    verdict = fw.evaluate(design, fw.grid({name: [-1, 1] for name in design}), "D", model="linear")
    aliases = verdict.aliases(".**2")
    assert aliases.shape == (12, 55)
    assert np.unique(aliases.to_numpy().round(12)) == pytest.approx([-1 / 3, 0, 1 / 3])
    assert np.sum(aliases.to_numpy() ** 2) == pytest.approx(55)
    assert aliases.loc["x0", "x0:x1"] == 0
    assert np.array_equal(verdict.correlations, np.eye(12))
    assert verdict.efficiencies.orthogonal == pytest.approx(1)


@pytest.mark.parametrize("ratio", [0, 2.0, None])
def test_aliases_correlations_and_inflation_by_generalised_least_squares(ratio):
    design, z = scattered(14), indicators(DAYS)
    order = np.random.default_rng(0).permutation(14)
    blocks = {} if ratio == 0 else {"blocks": "day", "block_variance": ratio}
    verdict = judged(design.assign(day=DAYS).iloc[order], model="a + b + a**2", **blocks)
    x, omitted = quadratic(design)[:, :4], quadratic(design)[:, 4:]
    if ratio is None:
        x, weighing, n = np.column_stack([x[:, 1:], z]), np.eye(14), 3
    else:
        weighing, n = np.linalg.inv(np.eye(14) + ratio * z @ z.T), 4
    covariance = np.linalg.inv(x.T @ weighing @ x)
    aliases = verdict.aliases("y ~ quadratic(a, b)")
    assert [*aliases] == ["I(b ** 2)", "a:b"]
    assert np.allclose(aliases, (covariance @ x.T @ weighing @ omitted)[:n])
    scales = np.sqrt(covariance.diagonal())
    correlations = (covariance / np.outer(scales, scales))[:n, :n]
    assert np.allclose(verdict.correlations, correlations)
    if ratio is None:  # 1 / (1 - R^2), with the blocks among the other columns.
        wanted = np.diag(np.linalg.inv(np.corrcoef(x[:, :-1].T)))[:3]
    else:
        wanted = np.diag(np.linalg.inv(correlations[1:, 1:]))
    assert values(verdict.inflation) == pytest.approx(wanted)


def test_aliases_under_a_family_with_draws_and_with_no_formula():
    design, draws = scattered(12), np.array([[0.5, 1, 0], [0, -1, 2]])
    verdict = judged(design, model="a + b", family="poisson", guess=draws)
    x, z = quadratic(design)[:, :3], quadratic(design)[:, 5]
    each = [np.linalg.lstsq(x * r[:, None], z * r)[0] for r in np.exp(draws @ x.T / 2)]
    assert np.allclose(verdict.aliases("a * b")["a:b"], np.mean(each, axis=0))
    plain = fw.evaluate(x, quadratic(FINE)[:, :3], "D")
    assert np.allclose(plain.aliases("x1:x2")["x1:x2"], np.linalg.lstsq(x, z)[0])
    assert plain.inflation == pytest.approx(
        dict.fromkeys(["x1", "x2"], 1 / (1 - design.corr().a.b ** 2))
    )


@given(st.integers(0, 10**6), st.integers(4, 16), st.sampled_from([None, 1.0]))
def test_degrees_of_freedom_are_differences_of_ranks(seed, runs, ratio):
    rng, rank = np.random.default_rng(seed), np.linalg.matrix_rank
    design = SQUARE.iloc[rng.integers(9, size=runs)] * rng.choice([-1.0, 1.0], (runs, 2))
    day = rng.integers(3, size=runs)
    # The model cannot tell b from -b, but those are not replicates.
    keywords = {"model": "a + b**2", "blocks": "day", "block_variance": ratio, "tol": 0.5}
    parts = judged(design.assign(day=day), candidates=SQUARE, **keywords).degrees_of_freedom
    x, z = quadratic(design)[:, [0, 1, 4]], indicators(day)
    settings = indicators(design["a"] * 10 + design["b"])
    assert parts["error"] == runs - rank(np.hstack([x, z]))
    assert parts["pure_error"] == runs - rank(np.hstack([settings, z]))
    assert parts["lack_of_fit"] == parts["error"] - parts["pure_error"]
    assert sum(parts.get(key, 0) for key in ("model", "blocks", "block_error", "error")) == runs
    if ratio is not None:
        assert parts["model"] == rank(x)
        assert parts["block_pure_error"] == rank(np.hstack([settings, z])) - rank(settings)


def test_replicates_in_each_form_of_design(tmp_path):
    rows, counts = [0, 1, 2, 3, 4, 6, 8], [2, 1, 1, 1, 3, 1, 1]
    numbers = np.repeat(rows, counts)
    SQUARE.iloc[numbers].to_csv(tmp_path / "runs.csv", index=False)
    for verdict in (
        judged(numbers, candidates=SQUARE),
        judged(tmp_path / "runs.csv", candidates=fw.grid(a=fw.between(-1, 1), b=[-1, 0, 1])),
        judged(SQUARE.iloc[rows], weights=counts),
        fw.evaluate(quadratic(SQUARE)[numbers], quadratic(SQUARE)),
    ):
        parts = verdict.degrees_of_freedom
        assert parts == {"model": 6, "error": 4, "pure_error": 3, "lack_of_fit": 1}


def test_a_design_is_told_what_it_loses():
    cube = factorial(a=[-1, 1], b=[-1, 1], c=[-1, 1])
    half = pd.concat([cube.query("c == -a * b")] * 2)
    verdict = judged(half, candidates=cube, model="a * b + c")
    assert verdict.lost == ("c", "a:b")
    assert "'c', 'a:b'. In every run, 'a:b' = - 'c'." in " ".join(str(verdict).split())
    assert verdict.inflation == pytest.approx({"a": 1, "b": 1, "c": np.inf, "a:b": np.inf})
    assert verdict.correlations["c"].isna().all()
    assert verdict.aliases("b:c")["b:c"].tolist() == pytest.approx(
        [0, -1, 0, np.nan, np.nan], nan_ok=True
    )
    kept = judged(half, candidates=cube, model="a + b + c").power(1)
    assert verdict.power(1) == pytest.approx(kept | {"c": 0, "a:b": 0})
    assert verdict.efficiencies == dict.fromkeys("DAIG", 0)
    with pytest.raises(fw.InputError, match="cannot estimate 'c', 'a:b'"):
        _ = verdict.prediction_variance

    blocked = judged(cube, candidates=cube, model="linear", blocks=2)
    assert "Up to a constant in each block, 'a' = 0." in " ".join(str(blocked).split())
    few = " ".join(str(judged(scattered(4)).diagnose()).split())
    assert "no more than 4 of 6 coefficients" in few
    assert "In every run" not in few
    assert "correlation" not in few


@pytest.mark.parametrize(
    ("model", "larger", "message"),
    [
        ("quadratic", "a * b", "no term that the design's model lacks"),
        ("a", "a:z", "In the model for the aliases: Unknown column 'z'"),
        ("a", None, "Aliases need a formula"),
        ("a", "a:b - 1", "no longer has the column 'Intercept'"),
        (fw.Nonlinear("exp(k * a)"), "a:b", "not supported with a Nonlinear"),
    ],
)
def test_refusals(model, larger, message):
    verdict = judged(SQUARE, model=model, guess=None if isinstance(model, str) else {"k": 1})
    with pytest.raises(fw.InputError, match=message):
        verdict.aliases(larger)
