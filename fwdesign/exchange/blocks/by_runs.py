"""The bound in which each run is a candidate.

For any centre a, a block's information is at most the sum over its runs of

    (1 - rho) y y' + rho (y - a)(y - a)',

with equality at the block's mean. So with one centre for each setting of the hard-to-change
factors, the largest score of a run bounds every design. The best centres come with the best
weights: the solver fits them as nuisance parameters, beside candidates of two rows.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from fwdesign.criteria.base import Criterion
from fwdesign.criteria.subset import Ds
from fwdesign.criteria.trace import Trace
from fwdesign.exchange.blocks import tuning
from fwdesign.exchange.blocks.held import Held
from fwdesign.exchange.blocks.limited import best_prices, widened
from fwdesign.exchange.blocks.points import Centres, Points, RunScore
from fwdesign.exchange.blocks.problem import BlockProblem
from fwdesign.exchange.blocks.relaxed import (
    Relaxation,
    best_weights,
    combined,
    kinds_of,
    prior_for,
    weights_by_kind,
)
from fwdesign.kernels.block_bounds import best_distributions
from fwdesign.kernels.jit import clock
from fwdesign.limits.charged import best_use
from fwdesign.numerics.metric import Scores
from fwdesign.numerics.rank import spanning_rows
from fwdesign.solver.iterate import Iterate, WarmStart
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.problem import Allowed, Problem
from fwdesign.solver.settings import Settings
from fwdesign.support.arrays import Floats, Rows


class Shares(NamedTuple):
    """One kind's weights, which sum to 1, the rows that have them, and any limits' prices."""

    points: Points
    weights: Floats
    prices: Floats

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
    """Under limits, `start` holds some weights that meet them and estimate the model."""

    def __init__(
        self,
        problem: BlockProblem,
        held: Held,
        settings: Settings,
        monitor: Monitor,
        start: WarmStart | None = None,
    ) -> None:
        self.problem, self.held, self.settings, self.monitor = problem, held, settings, monitor
        layout, self.limits = problem.layout, problem.limits
        # Caps and limits tie the kinds together, and fixed blocks are all alike.
        is_tied = self.limits is not None or not problem.replicates or layout.is_fixed
        self.kinds = kinds_of(
            layout, 1 if is_tied else max(tuning.MOST_EFFECTS // self._usual_effects(), 1)
        )
        self.allowed, self.shares = Allowed(), list[Shares]()
        self.pool_tol = problem.tol / 4
        if self.limits is not None:
            assert start is not None
            self.kinds, self.allowed = (
                [self.kinds[0]._replace(share=1.0)],
                Allowed(limits=self.limits),
            )
            support = held.points.take(held.points.rows.find(start.support))
            self.shares = [Shares(support, start.weights, np.zeros(len(self.limits)))]
        elif not problem.replicates and (runs := round(self.kinds[0].share * layout.runs)) > 1:
            self.allowed = Allowed(1 / runs)

    def _usual_effects(self) -> int:
        """Of one kind of block."""
        return min(len(self.held.points.distinct_keys), tuning.FIRST_SETTINGS)

    def run(self) -> Relaxation:
        """Until the bound is within the tolerance of the relaxation, or the time is up."""
        best, keys, passes, idle = None, self._first_settings(), 0, 0
        for rounds in range(1, tuning.MOST_ROUNDS + 1):
            self._solve(keys)
            iterate = combined(self.problem, self.kinds, self._roots())
            scores = [self._run_score(iterate, k) for k in range(len(self.kinds))]
            is_last = rounds == tuning.MOST_ROUNDS or self._is_late()
            is_solved = self._peak(iterate, scores, [-np.inf] * len(scores)) <= 1 + self.problem.tol
            if is_solved or is_last or self.held.holds_everything or rounds % 4 == 0:
                relaxed = self._relaxation(iterate, self._proven(iterate, scores), scores)
                passes += not self.held.holds_everything
                idle = idle + 1 if best is not None and relaxed.gap > 0.9 * best.gap else 0
                if best is not None and best.log_bound < relaxed.log_bound:
                    relaxed = relaxed._replace(log_bound=best.log_bound, score=best.score)
                best = relaxed
                is_spent = passes == tuning.MOST_PASSES or idle == tuning.MOST_IDLE
                if best.gap <= self.problem.tol or is_last or is_spent:
                    break
            keys = self._next_settings(scores)
        assert best is not None
        return best

    def _is_late(self) -> bool:
        return clock() >= self.monitor.deadline

    def _roots(self) -> list[Floats]:
        return [each.root(kind.rho) for each, kind in zip(self.shares, self.kinds, strict=True)]

    def _spanning_keys(self) -> Floats:
        points = self.held.points
        return points.keys[spanning_rows(points.y)]

    def _first_settings(self) -> Floats:
        keys = self.held.points.distinct_keys
        if len(keys) <= tuning.FIRST_SETTINGS or self.allowed.capped:
            return keys
        return np.unique(self.shares[0].points.keys if self.shares else self._spanning_keys())

    def _next_settings(self, scores: list[RunScore]) -> Floats:
        """Those that have weight, and those that most deserve some."""
        points, keys = self.held.points, self.held.points.distinct_keys
        if len(keys) <= tuning.FIRST_SETTINGS:
            return keys
        parts = [self._spanning_keys()]
        least = tuning.LEAST_SETTING_WEIGHT if self.allowed.is_simplex else 0.0
        for shares, score in zip(self.shares, scores, strict=True):
            weighty = shares.points.distinct_keys[shares.means()[0] > least]
            highest = np.where(np.isin(keys, weighty), -np.inf, points.highest(score.net(points)))
            parts += [weighty, keys[np.argsort(-highest)[: tuning.NEW_SETTINGS]]]
        return np.unique(np.concatenate(parts))

    def _solve(self, keys: Floats) -> None:
        """Renew the weights, on the rows of these settings."""
        every, kinds = self.held.points, self.kinds
        in_play = np.flatnonzero(np.isin(every.keys, keys))
        points, warm = every.take(in_play), [shares.on(every)[in_play] for shares in self.shares]
        has_effects = len(keys) <= tuning.MOST_SETTINGS and kinds[0].rho > 0
        if self.limits is not None and has_effects:
            known = self.problem.prior_rows if self.problem.layout.is_fixed else None
            weights = widened(self.limits, points, warm[0], known)
            reached = np.flatnonzero(points.sums(weights)[points.settings])
            points, warm = points.take(reached), [weights[reached]]
        effects = np.empty((len(points), 0))
        if has_effects:
            effects = 1.0 * (points.settings[:, None] == np.arange(len(points.distinct_keys)))
        self._weigh(points, effects, warm)

    def _weigh(self, points: Points, effects: Floats, warm: list[Floats]) -> None:
        """Renew the weights on these points, with centres that are linear in their `effects`."""
        kinds = self.kinds
        if len(kinds) > 1 and warm and effects.size:
            self.shares = self._solve_kinds(points, effects, warm)
        else:  # To begin with, all the kinds are alike.
            rho = float(np.average([k.rho for k in kinds], weights=[k.share for k in kinds]))
            alike = self._solve_alike(
                points, effects, rho if effects.size else 0.0, warm[0] if warm else None
            )
            self.shares = [alike] * len(kinds)

    def _posed(self, effects: int, width: int, rows_each: int) -> Problem:
        """For candidates whose rows have `width` entries, with so many effects for each kind."""
        criterion = _of_interest(self.problem.criterion, self.problem.basis.n, effects, width)
        prior = prior_for(self.problem, self.kinds, width)
        return Problem(criterion, self.pool_tol, prior, self.allowed, rows_each)

    def _solve_alike(
        self, points: Points, effects: Floats, rho: float, warm: Floats | None
    ) -> Shares:
        width = points.n + effects.shape[1]
        x = _with_effects(points.y, effects, rho, points.n, width) if rho else points.y
        rows = Rows(points.rows.numbers, x) if self.limits is None else points.with_traits(x)
        posed = self._posed(effects.shape[1], width, x.shape[1] // width)
        found = best_weights(posed, rows, warm, self.settings, self.monitor)
        prices = np.empty(0) if self.limits is None else found.prices
        if posed.criterion is self.problem.criterion:  # The scores of D are over the parameters.
            prices = prices * width / points.n
        return Shares(points.take(rows.find(found.support.numbers)), found.weights, prices)

    def _solve_kinds(self, points: Points, effects: Floats, warm: list[Floats]) -> list[Shares]:
        fresh = np.zeros(len(points))
        fresh[spanning_rows(effects)] = fresh[spanning_rows(points.y)] = 1.0
        warm = [each + tuning.FRESH_SHARE * fresh / fresh.sum() for each in warm]
        found = self._weights_by_kind(points.y, effects, warm)
        return [Shares(points.take(np.flatnonzero(w)), w[w > 0], np.empty(0)) for w in found]

    def _weights_by_kind(self, y: Floats, effects: Floats, warm: list[Floats]) -> list[Floats]:
        """Each kind has effects of its own. A candidate may have several rows of y, in turn."""
        n, count = y.shape[1], effects.shape[1]
        width = n + count * len(self.kinds)
        x = [
            _with_effects(y, effects, kind.rho, n + k * count, width).reshape(len(warm[k]), -1)
            for k, kind in enumerate(self.kinds)
        ]
        posed = self._posed(count, width, x[0].shape[1] // width)
        return weights_by_kind(posed, self.kinds, x, warm, self.settings, self.monitor)

    def _run_score(self, iterate: Iterate, k: int) -> RunScore:
        """With the design's own means for centres, and the best centres where those do not do."""
        shares, points, tol = self.shares[k], self.held.points, self.problem.tol
        totals, means = shares.means()
        # The whole-plot coordinates are the same throughout a setting, and so are in its mean.
        roots = np.sqrt(totals)[:, None]
        features = np.column_stack([np.ones(len(means)), means[:, : self.problem.basis.whole]])
        rule = np.linalg.lstsq(features * roots, means * roots, rcond=1e-6)[0]
        of_points = partial(Points.whole_features, whole=self.problem.basis.whole)
        centres = Centres(shares.points.distinct_keys, means, rule, of_points)
        score = RunScore(
            iterate.metric.root(), self.kinds[k].rho, centres, self.limits, shares.prices
        )
        if score.rho > 0:
            level = float(score.net(shares.points) @ shares.weights) + tol / 2
            # Where rows have caps, the highest score is not all that counts.
            has_caps = self.allowed.capped or bool(
                self.limits is not None and self.limits.row_bounds
            )
            score = _recentred(score, points, level, tol / 4, centres.keys[: len(means) * has_caps])
        if self.limits is not None and self._peak(iterate, [score], [-np.inf]) > 1 + tol:
            prices = best_prices(self.limits, points, score(points))
            score = score if prices is None else score._replace(prices=prices)
        return score

    def _peak(self, iterate: Iterate, scores: list[RunScore], outside: list[float]) -> float:
        """The most that a design can score, if no row that is not held nets more than `outside`."""
        peak, points = iterate.prior_share, self.held.points
        for kind, score, rest in zip(self.kinds, scores, outside, strict=True):
            if self.limits is None:
                fixed, (top, weights) = 0.0, self.allowed.best_use(score(points))
            else:
                rows, own = points.with_traits(points.y), Scores(score(points), 0.0)
                fixed, top, weights = best_use(self.limits, rows, own, score.prices)
            peak += kind.share * (fixed + float(weights @ np.maximum(top, rest)))
        return peak

    def _proven(self, iterate: Iterate, scores: list[RunScore]) -> float:
        """A bound on log(value), over all the candidates."""
        peak = self._peak(iterate, scores, [self.held.highest_outside(each) for each in scores])
        error = self.problem.error(iterate, self.held.reach)
        return iterate.log_value + math.log(max(peak, 1.0)) + error

    def _relaxation(self, iterate: Iterate, log_bound: float, scores: list[RunScore]) -> Relaxation:
        points = self.held.points
        weights = np.array([kind.share for kind in self.kinds]) @ [
            s.on(points) for s in self.shares
        ]
        support = np.flatnonzero(weights)
        weights = weights[support] / weights.sum()
        return Relaxation(iterate, log_bound, points.rows.numbers[support], weights, scores[0])


