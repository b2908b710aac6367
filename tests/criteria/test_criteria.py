"""Phi(p), E, Linear and Ds."""

import cvxpy as cp
import dask.array as da
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import fwdesign as fw
from bench.instances import clusters, gaussian, polynomial, quadratic, two_level
from fwdesign.criteria.barrier import WithBarrier
from fwdesign.criteria.eigenvalue import Smoothed
from fwdesign.geometry.spread import Spread
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.problem import Problem
from fwdesign.solver.steps.quadratic import _hessian
from fwdesign.support.arrays import Rows
from tests.conftest import write_lake


class Names:
    names = ("a", "b", "c", "d")


def optimum(x, objective):
    u = cp.Variable(len(x), nonneg=True)
    goal, *constraints = objective(x.T @ cp.diag(u) @ x)
    return cp.Problem(goal, [cp.sum(u) == 1, *constraints]).solve(cp.CLARABEL)


@pytest.mark.parametrize("p", [-1000, -50, -3, -0.5, -1e-9, 1e-9, 0.5, 0.9])
@pytest.mark.parametrize("x", [clusters(3000, 5), quadratic(3, 11), polynomial(3, 2001)])
def test_phi_is_certified(small_pool, p, x):
    design = fw.solve(x, fw.Phi(p))
    assert design.status == "optimal"
    with mpmath.workdps(60):
        root = mpmath.matrix((x[design.support] * np.sqrt(design.weights)[:, None]).tolist())
        values, vectors = mpmath.eigsy(root.T * root)
        powers = [abs(v) ** p for v in values]
        assert design.value == pytest.approx(
            float((sum(powers) / len(powers)) ** (1 / mpmath.mpf(p))), rel=1e-5 if p > 0.8 else 1e-9
        )
        # The tangent at any definite matrix bounds the optimum. Where M is singular its own is
        # vertical, so take one nearby.
        raised = [v if v > 1e-12 else mpmath.mpf(1e-7) for v in values]
        total = sum(v**p for v in raised)
        slopes = [float(v**p / v / total) for v in raised]
        ratio = float((sum(powers) / total) ** (1 / mpmath.mpf(p)))
    scores = (x @ np.array(vectors.tolist(), float)) ** 2 @ slopes
    assert design.efficiency_bound <= (1 + 1e-8) * ratio / scores.max()


@pytest.mark.parametrize("seed", range(2))
def test_against_cvxpy(seed):
    x, K = clusters(25, 4, seed), gaussian(4, 2, seed)

    def root_trace(M):
        S = cp.Variable((4, 4), symmetric=True)
        return cp.Maximize(cp.trace(S)), cp.bmat([[M, S], [S, np.eye(4)]]) >> 0

    def inverse_square(M):
        S = cp.Variable((4, 4), symmetric=True)
        return cp.Minimize(cp.norm(S, "fro")), cp.bmat([[M, np.eye(4)], [np.eye(4), S]]) >> 0

    def subset(M):
        S, pick = cp.Variable((2, 2), symmetric=True), np.eye(4)[:, [0, 2]]
        return cp.Maximize(cp.log_det(S)), M - pick @ S @ pick.T >> 0

    for criterion, expected in (
        (fw.Phi(0.5), (optimum(x, root_trace) / 4) ** 2),
        (fw.Phi(-2), 2 / optimum(x, inverse_square)),
        (fw.Phi(1), (x**2).sum(axis=1).max() / 4),
        ("E", optimum(x, lambda M: [cp.Maximize(cp.lambda_min(M))])),
        (fw.Linear(K), 2 / optimum(x, lambda M: [cp.Minimize(cp.matrix_frac(K, M))])),
        (fw.Ds([0, 2]), np.exp(optimum(x, subset) / 2)),
    ):
        design = fw.solve(x, criterion)
        assert design.value == pytest.approx(expected, rel=3e-6), criterion
        assert design.efficiency_bound <= design.value / expected + 1e-6


@given(st.integers(0, 10**6), st.integers(2, 6), st.booleans())
def test_c_equals_elfvings_linear_program(small_pool, seed, n, singular):
    x = clusters(400, n, seed)
    c = x[np.linalg.norm(x, axis=1).argmax()] if singular else gaussian(1, n, seed)[0]
    variance = linprog(np.ones(800), A_eq=np.c_[x.T, -x.T], b_eq=c).fun ** 2
    design = fw.solve(x, fw.Linear(c))
    assert 1 - 1e-6 <= design.efficiency_bound <= design.value * variance + 1e-9
    assert 1 / design.value == pytest.approx(c @ np.linalg.pinv(design.information, 1e-13) @ c)
    assert len(design.support) == (1 if singular else n)


