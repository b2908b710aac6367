"""Bounds on the optimum that need no set's score, for where the sets are too many to bound.

Each is the optimum of an easier problem, as a logarithm. They do not close.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fwdesign.criteria.scenarios import OverScenarios
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver import starts
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor, Stop
from fwdesign.solver.pool import solve_pool
from fwdesign.solver.problem import Allowed, Problem
from fwdesign.solver.steps import method_for
from fwdesign.spaces.choices import tuning
from fwdesign.spaces.choices.space import SetSpace
from fwdesign.support.arrays import Floats, Rows


def with_free_chances(iterate: Iterate, space: SetSpace, monitor: Monitor) -> float:
    """If a set could hold any profiles, at any chances. The guess then plays no part.

    A set's information is a covariance, and so at most its second moment about any centre. That
    leaves an ordinary design on the centred profiles. Infinite unless all scenarios share it.
    """
    problem, x = iterate.problem, space.profiles.x
    problem = replace(problem, criterion=problem.criterion.true)
    if isinstance(criterion := problem.criterion, OverScenarios):
        if criterion.log_optima is not None:  # No design beats a scenario's own optimum.
            return math.log(criterion.doubt / problem.new_share)
        if x.shape[2] > 1 or criterion.in_scenario(0) is not criterion.inner:
            return math.inf
        if problem.prior is not None:
            known = problem.prior.rows.reshape(len(problem.prior.rows), iterate.n, space.scenarios)
            if (known != known[:, :, :1]).any():
                return math.inf
        problem = problem.in_scenario(0)
    centre = iterate.weights @ x[space.members_of(iterate.support), :, 0].mean(axis=1)
    return _log_optimum(problem, x[:, :, 0] - centre, monitor)


def _log_optimum(problem: Problem, x: Floats, monitor: Monitor) -> float:
    tol, rows = tuning.FREE_TOL, Rows(np.arange(len(x)), x)
    problem = replace(problem, tol=tol, allowed=Allowed(), rows_each=1)
    method = method_for(problem, "auto")(monitor, 1)
    try:
        solved = solve_pool(starts.kumar_yildirim(problem, rows), rows, tol, method, eliminate=True)
    except (SingularError, Stop):
        return math.inf
    best = solved.iterate
    # The second allowance for noise is for the rounding in the centred profiles.
    peak = best.proven_peak(solved.tangent.peak) * (1 + 2 * best.noise)
    return best.true_log_value + math.log(peak)


def with_foresight(iterate: Iterate, log_upper_in: Callable[[int], float]) -> float:
    """If each scenario could have a design of its own, given a bound on each one's optimum."""
    criterion = iterate.problem.criterion.true
    assert isinstance(criterion, OverScenarios)
    if criterion.log_optima is not None:
        return math.inf
    logs = []
    for k in range(len(criterion.probabilities)):
        logs.append(log_upper_in(k))
        if math.isinf(logs[-1]):
            return math.inf
    return float(criterion.mean(np.array(logs), criterion.power)) + 1e-12
