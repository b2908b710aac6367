"""The bound in which each run is a candidate.

For any centre a, a block's information is at most the sum over its runs of

    (1 - rho) y y' + rho (y - a)(y - a)',

with equality at the block's mean. So with one centre for each setting of the hard-to-change
factors, the largest score of a run bounds every design. The best centres come with the best
weights: the solver fits them as nuisance parameters, beside candidates of two rows.
"""

import math
from typing import NamedTuple

import numpy as np

from fwdesign.criteria.base import Criterion
from fwdesign.criteria.subset import Ds
from fwdesign.criteria.trace import Trace
from fwdesign.exchange.blocks import tuning
from fwdesign.exchange.blocks.points import Centres, Points, RunScore
from fwdesign.exchange.blocks.problem import BlockProblem
from fwdesign.exchange.blocks.relaxed import (
    Kind,
    Relaxed,
    best_weights,
    combined,
    kinds_of,
    prior_for,
)
from fwdesign.exchange.blocks.space import Space
from fwdesign.kernels.block_bounds import best_distributions
from fwdesign.numerics.rank import spanning_rows
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor, Stop
from fwdesign.solver.problem import Allowed, Problem
from fwdesign.solver.settings import Settings
from fwdesign.support.arrays import Floats, Rows


class Shares(NamedTuple):
    """One kind's weights, which sum to 1, and the rows that have them."""

    points: Points
    weights: Floats

    def on(self, points: Points) -> Floats:
        weights = np.zeros(len(points))
        weights[points.rows.find(self.points.rows.numbers)] = self.weights
        return weights

    def means(self) -> tuple[Floats, Floats]:
        """Each setting's weight and mean."""
        totals = self.points.sums(self.weights)
        return totals, self.points.sums(self.points.y * self.weights[:, None]) / totals[:, None]

    def root(self, rho: float) -> Floats:
        """Rows whose outer products sum to the information."""
        centres = self.means()[1][self.points.settings]
        rows = self.points.y - centres + math.sqrt(1 - rho) * centres
        return rows * np.sqrt(self.weights)[:, None]


class RunBound:
    """Keeps the tightest bound so far in `best`, and the scores that prove it in `scores`."""

    def __init__(
        self, problem: BlockProblem, space: Space, settings: Settings, monitor: Monitor
    ) -> None:
        self.problem, self.space, self.settings, self.monitor = problem, space, settings, monitor
        layout = problem.layout
        few_settings = len(space.points.distinct_keys) <= tuning.MOST_CAPPED_SETTINGS
        self.is_capped = not problem.replicates and layout.runs > 1 and few_settings
        # A cap ties the kinds together, and under fixed blocks they are all alike.
        self.kinds = kinds_of(layout, 1 if self.is_capped or layout.is_fixed else tuning.MOST_SIZES)
        self.allowed = Allowed()
        if self.is_capped and self.kinds[0].share * layout.runs > 1.5:
            self.allowed = Allowed(1 / round(self.kinds[0].share * layout.runs))
        self.shares: list[Shares] = []
        self.best: Relaxed | None = None
        self.scores: list[RunScore] = []

    def run(self) -> Relaxed:
        """Until the bound is within the tolerance of the relaxation, or the time is up."""
        keys, passes = self._first_settings(), 0
        for rounds in range(1, tuning.MOST_ROUNDS + 1):
            self._solve(keys)
            roots = [
                each.root(kind.rho) for each, kind in zip(self.shares, self.kinds, strict=True)
            ]
            iterate = combined(self.problem, self.kinds, roots)
            scores = [self._run_score(iterate, k) for k in range(len(self.kinds))]
            is_last = rounds == tuning.MOST_ROUNDS or self._is_late()
            is_solved = self._peak(iterate, scores, [0.0] * len(scores)) <= 1 + self.problem.tol
            if is_solved or is_last or self.space.holds_everything or rounds % 4 == 0:
                passes += not self.space.holds_everything
                relaxed = self._certify(iterate, scores)
                if relaxed.gap <= self.problem.tol or is_last or passes == tuning.MOST_PASSES:
                    break
            keys = self._next_settings(scores)
        assert self.best is not None
        return self.best

    def _is_late(self) -> bool:
        try:
            self.monitor.check_time()
        except Stop:
            return True
        return False

    def _spanning_keys(self) -> Floats:
        points = self.space.points
        return points.keys[spanning_rows(points.y)]

    def _first_settings(self) -> Floats:
        keys = self.space.points.distinct_keys
        if len(keys) <= tuning.FIRST_SETTINGS or self.allowed.capped:
            return keys
        return np.unique(self._spanning_keys())

    def _next_settings(self, scores: list[RunScore]) -> Floats:
        """Those that have weight, and those that most deserve some."""
        points = self.space.points
        if len(points.distinct_keys) <= tuning.FIRST_SETTINGS:
            return points.distinct_keys
        parts = [self._spanning_keys()]
        for shares, score in zip(self.shares, scores, strict=True):
            weighty = shares.points.distinct_keys[shares.means()[0] > tuning.LEAST_SETTING_WEIGHT]
            highest = np.where(
                np.isin(points.distinct_keys, weighty), 0, points.highest(score(points))
            )
            parts += [weighty, points.distinct_keys[np.argsort(-highest)[: tuning.NEW_SETTINGS]]]
            if self.allowed.capped:
                parts.append(shares.points.distinct_keys)
        return np.unique(np.concatenate(parts))

    def _solve(self, keys: Floats) -> None:
        """Each kind's weights in turn, on the rows of these settings, given the other kinds'."""
        held, kinds = self.space.points, self.kinds
        points = held.take(np.flatnonzero(np.isin(held.keys, keys)))
        if not self.shares:  # To begin with, all the kinds are alike.
            total = sum(kind.share for kind in kinds)
            rho = sum(kind.rho * kind.share for kind in kinds) / total
            first = self._solve_kind(points, [kinds[0]._replace(rho=rho, share=total)], [], 0, None)
            self.shares = [first] * len(kinds)
            return
        for k in range(len(kinds)):
            roots = [each.root(kind.rho) for each, kind in zip(self.shares, kinds, strict=True)]
            warm = self.shares[k].on(held)[held.rows.find(points.rows.numbers)]
            self.shares[k] = self._solve_kind(points, kinds, roots, k, warm)

    def _solve_kind(
        self, points: Points, kinds: list[Kind], roots: list[Floats], k: int, warm: Floats | None
    ) -> Shares:
        rows, rows_each = _with_effects(points, kinds[k].rho)
        width = rows.x.shape[1] // rows_each
        criterion = _of_interest(self.problem.criterion, points.n, width)
        prior = prior_for(self.problem, kinds, roots, k, width)
        posed = Problem(criterion, self.problem.tol / 4, prior, self.allowed, rows_each)
        weights = best_weights(posed, rows, warm, self.settings, self.monitor)
        support = np.flatnonzero(weights)
        return Shares(points.take(support), weights[support])

    def _run_score(self, iterate: Iterate, k: int) -> RunScore:
        """With the design's own means for centres, and the best centres where those do not do."""
        shares, points, rho = self.shares[k], self.space.points, self.kinds[k].rho
        totals, means = shares.means()
        # The whole-plot coordinates are the same throughout a setting, and so are in its mean.
        roots = np.sqrt(totals)[:, None]
        features = np.column_stack([np.ones(len(means)), means[:, : self.problem.basis.whole]])
        rule = np.linalg.lstsq(features * roots, means * roots, rcond=1e-6)[0]
        centres = Centres(shares.points.distinct_keys, means, rule)
        score = RunScore(iterate.metric.root(), rho, centres)
        if rho == 0 or self.allowed.capped:
            return score
        level = float(score(shares.points) @ shares.weights) + self.problem.tol / 2
        return _recentred(score, points, level, self.problem.tol / 4)

    def _peak(self, iterate: Iterate, scores: list[RunScore], outside: list[float]) -> float:
        peak = iterate.prior_share
        for kind, score, rest in zip(self.kinds, scores, outside, strict=True):
            top, weights = self.allowed.best_use(score(self.space.points))
            peak += kind.share * float(weights @ np.maximum(top, rest))
        return peak

    def _certify(self, iterate: Iterate, scores: list[RunScore]) -> Relaxed:
        """Bound every candidate's score, and keep the result if it is the tightest."""
        peak = self._peak(iterate, scores, [self.space.highest_outside(each) for each in scores])
        error = self.problem.error(iterate, self.space.reach)
        log_bound = iterate.log_value + math.log(max(peak, 1.0)) + error
        held = self.space.points
        weights = np.array([kind.share for kind in self.kinds]) @ [s.on(held) for s in self.shares]
        support = np.flatnonzero(weights)
        weights = weights[support] / weights.sum()
        relaxed = Relaxed(iterate, log_bound, held.rows.numbers[support], weights)
        if self.best is None or log_bound < self.best.log_bound:
            self.best, self.scores = relaxed, scores
        return relaxed