def test_e_on_a_quadratic():
    design = fw.solve(polynomial(2, 201), "E")
    np.testing.assert_allclose(design.weights, [0.2, 0.6, 0.2], atol=1e-5)
    assert design.value == pytest.approx(0.2, rel=1e-6)


@pytest.mark.parametrize("x", [gaussian(5000, 6), quadratic(3, 5), two_level(4)])
def test_e_has_a_true_dual_where_the_eigenvalue_is_repeated(small_pool, x):
    design = fw.solve(x, "E")
    least, second = np.linalg.eigvalsh(design.information)[:2]
    assert design.value == pytest.approx(least) == pytest.approx(second, rel=1e-4)
    Z = design.ellipsoid.shape / np.trace(design.ellipsoid.shape)
    assert np.linalg.eigvalsh(Z)[0] > -1e-15
    assert (
        1 / (1 + 1e-6) <= design.efficiency_bound <= least / ((x @ Z) * x).sum(axis=1).max() + 1e-12
    )


@pytest.mark.parametrize("degree", [2, 4, 7])
def test_the_top_coefficient_uses_chebyshevs_extrema(degree):
    x = polynomial(degree, 20_001)
    for criterion in fw.Linear(np.eye(degree + 1)[-1]), fw.Ds([degree]):
        design = fw.solve(x, criterion)
        assert 1 / design.value == pytest.approx(4 ** (degree - 1), rel=2e-6)
        extrema = -np.cos(np.pi * np.arange(degree + 1) / degree)
        np.testing.assert_allclose(x[design.support, 1], extrema, atol=1e-3)


@pytest.mark.parametrize("criterion", [fw.Linear([0, 1, 0]), fw.Ds("x"), fw.Ds([1])])
def test_a_singular_optimum_is_returned_as_it_is(criterion):
    design = fw.solve(fw.grid(x=np.linspace(-1, 1, 201)), criterion, model="quadratic")
    assert (design.status, design.support.tolist()) == ("optimal", [0, 200])
    assert np.linalg.matrix_rank(design.information) == 2
    assert design.value == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("criterion", [fw.Phi(-7), fw.Phi(0.5), "E", "G"])
def test_a_factorial_is_orthogonal_under_every_phi(criterion):
    np.testing.assert_allclose(fw.solve(two_level(4), criterion).information, np.eye(5), atol=1e-4)


def test_special_cases_take_the_fast_paths():
    x = clusters(500, 4)
    for general, named in (fw.Phi(0), "D"), (fw.Phi(-1), "A"), ("G", "D"), (fw.Ds(range(4)), "D"):
        assert fw.solve(x, general).to_arrow() == fw.solve(x, named).to_arrow()
    assert fw.solve(x, fw.Linear(np.eye(4))).value == pytest.approx(fw.solve(x).value, rel=1e-6)


def test_ds_by_term_name():
    grid, model = fw.grid(x=np.linspace(0, 1, 11), g=list("abc")), "x * g + x^2"
    by_name = fw.solve(grid, fw.Ds(["x:g", "x^2"]), model=model)
    wanted = [k for k, name in enumerate(by_name.regressors) if name.startswith(("x:", "I("))]
    assert len(wanted) == 3
    assert by_name.value == fw.solve(grid, fw.Ds(wanted), model=model).value


@pytest.mark.parametrize(
    "criterion", [fw.Phi(-4), fw.Phi(0.5), "E", fw.Linear([1, 2, 0]), fw.Ds([0])]
)
def test_value_is_homogeneous_on_every_kind_of_input(small_pool, tmp_path, criterion):
    x = clusters(3000, 3)
    expected = fw.solve(x / 3, criterion).value * 9
    for given_as in write_lake(tmp_path / "lake", x, 6), da.from_array(x, (400, 2)):
        assert fw.solve(given_as, criterion).value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("p", [-3, 0.3])
def test_phi_with_scales_far_apart(p):
    x = gaussian(2000, 4) * [1e-6, 1, 1e3, 1e6]
    design = fw.solve(x, fw.Phi(p))
    with mpmath.workdps(80):
        root = mpmath.matrix((x[design.support] * np.sqrt(design.weights)[:, None]).tolist())
        mean = sum(abs(v) ** p for v in mpmath.eigsy(root.T * root)[0]) / 4
    assert design.value == pytest.approx(float(mean ** (1 / p)), rel=1e-9, abs=0)


