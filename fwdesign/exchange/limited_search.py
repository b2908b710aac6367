"""The search for an exact design within limits. Every design that it keeps meets them exactly."""

import math

import numpy as np

from fwdesign.exchange.limited_trial import Ground, improve_within
from fwdesign.exchange.rounding import basis_of, heaviest
from fwdesign.exchange.search import Search
from fwdesign.exchange.trial import Plan
from fwdesign.exchange.whole_programs import SpanningDesigns, UndecidedError, rounded
from fwdesign.limits.conflicts import conflict
from fwdesign.limits.polytope import Limits
from fwdesign.limits.programs import Master
from fwdesign.limits.proposals import best_rows
from fwdesign.limits.rows import LimitedRows, traits_of
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.feasibility import master_of
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.pricing import Pricing
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows
from fwdesign.support.errors import InputError, count_of
from fwdesign.support.lazy import lazy


class LimitedSearch(Search):
    """`runs` is about their number. A plan's weights are its counts over the limits' scale."""

    @property
    def limits(self) -> Limits:
        return self.optimum.limits

    @property
    def _size(self) -> int:
        """Many runs on a few rows are no harder than a few runs."""
        return (
            min(self.runs, 2 * len(self.optimum.support))
            if self.runs > tuning.MANY_RUNS
            else self.runs
        )

    @lazy
    def _net(self) -> Floats:
        return self._net_of(self.pricing.pool, self.scores)

    def _net_of(self, rows: Rows, scores: Floats) -> Floats:
        net = scores - self.limits.charges(rows, self.optimum.prices)
        return np.where(self.limits.box(rows)[1] > 0, net, -np.inf)

    def _plan(self, rows: Rows, counts: Indices) -> Plan:
        return Plan(self.optimum.moved(rows, counts / self.limits.scale), self.limits.scale)

    def _to_round(self) -> tuple[Rows, Floats]:
        return self.optimum.support, self.optimum.weights

    def _rounded(self) -> Plan:
        """Round the optimum. Failing that, search from random designs, and then by branching."""
        (support, weights), scale = self._to_round(), self.limits.scale
        assert isinstance(support, LimitedRows)
        scores = self.optimum.metric.score(support.x).values / scale
        counts = rounded(self.limits, support, weights * scale, scores)
        is_met = counts is not None and self.limits.are_met(support, counts)
        if counts is not None and is_met and self._spans(support, counts):
            return self._plan(support, counts)
        rng = np.random.default_rng(self.settings.seed)
        ground = self._ground(self._around(support, tuning.FEW_RUNS_POOLS[-1]))
        for _ in range(tuning.FIRST_TRIALS):
            start = self._drawn_on(ground, rng)
            if plan := start and improve_within(start, ground, tuning.FEW_RUNS_PATIENCE, rng)[0]:
                return plan
        return self._by_branching()

    def _master(self) -> Master:
        assert isinstance(self.pricing, Pricing)
        return master_of(self.limits, self.pricing.reader, self.pricing.pool)

    def _by_branching(self) -> Plan:
        limits, master = self.limits, self._master()
        for family in limits.totals:
            prices = np.zeros(len(limits))
            prices[family.constraints] = 1.0 if "at_least" not in family.statement.sides else -1.0
            master.add_cheapest(prices)
        rows = master.rows
        directions = self._directions(rows)
        designs, has_one_row = SpanningDesigns(rows, directions[:, 0]), directions.shape[1] == 1
        try:
            counts = designs.within(limits, must_span=has_one_row)  # Its cuts count single rows.
            if not (has_one_row or counts is None or self._spans(rows, counts)):
                raise UndecidedError
        except UndecidedError:
            raise InputError(
                "No whole numbers of runs were found that meet the limits and estimate the model, "
                "though fractions do. Loosen a limit, such as an exact total, or use solve()."
            ) from None
        if counts is None:
            raise InputError(f"{_impossible(limits, designs)}{master.caveat()}")
        try:
            return Plan(self._plan(rows, counts).iterate.factorised(), limits.scale)
        except SingularError:
            cure = "Loosen a limit" if len(limits) or limits.row_bounds else "Allow more runs"
            raise InputError(
                "The only designs that were found are too nearly singular for float64. "
                f"{cure}, or centre and scale the columns."
            ) from None

    def _drawn_on(self, ground: Ground, rng: np.random.Generator) -> Plan | None:
        """A random design within each row's own bounds, but perhaps not within the other limits."""
        pool, (floors, caps) = ground.pool, ground.box
        scores = self.optimum.metric.score(pool.x).values
        net = self._net_of(pool, scores)
        worth = np.clip(1 + (net - net.max()) * self.optimum.weights.sum(), 0.0, 1.0)
        appeal = (worth**tuning.APPEAL_POWER + 1e-9) * (caps > 0)
        if self.runs > tuning.MANY_RUNS:
            appeal = 1e-6 * appeal + self.optimum.weights_on(pool)
        counts, keys = floors.copy(), appeal / rng.exponential(size=len(pool))
        if self.unknown.shape[1]:
            leaning = np.where(floors > 0, 1e2, np.clip(keys / keys.max(), 1e-4, None)) * (caps > 0)
            basis = basis_of(self._directions(pool), leaning)
            counts[basis] = np.maximum(counts[basis], caps[basis] > 0)
        rest = self.runs - int(counts.sum())
        if rest > 0:
            most = np.ceil(2 * rest * appeal / appeal.sum()).astype(np.int64)
            if np.minimum(caps - counts, most).sum() < rest:
                most[:] = rest
            tickets = np.repeat(np.arange(len(pool)), np.minimum(caps - counts, most))
            keys = (appeal / np.maximum(most, 1))[tickets] / rng.exponential(size=len(tickets))
            counts += np.bincount(tickets[heaviest(keys, rest) > 0], minlength=len(pool))
        if self.limits.runs not in (None, counts.sum()) or not self._spans(pool, counts):
            return None
        return self._plan(pool, counts)

    def _around(self, design: Rows, size: int) -> Rows:
        """A design's rows, the optimum's, and those of the highest net scores that it lacks."""
        pool, net = self.pricing.pool, self._net.copy()
        net[np.isin(pool.numbers, design.numbers)] = -np.inf
        top = pool.take(best_rows(self.limits, pool, net, size))
        return pool.union([top, self.partners, design, self.optimum.support])

    def _pool(self, size: int) -> Rows:
        return self._around(self.best.iterate.support, size)

    def _ground(self, pool: Rows, design: Iterate | None = None) -> Ground:
        """A run is firm if it nets much more than any unused row, of its level if it has one."""
        limits = self.limits
        firmness = self._net_of(pool, self.optimum.metric.score(pool.x).values)
        if design is not None and limits.counts:
            levels, is_unused = (
                limits.levels_of(pool, limits.counts[0]),
                design.weights_on(pool) == 0,
            )
            rivals = np.full(len(limits), np.min(firmness, where=firmness > -np.inf, initial=0.0))
            np.maximum.at(rivals, levels[is_unused], firmness[is_unused])
            firmness = firmness - rivals[levels]
        charges = limits.charges(pool, self.optimum.prices) / limits.scale
        return Ground(pool, limits, charges, firmness)

    def _improved(
        self, start: Plan, pool: Rows, patience: int, rng: np.random.Generator
    ) -> tuple[Plan | None, int]:
        return improve_within(start, self._ground(pool, start.iterate), patience, rng)

    def _start(self, best: Plan, pool: Rows, fresh: bool, rng: np.random.Generator) -> Plan:
        ground = self._ground(pool)
        if fresh:
            if (drawn := self._drawn_on(ground, rng)) is None:
                raise SingularError
            return drawn
        counts, (floors, caps) = best.counts_on(pool), ground.box
        for _ in range(rng.integers(min(self.runs // 4, tuning.MOST_SHAKEN) + 1)):
            givers, takers = np.flatnonzero(counts > floors), np.flatnonzero(counts < caps)
            if len(givers) and len(takers) and not self._many:
                counts[rng.choice(givers)] -= 1
                counts[rng.choice(takers)] += 1
        return self._plan(pool, counts)

    def _check_every_row(self) -> None:
        """Take for partners the rows that net most under the best design itself.

        An exchange that breaks a limit is no partner, so a pass for the best exchanges is no use.
        """
        plan, pool = self.best, self.pricing.pool
        if plan is self.checked or self._at_the_bound:
            return
        net = self._net_of(pool, plan.iterate.metric.score(pool.x).values)
        net[np.isin(pool.numbers, plan.iterate.support.numbers)] = -np.inf
        self.checked = plan
        self.partners = pool.take(best_rows(self.limits, pool, net, tuning.LIMITED_PARTNERS))
        self._descend()


def _impossible(limits: Limits, designs: SpanningDesigns) -> InputError:
    """Why no whole numbers of runs on some rows meet the limits and estimate the model."""

    def can_be_met(limits: Limits, must_span: bool = True) -> bool:
        try:
            return designs.within(limits, must_span) is not None
        except UndecidedError:
            return True

    if not can_be_met(limits, must_span=False):
        return conflict(limits, lambda some: can_be_met(some, False), " by whole numbers of runs")
    n, caps = designs.unknown.shape[1], limits.box(designs.rows)[1]
    runs = max(int(limits.runs or n), n)
    for family in limits.totals if n else ():
        costs = traits_of(designs.rows)[family.trait]
        basis = designs.basis(costs, caps > 0)[0]
        # The other runs go on the cheapest rows that still have room.
        order = np.argsort(costs, kind="stable")
        room = np.minimum(caps - np.bincount(basis, minlength=len(caps)), runs)[order]
        others = np.diff(np.minimum(np.cumsum(room), runs - n), prepend=0)
        least = math.fsum([*costs[basis], *(others * costs[order])])
        is_cheapest = family.least >= 0 or limits.runs is not None
        if is_cheapest and least > limits.upper[family.constraints.start] + 1e-12 * abs(least):
            return InputError(
                f"{family.statement!r} is too small to estimate the model. The cheapest design of "
                f"{count_of(runs, 'run')} that would do comes to {least:,.10g}."
            )
    return conflict(limits, can_be_met, " by whole runs that estimate the model")
