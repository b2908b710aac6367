"""The one outer loop, for memory, files and clusters alike: column generation.

It solves the problem on a pool of rows, prices the candidates to find rows that the result
neglects, and repeats until none is left. The method decides only how the pool is solved.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from fwdesign.numerics.whitening import SingularError
from fwdesign.passes.reader import Reader
from fwdesign.solver import central_path, starts, stopping
from fwdesign.solver.first_pool import first_pricing
from fwdesign.solver.iterate import Iterate, Tangent
from fwdesign.solver.monitor import Monitor, Stop
from fwdesign.solver.pool import Solved, solve_pool, solve_under_a
from fwdesign.solver.pricing import Prices, Pricing
from fwdesign.solver.problem import Problem
from fwdesign.solver.settings import Settings
from fwdesign.solver.steps import method_for
from fwdesign.solver.tidy import tidy
from fwdesign.support import tuning
from fwdesign.support.arrays import Rows
from fwdesign.support.errors import InputError
from fwdesign.support.history import Status


class Solution(NamedTuple):
    iterate: Iterate
    peak: float  # proven over every candidate, so that efficiency >= 1 / peak
    status: Status
    pricing: Prices


def solve_problem(
    problem: Problem, reader: Reader, settings: Settings, monitor: Monitor
) -> Solution:
    """The best weights on the reader's rows, with their certificate."""
    method_for(problem, settings.method)
    saved = settings.checkpoint and settings.checkpoint.read(reader.candidates)
    init = starts.choose(problem, reader, settings)
    uniform = init == "kh" or settings.method == "multiplicative"
    pricing = first_pricing(problem, reader, settings, uniform)
    coordinator = Coordinator(problem, pricing, settings, monitor)
    solution = coordinator.solve(
        lambda: starts.begin(problem, pricing, saved or init, settings, monitor)
    )

    if solution.status is not Status.precision_limit or settings.method != "auto":
        return solution
    guarded = problem.criterion.with_barrier(solution.iterate.expansion)
    if guarded is None:
        return solution
    problem = replace(problem, criterion=guarded)
    second = Coordinator(problem, pricing, settings, monitor).solve(
        lambda: starts.begin(problem, pricing, "mv", settings, monitor)
    )
    if solution.peak < second.peak:
        monitor.note("certificate", solution.iterate, solution.peak - 1, reader.present)
        return solution
    return second


