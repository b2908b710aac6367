"""When E is reached by primal-dual steps, and the loop that takes them."""

from dataclasses import dataclass

import numpy as np

from fwdesign.criteria.base import Criterion, Expansion
from fwdesign.criteria.eigenvalue import Eigenvalue, Smoothed
from fwdesign.criteria.trace import Trace
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.problem import Problem
from fwdesign.solver.steps.semidefinite import Path
from fwdesign.support import tuning
from fwdesign.support.arrays import Rows


@dataclass(frozen=True, eq=False)
class Guide(Trace):
    """A, whose scores rank the rows much as E's will, but which prove and eliminate nothing."""

    certifies = False

    @property
    def true(self) -> Criterion:
        return Eigenvalue()

    def sieve(self, expansion: Expansion, peak: float) -> None:  # type: ignore[override]
        return None


def applies_to(problem: Problem, n: int) -> bool:
    is_plain = problem.allowed.is_simplex and problem.layout.copies == 1
    is_e = isinstance(problem.criterion.true, Eigenvalue)
    return is_e and is_plain and n >= tuning.PATH_REGRESSORS


def follow(start: Iterate, pool: Rows, last: Smoothed, monitor: Monitor) -> Iterate | None:
    """From about A's optimum to about that of the `last` stage. None if it is not to be."""
    size, n = len(start.support), start.n
    if size > n * (n + 1) // 2:
        return None  # The optimum is flat, and interior points would keep every row that ties.
    if min(tuning.PATH_ROWS_PER_SUPPORT * size, len(pool)) > tuning.HUGE_SET:
        return None
    try:
        path = Path.from_near(start, pool)
        for _ in range(tuning.PATH_STEPS):
            monitor.allowance(1)
            path = path.stepped(last.mu)
            monitor.count(1, [0, 0, 0, 1])
            # Should the time run out, scores under a barrier of about the gap bound it best.
            stage = Smoothed(float(np.clip(path.relative_gap**0.5, last.mu, tuning.MOST_BARRIER)))
            iterate = start.moved(pool, path.weights()).under(stage)
            monitor.note("newton", iterate, path.relative_gap, len(pool))
            if path.has_arrived:
                return iterate.under(last)
    except (np.linalg.LinAlgError, SingularError):
        pass
    return None
