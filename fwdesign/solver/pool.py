"""Solving the problem on the rows that the coordinator holds."""

import math
from typing import NamedTuple

import numpy as np

from fwdesign.criteria.base import Criterion
from fwdesign.criteria.eigenvalue import Smoothed
from fwdesign.criteria.trace import Trace
from fwdesign.numerics.metric import Scores
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver import central_path
from fwdesign.solver.iterate import Iterate, Tangent
from fwdesign.solver.steps.methods import Method, Round
from fwdesign.solver.stopping import StallDetector, targets
from fwdesign.support import tuning
from fwdesign.support.arrays import Rows, distinct


class Solved(NamedTuple):
    iterate: Iterate
    scores: Scores  # of the whole pool
    stalled: bool = False
    pool: Rows | None = None  # which limits need

    @property
    def tangent(self) -> Tangent:
        return self.iterate.tangent(self.scores, self.pool)


def solve_pool(iterate: Iterate, pool: Rows, tol: float, method: Method, eliminate: bool) -> Solved:
    """Improve a design until every row of the pool, eliminated or not, scores within `tol`."""
    criterion = iterate.problem.criterion.true
    solved = best = Solved(iterate, iterate.metric.score_on(method.executor, pool.x), pool=pool)
    stages = criterion.stages(iterate.proven_peak(solved.tangent.peak) - 1, tol)
    if len(stages) > tuning.FEW_STAGES and central_path.applies_to(iterate.problem, iterate.n):
        leapt = _leap_to_last_stage(iterate, pool, *stages[-1], method)
        if leapt is not None:
            return leapt
    for stage, stage_tol in stages:
        staged = solved.iterate.under(stage)
        known = solved.scores if staged is solved.iterate else None
        solved = _solve_stage(staged, known, pool, stage_tol, method, eliminate)
        if solved.stalled:  # Rounding has swamped this stage, so the one before may prove more.
            return min(solved, best, key=_proven_peak)._replace(stalled=True)
        best = solved if stage.certifies else best
    return solved


def solve_under_a(iterate: Iterate, pool: Rows, method: Method) -> Solved:
    """Roughly, as a start for E. These steps are not counted."""
    aside = type(method)(method.monitor.aside(), method.threads)
    solved = solve_pool(iterate.under(Trace()), pool, tuning.GUIDE_TOL, aside, eliminate=True)
    return solved._replace(iterate=solved.iterate.under(central_path.Guide()))


def _leap_to_last_stage(
    iterate: Iterate, pool: Rows, last: Criterion, tol: float, method: Method
) -> Solved | None:
    """None if that fails, so that the stages must be taken one by one."""
    assert isinstance(last, Smoothed)
    try:
        start = solve_under_a(iterate, pool, method).iterate
        if (near := central_path.follow(start, pool, last, method.monitor)) is None:
            return None
        solved = _solve_stage(near, None, pool, tol, method, eliminate=False)
    except SingularError:
        return None
    return None if solved.stalled else solved


def _proven_peak(solved: Solved) -> float:
    certifies = solved.iterate.problem.criterion.certifies
    return solved.iterate.proven_peak(solved.tangent.peak) if certifies else math.inf


def _solve_stage(
    iterate: Iterate, known: Scores | None, pool: Rows, tol: float, method: Method, eliminate: bool
) -> Solved:
    rows, settled, detector = pool, iterate, StallDetector(method.patience, method.creep)
    while True:
        scores, known = known or iterate.metric.score_on(method.executor, rows.x), None
        on_support = scores.values[rows.find(iterate.support.numbers)]
        levelled = on_support if method.levels_support else None
        violation = iterate.violation(scores.values, levelled, rows)

        enough, goal = targets(iterate, scores, tol, method.aim_at(iterate))
        stalled = detector.has_stalled(iterate, violation)
        if violation <= (enough if iterate is settled else goal) or stalled:
            if rows is pool:
                return Solved(iterate, scores, stalled and violation > enough, pool)
            # A row that was left out can break the tolerance, even if it cannot be in the optimum.
            rows, settled = pool, iterate
            continue

        if eliminate and rows.x.size > tuning.WORTH_SIFTING:
            if method.sets_aside(iterate):
                rows, scores = _in_play(iterate, rows, scores, violation)
            else:
                iterate, rows, scores = _eliminate(iterate, rows, scores)
        method.monitor.rows_in = len(rows)
        iterate = method.improve(Round(iterate, rows, scores.values, violation, 0.99 * goal))


def _in_play(iterate: Iterate, rows: Rows, scores: Scores, violation: float) -> tuple[Rows, Scores]:
    """Leave out rows that are unlikely to matter. No rule of elimination is near as strong."""
    count = tuning.IN_PLAY_PER_SUPPORT_POINT * len(iterate.support)
    if count > tuning.MOST_KEPT * len(rows):
        return rows, scores
    cutoff = min(np.partition(scores.values, -count)[-count], 1 - tuning.SET_ASIDE_AT * violation)
    kept = distinct(np.flatnonzero(scores.values >= cutoff), rows.find(iterate.support.numbers))
    if len(kept) > tuning.MOST_KEPT * len(rows):
        return rows, scores
    return rows.take(kept), Scores(scores.values[kept], scores.error)


def _eliminate(iterate: Iterate, rows: Rows, scores: Scores) -> tuple[Iterate, Rows, Scores]:
    """Remove rows that support no optimal design, if they are enough to repay the copy."""
    sieve = iterate.sieve(scores.peak)
    if sieve is None:
        return iterate, rows, scores
    kept = iterate.survivors(rows.x, scores, sieve)
    if len(kept) > tuning.MOST_KEPT * len(rows):
        return iterate, rows, scores
    with_support = distinct(kept, rows.find(iterate.support.numbers))
    if len(with_support) > tuning.DEAD_SUPPORT * len(kept):
        # Much weight sits on dead rows, as after a uniform start: free it all at once.
        try:
            alive = rows.take(kept)
            freed = iterate.moved(alive, iterate.weights_on(rows)[kept])
            if freed.log_value >= iterate.log_value:
                return freed, alive, freed.metric.score(alive.x)
        except SingularError:
            pass
    return iterate, rows.take(with_support), Scores(scores.values[with_support], scores.error)
