"""Exact designs on spaces, and judging designs against spaces."""

import itertools

import numpy as np
import pytest

import fwdesign as fw
from fwdesign.exchange.constructions import conference, hadamard
from tests.soak.spaces import always_searching
from tests.spaces.shapes import cube, quadratic, settings


@pytest.mark.parametrize("order", range(4, 68, 4))
def test_hadamard_matrices(order):
    matrix = hadamard(order)
    assert (matrix.T @ matrix == order * np.eye(order)).all()
    assert (np.abs(matrix) == 1).all()


@pytest.mark.parametrize("order", [6, 10, 12, 26, 50])
def test_conference_matrices(order):
    assert (conference(order).T @ conference(order) == (order - 1) * np.eye(order)).all()


@pytest.mark.parametrize(("factors", "runs"), [(14, 28), (23, 24), (37, 44), (63, 64)])
def test_main_effects_are_orthogonal(factors, runs):
    plan = fw.exact(cube(factors, [10, 30]), runs, "D", model="linear")
    x = np.column_stack([np.ones(runs), (settings(plan) - 20) / 10])
    assert (x.T @ x == runs * np.eye(factors + 1)).all()
    assert 1 - 1e-8 < plan.efficiency_bound <= 1


@pytest.mark.parametrize(("runs", "best"), [(6, 267.737219), (7, 980.770216), (8, 2361.729394)])
def test_box_and_drapers_designs(runs, best):
    x = quadratic(settings(fw.exact(cube(2), runs, "D", model="quadratic")))
    assert np.linalg.det(x.T @ x) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("criterion", ["A", "D"])
@pytest.mark.parametrize("replicates", [True, False])
def test_a_search_finds_what_enumeration_does(criterion, replicates):
    grid = fw.grid(x0=[-1, 0, 0.5, 1], x1=[-1, 1, 2], where="x0 + x1 < 3")
    x = np.column_stack([np.ones(11), grid.to_pandas()])
    choose = itertools.combinations_with_replacement if replicates else itertools.combinations
    designs = x[np.array(list(choose(range(11), 6)))]
    eigenvalues = np.maximum(np.linalg.eigvalsh(designs.transpose(0, 2, 1) @ designs / 6), 1e-30)
    values = (
        eigenvalues.prod(axis=1) ** (1 / 3) if criterion == "D" else 3 / (1 / eigenvalues).sum(1)
    )
    with always_searching():
        plan = fw.exact(grid, 6, criterion, model="linear", replicates=replicates)
    assert plan.passes == 0
    assert plan.value == pytest.approx(values.max())
    assert (settings(plan) == grid.to_pandas().loc[plan.order].to_numpy()).all()
    assert np.unique(plan.order, return_counts=True)[1].tolist() == plan.counts.tolist()


def test_runs_stay_in_a_thin_curved_region():
    plan = fw.exact(cube(2, where="abs(x0 - x1**3) <= 1e-4"), 5, "D", model="linear")
    x0, x1 = settings(plan).T
    assert np.abs(x0 - x1**3).max() <= 1e-4 + 1e-15
    assert plan.efficiency_bound > 0.9


def test_rows_already_run_are_not_chosen_again():
    grid = cube(3, [-1, 1])
    with always_searching():
        plan = fw.exact(grid, 3, "D", model="linear", existing=[0, 1, 2, 4, 7], replicates=False)
    assert plan.support.tolist() == [3, 5, 6]


def test_very_many_runs_reach_the_approximate_optimum():
    plan = fw.exact(cube(2), 100_000, "D", model="quadratic")
    assert plan.counts.sum() == 100_000
    assert plan.efficiency_bound > 0.9999


def test_a_design_is_judged_against_the_whole_square():
    factorial = cube(2, [-1, 0, 1]).to_pandas()
    verdict = fw.evaluate(factorial, cube(2), "D", model="quadratic")
    assert verdict.value == pytest.approx(5184 ** (1 / 6) / 9)
    assert verdict.efficiency_bound == pytest.approx(verdict.value / 0.47459377, rel=2e-6)


def test_row_numbers_name_runs_of_a_grid_too_large_to_list():
    grid = cube(40, [-1, 1])
    plan = fw.exact(grid, 44, "D", model="linear")
    assert fw.evaluate(plan.order, grid, "D", model="linear").efficiency == pytest.approx(1)
    assert (plan.order == (settings(plan) > 0) @ 2 ** np.arange(39, -1, -1)).all()
