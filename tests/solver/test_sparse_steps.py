import numpy as np
import pytest

import fwdesign as fw
from bench.instances import gaussian
from fwdesign.criteria import as_criterion
from fwdesign.numerics.sparse import SparseRows
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.problem import Problem
from fwdesign.solver.steps import working_set
from fwdesign.solver.steps.newton import Position
from fwdesign.solver.steps.sparse import SparseHessian
from fwdesign.support import tuning
from fwdesign.support.arrays import Rows
from tests import naive
from tests.passes.test_sparse_batch import regressors, table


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
    monkeypatch.setattr(tuning, "LEAST_MOMENTUM", 5000)
    monkeypatch.setattr(working_set, "minimise_with_momentum", recorded)
    return found


@pytest.mark.parametrize("criterion", ["A", "D", fw.Phi(-2.5)])
def test_the_product_is_by_the_dense_hessian(criterion):
    rows, rng = Rows(np.arange(200), indicators(200)), np.random.default_rng(1)
    iterate = Iterate.at(Problem(as_criterion(criterion), 1e-6), rows, rng.random(200))
    model, move = Position(iterate, rows).model, rng.normal(size=200)
    factor = model.factor()
    product = SparseHessian.of(model, SparseRows.of(rows.x), iterate).times(move)
    np.testing.assert_allclose(product, factor @ (move @ factor), atol=1e-7)


@pytest.mark.parametrize(("criterion", "offset"), [("A", 0), ("D", 0), ("D", 2000)])
def test_steps_with_momentum_reach_the_optimum(outcomes, criterion, offset):
    design = fw.solve(indicators(3000, offset), criterion)
    assert design.status == "optimal"
    assert set(outcomes) == {True}
    x = indicators(3000)  # Under D the offset changes no score.
    scores = naive.scores(x, naive.information(x, design.support, design.weights), criterion)
    assert design.efficiency_bound <= (1 + 1e-10) / scores.max()


def test_they_keep_within_a_cap(outcomes, monkeypatch):
    design = fw.solve(indicators(2000), "D", max_weight=0.008)
    assert outcomes
    assert design.weights.max() <= 0.008 * (1 + 1e-12)
    monkeypatch.setattr(tuning, "SPARSE_SUPPORT", 10**9)
    other = fw.solve(indicators(2000), "D", max_weight=0.008)
    assert design.value == pytest.approx(other.value, rel=1e-6)


def test_they_leave_a_start_that_is_far_off(outcomes):
    x = np.repeat(np.eye(8), [50] * 7 + [1000], axis=0)
    assert fw.solve(x, "D", max_weight=1 / 400).value == pytest.approx(1 / 8, rel=1e-6)
    assert outcomes


def test_other_steps_finish_where_they_fall_short(outcomes, monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_MOMENTUM", 1)
    assert fw.solve(indicators(1000), "D").status == "optimal"
    assert outcomes[-1] is False


@pytest.mark.parametrize("kind", ["dense", "frame", "Parquet"])
def test_a_dear_pool_is_solved_roughly_between_passes(
    small_pool, monkeypatch, tmp_path, criterion, kind
):
    monkeypatch.setattr(tuning, "DEAR_SUPPORT", 10)
    monkeypatch.setattr(tuning, "SPARSE_SUPPORT", 30)
    monkeypatch.setattr(tuning, "BLOCK_ENTRIES", 1 << 14)
    monkeypatch.setattr(tuning, "POOL_ROWS", 400)
    monkeypatch.setattr(tuning, "POOL_ENTRIES", 1 << 13)
    x = given = gaussian(6000, 12)
    options = {}
    if kind != "dense":
        given, options = table(6000), {"model": "a + b + x + y"}
        given["a"] = given.a.astype(str)
        x = regressors(given.astype({"a": "category"}), options["model"])
    if kind == "Parquet":
        given.to_parquet(given := tmp_path / "rows.parquet", row_group_size=1000)
    one, two = (fw.solve(given, criterion, threads=count, **options) for count in (1, 2))
    assert one.status == "optimal"
    naive.check_certificate(one, x)
    np.testing.assert_array_equal(one.support, two.support)
    np.testing.assert_array_equal(one.weights, two.weights)
    stages = [record.stage for record in one.history]
    second_pass = [k for k, stage in enumerate(stages) if stage == "pass"][1]
    assert one.history[second_pass].value < one.value * (1 - 1e-12)
