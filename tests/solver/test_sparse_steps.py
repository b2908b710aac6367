import numpy as np
import pytest

import fwdesign as fw
from fwdesign.criteria import as_criterion
from fwdesign.numerics.sparse import SparseRows
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.problem import Problem
from fwdesign.solver.steps import working_set
from fwdesign.solver.steps.newton import Position
from fwdesign.solver.steps.sparse import hessian_product
from fwdesign.support import tuning
from fwdesign.support.arrays import Rows
from tests import naive


def indicators(m, offset=0.0):
    rng = np.random.default_rng(0)
    levels = [np.eye(7)[rng.integers(7, size=m), 1:] for _ in range(3)]
    return np.column_stack([np.ones(m), *levels, offset + rng.normal(size=(m, 2))])


@pytest.fixture
def outcomes(monkeypatch):
    """Whether each model that was given to steps with momentum was solved by them."""
    found, minimise = [], working_set.minimise_with_momentum

    def recorded(*arguments):
        target, solved = minimise(*arguments)
        found.append(solved)
        return target, solved

    monkeypatch.setattr(tuning, "SPARSE_SUPPORT", 30)
    monkeypatch.setattr(working_set, "minimise_with_momentum", recorded)
    return found


@pytest.mark.parametrize("criterion", ["A", "D", fw.Phi(-2.5)])
def test_the_product_is_by_the_dense_hessian(criterion):
    rows, rng = Rows(np.arange(200), indicators(200)), np.random.default_rng(1)
    iterate = Iterate.at(Problem(as_criterion(criterion), 1e-6), rows, rng.random(200))
    model, move = Position(iterate, rows).model, rng.normal(size=200)
    factor = model.factor()
    product = hessian_product(model, SparseRows.of(rows.x), iterate)(move)
    np.testing.assert_allclose(product, factor @ (move @ factor), atol=1e-7)


@pytest.mark.parametrize(("criterion", "offset"), [("A", 0), ("D", 0), ("D", 2000)])
def test_steps_with_momentum_reach_the_optimum(outcomes, criterion, offset):
    design = fw.solve(indicators(3000, offset), criterion)
    assert design.status == "optimal"
    assert set(outcomes) == {True}
    naive.check_certificate(design, indicators(3000, offset), slack=1e-8)


def test_they_keep_within_a_cap(outcomes, monkeypatch):
    design = fw.solve(indicators(2000), "D", max_weight=0.008)
    assert outcomes
    assert design.weights.max() <= 0.008 * (1 + 1e-12)
    monkeypatch.setattr(tuning, "SPARSE_SUPPORT", 10**9)
    other = fw.solve(indicators(2000), "D", max_weight=0.008)
    assert design.value == pytest.approx(other.value, rel=1e-6)


def test_other_steps_finish_where_they_fall_short(outcomes, monkeypatch):
    monkeypatch.setattr(tuning, "MOMENTUM_STEPS", 3)
    assert fw.solve(indicators(1000), "D").status == "optimal"
    assert outcomes[-1] is False
