"""The best weights on a space: a start, the coordinator's loop, and a polish of the points."""

import math
from dataclasses import replace

import numpy as np

from fwdesign.kernels.jit import clock
from fwdesign.limits.programs import reweighted
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver import starts
from fwdesign.solver.coordinator import Coordinator, Solution
from fwdesign.solver.estimability import with_full_rank
from fwdesign.solver.feasibility import first_design
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor, Stop
from fwdesign.solver.pool import solve_pool
from fwdesign.solver.problem import Allowed, Problem
from fwdesign.solver.settings import Settings
from fwdesign.solver.steps import method_for
from fwdesign.solver.vertex import independent_products, thinned
from fwdesign.spaces import cubature, polishing, tuning
from fwdesign.spaces.master import SpaceMaster
from fwdesign.spaces.pricing import SpacePricing, net_scores
from fwdesign.spaces.products import ProductMixture, best_mixture
from fwdesign.support.arrays import Floats, Mask
from fwdesign.support.errors import InputError
from fwdesign.support.history import Status

#: Times that the points may be polished, should a proof's search bring clumps back.
POLISHES = 3
#: Shortening a point's digits may lower its score by this part of the tolerance.
DIGITS_COST = 0.01
#: Weights meet a limit if they miss it by less than this fraction.
MET = 1e-11