@pytest.mark.parametrize("method", ["fw", "away", "multiplicative"])
@pytest.mark.parametrize("criterion", [fw.Phi(-3), fw.Phi(0.5), fw.Ds([0, 1])])
def test_the_papers_methods_with_a_line_search(method, criterion):
    x = clusters(60, 3)
    design = fw.solve(x, criterion, method=method, tol=1e-2)
    assert design.status == "optimal"
    assert design.efficiency_bound <= design.value / fw.solve(x, criterion).value


@pytest.mark.filterwarnings("ignore::fwdesign.ConvergenceWarning")
@pytest.mark.parametrize("steps", [0, 1, 3, 8])
@pytest.mark.parametrize(
    "criterion", [fw.Phi(-50), fw.Phi(0.9), "E", fw.Linear([1, 0, 1]), fw.Ds([1])]
)
def test_a_stage_never_overstates_the_certificate(small_pool, criterion, steps):
    x = clusters(2000, 3)
    design = fw.solve(x, criterion, max_iter=steps)
    assert 0 < design.efficiency_bound <= design.value / fw.solve(x, criterion).value


@given(
    st.integers(0, 10**6), st.sampled_from([-20, -3, -0.4, 0.3, 0.7]), st.sampled_from([0.1, 1e-3])
)
def test_pronzatos_rule_keeps_the_support(seed, p, tol):
    x = gaussian(300, 3, seed)
    best = fw.solve(x, fw.Phi(p), tol=1e-9)
    assert set(best.support[best.weights > 1e-6]) <= set(fw.prune(x, fw.Phi(p), tol=tol))
    assert len(fw.prune(x, fw.Phi(p))) < 300


@pytest.mark.parametrize(
    "criterion",
    [
        *map(fw.Phi, [-8, -0.5, 0.6]),
        Smoothed(0.05),
        fw.Linear(gaussian(4, 2)),
        fw.Ds([1, 3]).settled(Names),
        WithBarrier(fw.Ds([1]).settled(Names), 0.1),
        Spread(),
    ],
)
def test_expansion_matches_finite_differences(criterion):
    x, u = np.c_[np.ones(9), gaussian(9, 3) * [1, 2, 3]], np.full(9, 1 / 9)
    problem = Problem(criterion, 1e-6)

    def at(weights):
        iterate = Iterate.at(problem, Rows(np.arange(9), x), weights)
        return iterate.log_value + np.log(weights.sum()), iterate.metric.score(
            x
        ).values / weights.sum()

    steps = 1e-6 * np.eye(9)
    gradient = np.array([at(u + h)[0] - at(u - h)[0] for h in steps]) / 2e-6
    np.testing.assert_allclose(at(u)[1], gradient, atol=1e-7)
    numeric = np.array([at(u - h)[1] - at(u + h)[1] for h in steps]) / 2e-6
    iterate = Iterate.at(problem, Rows(np.arange(9), x), u)
    difference = _hessian(iterate.local(x), iterate.expansion) - numeric
    # They may differ by terms that vanish when the weights keep their sum and the scores are level.
    level = np.linalg.svd(
        np.array([u, gradient, iterate.under(criterion.true).metric.score(x).values])
    )[2][3:]
    np.testing.assert_allclose(level @ difference @ level.T, 0, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: fw.Phi(1.5), "at most 1"),
        (lambda: fw.Phi(np.nan), "at most 1"),
        (lambda: fw.Linear([0, 0, 0]), "not be zero"),
        (lambda: fw.Linear([1, np.inf, 0]), "finite"),
        (lambda: fw.Linear(np.ones((2, 3))), "K has 2 rows.*transposed"),
        (lambda: fw.Ds([]), "at least one"),
        (lambda: fw.Ds([3]), "parameter 3, but there are 3"),
        (lambda: fw.Ds([0, "x0"]), "'x0' twice"),
        (lambda: fw.Ds(["x11"]), "Did you mean 'x1'"),
    ],
)
def test_bad_criterion(make, cause):
    with pytest.raises(fw.InputError, match=cause):
        fw.solve(gaussian(20, 3), make())


def test_what_cannot_be_done_says_so():
    x = gaussian(20, 3)
    with pytest.raises(fw.InputError, match="No rule"):
        fw.prune(x, "E")
    with pytest.raises(fw.InputError, match="kinks"):
        fw.solve(x, "E", method="away")
    with pytest.raises(fw.InputError, match="closed-form"):
        fw.solve(x, fw.Phi(-2), method="best")
