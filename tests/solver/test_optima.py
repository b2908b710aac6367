"""Answers known from elsewhere: closed forms, the paper's SDP, and the reference values."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import fwdesign as fw
from bench import instances
from bench.instances import SUITE, clusters, gaussian, polynomial, quadratic, two_level
from tests import naive

REFERENCE = json.loads(Path(instances.__file__).with_name("reference.json").read_text())


@pytest.mark.parametrize("name", SUITE)
def test_suite_matches_the_reference(name):
    x = SUITE[name]()
    for criterion in "AD":
        design = fw.solve(x, criterion)
        assert design.status == "optimal"
        assert design.value == pytest.approx(REFERENCE["optimum"][name][criterion], rel=1.1e-6)
        assert len(design.support) <= x.shape[1] * (x.shape[1] + 1) // 2
        naive.check_certificate(design, x)


@pytest.mark.parametrize("seed", range(3))
def test_a_agrees_with_the_papers_sdp(seed):
    x = clusters(30, 4, seed)
    u, t = cp.Variable(30, nonneg=True), cp.Variable((4, 1))
    M = x.T @ cp.diag(u) @ x
    blocks = [cp.bmat([[M, e[:, None]], [e[None], t[[i]]]]) >> 0 for i, e in enumerate(np.eye(4))]
    best = cp.Problem(cp.Minimize(cp.sum(t)), [cp.sum(u) == 1, *blocks]).solve(cp.CLARABEL)
    design = fw.solve(x, "A", tol=1e-9)
    assert design.value == pytest.approx(4 / best, rel=1e-6)
    np.testing.assert_allclose(design.weights, u.value[design.support], atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_d_agrees_with_cvxpy(seed):
    x, u = clusters(30, 4, seed), cp.Variable(30, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.log_det(x.T @ cp.diag(u) @ x)), [cp.sum(u) == 1])
    best = np.exp(problem.solve(cp.CLARABEL) / 4)
    assert fw.solve(x, "D", tol=1e-9).value == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "away", "best"])
def test_quadratic_on_an_interval(method):
    x = polynomial(2, 201)
    a, d = (fw.solve(x, criterion, method=method, tol=1e-9) for criterion in "AD")
    assert a.support.tolist() == d.support.tolist() == [0, 100, 200]
    np.testing.assert_allclose(a.weights, [1 / 4, 1 / 2, 1 / 4], atol=1e-8)
    np.testing.assert_allclose(d.weights, 1 / 3, atol=1e-8)
    assert 3 / a.value == pytest.approx(8)


@pytest.mark.parametrize("degree", [3, 5, 8])
def test_polynomial_has_one_point_at_each_legendre_root(degree):
    x = polynomial(degree, 100_001)
    design = fw.solve(x, "D")
    roots = [-1, *np.polynomial.Legendre.basis(degree).deriv().roots(), 1]
    np.testing.assert_allclose(x[design.support, 1], roots, atol=5e-4)
    np.testing.assert_allclose(design.weights, 1 / (degree + 1), atol=1e-6)


def test_full_quadratic_on_the_three_by_three_grid():
    corner, edge, centre = 0.1458, 0.0802, 0.0962
    expected = [corner, edge, corner, edge, centre, edge, corner, edge, corner]
    np.testing.assert_allclose(fw.solve(quadratic(2, 3), "D").weights, expected, atol=6e-5)


@pytest.mark.parametrize("factors", [2, 3, 7, 11])
def test_two_level_main_effects_are_orthogonal_on_few_points(criterion, factors):
    design = fw.solve(two_level(factors), criterion)
    np.testing.assert_allclose(design.information, np.eye(factors + 1), atol=1e-6)
    assert len(design.support) <= (factors + 1) * (factors + 2) // 2
    assert design.weights.min() > 1e-5


@pytest.mark.parametrize("shape", [(300, 4), (5000, 12), (100_000, 6), (2000, 40)])
def test_tight_tolerance(criterion, shape):
    x = gaussian(*shape)
    design = fw.solve(x, criterion, tol=1e-10)
    assert design.status == "optimal"
    naive.check_certificate(design, x, slack=1e-13)


@pytest.mark.parametrize("levels", [3, 5, 11])
def test_a_flat_optimum_comes_without_dust(criterion, levels):
    design = fw.solve(quadratic(4, levels), criterion)
    # The optimum lies on 3^4, where M fixes only the 50 moments of degree up to four.
    assert len(design.support) <= 50
    assert design.weights.min() > 5e-5
