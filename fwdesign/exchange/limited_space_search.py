"""The search for an exact design within limits, in a space that is not listed.

It is the search of a list, on a pool that the neighbours of the best design keep renewing. A
trial's design then has its continuous settings adjusted.
"""

import copy
import math
from dataclasses import replace

import numpy as np

from fwdesign.exchange.limited_search import LimitedSearch
from fwdesign.exchange.limited_settings import Adjuster
from fwdesign.exchange.trial import Plan
from fwdesign.limits.polytope import Limits
from fwdesign.limits.programs import Master
from fwdesign.limits.rows import traits_of
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.coordinator import Solution
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.settings import Settings
from fwdesign.spaces import polishing, sampling, tuning
from fwdesign.spaces.master import SpaceMaster
from fwdesign.spaces.pricing import SpacePricing
from fwdesign.support.arrays import Floats, Indices, Mask, Rows


class LimitedSpaceSearch(LimitedSearch):
    pricing: SpacePricing

    def __init__(
        self, relaxed: Solution, limits: Limits, runs: int, settings: Settings, monitor: Monitor
    ) -> None:
        """The `limits` are those of the relaxation, and any caps on a point's runs."""
        pricing, optimum = copy.copy(relaxed.pricing), relaxed.iterate
        assert isinstance(pricing, SpacePricing)
        self.space, self.points = pricing.space, pricing.points
        self.rng = np.random.default_rng(settings.seed)
        self.adjuster = (
            Adjuster(self.space, limits) if self.space.coordinates.continuous.any() else None
        )
        self.strict = self.loose = limits
        if self.adjuster is not None:
            moving = self.adjuster.moving_totals(self.points.of(pricing.sample))
            self.loose = _loosened(limits, moving, pricing.sample, optimum.prices)
        #: What each design that has been adjusted became, by its log(value), and the most gained.
        self.adjusted, self.most_gained = dict[float, Plan | None](), 0.0

        # The relaxation's own pool is mostly clumps, which would fill every shortlist.
        near = self._neighbours(optimum.support, tuning.NEIGHBOURS)
        for _ in range(tuning.DISTINCT_TRIES if limits.row_bounds else 0):
            if len(near) >= (wanted := tuning.NEIGHBOURS_PER_RUN * runs):
                break
            near = near.union([near, self._neighbours(near, wanted)])
        pricing.pool = near.union([near, optimum.support, pricing.sample])
        super().__init__(relaxed._replace(pricing=pricing), runs, True, settings, monitor)

    @property
    def limits(self) -> Limits:
        return self.loose

    def _master(self) -> Master:
        return SpaceMaster.of(self.limits, self.pricing)

    def _neighbours(self, rows: Rows, most: int) -> Rows:
        near = sampling.neighbours(self.space.region, self.points.of(rows), most, self.rng)
        return self.points.rows(near)

    def _to_round(self) -> tuple[Rows, Floats]:
        """Each clump as one point. Near copies would take HiGHS to the edge of its tolerance."""
        points = self.points.of(self.optimum.support)
        return self.points.design(*polishing.merged(self.space.region, self.optimum, points))

    def _rounded(self) -> Plan:
        first = super()._rounded()
        plan: Plan | None = first
        pool = self._around(first.iterate.support, tuning.NEIGHBOURS)
        for _ in range(tuning.FIRST_ADJUSTED):
            if plan is not None and (adjusted := self._adjusted(plan, 1)) is not None:
                return adjusted
            start = self._drawn_on(self._ground(pool), self.rng)
            plan = start and self._improved(start, pool, tuning.OFFER_PATIENCE, self.rng)[0]
        self.loose = self.strict
        return super()._rounded()

    def offer(self, points: Floats) -> None:
        """Search from these runs, which need not be within the limits."""
        rows, counts = self.points.design(points, np.ones(len(points)))
        start = self._plan(rows, counts.astype(np.int64))
        near = self._neighbours(rows, tuning.NEIGHBOURS)
        pool = near.union([near, rows])
        self._hear(*self._improved(start, pool, tuning.OFFER_PATIENCE, self.rng), is_fresh=False)

    def _check_every_row(self) -> None:
        """Take the best design's neighbours for partners, for as long as they better it."""
        for _ in range(tuning.NEIGHBOUR_ROUNDS):
            if self._at_the_bound:
                return
            self.monitor.check_time()
            plan = self.best
            self.partners = self._neighbours(plan.iterate.support, tuning.NEIGHBOURS)
            self._descend()
            if self.best.iterate.log_value < plan.iterate.log_value + tuning.SAME_VALUE:
                return

    def _hear(self, plan: Plan | None, work: int, is_fresh: bool) -> None:
        if plan is not None and self.adjuster is not None:
            before = self.adjuster.work
            plan = self._worth_hearing(plan)
            work += int(self.adjuster.work - before)
        super()._hear(plan, work, is_fresh)

    def _worth_hearing(self, plan: Plan) -> Plan | None:
        """Adjusted, unless it is too far behind to win by that."""
        log_value, best = plan.iterate.log_value, self.best.iterate.log_value
        if (key := round(log_value, 10)) not in self.adjusted:
            is_hopeless = log_value + tuning.HOPED_GAIN * self.most_gained < best
            if is_hopeless and len(self.adjusted) > tuning.FIRST_ADJUSTED:
                return None
            self.adjusted[key] = found = self._adjusted(plan, 1)
            if found is not None:
                self.adjusted[round(found.iterate.log_value, 10)] = found
                self.most_gained = max(self.most_gained, found.iterate.log_value - log_value)
        found = self.adjusted[key]
        if found is not None and abs(found.iterate.log_value - best) < tuning.SAME_VALUE:
            return self.best
        return found

    def _adjusted(self, plan: Plan, sweeps: int) -> Plan | None:
        """The better of the plan and its adjustment, of those that meet the limits."""
        best = plan if self.strict.are_met(plan.iterate.support, plan.counts) else None
        if self.adjuster is None:
            return best
        size = self.adjuster.points_at_once
        groups = math.ceil(len(plan.counts) / size)
        for _ in range(1 if groups == 1 else sweeps * min(groups, tuning.MOST_GROUPS)):
            plan = best or plan
            moving = np.sort(self.rng.permutation(len(plan.counts))[:size])
            points = self.adjuster.improved(plan, self.points.of(plan.iterate.support), moving)
            found = self._settled(points, plan.counts)
            if found is not None and (best is None or found.beats(best)):
                best = found
        return best

    def _settled(self, points: Floats, counts: Indices) -> Plan | None:
        assert self.adjuster is not None
        if (settled := self.adjuster.settled(points, counts)) is None:
            return None
        rows, summed = self.points.design(settled, counts.astype(np.float64))
        plan = self._plan(rows, summed.astype(np.int64))
        try:
            plan.iterate.factorised()
        except SingularError:
            return None
        return plan if self.strict.are_met(rows, plan.counts) else None

    def plan(self) -> Plan:
        """The best design, with its continuous settings merged, and in as few digits as will do."""
        best = self.best
        if self.adjuster is None:
            return best
        if not self.interrupted:
            best = self._adjusted(best, tuning.LAST_ADJUSTING_SWEEPS) or best
        least = best.iterate.log_value - tuning.DIGITS_LOSS
        points, counts = self.points.of(best.iterate.support), best.counts

        def if_as_good(points: Floats, counts: Indices) -> Plan | None:
            found = self._settled(points, counts)
            return found if found is not None and found.iterate.log_value >= least else None

        centres, weights = polishing.merged(
            self.space.region, best.iterate, points, tuning.SAME_SETTING
        )
        together = np.rint(weights * best.runs).astype(np.int64)
        if if_as_good(centres, together) is not None:
            points, counts = centres, together

        def is_as_good(trial: Floats) -> Mask:
            return np.full(len(trial), if_as_good(trial, counts) is not None)

        return (
            if_as_good(polishing.shortened(self.space.region, points, is_as_good), counts) or best
        )


def _loosened(limits: Limits, moving: Mask, sample: Rows, prices: Floats) -> Limits:
    """For the pool, whose points would hardly ever meet an exact total of continuous settings.

    A narrow range is widened to what one move changes, mostly on the side where designs are worse.
    """
    lower, upper = limits.lower.copy(), limits.upper.copy()
    for k in np.flatnonzero(moving):
        family = limits.totals[k]
        at, width = family.constraints.start, float(np.std(traits_of(sample)[family.trait]))
        if upper[at] - lower[at] < width:
            down, up = (1.0, tuning.BETTER_SIDE) if prices[at] > 0 else (tuning.BETTER_SIDE, 1.0)
            lower[at], upper[at] = lower[at] - down * width, upper[at] + up * width
    return replace(limits, lower=lower, upper=upper)
