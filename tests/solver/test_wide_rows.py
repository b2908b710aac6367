import numpy as np
import pytest

import fwdesign as fw
from bench.instances import embeddings, gaussian, polynomial, quadratic
from fwdesign.criteria import NAMED
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.problem import Problem
from fwdesign.support import tuning
from fwdesign.support.arrays import Rows
from tests import naive

pytestmark = pytest.mark.usefixtures("one_blas_thread")
X = embeddings(3000, 24, count=6)


def stages(design):
    return {record.stage for record in design.history}


def test_embeddings_are_certified_by_gradient_steps_alone(criterion):
    x = embeddings(3000, tuning.WIDE)
    design = fw.solve(x, criterion)
    assert design.status == "optimal"
    assert stages(design) == {"gradient", "certificate"}
    naive.check_certificate(design, x)


@pytest.mark.parametrize("criterion", ["A", "D", "I"])
@pytest.mark.parametrize(
    "options",
    [{}, {"max_weight": 1 / 150}, {"existing": X[:30], "runs": 50}, {"tol": 1e-10}],
    ids=["plain", "capped", "existing", "tight"],
)
def test_gradient_steps_find_what_other_steps_do(request, criterion, options):
    other = fw.solve(X, criterion, **options)
    request.getfixturevalue("all_wide")
    design = fw.solve(X, criterion, **options)
    assert design.status == "optimal"
    assert "gradient" in stages(design) - stages(other)
    assert design.value == pytest.approx(other.value, rel=design.tol)
    assert design.weights.max() <= options.get("max_weight", 1)


def test_threads_change_nothing(all_wide, criterion):
    first, second = (fw.solve(X, criterion, threads=threads) for threads in (1, 3))
    assert np.array_equal(first.support, second.support)
    assert np.array_equal(first.weights, second.weights)


@pytest.mark.parametrize(
    "x",
    [
        polynomial(7, 2001),
        quadratic(3, 9),
        np.repeat(X[:300], 3, axis=0) + 1e-3 * gaussian(900, 24),
        np.vstack([gaussian(500, 6) * [1, 1e-6, 1e6, 1, 1e3, 1], np.zeros((3, 6))]),
    ],
    ids=["neighbours", "ties", "near copies", "units"],
)
def test_other_steps_take_over_where_gradients_creep(all_wide, criterion, x):
    design = fw.solve(x, criterion)
    assert design.status == "optimal"
    check = naive.check_certificate_exactly if x.shape[1] < 8 else naive.check_certificate
    check(design, x)


def test_gradient_steps_count_towards_the_limit(all_wide):
    with pytest.warns(fw.ConvergenceWarning):
        design = fw.solve(X, "D", max_iter=5)
    assert (design.status, design.iterations) == ("iteration_limit", 5)
    naive.check_certificate(design, X)


def awkward(kind, n):
    x = gaussian(600, n)
    if kind == "units":
        return x * np.geomspace(1e-4, 1e4, n)
    if kind == "offset":
        return x + 1e5
    if kind == "heavy tails":
        return x / np.abs(gaussian(600, 1, seed=1)) ** 1.5
    if kind == "tiny":
        return x * 1e-60
    return np.vstack([x, np.zeros((3, n))])


@pytest.mark.parametrize("kind", ["zeros", "units", "offset", "heavy tails", "tiny"])
def test_cycles_in_float32_find_what_those_in_float64_do(monkeypatch, criterion, kind):
    x = awkward(kind, 12)
    expected = fw.solve(x, criterion, tol=1e-9)
    monkeypatch.setattr(tuning, "SINGLE_CYCLE_REGRESSORS", 2)
    design = fw.solve(x, criterion, tol=1e-9)
    assert design.status == expected.status == "optimal"
    assert design.value == pytest.approx(expected.value, rel=2e-9)


def test_cycles_in_float32_need_no_help_on_generic_rows(criterion):
    x = gaussian(6000, tuning.SINGLE_CYCLE_REGRESSORS)
    design, shared = (fw.solve(x, criterion, tol=1e-10, threads=threads) for threads in (1, 3))
    assert design.status == "optimal"
    assert "newton" not in stages(design)
    assert np.array_equal(design.weights, shared.weights)
    naive.check_certificate(design, x)


@pytest.mark.parametrize("x", [X, X + 30, X + 1e4, X.astype(float) * 1e-60], ids=range(4))
def test_local_coordinates_in_float32_are_close_however_the_columns_cancel(criterion, x):
    rows, weights = Rows(np.arange(200), x[:200].astype(float)), np.full(200, 1 / 200)
    iterate = Iterate.at(Problem(NAMED[criterion], 1e-6), rows, weights)
    z = iterate.local_singles(rows.x, weights)
    assert z.dtype == np.float32
    np.testing.assert_allclose(z, iterate.local(rows.x), rtol=0, atol=5e-4)
