"""Where `precision_limit` is, and is not, the right answer."""

import numpy as np
import pytest
from mpmath import mp

import fwdesign as fw
from fwdesign.criteria.barrier import WithBarrier
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.problem import Problem
from fwdesign.support.arrays import Rows
from tests.soak import judge, precise

WILD = np.array([1e-12, 4e-12, 3e-7, 2e-4, 1e-3, 0.5, 1e2, 1e9])


def optimum_on_the_axes(lengths, p):
    """Of Phi(p), whose weights there are proportional to length^(2p / (1 - p))."""
    with mp.workdps(50):
        squares = [mp.mpf(length) ** 2 for length in lengths]
        weights = [square ** (mp.mpf(p) / (1 - p)) for square in squares]
        spectrum = [w * s / mp.fsum(weights) for w, s in zip(weights, squares, strict=True)]
        return float(precise.power_mean(spectrum, p))


@pytest.mark.parametrize("copies", [1, 500])
@pytest.mark.parametrize(("p", "tol"), [(-1, 1e-9), (-1, 1e-10), (-3, 1e-9), (-20, 1e-6)])
def test_wild_units_are_no_limit(small_pool, p, tol, copies):
    design = fw.solve(np.repeat(np.diag(WILD), copies, axis=0), fw.Phi(p), tol=tol)
    assert design.status == "optimal"
    assert design.efficiency_bound <= design.value / optimum_on_the_axes(WILD, p) <= 1 + 1e-13


@pytest.mark.parametrize("seed", range(5))
def test_a_barriers_part_of_a_score_covers_the_rounding_of_the_rest(seed):
    rng, mu = np.random.default_rng(seed), 1e-11
    x, weights = rng.normal(size=(5, 5)), np.array([0.5, mu, 0.5, mu, mu])
    c = x[0] + x[2]
    iterate = Iterate.at(Problem(WithBarrier(fw.Linear(c), mu), mu), Rows(np.arange(5), x), weights)
    rows = (rng.normal(size=(60, 5)) * np.sqrt(weights) ** rng.random((60, 1))) @ x
    with mp.workdps(60):
        W = precise.matrix(iterate.whitening.inner) * precise.matrix(iterate.whitening.frame.matrix)
        contrast = W * precise.matrix(c)
        for row in rows:
            truth = mp.fdot(contrast, W * precise.matrix(row)) / mp.norm(contrast)
            scores = iterate.metric.score(row[None])
            assert (1 - mu) * truth**2 <= scores.peak <= scores.highest * (1 + 1e-15)


@pytest.mark.parametrize("seed", [6231, 6519, 7687, 8837, 10581, 11715, 18187])
def test_hard_seeds_of_the_soak(monkeypatch, seed):
    monkeypatch.setattr(judge, "MOST_SECONDS", 20)
    assert judge.judge(seed).outcome == "proved"


def test_pools_that_stall_do_not_end_the_passes_while_those_gain(small_pool):
    x = np.random.default_rng(0).integers(-1, 2, size=(3000, 8)).astype(float)
    with pytest.warns(fw.ConvergenceWarning):
        design = fw.solve(x, "E", tol=1e-12)
    assert design.value == pytest.approx(1)  # M = I, on the corners
    assert design.efficiency_bound > 1 - 1e-5


def test_the_dual_of_a_large_q_in_wild_units():
    x = np.diag(WILD)
    body = fw.enclosing_ellipsoid(x, centered=True, q=0.9)
    assert body.status == "optimal"
    assert body.contains(x).all()
    assert body.shape[0, 0] == pytest.approx(WILD[0] ** -2, rel=1e-5)


@pytest.mark.parametrize("q", [0.4, 0.5])
def test_long_axes_that_hardly_count_are_cut_short(q):
    x = np.random.default_rng(0).normal(size=(50, 4)) * [1e-9, 1, 1e-3, 1e12]
    body = fw.enclosing_ellipsoid(x, centered=True, q=q, tol=1e-5)
    assert body.status == "optimal"
    assert body.contains(x).all()
    with mp.workdps(precise.DIGITS):
        M = precise.gram(x[body.core_set], precise.shares(body.weights))
        quality = precise.power_mean(mp.eigsy(precise.matrix(body.shape), eigvals_only=True), q)
        proven = 4 * quality * precise.value(M, precise.Aim(None, q / (q - 1)))
    assert body.efficiency_bound <= proven <= 1


def test_a_dual_whose_shares_underflow_still_holds_the_points():
    x = np.diag(WILD)
    with pytest.warns(fw.ConvergenceWarning):
        body = fw.solve(x, fw.Phi(-20), max_iter=0).ellipsoid
    assert body.contains(x).all()
    assert body.status != "optimal"
