"""Approximate designs on spaces, against closed forms and against lists."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import legendre
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit

import fwdesign as fw
from tests import naive
from tests.soak.spaces import always_searching
from tests.spaces.shapes import UNIT, cube, quadratic, settings

DISC = "x0**2 + x1**2 <= 1"


def assert_brackets(design, optimum, slack=1e-9):
    assert design.value <= optimum * (1 + slack)
    assert design.value / design.efficiency_bound >= optimum * (1 - slack)


@pytest.mark.parametrize("degree", [1, 2, 3, 6, 10])
def test_a_polynomial_gets_the_lobatto_points(degree):
    model = " + ".join(f"x0**{k}" for k in range(1, degree + 1))
    design = fw.solve(cube(1), "D", model=model)
    inner = legendre.Legendre.basis(degree).deriv().roots()
    assert design.status == "optimal"
    np.testing.assert_allclose(settings(design)[:, 0], [-1, *inner, 1], atol=2e-4)
    np.testing.assert_allclose(design.weights, 1 / (degree + 1), atol=1e-5)
    assert design.support.tolist() == list(range(degree + 1))
    assert design.candidate_count is None


def symmetric_optimum(factors, criterion):
    """The best symmetric design on a cube is decided by the means of x^2 and of x^2 y^2."""

    def loss(moments):
        square, product = moments
        even = np.full((factors + 1,) * 2, product)
        even[0], even[:, 0] = square, square
        np.fill_diagonal(even, [1] + [square] * factors)
        odd = [square] * factors + [product] * (factors * (factors - 1) // 2)
        eigenvalues = np.append(np.linalg.eigvalsh(even), odd)
        return -naive.value(np.diag(eigenvalues), criterion) if eigenvalues.min() > 0 else 0

    return -minimize(loss, [0.8, 0.66], method="Nelder-Mead", tol=1e-12).fun


@pytest.mark.parametrize(("factors", "criterion"), [(2, "D"), (4, "A"), (7, "A"), (11, "D")])
def test_the_full_quadratic_on_a_cube(factors, criterion):
    design = fw.solve(cube(factors), criterion, model="quadratic")
    x = quadratic(settings(design))
    assert design.status == "optimal"
    assert design.value == pytest.approx(naive.value((x.T * design.weights) @ x, criterion))
    assert_brackets(design, symmetric_optimum(factors, criterion))


def test_a_disc_has_a_sixth_of_the_weight_at_its_centre():
    design = fw.solve(cube(2, where=DISC), "D", model="quadratic", tol=1e-4)
    radii = np.hypot(*settings(design).T)
    assert design.status == "optimal"
    assert radii.max() <= 1 + 1e-14
    assert design.weights[radii < 0.01].sum() == pytest.approx(1 / 6, abs=1e-3)
    angles = np.arange(5) * 2 * np.pi / 5
    x = quadratic(np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])]))
    assert_brackets(design, naive.value(x.T @ x / 6, "D"))


def test_a_speck_of_a_region_is_a_disc_too():
    speck = cube(2, where="(x0 - 0.3)**2 + (x1 - 0.2)**2 <= 1e-6")
    design = fw.solve(speck, "D", model="linear", tol=1e-4)
    assert design.status == "optimal"
    assert_brackets(design, (1e-6 / 2) ** (2 / 3), slack=1e-7)


def test_scheffes_lattice_is_found_inside_the_bounds():
    blend = fw.simplex(["a", "b", "c"], total=100, bounds={"a": (10, 100), "b": (30, 100)})
    design = fw.solve(blend, "D", model="0 + (a + b + c)**2")
    shares = (design.to_pandas()[["a", "b", "c"]].to_numpy() - [10, 30, 0]) / 60
    assert design.status == "optimal"
    assert len(shares) == 6
    np.testing.assert_allclose(shares * 2, np.round(shares * 2), atol=1e-3)
    np.testing.assert_allclose(shares.sum(axis=1), 1, rtol=1e-13)


def test_a_logistic_model_on_a_range():
    best = minimize_scalar(
        lambda t: -t * expit(t) * expit(-t), bounds=(0, 5), options={"xatol": 1e-9}
    )
    space = fw.grid(x0=fw.between(-9, 9))
    design = fw.solve(space, "D", model="x0", family="logistic", guess=[0, 1])
    assert design.status == "optimal"
    np.testing.assert_allclose(settings(design)[:, 0], [-best.x, best.x], atol=2e-3)
    assert_brackets(design, -best.fun)


@pytest.mark.parametrize(
    ("criterion", "optimum"),
    [("A", 3 / 8), ("E", 1 / 5), ("I", 15 / 32), (fw.Linear([0, 0, 1]), 1 / 4), (fw.Ds([1]), 1)],
)
def test_other_criteria_on_an_interval(criterion, optimum):
    design = fw.solve(cube(1), criterion, model="x0 + x0**2")
    assert design.status == "optimal"
    assert_brackets(design, optimum)


def test_i_averages_over_a_triangle_and_not_over_its_box():
    design = fw.solve(cube(2, fw.between(0, 1), "x0 + x1 <= 1"), "I", model="linear")
    moments = np.array([[12, 4, 4], [4, 2, 1], [4, 1, 2]]) / 12
    assert 1 / design.value == pytest.approx(np.trace(np.linalg.solve(design.information, moments)))
    assert design.value == pytest.approx(2 / 3, rel=1e-6)


def test_a_list_may_average_over_a_range():
    design = fw.solve(cube(1, [-1, 0, 1]), "I", model="x0 + x0**2", region=cube(1))
    assert_brackets(design, 15 / 32)


@pytest.mark.parametrize("criterion", ["A", "D", "I"])
def test_a_search_keeps_the_row_numbers_of_a_list(criterion):
    blend = fw.simplex(["p", "q", "r"], 6)
    grid = fw.grid(blend, t=[3, 1, 2, 7], metal=["Pt", "Pd"], where="t < 7 or metal == 'Pt'")
    options = {"model": "0 + p * q + r + t + t**2 + p:metal", "where": "p + t != 2"}
    listed = fw.solve(grid, criterion, **options)
    with always_searching():
        design = fw.solve(grid, criterion, **options)
    assert (design.status, design.passes) == ("optimal", 0)
    assert design.candidate_count == listed.candidate_count
    assert design.value == pytest.approx(listed.value, rel=2e-6)
    table = design.to_pandas().set_index("row").drop(columns="weight").astype(str)
    assert (
        table.to_numpy().tolist()
        == grid.to_pandas().loc[design.support].astype(str).to_numpy().tolist()
    )


def test_many_categories_are_balanced():
    design = fw.solve(cube(12, list("abcdef")), "D", model="linear")
    assert design.status == "optimal"
    one_factor = np.eye(5) / 6 - 1 / 36
    assert_brackets(design, np.linalg.det(one_factor) ** (12 / 61))


def test_a_function_costs_the_bound_and_says_so():
    with pytest.warns(fw.ConvergenceWarning, match="could not close its bound"):
        design = fw.solve(cube(2, where=lambda f: f.x0 + f.x1 <= 1), "D", model="quadratic")
    as_text = fw.solve(cube(2, where="x0 + x1 <= 1"), "D", model="quadratic")
    assert design.status == "bound_limit"
    assert "is a function" in design.notes[0]
    assert settings(design).sum(axis=1).max() <= 1
    assert design.value == pytest.approx(as_text.value, rel=1e-3)
    assert design.value / design.efficiency_bound == pytest.approx(symmetric_optimum(2, "D"), 1e-4)


def test_a_spike_that_no_sample_meets_is_found():
    model = "x0 + I(x0**2 + 50 * exp(-1e12 * (x0 - 0.123456)**2))"
    design = fw.solve(cube(1), "D", model=model, tol=1e-3)
    assert np.abs(settings(design) - 0.123456).min() < 1e-6


def test_existing_runs_count():
    corners = pd.DataFrame({"x0": [-1.0, 1.0]})
    design = fw.solve(cube(1), "D", model="x0 + x0**2", existing=corners, runs=1)
    assert settings(design).tolist() == [[0.0]]


def test_the_threads_do_not_change_the_result():
    space = fw.grid(x0=UNIT, x1=UNIT, x2=[0, 1, 5], where="x0 * x1 < 0.4")
    one, three = (fw.solve(space, "A", model="quadratic", tol=1e-4, threads=k) for k in (1, 3))
    assert one.to_arrow().equals(three.to_arrow())
    assert one.efficiency_bound == three.efficiency_bound


def test_a_limit_on_the_steps_leaves_a_true_bound():
    with pytest.warns(fw.ConvergenceWarning):
        design = fw.solve(cube(3), "A", model="quadratic", max_iter=3)
    assert design.status == "iteration_limit"
    assert 0 < design.efficiency_bound <= design.value / symmetric_optimum(3, "A")


def test_a_design_on_a_space_is_stored_whole(tmp_path):
    for design in (
        fw.solve(cube(2), "D", model="quadratic"),
        fw.solve(cube(70, [0, 1]), model="linear", coded=True),
    ):
        design.save(tmp_path / "design.parquet")
        assert str(fw.load(tmp_path / "design.parquet")) == str(design)
    assert design.candidate_count == 2**70


def test_the_dual_holds_the_whole_space():
    body = fw.solve(cube(2), "D").ellipsoid
    assert body.contains(np.random.default_rng(0).choice([-1, -0.3, 1], (50, 2))).all()
    assert body.semi_axes == pytest.approx([2**0.5] * 2, rel=1e-5)