class SpaceSolver:
    def __init__(
        self, problem: Problem, pricing: SpacePricing, settings: Settings, monitor: Monitor
    ) -> None:
        self.problem, self.pricing, self.space = problem, pricing, pricing.space
        self.settings, self.monitor = settings, monitor
        self._require_rank()
        self.mixture: ProductMixture | None = None
        try:
            if not problem.allowed.decides_runs:  # Without any limits, it bounds the optimum still.
                free = replace(problem, allowed=Allowed())
                self.mixture = best_mixture(self.space.without_limits, free, monitor)
        except Stop:
            pass  # The coordinator will find that the time is up, once it has a design.
        if self.mixture is not None:
            pricing.bound_by(self.mixture.iterate, 0.0, stop_at_violators=False)
        if self.space.region.opaque:
            self._bound_without_functions()

    def _bound_without_functions(self) -> None:
        """The optimum over a larger region is a bound on this one's."""
        mine, monitor = self.pricing, self.monitor.aside()
        try:
            larger = mine.space.without_opaque_conditions()
            pricing = SpacePricing(larger, 0, mine.proof_work, mine.climber.executor, monitor)
            SpaceSolver(self.problem, pricing, self.settings, monitor).solve_roughly()
        except (InputError, Stop):
            return  # The model may be undefined where the function forbids it.
        mine.log_upper, mine.proof_work = min(mine.log_upper, pricing.log_upper), 0.0

    def _require_rank(self) -> None:
        pricing, space, prior = self.pricing, self.space, self.problem.prior
        pricing.pool = pricing.sample = with_full_rank(
            pricing.sample,
            lambda: pricing.points.rows(space.sample),
            space.candidates(space.sample[:1]),
            [] if prior is None else [prior.rows],
        )

    @property
    def mixture_is_optimal(self) -> bool:
        if self.mixture is None or self.space.region.grid._filters:
            return False
        gap = self.pricing.log_upper - self.mixture.iterate.true_log_value
        return gap <= math.log1p(self.problem.tol)

    def solve(self) -> Solution:
        if (matched := self._matched()) is not None:
            self.pricing.gap = 0.0
            return self._coordinate(self.problem, matched)
        problem, start = self.problem, None
        if len(self.space.names) > tuning.MANY_REGRESSORS and problem.tol < tuning.ROUGH_TOL:
            rough = self._search(replace(problem, tol=tuning.ROUGH_TOL), None)
            start = rough.iterate.posed_as(replace(rough.iterate.problem, tol=problem.tol))
            if rough.status is not Status.optimal:
                if self.pricing.proves_by_scores(rough.iterate, rough.peak):
                    self.pricing.proven = start, rough.peak
                return rough._replace(iterate=start)
        return self._search(problem, start)

    def _search(self, problem: Problem, start: Iterate | None) -> Solution:
        if not self.space.coordinates.continuous.any():
            return self._coordinate(problem, start)
        solution = self._locate(problem, start)
        for _ in range(POLISHES):
            as_asked = replace(solution.iterate.problem, tol=problem.tol)
            polished = self._polished(solution.iterate.posed_as(as_asked))
            earlier, solution = solution, self._coordinate(problem, polished)
            if earlier.status is Status.interrupted:
                return solution._replace(status=earlier.status)
            unchanged = np.isin(solution.iterate.support.numbers, polished.support.numbers).all()
            if unchanged or solution.status is not Status.optimal:
                break
        return solution

    def solve_for_its_value(self) -> Solution:
        """With no polish."""
        return self._coordinate(self.problem, None)

    def solve_roughly(self) -> Solution:
        """For a bound and a start: with no polish, and less patience."""
        self.pricing.round_work = tuning.EXACT_ROUND_WORK
        if self.space.model is not None:
            self.pricing.round_work = tuning.PARAMETRIC_RELAXATION_WORK
            if self.pricing.proof_work:
                self.pricing.proof_work = tuning.PARAMETRIC_RELAXATION_WORK
        problem = self.problem
        if len(self.space.names) > tuning.MANY_REGRESSORS:
            problem = replace(problem, tol=tuning.ROUGH_TOL)
        return self._coordinate(problem, None)

    def _locate(self, problem: Problem, start: Iterate | None) -> Solution:
        """With no proof, but closely: the gap is about the square of the points' errors."""
        is_smooth = len(problem.criterion.stages(1.0, problem.tol)) == 1
        is_cheap = len(self.space.names) <= tuning.MANY_REGRESSORS
        if is_smooth and is_cheap and not self.space.region.opaque:
            problem = replace(
                problem, tol=min(problem.tol, max(problem.tol**2, tuning.LOCATING_TOL))
            )
            start = start and start.posed_as(problem)
        self.pricing.proving = False
        solution = self._coordinate(problem, start)
        self.pricing.proving = True
        return solution

    def _coordinate(self, problem: Problem, start: Iterate | None) -> Solution:
        pricing, settings, monitor = self.pricing, self.settings, self.monitor

        def begin() -> Iterate:
            if start is not None:
                pricing.include(start.support)
                return start
            if self.mixture is not None:
                drawn = self.mixture.draw(len(pricing.sample), pricing.rng)
                pricing.include(pricing.points.rows(drawn[self.space.region.admits(drawn)]))
            if (limits := problem.allowed.limits) is not None:
                master = SpaceMaster.of(limits, pricing)
                first = first_design(problem, master)
                pricing.include(master.rows)
                return first
            init = "ky" if problem.has_closed_form else "mv"
            return starts.cold(problem, pricing.pool, init, settings, monitor)

        solution = Coordinator(problem, pricing, settings, monitor).solve(begin)
        on_pool = solution.iterate.tangent(
            solution.iterate.metric.score(pricing.pool.x), pricing.pool
        )
        pool_is_solved = solution.iterate.proven_peak(on_pool.peak) <= 1 + problem.tol
        if solution.status is Status.precision_limit and pool_is_solved:
            if clock() >= monitor.deadline:
                return solution._replace(status=Status.time_limit)
            return solution._replace(status=Status.bound_limit)
        return solution

    def _matched(self) -> Iterate | None:
        """A design with the information of the best mixture, if that is the optimum."""
        if self.mixture is None or not self.mixture_is_optimal:
            return None
        arguments = self.space.without_limits, self.mixture, self.pricing.rng
        found = cubature.matching_design(*arguments) or cubature.fitted_design(
            *arguments, self.monitor
        )
        if found is None:
            return None
        problem = replace(self.mixture.iterate.problem, rows_each=1)
        iterate = Iterate.at(problem, *self.pricing.points.design(*found))
        support = iterate.support
        if independent_products(support.x) < len(support) <= tuning.MOST_THINNED:
            untimed = Monitor(self.monitor.progress)
            weights = thinned(iterate.local(support.x), iterate.weights, math.inf, untimed)
            iterate = iterate.moved(support, weights)
        if (limits := self.problem.allowed.limits) is None:
            return iterate
        if not limits.are_met(iterate.support, iterate.weights * limits.scale, MET):
            return None
        return iterate.posed_as(replace(problem, allowed=self.problem.allowed))

    def _polished(self, iterate: Iterate) -> Iterate:
        space, points, tol = self.space, self.pricing.points, iterate.problem.tol
        centres, weights = polishing.merged(space.region, iterate, points.of(iterate.support))
        exactly = space.rows(np.arange(len(centres)), centres)
        least = net_scores(iterate, exactly) - DIGITS_COST * tol

        def is_as_good(trial: Floats) -> Mask:
            """A point that is rounded onto another of the support would score as well."""
            moved = space.rows(np.arange(len(trial)), trial)
            is_alike = polishing.are_alike(iterate, exactly.x, moved.x)
            return is_alike & (net_scores(iterate, moved) >= least)

        # A guess is never so exact that a sixth digit of a setting could matter.
        fewest = polishing.LONGER_DIGITS[0] if space.model is None else polishing.SHORT_DIGITS + 1
        rows, weights = points.design(
            polishing.shortened(space.region, centres, is_as_good, fewest), weights
        )
        if (limits := iterate.problem.allowed.limits) is not None:
            if (counts := reweighted(limits, rows, weights * limits.scale, MET)) is None:
                return iterate
            weights = counts / limits.scale
        try:
            method = method_for(iterate.problem, "auto")(self.monitor.aside(), 1)
            polished = solve_pool(iterate.moved(rows, weights), rows, tol, method, False).iterate
        except (SingularError, Stop):
            return iterate
        if polished.true_log_value < iterate.true_log_value - tol:
            return iterate
        # The clumps' own points would only tempt the steps back to them.
        self.pricing.pool = rows.union([self.pricing.sample, rows])
        return polished
