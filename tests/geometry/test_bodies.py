import itertools

import cvxpy as cp
import dask.array as da
import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ortho_group

import fwdesign as fw
from bench.instances import clusters, gaussian, polynomial
from fwdesign.results.base import public_fields
from tests import naive
from tests.conftest import write_lake


def check_inside(body, x):
    """In each order in which a user might do the sum."""
    d = x - body.center
    assert np.einsum("ij,jk,ik->i", d, body.shape, d).max() <= 1
    assert ((d @ body.shape) * d).sum(axis=1).max() <= 1
    assert max(row @ body.shape @ row for row in d[body.core_set]) <= 1
    assert body.contains(x).all()


CLOUDS = {
    "cube": np.array(list(itertools.product([-1.0, 1.0], repeat=3))),
    "map": np.array([5_712_345.0, 412_345.0]) + 1e-2 * clusters(3000, 2),
    "degrees": np.array([52.5163, 13.3777]) + 1e-6 * gaussian(500, 2),
    "collinear edges": np.array([(a, b) for a in range(21) for b in range(21 - a)], float),
    "askew in 30 dimensions": gaussian(2000, 30) * np.logspace(0, -3, 30) @ ortho_group.rvs(30, 0),
    "scales in 30 dimensions": gaussian(2000, 30) * np.logspace(-6, 6, 30),
    "circle": np.c_[np.cos(np.arange(999)), np.sin(np.arange(999))],
    "simplex": np.vstack([np.zeros(4), np.eye(4)]),
    "interval": np.array([[3.0], [7.0], [4.0]]),
}


@pytest.mark.parametrize("name", CLOUDS)
@pytest.mark.parametrize("enclose", [fw.enclosing_ellipsoid, fw.enclosing_ball])
def test_every_point_is_inside(name, enclose):
    body = enclose(CLOUDS[name])
    assert body.status == "optimal"
    check_inside(body, CLOUDS[name])


def test_a_cloud_whose_matrix_float64_cannot_hold_is_still_inside():
    x = gaussian(2000, 30) * np.logspace(0, -7, 30) @ ortho_group.rvs(30, 0)
    with pytest.warns(fw.ConvergenceWarning, match="precision"):
        body = fw.enclosing_ellipsoid(x)
    check_inside(body, x)


def test_the_cubes_corners_give_a_ball():
    for body in fw.enclosing_ellipsoid(CLOUDS["cube"]), fw.enclosing_ball(CLOUDS["cube"]):
        np.testing.assert_allclose(body.semi_axes, 3**0.5, rtol=1e-6)
        np.testing.assert_allclose(body.center, 0, atol=1e-6)
        assert body.log_volume == pytest.approx(np.log(4 * np.pi * 3**0.5), abs=1e-5)
        assert not body.contains([1.01, 1, 1])


@pytest.mark.parametrize("seed", range(3))
def test_against_cvxpy(seed):
    x = clusters(40, 3, seed) + 5
    A, b, c = cp.Variable((3, 3), PSD=True), cp.Variable((1, 3)), cp.Variable((1, 3))
    ones = np.ones((40, 1))
    problem = cp.Problem(cp.Maximize(cp.log_det(A)), [cp.norm(x @ A + ones @ b, axis=1) <= 1])
    least = np.log(4 * np.pi / 3) - problem.solve(cp.CLARABEL)
    body = fw.enclosing_ellipsoid(x)
    assert body.log_volume == pytest.approx(least, abs=3e-6)
    assert body.log_volume - least <= -1.5 * np.log(body.efficiency_bound) + 1e-6
    radius = cp.Problem(cp.Minimize(cp.max(cp.norm(x - ones @ c, axis=1)))).solve(cp.CLARABEL)
    assert fw.enclosing_ball(x).radius == pytest.approx(radius, rel=1e-6)


@pytest.mark.parametrize("q", [-9, -1, 0, 0.5, 0.9])
def test_conjugate_pairs_have_no_duality_gap(q):
    x, p = gaussian(500, 4) * [1, 1.1, 1.2, 1.3], q / (q - 1)
    design, body = fw.solve(x, fw.Phi(p)), fw.enclosing_ellipsoid(x, centered=True, q=q)
    for ellipsoid in body, design.ellipsoid:
        check_inside(ellipsoid, x)
        assert not ellipsoid.center.any()
        product = naive.value(4 * ellipsoid.shape, q) * design.value
        assert 1 - 2e-6 < product <= 1 + 1e-12


def test_the_ends_of_the_family():
    x = clusters(200, 3)
    ball = fw.enclosing_ellipsoid(x, centered=True, q=-np.inf)
    np.testing.assert_allclose(ball.semi_axes, np.linalg.norm(x, axis=1).max(), rtol=1e-6)
    dual_of_e = fw.enclosing_ellipsoid(x, centered=True, q=1)
    assert np.trace(dual_of_e.shape) * fw.solve(x, "E").value == pytest.approx(1, rel=2e-6)


@pytest.mark.parametrize("x", [clusters(300, 4), polynomial(3, 201)])
def test_the_dual_of_ds_is_a_cylinder(x):
    design = fw.solve(x, fw.Ds([1, 3]))
    cylinder = design.ellipsoid
    check_inside(cylinder, x)
    assert np.isinf(cylinder.semi_axes).tolist() == [True, True, False, False]
    base = cylinder.shape[np.ix_([1, 3], [1, 3])]
    assert np.linalg.det(2 * base) ** 0.5 * design.value == pytest.approx(1, rel=2e-6)
    assert cylinder.log_volume == pytest.approx(np.log(np.pi / np.linalg.det(base) ** 0.5))


