import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwdesign as fw
from bench.instances import clusters, gaussian, sphere
from fwdesign.criteria import NAMED
from fwdesign.criteria.elimination import Sieve, harman_pronzato_floor, pronzato_floor
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.problem import Problem
from fwdesign.support.arrays import Rows
from tests import naive

KINDS = {
    "gaussian": gaussian,
    "clusters": clusters,
    "sphere": sphere,
    "scaled": lambda m, n, seed: gaussian(m, n, seed) * np.logspace(-1, 1, n),
    "integers": lambda m, n, seed: np.vstack([np.eye(n), gaussian(m, n, seed).round()]),
}


@st.composite
def candidates(draw, most=2500):
    n, kind = draw(st.integers(2, 6)), draw(st.sampled_from(sorted(KINDS)))
    m = draw(st.integers(3 * n, 60) | st.integers(500, most))
    return KINDS[kind](m, n, draw(st.integers(0, 10**6)))


@given(candidates(), st.sampled_from(["auto", "fw", "away", "best"]), st.integers(0, 40))
def test_certificate_is_never_overstated(small_pool, criterion, x, method, steps):
    with warnings.catch_warnings(action="ignore", category=fw.ConvergenceWarning):
        design = fw.solve(x, criterion, method=method, max_iter=steps)
    naive.check_certificate(design, x)
    assert design.iterations <= steps
    assert 0 < design.efficiency_bound <= design.value / fw.solve(x, criterion).value + 1e-12


@given(candidates(), st.sampled_from([1e-1, 1e-3, 1e-6, 1e-9]), st.booleans())
def test_passes_certify_every_row(small_pool, criterion, x, tol, eliminate):
    design = fw.solve(x, criterion, tol=tol, eliminate=eliminate)
    assert design.status == "optimal"
    naive.check_certificate(design, x)


@pytest.mark.filterwarnings("ignore::fwdesign.ConvergenceWarning")
@given(candidates(), st.sampled_from([1.0, 0.1, 1e-2, 1e-4, 1e-8]))
def test_elimination_never_removes_a_support_point(criterion, x, tol):
    best = fw.solve(x, criterion, tol=1e-10)
    on_the_boundary = np.flatnonzero(naive.scores(x, best.information, criterion) > 1 - 1e-9)
    assert set(best.support) <= set(on_the_boundary)
    assert set(on_the_boundary) <= set(fw.prune(x, criterion, tol=tol))

    rough = fw.solve(x, criterion, tol=tol, method="away", eliminate=False, max_iter=3000)
    iterate = Iterate.at(
        Problem(NAMED[criterion], 1e-6), Rows(rough.support, x[rough.support]), rough.weights
    )
    scores = iterate.metric.score(x)
    kept = iterate.survivors(x, scores, iterate.sieve(scores.peak))
    assert set(on_the_boundary) <= set(kept)


@given(candidates(), st.integers(0, 10**6))
def test_value_ignores_order_duplicates_and_signs(small_pool, criterion, x, seed):
    rng = np.random.default_rng(seed)
    other = rng.permutation(np.vstack([x, x[rng.integers(len(x), size=len(x))]]))
    other *= rng.choice([-1.0, 1.0], (len(other), 1))
    assert fw.solve(other, criterion).value == pytest.approx(fw.solve(x, criterion).value, rel=1e-6)


@given(st.integers(2, 6), st.integers(0, 10**6))
def test_d_design_ignores_a_linear_change_of_columns(n, seed):
    x, change = gaussian(400, n, seed), gaussian(n, n, seed + 1) * np.logspace(-3, 3, n)
    before, after = (fw.solve(z, "D", tol=1e-10) for z in (x, x @ change))
    np.testing.assert_array_equal(before.support, after.support)
    np.testing.assert_allclose(before.weights, after.weights, atol=1e-6)
    assert after.value / before.value == pytest.approx(abs(np.linalg.det(change)) ** (2 / n))


@given(st.integers(2, 50), st.floats(1e-6, 3))
def test_elimination_floors_match_the_published_formula(n, gap):
    e = n * gap
    published = 1 + e / 2 - np.sqrt(e * (4 + e - 4 / n)) / 2
    assert harman_pronzato_floor(n, 1 + gap) == pytest.approx(published, rel=1e-9)
    assert pronzato_floor(0.0, 1 / n, 1 + gap) == pytest.approx(published, rel=2e-6)


def test_both_a_rules_pull_their_weight():
    """Pronzato's is the stronger on round data, and the gap rule on badly scaled columns."""
    for scales, gap_rule_wins in (np.ones(6), False), (np.logspace(-2, 2, 6), True):
        x = gaussian(50_000, 6) * scales
        rough = fw.solve(x, "A", tol=2e-3, method="away", eliminate=False)
        iterate = Iterate.at(
            Problem(NAMED["A"], 1e-6), Rows(rough.support, x[rough.support]), rough.weights
        )
        scores = iterate.metric.score(x)
        sieve = iterate.sieve(scores.peak)
        by_gap = len(iterate.survivors(x, scores, Sieve(delta=sieve.delta)))
        assert (by_gap < (scores.values >= sieve.floor).sum()) == gap_rule_wins


@given(st.integers(2, 8), st.integers(0, 10**6))
def test_old_scores_bound_new_ones(criterion, n, seed):
    x, problem = gaussian(300, n, seed) * np.logspace(-2, 2, n), Problem(NAMED[criterion], 1e-6)
    old, new = (
        Iterate.at(problem, Rows(np.arange(30), x[k : k + 30]), np.ones(30)).metric
        for k in (0, 100)
    )
    assert (new.score(x).values <= new.stretch(old) * old.score(x).values).all()
    worst = np.linalg.solve(old.factor, np.linalg.svd(new.factor @ np.linalg.inv(old.factor))[2][0])
    assert new.score(worst[None]).values[0] == pytest.approx(new.stretch(old), rel=1e-6)


@pytest.mark.parametrize("n", [2, 5])
def test_expansion_matches_finite_differences(criterion, n):
    x, u = gaussian(12, n) * np.arange(1, n + 1), np.full(12, 1 / 12)
    iterate = Iterate.at(Problem(NAMED[criterion], 1e-6), Rows(np.arange(12), x), u)
    z, expansion = iterate.local(x), iterate.expansion

    def gradient(weights):
        return naive.scores(x, x.T @ (weights[:, None] * x), criterion)

    scores = z**2 @ expansion.shares
    np.testing.assert_allclose(scores, gradient(u))
    numeric = np.array([gradient(u - h) - gradient(u + h) for h in 1e-6 * np.eye(12)]) / 2e-6
    hessian = sum(((z * f) @ z.T) * ((z * g) @ z.T) for f, g in expansion.bending)
    rank_one = naive.POWERS[criterion] * np.outer(scores, scores)
    np.testing.assert_allclose(hessian + rank_one, numeric, atol=1e-6)