class Coordinator:
    def __init__(
        self, problem: Problem, pricing: Prices, settings: Settings, monitor: Monitor
    ) -> None:
        self.problem, self.pricing = problem, pricing
        self.settings, self.monitor = settings, monitor
        self.method = method_for(problem, settings.method)(monitor, settings.threads)
        #: The latest design that is known to factorise.
        self.sound: Iterate | None = None
        #: The latest tangent of a design on a pool, so as not to score them again.
        self.scored: tuple[Iterate, Rows, Tangent] | None = None

    def solve(self, start: Callable[[], Iterate]) -> Solution:
        """However the loop ends, the design in hand gets its certificate."""
        try:
            self._alternate(self._head_start(self._adopt(start())))
            cause = Status.precision_limit  # of falling short, if the certificate finds that
        except Stop as stop:
            cause = stop.status
        except KeyboardInterrupt:
            if self.monitor.latest is None:
                raise
            cause = Status.interrupted
        except SingularError:
            cause = Status.precision_limit
        return self._certify(cause)

    def _head_start(self, iterate: Iterate) -> Iterate:
        """Under E a pool costs far more than a pass, so A first finds one that will last."""
        if not central_path.applies_to(self.problem, iterate.n):
            return iterate
        if not (isinstance(self.pricing, Pricing) and self.pricing.has_unseen_rows):
            return iterate
        self.pricing.capacity *= tuning.HEAD_START_POOLS
        for _ in range(tuning.HEAD_START_PASSES):
            solved = solve_under_a(iterate, self.pricing.pool, self.method)
            iterate = self._adopt(solved.iterate)
            self._price(solved)
        return iterate.under(self.problem.criterion)

    def _alternate(self, iterate: Iterate) -> None:
        stalls, highest = 0, -math.inf
        while stalls < tuning.MOST_STALLS:
            rough = self._guide_tolerance(iterate)
            solved = self._solve_guide(iterate, rough) if rough else self._solve_and_tidy(iterate)
            iterate = self._adopt(solved.iterate)
            everywhere = self._price(solved)
            if everywhere is None:
                if rough and not self._guide_tolerance(iterate):  # The pool has proved complete.
                    continue
                return
            if not rough and stopping.is_proven(iterate, everywhere):
                self.scored = iterate, self.pricing.pool, everywhere
                return
            # A pool that falls short, by a stall or by rounding, is no bar to gains from new rows.
            is_short = solved.stalled or not (rough or stopping.is_proven(iterate, solved.tangent))
            if is_short and not stopping.has_gained(iterate, highest):
                stalls += 1
            highest = max(highest, iterate.true_log_value)

    def _guide_tolerance(self, iterate: Iterate) -> float | None:
        return self.pricing.guide_tolerance(self.problem.tol, iterate.n)

    def _solve_guide(self, iterate: Iterate, tol: float) -> Solved:
        return solve_pool(iterate, self.pricing.pool, tol, self.method, self.settings.eliminate)

    def _solve_and_tidy(self, iterate: Iterate) -> Solved:
        pool, settings = self.pricing.pool, self.settings
        solved = solve_pool(iterate, pool, self.problem.tol, self.method, settings.eliminate)
        if settings.method != "auto" or solved.iterate is iterate:
            return solved
        self._adopt(solved.iterate)
        return tidy(solved, pool, self.monitor.aside(), settings.threads)

    def _price(self, solved: Solved) -> Tangent | None:
        """Renew the pool, and return the tangent over all that was scored. None if nothing was."""
        iterate, tangent = solved.iterate, solved.tangent
        self.scored = iterate, self.pricing.pool, tangent
        self.pricing.save(iterate)
        priced = self.pricing.propose(iterate, tangent, in_parts=True)
        if priced is None:
            return None
        self.pricing.save(iterate)
        self.monitor.note("pass", iterate, tangent.joined(priced.peak).peak - 1, priced.rows)
        return tangent.joined(priced.peak if priced.complete else math.inf)

    def _certify(self, cause: Status) -> Solution:
        """Bound every candidate's score from a fresh factorisation of the final weights."""
        iterate = self._last_sound()
        tangent = self._tangent(iterate)
        self.monitor.wind_down(cause)
        if cause is not Status.precision_limit:
            self.pricing.save(iterate)
        try:
            self.pricing.propose(iterate, tangent, in_parts=False)
        except (Stop, KeyboardInterrupt):
            pass  # The older bounds still hold, though they may be infinite.
        peak = self.pricing.proven_peak(iterate, self._tangent(iterate))
        peak *= self.problem.criterion.unproven
        self.monitor.note("certificate", iterate, peak - 1, self.pricing.count)
        status = Status.optimal if peak <= 1 + self.problem.tol else cause
        return Solution(iterate, peak, status, self.pricing)

    def _last_sound(self) -> Iterate:
        """The latest design that factorises, under a criterion whose scores prove something."""
        try:
            if self.monitor.latest is not None:
                self._adopt(self.monitor.latest)
        except SingularError:
            self.sound = self.sound or self.monitor.first
        if self.sound is None:
            raise InputError(
                "The candidates are too close to linearly dependent for float64, or a few rows "
                "dwarf all the others. Centre and scale the columns, and look for outliers."
            )
        if self.sound.problem.criterion.certifies:
            return self.sound
        return self.sound.under(self.problem.criterion)

    def _tangent(self, iterate: Iterate) -> Tangent:
        pool = self.pricing.pool
        if self.scored is None or self.scored[0] is not iterate or self.scored[1] is not pool:
            self.scored = iterate, pool, iterate.tangent(iterate.metric.score(pool.x), pool)
        return self.scored[2]

    def _adopt(self, iterate: Iterate) -> Iterate:
        self.monitor.latest = self.sound = iterate.factorised()
        return iterate
