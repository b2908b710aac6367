"""Pricing choice sets: exchanges of alternatives propose some, and `bounds.py` covers the rest."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fwdesign.kernels.jit import clock
from fwdesign.solver.coordinator import Coordinator
from fwdesign.solver.iterate import Iterate, Tangent
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.pricing import Priced
from fwdesign.solver.settings import Settings
from fwdesign.spaces.choices import tuning
from fwdesign.spaces.choices.bounds import Found, GaveUpError, Prover, work_of_trying_all
from fwdesign.spaces.choices.relaxations import with_foresight, with_free_chances
from fwdesign.spaces.choices.space import SetSpace
from fwdesign.spaces.choices.variances import Variances
from fwdesign.support.arrays import Floats, Indices, Rows
from fwdesign.support.history import Status


class Proof(NamedTuple):
    iterate: Iterate
    pool: Rows
    outside: float  # at least the score of any set that is not in that pool
    is_tight: bool  # whether it could have gone lower, had the design been better


class Allowance(NamedTuple):
    """What a search may spend."""

    patience: float = 1.0  # times the usual work
    until: float = math.inf  # on the clock, if that is to be before the monitor's deadline
    is_rough: bool = False  # whether the design itself is of no use, but only its bound and pool


@dataclass(eq=False)
class SetPricing:
    space: SetSpace
    sample: Rows  # that spans, and stays in the pool
    allowance: Allowance
    rng: np.random.Generator
    executor: Executor
    monitor: Monitor

    def __post_init__(self) -> None:
        space, patience = self.space, self.allowance.patience
        self.proof_work, self.pool_work = tuning.PROOF_WORK * patience, tuning.POOL_WORK * patience
        self.branching_work, unproven = self.proof_work, tuning.UNPROVEN_TOL
        if self.allowance.is_rough:
            self.branching_work *= tuning.RELAXATION_BRANCHING
            unproven = tuning.RELAXATION_TOL
        self.round_work = tuning.ROUND_WORK * min(patience, 1)
        self.work_of_all = space.scenarios * work_of_trying_all(len(space.profiles.x), space.size)
        self.pool, self.count, self.rounds, self.gap = self.sample, 0, 0, 1.0
        #: Sets that would gain less than this are not sought.
        self.aim = 0.0
        #: Whether that holds even once a bound has shown that it could close.
        self.stops_short = False
        if space.scenarios > 1 and not self._can_try_all:
            self.aim = unproven
        elif space.scenarios > 1:
            self.stops_short = self.allowance.is_rough and self.work_of_all > tuning.DEAR_PROOF
            self.aim = tuning.DEAR_RELAXATION_TOL if self.stops_short else tuning.ROUGH_TOL
        self.proof: Proof | None = None
        self.log_upper = math.inf  # the least bound on the optimum so far
        self.is_relaxed = False  # whether that has taken in the relaxations

    @property
    def is_limited_by_rounding(self) -> bool:
        """Rather than by the bound, or the work that is allowed."""
        is_tight = self.proof is not None and self.proof.is_tight
        return is_tight and self._has_work and not self.stops_short

    @property
    def _has_work(self) -> bool:
        has_time = clock() < self.allowance.until
        return has_time and self.rounds <= tuning.MOST_ROUNDS and self.pool_work > 0

    @property
    def _can_try_all(self) -> bool:
        return self.work_of_all <= self.proof_work

    def guide_tolerance(self, tol: float, n: int) -> float | None:
        return self.gap / tuning.ROUND_CUT if self.gap > tuning.ROUND_CUT * tol else None

    def save(self, iterate: Iterate) -> None:
        """A checkpoint needs a list."""

    def extent(self) -> Floats:
        spread, space = np.ptp(self.space.profiles.x, axis=0), self.space
        return np.broadcast_to(spread, (space.size, len(spread), space.scenarios)).ravel()

    def proven_peak(self, iterate: Iterate, on_pool: Tangent) -> float:
        peak = math.exp(np.clip(self.log_upper - iterate.true_log_value, 0, 700))
        peak, proof = peak * (1 + 2 * iterate.noise), self.proof
        if proof is None or proof.iterate is not iterate or proof.pool is not self.pool:
            return peak
        return min(peak, iterate.proven_peak(on_pool.joined(proof.outside).peak))

    def propose(self, iterate: Iterate, tangent: Tangent, in_parts: bool) -> Priced | None:
        """None if there is nothing to add. Without `in_parts`, only the bound is wanted."""
        tol = iterate.problem.tol
        if self.proven_peak(iterate, tangent) <= 1 + tol:
            return None
        variances = Variances(self.space.profiles, iterate.metric, range(self.space.scenarios))
        if not in_parts:
            if self.proof is None or self.proof.iterate is not iterate:
                self._prove(iterate, tangent, variances)
            if self.proof is None or not self.proof.is_tight:
                self._relax(iterate)
            return None
        if not self._affords_a_round(iterate):
            return None
        aim, before = max(self.aim, tol / 10), self.count
        self._renew_pool(iterate, tangent, self._climbed(iterate, variances))
        if self.gap <= aim:
            if iterate.proven_peak(tangent.peak) > 1 + max(self.aim, tol):
                self.gap = self.aim  # The pool was only solved roughly.
            elif not self._proof_gains(iterate, tangent, variances):
                return None
        return Priced(self.count - before, tangent.level + self.gap, complete=False)

    def _affords_a_round(self, iterate: Iterate) -> bool:
        self.monitor.check_time()
        self.rounds += 1
        self.pool_work -= len(iterate.support) ** 2 * iterate.n**2 * self.space.scenarios / 2
        return self._has_work

    def _climbed(self, iterate: Iterate, variances: Variances) -> Indices:
        """From the support and from chance, replace each alternative in turn by the best."""
        space, rng, steps = self.space, self.rng, self.space.size + 1
        affordable = int(self.round_work / (steps * variances.count * space.scenarios))
        count = min(max(affordable, tuning.FEWEST_CLIMBERS), tuning.MOST_CLIMBERS)
        known = rng.permutation(space.members_of(iterate.support))[: 2 * count // 3]
        starts = rng.permuted(np.vstack([known, space.at_random(count - len(known), rng)]), axis=1)

        def climb(sets: Indices) -> tuple[Indices, Floats]:
            met, scores = [], []
            for _ in range(steps):
                best, own = variances.best_completions(sets[:, 1:], tuning.PROPOSED)
                sets = best[:, 0]
                met.append(best.reshape(-1, space.size))
                scores.append(own.ravel())
            return np.vstack(met), np.concatenate(scores)

        rows = min(max(32 * tuning.CASES_AT_ONCE // variances.count, 1), count // 2 + 1)
        parts = self.executor.map(climb, np.split(starts, range(rows, count, rows)))
        met, scores = (np.concatenate(each) for each in zip(*parts, strict=True))
        self.count += steps * count * variances.count
        return Found(met, scores, 0.0).trimmed(self._room(iterate)).members

    def _room(self, iterate: Iterate) -> int:
        """For the best sets, among which the support's own, and withdrawn ones, will be."""
        support = max(len(iterate.support), iterate.problem.allowed.least_support)
        return 2 * support + len(self.space.withdrawn) + tuning.NEW_SETS

    def _renew_pool(self, iterate: Iterate, tangent: Tangent, members: Indices) -> None:
        """Older sets stay as long as they score about as well as the support."""
        new = self.space.rows(members, known=self.pool)
        self.gap = max(iterate.metric.score(new.x).highest - tangent.level, 0.0)
        scores = iterate.metric.score(self.pool.x).values
        best = np.argsort(-scores, kind="stable")[: 2 * self._room(iterate)]
        best = best[scores[best] > tangent.level - max(10 * self.gap, 10 * tuning.ROUGH_TOL)]
        self.pool = Rows.union([self.pool.take(np.sort(best)), iterate.support, self.sample, new])

    def _proof_gains(self, iterate: Iterate, tangent: Tangent, variances: Variances) -> bool:
        """Whether another round could do better, now that exchanges find nothing."""
        if self.work_of_all > tuning.PROOF_WORK and self.allowance.patience > 1:
            self._relax(iterate)  # A long proof may use up the time, and prove nothing.
        proof, tol = self._prove(iterate, tangent, variances), iterate.problem.tol
        on_pool = iterate.tangent(iterate.metric.score(self.pool.x), self.pool)
        if self.proven_peak(iterate, on_pool) <= 1 + tol:
            return False
        self.gap = on_pool.peak - 1
        if proof.is_tight and self.aim and not self.stops_short:
            self.aim = 0.0
            return True
        return on_pool.peak > max(tangent.peak, 1 + self.aim, 1 + tol / 10)

    def _has_time(self) -> bool:
        return clock() < min(self.monitor.deadline, self.allowance.until) + self.monitor.grace

    def _prove(self, iterate: Iterate, tangent: Tangent, variances: Variances) -> Proof:
        """The sets that the bound does not cover join the pool."""
        prover = Prover(variances, self.space.size, self.executor, self._has_time)
        unused = (1 + 0.99 * iterate.problem.tol) / iterate.proven_peak(1.0) - tangent.peak
        threshold = prover.below(tangent.level + max(unused, 0.0))
        found = prover.by_balls()
        is_tight = found.bound <= threshold
        try:
            if found.bound > threshold and prover.is_true:
                found, is_tight = self._sharpened(prover, found, threshold, self._room(iterate))
        except GaveUpError:
            pass
        self.pool = Rows.union([self.pool, self.space.rows(found.members, known=self.pool)])
        self.proof = Proof(iterate, self.pool, prover.at_most(found.bound), is_tight)
        on_pool = iterate.tangent(iterate.metric.score(self.pool.x), self.pool)
        peak = iterate.proven_peak(on_pool.joined(self.proof.outside).peak)
        self.log_upper = min(self.log_upper, iterate.true_log_value + math.log(peak))
        return self.proof

    def _sharpened(
        self, prover: Prover, found: Found, threshold: float, room: int
    ) -> tuple[Found, bool]:
        """And whether it is tight."""
        if self.space.scenarios == 1 and len(self.space.profiles.x) ** 2 <= self.proof_work:
            branched = prover.by_branching(threshold, room, self.branching_work)
            if branched.bound <= threshold or len(branched.scores) == room:
                return branched, True
            self.branching_work *= tuning.AFTER_FAILING
            found = branched if branched.bound < found.bound else found
        if self._can_try_all:
            return prover.by_trying_all(threshold, room), True
        return found, False

    def _relax(self, iterate: Iterate) -> None:
        if self.is_relaxed:
            return
        self.is_relaxed, count = True, self.space.scenarios
        aside = self.monitor.aside(at_least=tuning.FREE_SECONDS)
        self.log_upper = min(self.log_upper, with_free_chances(iterate, self.space, aside))
        each = tuning.OWN_SEARCH_WORK + tuning.OWN_SEARCH_PAIRS * len(self.space.profiles.x) ** 2
        if count > 1 and count * each <= self.proof_work:
            upper = with_foresight(iterate, partial(self._log_upper_in, iterate))
            self.log_upper = min(self.log_upper, upper)

    def _log_upper_in(self, iterate: Iterate, k: int) -> float:
        """A rough search under one scenario, from the design for them all."""
        if not self._has_time():
            return math.inf
        whole, support = iterate.problem, iterate.support
        problem = replace(whole, criterion=whole.criterion.true, tol=tuning.OWN_TOL).in_scenario(k)
        rows, monitor = (
            Rows(support.numbers, whole.layout.in_scenario(support.x, k)),
            self.monitor.aside(),
        )
        allowance = self.allowance._replace(patience=1 / self.space.scenarios)
        own = SetPricing(
            self.space.in_scenario(k), rows, allowance, self.rng, self.executor, monitor
        )
        start = Iterate(problem, rows, iterate.weights, None)
        solution = Coordinator(problem, own, Settings(threads=1), monitor).solve(lambda: start)
        if solution.status is Status.interrupted:
            raise KeyboardInterrupt
        return solution.iterate.true_log_value + math.log(solution.peak)
