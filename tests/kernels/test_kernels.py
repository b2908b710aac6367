from fractions import Fraction

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.optimize import minimize

import fwdesign as fw
from bench.instances import clusters, gaussian
from fwdesign.kernels import frank_wolfe as kernel
from fwdesign.kernels.cyclic import cycle_in
from fwdesign.kernels.quadratic import solve_quadratic
from fwdesign.kernels.scores import score_rows, to_panels, transform_compensated
from tests import naive
from tests.conftest import LAYOUTS

seeds = st.integers(0, 2**31)


@given(st.integers(0, 70), st.integers(1, 23), st.sampled_from(sorted(LAYOUTS)), seeds)
def test_scores_equal_numpy(m, n, layout, seed):
    x = LAYOUTS[layout](gaussian(m, n, seed))
    factor = np.triu(gaussian(1 + seed % n, n, seed + 1))
    scores, reach = score_rows(x, to_panels(factor))
    np.testing.assert_allclose(scores, ((x @ factor.T) ** 2).sum(axis=1), rtol=1e-10)
    np.testing.assert_array_equal(reach, np.abs(x).max(axis=0, initial=0))


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_cell_spoils_its_own_score_and_reach_only(bad):
    for row, column in np.ndindex(11, 6):
        x = np.ones((11, 6))
        x[row, column] = bad
        scores, reach = score_rows(x, to_panels(np.eye(6)[:1]))
        assert np.flatnonzero(~np.isfinite(scores)).tolist() == [row]
        assert np.flatnonzero(~np.isfinite(reach)).tolist() == [column]


def test_compensated_transform_survives_cancellation():
    x = np.vander(np.linspace(1990, 2020, 13), 5, increasing=True)
    lower = np.linalg.inv(np.linalg.qr(x, mode="r")).T
    exact = [
        [float(sum(Fraction(a) * Fraction(b) for a, b in zip(row, t, strict=True))) for t in lower]
        for row in x
    ]
    assert np.abs(x @ lower.T - exact).max() > 1e-9
    np.testing.assert_allclose(transform_compensated(x, lower), exact, rtol=0, atol=1e-15)


@pytest.mark.parametrize("method", ["fw", "away", "best"])
@pytest.mark.parametrize("seed", range(3))
def test_steps_equal_the_naive_algorithm(criterion, method, seed):
    x, steps = clusters(21, 4, seed), 25
    expected, counts = naive.frank_wolfe(x, np.full(21, 1 / 21), criterion, method, steps)
    with pytest.warns(fw.ConvergenceWarning):
        design = fw.solve(x, criterion, method=method, init="kh", eliminate=False, max_iter=steps)
    np.testing.assert_array_equal(design.support, np.flatnonzero(expected))
    np.testing.assert_allclose(design.weights, expected[design.support], rtol=1e-8)
    history = design.history
    assert (history.add_steps, history.decrease_steps, history.drop_steps) == (*counts.values(),)


def fresh_state(x, u, shares):
    inverse = np.linalg.inv(x.T @ (u[:, None] * x))
    omega = np.einsum("ij,jk,ik->i", x, inverse, x)
    alpha = (x @ inverse) ** 2 @ shares if len(shares) else omega
    tiles = np.ascontiguousarray(x.reshape(-1, 8, x.shape[1]).transpose(0, 2, 1))
    return kernel.State(tiles, u.copy(), omega, alpha, inverse, shares)


@given(st.integers(2, 9), st.booleans(), st.sampled_from([0, 1, 2]), seeds)
def test_updates_equal_recomputation(n, is_d, rule, seed):
    x = gaussian(4104, n, seed)  # three chunks
    u = np.where(np.arange(len(x)) % 200 == 0, 1 / 21, 0.0)
    shares = np.empty(0) if is_d else np.linspace(0.5, 2, n)
    state, lean = fresh_state(x, u, shares), fresh_state(x, u, shares)._replace(omega=np.empty(0))
    assert kernel.take_steps(state, rule, 0.0, 15, threads=1).counts.sum() == 15
    for updated, fresh in zip(state, fresh_state(x, state.u, shares), strict=True):
        np.testing.assert_allclose(updated, fresh, rtol=1e-8, atol=1e-11)
    if rule != kernel.BEST:
        kernel.take_steps(lean, rule, 0.0, 15, threads=1)
        np.testing.assert_array_equal(lean.u, state.u)


@pytest.mark.parametrize(("precision", "error"), [(np.float64, 1e-11), (np.float32, 1e-6)])
@given(st.integers(2, 35), st.booleans(), seeds)
def test_cycles_gain_what_they_claim(precision, error, n, is_d, seed):
    z = np.linalg.qr(gaussian(3 * n + 1, n, seed))[0] * np.sqrt(3 * n + 1)
    u, order = np.full(len(z), 1 / len(z)), np.arange(len(z))
    shares = np.empty(0) if is_d else np.arange(1, n + 1) / (n * (n + 1) / 2)
    start = np.array([(z**2).sum(axis=1), z**2 @ (np.ones(n) if is_d else shares)])
    limits = 0.0, 3, 10**6, np.zeros(3, np.int64)
    _, _, claimed = cycle_in[precision](z.astype(precision), start, u, shares, order, *limits)
    inverse = np.linalg.inv((z.T * u) @ z)
    loss = np.linalg.slogdet(inverse)[1] / n if is_d else np.log(inverse.diagonal() @ shares)
    assert claimed > 0
    assert (u.sum(), claimed) == pytest.approx((1, -loss), abs=error)


def test_parallel_and_serial_loops_agree_to_the_bit():
    x = gaussian(40_000, 8)
    u = np.where(np.arange(len(x)) < 20, 1 / 20, 0.0)
    states = [fresh_state(x, u, np.ones(8)) for _ in range(2)]
    kernel.take_steps(states[0], kernel.AWAY, 0.0, 100, threads=1)
    kernel.take_steps(states[1], kernel.AWAY, 0.0, 100, threads=2)
    assert states[0].u.tobytes() == states[1].u.tobytes() != u.tobytes()


@given(st.integers(2, 12), st.integers(1, 12), st.booleans(), seeds)
def test_quadratic_program_is_no_worse_than_slsqp(size, rank, capped, seed):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((size, rank))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    H, g, a = root @ root.T, rng.standard_normal(size), rng.uniform(0.5, 2, size)
    lower = -rng.random(size) * (rng.random(size) < 0.7)
    upper = lower + 1.0 if capped else np.full(size, np.inf)
    d = np.zeros(size)
    assert solve_quadratic(H, g.copy(), a, lower, upper, d, 1e-10, 500)
    assert abs(a @ d) < 1e-9
    assert ((lower <= d) & (d <= upper)).all()

    def objective(v):
        return v @ H @ v / 2 - g @ v

    bounds, equality = np.c_[lower, upper], {"type": "eq", "fun": lambda v: a @ v}
    other = minimize(objective, np.zeros(size), bounds=bounds, constraints=equality, tol=1e-12)
    assume(other.success)  # Hypothesis fails the test if this discards many.
    assert objective(d) <= other.fun + 1e-7