def _with_effects(y: Floats, effects: Floats, rho: float, first: int, width: int) -> Floats:
    """Candidates that have the bound's information on y, once the effects are fitted.

    Their rows have `width` entries, and the effects are those from `first` on.
    """
    n = y.shape[1]
    x = np.zeros((len(y), 1 if rho == 1 else 2, width))
    x[:, 0, :n] = math.sqrt(rho) * y
    x[:, 0, first : first + effects.shape[1]] = math.sqrt(rho) * effects
    if rho < 1:
        x[:, 1, :n] = math.sqrt(1 - rho) * y
    return x.reshape(len(y), -1)


def _of_interest(criterion: Criterion, n: int, effects: int, width: int) -> Criterion:
    """The criterion on y's n parameters, when there are `width` with each kind's effects."""
    if isinstance(criterion, Trace):
        assert criterion.contrasts is not None
        return Trace(np.pad(criterion.contrasts, [(0, 0), (0, width - n)]))
    if effects <= 1:
        return criterion  # An effect whose weight is fixed adds a constant to log det M.
    chosen = Ds(range(n))
    chosen.positions = list(range(n))
    return chosen


def _recentred(
    score: RunScore, points: Points, level: float, tol: float, settled: Floats
) -> RunScore:
    """With a better centre, if one is found, for each setting that scores above `level`."""
    highest = points.highest(score.net(points))
    highest[np.isin(points.distinct_keys, settled)] = -np.inf
    doubtful = points.take(np.flatnonzero(highest[points.settings] > level))
    if not len(doubtful):
        return score
    (order, edges), weights = doubtful.by_setting, np.empty(len(doubtful))
    y, charges = doubtful.y[order], score.charges(doubtful)[order]
    best_distributions(
        y @ score.root.T, charges, edges, score.rho, tol, tuning.CENTRE_STEPS, weights
    )
    keys, means = doubtful.distinct_keys, np.add.reduceat(y * weights[:, None], edges[:-1], axis=0)
    found = score._replace(centres=score.centres._replace(keys=keys, listed=means))
    is_better = doubtful.highest(found.net(doubtful)) < highest[highest > level]
    old = score.centres
    keys, first = np.unique(np.concatenate([keys[is_better], old.keys]), return_index=True)
    listed = np.vstack([means[is_better], old.listed])[first]
    return score._replace(centres=old._replace(keys=keys, listed=listed))
