"""Well-posed problems that are awkward for the solver, and scales that are awkward for proofs."""

import math

import numpy as np
import pytest
from mpmath import mp

import fwdesign as fw
from bench.instances import gaussian
from fwdesign.solver.steps.interior import interior_minimum
from tests import naive
from tests.soak import precise


@pytest.mark.parametrize("copies", [1, 40])
def test_a_cap_on_tied_rows(copies):
    x = np.repeat(np.eye(4), np.array([50, 50, 1000, 50]) * copies, axis=0)
    design = fw.solve(x, "D", max_weight=1 / (300 * copies))
    assert design.value == pytest.approx((1 / 6**3 / 2) ** 0.25)
    assert len(design.support) <= 300 * copies + 4


@pytest.mark.parametrize("init", [None, "ky"])
def test_two_categories_of_many_levels(init):
    x = np.c_[np.repeat(np.eye(50), 50, axis=0), np.tile(np.eye(50), (50, 1))[:, 1:]]
    design = fw.solve(x, "D", init=init)
    assert design.value == pytest.approx(naive.value(x.T @ x / len(x), "D"), rel=1e-6)
    assert (design.iterations == 0) == (init is None)


def test_large_ill_conditioned_working_sets_are_solved_from_inside(monkeypatch, criterion):
    monkeypatch.setattr("fwdesign.support.tuning.SMALL_SET", 30)
    monkeypatch.setattr("fwdesign.support.tuning.LARGE_SET", 60)
    t = np.tile(np.linspace(-1, 1, 11), 30)
    x = np.c_[np.repeat(np.eye(30), 11, axis=0), t, t**2]
    naive.check_certificate(fw.solve(x, criterion), x)


@pytest.mark.parametrize("cap", [0.05, math.inf])
def test_the_interior_point_method_against_cvxpy(cap):
    import cvxpy as cp

    root, g, ones = gaussian(10, 60), gaussian(60, 1, 1)[:, 0], np.ones(60)
    v = interior_minimum(root.T @ root, g, ones, cap * ones, ones / 60, 1e-14, lambda: None)
    w = cp.Variable(60, nonneg=True)
    objective = cp.Minimize(cp.sum_squares(root @ w) / 2 - g @ w)
    least = cp.Problem(objective, [cp.sum(w) == 1, w <= min(cap, 1)]).solve(cp.CLARABEL)
    assert np.sum((root @ v) ** 2) / 2 - g @ v == pytest.approx(least, abs=1e-7)
    assert np.count_nonzero((v > 0) & (v < cap)) <= 11


@pytest.mark.parametrize(("m", "n", "tol"), [(300, 200, 1e-6), (1000, 20, 1e-11)])
def test_balls_in_many_dimensions_or_to_many_digits(m, n, tol):
    x = gaussian(m, n)
    ball = fw.enclosing_ball(x, tol=tol)
    core = x[ball.core_set] - ball.weights @ x[ball.core_set]
    assert ball.radius <= (1 + tol) * math.sqrt(ball.weights @ np.sum(core**2, axis=1))
    assert ball.contains(x).all()


@pytest.mark.parametrize("max_weight", [None, 0.3])
def test_a_prior_of_rank_one(max_weight):
    x = np.vander(np.linspace(-1, 1, 101), 3, increasing=True)
    options = {"prior": 100 * np.outer(x[0], x[0]), "runs": 10, "max_weight": max_weight}
    design = fw.solve(x, fw.Linear([0, 1, 0]), **options)
    assert design.status == "optimal"
    if max_weight is None:  # Half the difference of two means, from 100 runs and from 10.
        assert design.value == pytest.approx(4 / (10 / 100 + 1), rel=1e-6)


@pytest.mark.parametrize("q", [0.9, 1])
@pytest.mark.parametrize("m", [20, 6000])
def test_ellipsoids_near_the_largest_trace(m, q):
    x = gaussian(m, 10)
    body = fw.enclosing_ellipsoid(x, centered=True, q=q)
    assert body.contains(x).all()
    M = naive.information(x, body.core_set, body.weights)
    dual = np.linalg.eigvalsh(M)[0] if q == 1 else naive.value(M, q / (q - 1))
    assert 10 * naive.value(body.shape, q) * dual > 1 - 1e-6


@pytest.mark.parametrize(
    ("levels", "model", "monomials"), [([20, 50, 80], "quadratic", 330), ([-1, 1], ".^2", 386)]
)
def test_a_flat_optimum_is_thinned(levels, model, monomials):
    cube = fw.grid({f"x{k}": levels for k in range(7 if len(levels) == 3 else 10)})
    assert len(fw.solve(cube, "D", model=model).support) <= monomials


def test_sparse_rows_in_wild_units():
    units = 10.0 ** np.array([-12, 0, 14])
    design = fw.solve(np.repeat(np.diag(units), 5, axis=0), "A")
    assert design.value == pytest.approx(3 / np.sum(1 / units) ** 2, rel=1e-6)


@pytest.mark.parametrize("reach", [1e13, 1e20])
@pytest.mark.parametrize("n", [2, 3])
def test_a_contrast_is_estimable_in_each_of_its_entries(reach, n):
    x, c = np.vander(np.linspace(0, reach, 11), n, increasing=True), np.ones(n)
    design = fw.solve(x, fw.Linear(c))
    with mp.workdps(precise.DIGITS):
        M = precise.gram(x[design.support], precise.shares(design.weights))
        truth = precise.value(M, precise.Aim(mp.ones(n, 1), -1))
    assert design.value == pytest.approx(float(truth), rel=1e-6)
    assert fw.evaluate([0], x, fw.Linear(c)).value == 0
    assert fw.evaluate([0, 1], x, fw.Linear(c)).value == pytest.approx(0.5 if n == 2 else 0)


@pytest.mark.filterwarnings("ignore::fwdesign.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(10))
def test_small_p_on_wild_scales(seed):
    x = gaussian(6, 4, seed) * 10.0 ** np.array([0, -15, 15, -30])
    design, three = fw.solve(x, fw.Phi(0.05)), fw.evaluate([0, 1, 2], x, fw.Phi(0.05))
    with mp.workdps(precise.DIGITS):
        for value, rows, weights in [
            (design.value, design.support, design.weights),
            (three.value, [0, 1, 2], [1, 1, 1]),
        ]:
            M = precise.gram(x[rows], precise.shares(weights))
            assert value == pytest.approx(float(precise.value(M, precise.Aim(None, 0.05))), 1e-6)


@pytest.mark.parametrize("weight", [1e-20, 1e-30, 1e-90])
def test_a_tiny_weight_keeps_its_meaning(weight):
    x = np.vander([-1.0, 0.0, 1.0], 3, increasing=True)
    weights = [0.5, weight, 0.5]
    verdict = fw.evaluate([0, 1, 2], x, "D", weights=weights)
    assert verdict.value == pytest.approx(weight ** (1 / 3), rel=1e-12, abs=0)
    assert list(verdict.variances.values()) == pytest.approx([1 / weight, 1, 1 / weight])
    assert fw.evaluate([0, 1, 2], x, fw.Linear([0, 1, 0]), weights=weights).value == pytest.approx(
        1
    )


def test_a_thin_cloud_is_told_so():
    x = gaussian(200, 2) @ [[1, 1], [1e-9, -1e-9]]
    with pytest.warns(fw.ConvergenceWarning, match="too thin") as caught:
        assert fw.enclosing_ellipsoid(x).contains(x).all()
    assert "never read" not in str(caught[0].message)
