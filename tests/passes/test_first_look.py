"""The float32 look may round a score up, and never down."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwdesign as fw
from bench.instances import embeddings, gaussian
from fwdesign.kernels.first_look import RUN, grade_rows, look_at_rows, roundings
from fwdesign.kernels.grades import CEILINGS, grades_of
from fwdesign.kernels.scores import to_panels
from fwdesign.numerics.metric import Metric
from fwdesign.support import tuning
from tests import naive
from tests.conftest import LAYOUTS

seeds = st.integers(0, 2**31)


@pytest.fixture(autouse=True)
def always_look(monkeypatch):
    monkeypatch.setattr(tuning, "WORTH_A_LOOK", 0)
    monkeypatch.setattr(tuning, "LEAST_GRADED_PLACES", 6)


def metric_of(factor):
    return Metric(factor, None, np.zeros(len(factor)))


def looked(metric, x):
    """With no score contested."""
    scores = metric.screen(x, -2.0, -1.0)
    return (np.sqrt(scores.values) + scores.error) ** 2


def exact_scores(x, factor):
    exactly = np.vectorize(Fraction, otypes=[object])
    return ((exactly(x) @ exactly(factor).T) ** 2).sum(axis=1)


def nearly_halfway(values, directions):
    """Numbers that rounding to float32 moves as far as it can, against these directions."""
    rounded = values.astype(np.float32)
    neighbour = np.nextafter(rounded, np.where(directions > 0, np.inf, -np.inf).astype(np.float32))
    return rounded + 0.4999 * (neighbour.astype(float) - rounded)


@given(st.integers(32, 150), st.integers(1, 27), st.sampled_from(sorted(LAYOUTS)), seeds)
def test_scores_are_a_little_above_numpys(m, n, layout, seed):
    x = LAYOUTS[layout](gaussian(m, n, seed))
    factor = np.linalg.qr(gaussian(3 * n, n, seed + 1), mode="r")
    metric = metric_of(factor)
    excess = looked(metric, x) / ((x @ factor.T) ** 2).sum(axis=1)
    assert 1 < excess.min() <= excess.max() < metric.first_look.excess < 1.001


@given(st.integers(2, 4), st.integers(1, 12), seeds)
def test_several_rows_are_rounded_up_together_and_near_calls_are_exact(rows_each, n, seed):
    x, factor = gaussian(64 * rows_each, n, seed), np.linalg.qr(gaussian(3 * n, n), mode="r")
    metric, exact = metric_of(factor), ((x @ factor.T) ** 2).reshape(64, -1).sum(axis=1)
    excess = metric.screen(x.reshape(64, -1), exact[0], exact[0]).values / exact
    assert excess[0] == pytest.approx(1, rel=1e-12)
    assert 1 + 1e-9 < np.median(excess) <= excess.max() < metric.first_look.excess
    assert excess.min() > 1 - 1e-12


@pytest.mark.parametrize("n", [1, 2, 3, 9])
@pytest.mark.parametrize("offset", [0, 30, 300])
def test_rows_whose_every_rounding_lowers_their_score_are_covered(n, offset):
    rng = np.random.default_rng(n)
    x = offset + rng.uniform(1, 1.05, (64, n))  # Rounding is coarsest just above a power of 2.
    factor = np.triu(np.ones((n, n))) * rng.uniform(1, 1.05, (n, n))
    if offset:  # Columns that nearly cancel.
        factor = np.linalg.qr(np.linalg.pinv(offset + gaussian(50, n)).T, mode="r")
    x = nearly_halfway(x, x @ factor.T @ factor)
    factor = np.triu(nearly_halfway(factor, np.outer(factor @ x[0], x[0])))
    metric, exact = metric_of(factor), exact_scores(x, factor)
    assert metric.first_look is not None
    assert (looked(metric, x) >= exact).all()
    unguarded = ((x.astype(np.float32) @ factor.astype(np.float32).T) ** 2).sum(axis=1)
    assert (unguarded.astype(float) < exact).any()


@pytest.mark.parametrize("n", [RUN - 1, RUN, RUN + 1, 5 * RUN + 3])
def test_long_sums_that_lose_every_small_term_are_covered(n):
    factor = 1e-3 * np.eye(n)
    factor[0] = 1.0
    x = np.full((32, n), 0.999 * 2.0**-24)  # Added to 1, each of these is rounded away.
    x[:, 0] = 1.0
    values = np.empty(32)
    look_at_rows(x, to_panels(factor).astype(np.float32), 0.0, values)
    lost = 1 - np.sqrt(values / ((x @ factor.T) ** 2).sum(axis=1))
    assert 0.9 * (RUN - 2) < lost.min() / 2.0**-24 <= lost.max() / 2.0**-24 < roundings(n) + 2


def test_wide_embeddings_get_a_look():
    x = embeddings(1200, 768)
    factor = np.linalg.inv(np.linalg.qr(x[:, ::-1].astype(float), mode="r")).T[::-1, ::-1]
    metric, x = metric_of(factor.copy()), x[:64]
    excess = looked(metric, x) / ((x @ factor.T) ** 2).sum(axis=1)
    assert 1 < excess.min() <= excess.max() < metric.first_look.excess < 1.02


@pytest.mark.parametrize("size", [1e-50, 1e-40, 1e-25, 1e-20, 1e15, 1e25, 1e50])
@pytest.mark.parametrize("scale", [1e-30, 1e-11, 1.0, 1e11, 1e30])
def test_neither_underflow_nor_overflow_lowers_a_score(size, scale):
    x, factor = size * gaussian(32, 3), scale * np.triu(np.ones((3, 3)))
    exact = exact_scores(x, factor).astype(float)
    assert (looked(metric_of(factor), x) >= exact * (1 - 1e-13)).all()


@given(st.integers(32, 150), st.integers(1, 13), st.sampled_from(sorted(LAYOUTS)), seeds)
def test_grades_are_those_of_the_looked_scores(m, n, layout, seed):
    x = LAYOUTS[layout](gaussian(m, n, seed) * np.geomspace(0.01, 10, m)[:, None])
    metric, grades = metric_of(np.triu(np.ones((n, n)))), np.empty(m, np.uint8)
    grade_rows(x, metric.first_look.panels, 0.0, grades)
    np.testing.assert_array_equal(grades, grades_of(metric.screen(x, -2.0, -1.0).values))


@pytest.mark.parametrize("n", [1, 3, 9])
def test_rows_just_over_a_ceiling_get_a_higher_grade(n):
    factor, x = np.linalg.qr(gaussian(3 * n, n, 1), mode="r"), gaussian(255, n)
    x *= np.sqrt(CEILINGS[:-1] * (1 + 1e-13) / ((x @ factor.T) ** 2).sum(axis=1))[:, None]
    grades = np.empty(255, np.uint8)
    grade_rows(x, metric_of(factor).first_look.panels, 0.0, grades)
    np.testing.assert_array_equal(grades, np.arange(1, 256))


def test_a_factor_that_cancels_too_much_gets_no_look():
    assert metric_of(np.array([[1.0, -1.0], [0.0, 1e-6]])).first_look is None
    assert metric_of(np.array([[1.0, -1.0], [0.0, 0.0]])).first_look is None


@pytest.mark.parametrize("contested", [3, 200])
def test_contested_scores_are_exact(contested):
    x = gaussian(300, 7) / 10
    x[:contested] /= np.linalg.norm(x[:contested], axis=1, keepdims=True)
    x[:contested] *= 1 + 1e-8 * np.linspace(-1, 1, contested)[:, None]
    scores = metric_of(np.eye(7)).screen(x, 1.0, 1.0).values
    np.testing.assert_allclose(scores[:contested], (x[:contested] ** 2).sum(axis=1), rtol=1e-14)


@pytest.mark.parametrize("tol", [1e-6, 1e-9])
def test_one_violator_that_float32_cannot_tell_from_many_ties_is_found(small_pool, criterion, tol):
    x = gaussian(4000, 4)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    x[::7] *= 0.5
    x[2345] *= (1 + 2 * tol) / np.linalg.norm(x[2345])
    design = fw.solve(x, criterion, tol=tol)
    assert design.status == "optimal"
    assert 2345 in design.support
    naive.check_certificate(design, x, slack=1e-13)


def test_ties_at_a_caps_margin_are_certified(small_pool, criterion):
    x = np.tile(np.eye(3), (2000, 1))
    x[:6] *= 2
    design = fw.solve(x, criterion, max_weight=0.1, tol=1e-9)
    assert design.status == "optimal"
    assert design.value == pytest.approx((0.6 * 4 + 0.4) / 3)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e200])
def test_a_bad_cell_is_named(small_pool, bad):
    x = gaussian(5000, 3)
    x[4321, 2] = bad
    with pytest.raises(fw.InputError, match=r"row 4,?321, column 2"):
        fw.solve(x)