@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from([0, 1e3, 1e7]))
def test_random_clouds_in_blocks(small_pool, seed, n, offset):
    x = clusters(1500, n, seed) + offset
    check_inside(fw.enclosing_ellipsoid(x), x)
    ball = fw.enclosing_ball(x)
    check_inside(ball, x)
    assert np.linalg.norm(x - ball.center, axis=1).max() == pytest.approx(ball.radius, rel=1e-6)


def test_every_kind_of_input_and_saving(small_pool, tmp_path):
    x = clusters(3000, 3)
    for enclose in fw.enclosing_ellipsoid, fw.enclosing_ball:
        for points in da.from_array(x, (400, 2)), write_lake(tmp_path / "lake", x, 6, label=True):
            body = enclose(points)
            assert body.log_volume == pytest.approx(enclose(x).log_volume, abs=1e-5)
        np.testing.assert_array_equal(body.to_pandas()[["c0", "c1", "c2"]], x[body.core_set])
        body.save(tmp_path / "body.parquet")
        loaded = fw.load(tmp_path / "body.parquet")
        assert public_fields(loaded) == public_fields(body)
        assert loaded.contains(pd.DataFrame(x).add_prefix("c").iloc[:, ::-1]).all()


@pytest.mark.parametrize(
    ("x", "dimension"),
    [
        (gaussian(50, 2) @ gaussian(2, 4, 1) + 1e6, 2),
        (np.outer(np.arange(9), [1.0, 2, 3]), 1),
        (gaussian(3, 7), 2),
        (np.full((5, 2), 3.0), 0),
    ],
)
def test_a_flat_cloud_has_a_ball_and_no_ellipsoid(x, dimension):
    with pytest.raises(
        fw.InputError, match=f"span only {dimension} of their {x.shape[1]} dimensions"
    ):
        fw.enclosing_ellipsoid(x)
    ball = fw.enclosing_ball(x)
    assert np.linalg.norm(x - ball.center, axis=1).max() == pytest.approx(ball.radius, rel=1e-6)
    assert ball.contains(x).all()


def test_one_point_apart_from_many_alike(small_pool):
    x = np.zeros((5000, 2))
    x[2345] = 6e-9, 8e-9
    assert fw.enclosing_ball(x).radius == pytest.approx(5e-9, rel=1e-6, abs=0)


def test_refusals():
    x = gaussian(50, 3)
    with pytest.raises(fw.InputError, match="needs centered=True"):
        fw.enclosing_ellipsoid(x, q=0.5)
    with pytest.raises(fw.InputError, match="has a cap"):
        _ = fw.solve(x, max_weight=0.1).ellipsoid
    with pytest.raises(fw.InputError, match="2 coordinates, not 3"):
        fw.enclosing_ball(x).contains(x[:, :2])
    x[7, 1] = np.nan
    with pytest.raises(fw.InputError, match="NaN at row 7, column 1"):
        fw.enclosing_ellipsoid(x)


def test_contains_finds_the_coordinates_that_were_chosen():
    x = gaussian(50, 3) * [1, 10, 100] + [0, 500, 9000]
    assert fw.enclosing_ellipsoid(x, columns=["x2", "x0"]).contains(x).all()
    assert fw.enclosing_ellipsoid(x, columns=[2, 0, 1]).contains(x).all()
    assert fw.enclosing_ball(pd.DataFrame(x)).contains(pd.DataFrame(x)[[2, 1, 0]]).all()
    with pytest.raises(fw.InputError, match="Unknown option 'coded'"):
        fw.enclosing_ball(x, coded=True)


def test_a_ball_of_no_size_is_saved(tmp_path):
    fw.enclosing_ball(np.ones((4, 2))).save(tmp_path / "ball.parquet")
    assert fw.load(tmp_path / "ball.parquet").log_volume == -np.inf


@pytest.mark.parametrize("q", [-np.inf, -5, -0.5, 0.1])
@pytest.mark.parametrize(
    "x",
    [
        np.vander(np.linspace(500, 510, 20), 3, True),
        np.vander(np.linspace(200, 210, 20), 4, True),
        gaussian(20, 3) * [1e-3, 1, 1e3],
    ],
)
@pytest.mark.filterwarnings("ignore::fwdesign.ConvergenceWarning")
def test_a_duals_bound_holds_for_the_matrix_returned(x, q):
    body = fw.enclosing_ellipsoid(x, centered=True, q=q)
    assert body.contains(x).all()
    p = 1 if q == -np.inf else q / (q - 1)
    with mpmath.workdps(80):
        core = mpmath.matrix(x[body.core_set].tolist())
        M = core.T * mpmath.diag(body.weights.tolist()) * core
        means = []
        for matrix, power in (M, p), (mpmath.matrix(body.shape.tolist()), q):
            values = [max(value, 1e-200) for value in mpmath.eigsy(matrix, eigvals_only=True)]
            total = min(values) if power == -np.inf else sum(value**power for value in values)
            means.append(total if power == -np.inf else (total / len(values)) ** (1 / power))
        assert body.efficiency_bound <= x.shape[1] * means[0] * means[1] + 1e-12
    assert q > -np.inf or body.efficiency_bound > 0.999


def test_a_matrix_that_float64_cannot_hold_claims_nothing():
    x = gaussian(20, 2, 2)
    x[:, 1] = x[:, 0] + 1e-9 * x[:, 1]
    with pytest.warns(fw.ConvergenceWarning):
        assert fw.enclosing_ellipsoid(x).efficiency_bound == 0