def _with_effects(points: Points, rho: float) -> tuple[Rows, int]:
    """Candidates that have the bound's information on y, once each setting's effect is fitted."""
    numbers, y = points.rows.numbers, points.y
    if rho == 0:
        return Rows(numbers, y), 1
    effects = np.zeros((len(y), len(points.distinct_keys)))
    effects[np.arange(len(y)), points.settings] = 1.0
    within = math.sqrt(rho) * np.hstack([y, effects])
    if rho == 1:
        return Rows(numbers, within), 1
    return Rows(numbers, np.hstack([within, math.sqrt(1 - rho) * y, 0 * effects])), 2


def _of_interest(criterion: Criterion, n: int, width: int) -> Criterion:
    """The criterion on the first n parameters of `width`."""
    if isinstance(criterion, Trace):
        assert criterion.contrasts is not None
        return Trace(np.pad(criterion.contrasts, [(0, 0), (0, width - n)]))
    if width <= n + 1:  # One effect has all the weight, and so adds a constant to log det M.
        return criterion
    chosen = Ds(range(n))
    chosen.positions = list(range(n))
    return chosen


def _recentred(score: RunScore, points: Points, level: float, tol: float) -> RunScore:
    """With a better centre, if one is found, for each setting that scores above `level`."""
    highest = points.highest(score(points))
    doubtful = points.take(np.flatnonzero(highest[points.settings] > level))
    if not len(doubtful):
        return score
    (order, edges), weights = doubtful.by_setting, np.empty(len(doubtful))
    y = doubtful.y[order]
    best_distributions(y @ score.root.T, edges, score.rho, tol, tuning.CENTRE_STEPS, weights)
    keys, means = doubtful.distinct_keys, np.add.reduceat(y * weights[:, None], edges[:-1], axis=0)
    found = score._replace(centres=score.centres._replace(keys=keys, listed=means))
    is_better = doubtful.highest(found(doubtful)) < highest[highest > level]
    old = score.centres
    keys, first = np.unique(np.concatenate([keys[is_better], old.keys]), return_index=True)
    listed = np.vstack([means[is_better], old.listed])[first]
    return score._replace(centres=Centres(keys, listed, old.rule))
