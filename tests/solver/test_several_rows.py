"""Candidates that bring the sum of several outer products."""

import cvxpy as cp
import numpy as np
import pytest

from bench.instances import gaussian
from fwdesign.criteria import NAMED
from fwdesign.solver import starts
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.pool import solve_pool
from fwdesign.solver.problem import Problem
from fwdesign.solver.steps.working_set import WorkingSet
from fwdesign.support.arrays import Rows
from fwdesign.support.progress import Progress


@pytest.mark.parametrize("name", "ADE")
def test_a_pool_against_cvxpy(name):
    m, r, n = 40, 3, 5
    rows = Rows(np.arange(m), gaussian(m, r * n))
    start = starts.kumar_yildirim(Problem(NAMED[name], 1e-6, rows_each=r), rows)
    solved = solve_pool(start, rows, 1e-6, WorkingSet(Monitor(Progress(False)), 1), True)

    u = cp.Variable(m, nonneg=True)
    M = sum(u[i] * (block.T @ block) for i, block in enumerate(rows.x.reshape(m, r, n)))
    aims = {"A": -cp.tr_inv(M), "D": cp.log_det(M), "E": cp.lambda_min(M)}
    best = cp.Problem(cp.Maximize(aims[name]), [cp.sum(u) == 1]).solve(cp.CLARABEL)
    value = {"A": -n / best, "D": np.exp(best / n), "E": best}[name]
    assert np.exp(solved.iterate.true_log_value) == pytest.approx(value, rel=2e-6)
    assert solved.iterate.proven_peak(solved.tangent.peak) <= 1 + 1e-6
