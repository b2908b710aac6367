"""Designs found without fwdesign, to challenge a bound that has no first-order proof.

That is so at a kink or a singular optimum. A rival is sought in float64, in coordinates where the
problem is well scaled, and then valued in high precision: if it beats the bound, that is false.
"""

import math
import warnings

import numpy as np
from mpmath import mp
from scipy.optimize import minimize

from tests.soak import precise

#: Rows, besides the support, that a rival may use.
SPARE_ROWS = 40


def rival(x, support, weights, known, cap, aim):
    """Rows and weights that try to beat a design. `known` is added to the information."""
    n = x.shape[1]
    spread = np.unique(np.linspace(0, len(x) - 1, 200).astype(int))
    spread = np.union1d(spread, support)
    reference = precise.gram(x[spread], precise.shares(np.ones(len(spread)))) + known
    if precise.inverse(reference) is None:
        reference = precise.gram(x, precise.shares(np.ones(len(x)))) + known
    whiten = mp.inverse(mp.cholesky(reference, tol=0))
    z = x @ _floats(whiten).T
    K = whiten if aim.K is None else whiten * aim.K
    K, fixed = _floats(K / mp.mnorm(K, 1)), _floats(whiten * known * whiten.T)

    def objective(u, rows):
        M = fixed + (z[rows].T * u) @ z[rows] + 1e-13 * np.eye(n)
        root = np.linalg.inv(np.linalg.cholesky(M))
        axes, values, _ = np.linalg.svd(root @ K, full_matrices=False)
        logs, p = -2 * np.log(np.maximum(values, 1e-300)), max(aim.p, -50)
        powers = np.exp(p * logs - np.max(p * logs))
        log_value = (np.log(powers.mean()) + np.max(p * logs)) / p if p else logs.mean()
        return log_value, (z @ root.T @ axes) ** 2 @ (powers / powers.sum())

    scores = objective(0.999 * weights, support)[1]
    rows = np.union1d(support, np.argsort(-scores)[:SPARE_ROWS])
    start = np.full(len(rows), 1e-4 / len(rows))
    start[np.searchsorted(rows, support)] += (1 - 1e-4) * weights
    with warnings.catch_warnings(action="ignore"):
        if aim.p == -math.inf:
            found = _by_semidefinite_program(z[rows], fixed, K, cap)
        else:
            found = _by_slsqp(objective, rows, start, cap)
    return rows, _feasible(start if found is None else found, cap)


def _floats(A):
    return np.array(A.tolist(), float)


def _by_slsqp(objective, rows, start, cap):
    def negated(u):
        log_value, scores = objective(np.maximum(u, 0), rows)
        return -log_value, -scores[rows]

    total = {"type": "eq", "fun": lambda u: u.sum() - 1, "jac": np.ones_like}
    try:
        return minimize(
            negated,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(1e-12, cap)] * len(rows),
            constraints=total,
            options={"ftol": 1e-12, "maxiter": 30},
        ).x
    except np.linalg.LinAlgError:
        return None


def _by_semidefinite_program(z, fixed, K, cap):
    import cvxpy as cp

    u, least, n = cp.Variable(len(z), nonneg=True), cp.Variable(), z.shape[1]
    outer = np.einsum("ia,ib->abi", z, z).reshape(n * n, -1)
    M = cp.reshape(outer @ u, (n, n), order="C") + fixed
    problem = cp.Problem(cp.Maximize(least), [M >> least * (K @ K.T), cp.sum(u) == 1, u <= cap])
    try:
        problem.solve(cp.CLARABEL)
    except cp.SolverError:
        return None
    return u.value


def _feasible(weights, cap):
    """Weights within the cap whose sum is at most 1, which can only lower their value."""
    weights = np.clip(np.nan_to_num(weights), 0, cap)
    return weights / max(math.fsum(weights) * (1 + 1e-15), 1)
