"""A design's standing in single scenarios, against the best that each allows on some rows."""

import math
from dataclasses import replace

import numpy as np

from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.boundary import assess
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.pool import solve_pool
from fwdesign.solver.problem import Problem
from fwdesign.solver.steps import method_for
from fwdesign.support.arrays import Floats, Rows


def best_on_pool(
    problem: Problem, k: int, pool: Rows, start: Floats, tol: float, monitor: Monitor
) -> float:
    """Scenario k's best log(value), from weights that are allowed. NaN if float64 cannot tell."""
    own = replace(problem.in_scenario(k), tol=tol)
    rows = replace(pool, x=problem.layout.in_scenario(pool.x, k))
    method = method_for(own, "auto")(monitor.aside(), 1)
    try:
        solved = solve_pool(Iterate.at(own, rows, start), rows, tol, method, eliminate=True)
        return solved.iterate.true_log_value
    except SingularError:
        return math.nan


def log_value_in(problem: Problem, k: int, x: Floats, weights: Floats, precision: Floats) -> float:
    value = assess(problem.in_scenario(k), problem.layout.in_scenario(x, k), weights, precision)[0]
    return float(np.log(value)) if value else -math.inf
