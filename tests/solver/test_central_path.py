"""E by primal-dual steps, against CVXPY, its own dual, and the stages that the steps leap over."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwdesign as fw
from bench.instances import clusters, gaussian
from fwdesign.support import tuning


@pytest.mark.parametrize("prior", [np.zeros((9, 9)), np.diag(np.arange(9.0))])
def test_it_agrees_with_the_semidefinite_program(prior):
    x, u = clusters(120, 9), cp.Variable(120, nonneg=True)
    M = prior / 10 + x.T @ cp.multiply(u[:, None], x)
    best = cp.Problem(cp.Maximize(cp.lambda_min(M)), [cp.sum(u) == 1]).solve(cp.CLARABEL)
    design = fw.solve(x, "E", **({"prior": prior, "runs": 10} if prior.any() else {}))
    assert design.status == "optimal"
    assert design.value == pytest.approx(best, rel=2e-6)
    assert design.history.newton_steps < tuning.PATH_STEPS


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(8, 14), st.sampled_from([0, 3]), st.booleans())
def test_the_dual_proves_the_bound_over_every_row(seed, n, decades, is_clustered):
    x = (clusters if is_clustered else gaussian)(6000, n, seed) * np.logspace(0, decades, n)
    design = fw.solve(x, "E")
    rows, Z = x[design.support], design.ellipsoid.shape
    least = np.linalg.svd(rows * np.sqrt(design.weights)[:, None], compute_uv=False)[-1] ** 2
    assert design.status == "optimal"
    assert np.linalg.eigvalsh(Z)[0] > -1e-12 * np.trace(Z)
    assert ((x @ Z) * x).sum(axis=1).max() / np.trace(Z) <= least * (1 + 1.01e-6)


def test_a_lost_path_leaves_the_stages_to_finish(monkeypatch):
    x = gaussian(300, 10)
    leapt = fw.solve(x, "E")
    monkeypatch.setattr(tuning, "PATH_STEPS", 3)
    staged = fw.solve(x, "E")
    assert staged.status == "optimal"
    assert staged.value == pytest.approx(leapt.value, rel=1e-6)
    assert staged.history.newton_steps > 2 * leapt.history.newton_steps


@pytest.mark.parametrize("records", [1, 2, 4, 8])
def test_a_solve_cut_short_on_the_way_has_a_true_bound(records):
    x, seen = gaussian(6000, 10), []
    with pytest.warns(fw.ConvergenceWarning):
        short = fw.solve(x, "E", callback=lambda each: seen.append(each) or len(seen) >= records)
    assert short.value == pytest.approx(np.linalg.eigvalsh(short.information)[0])
    assert 0 < short.efficiency_bound <= short.value / fw.solve(x, "E").value
