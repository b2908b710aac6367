"""The bound by runs over a space, where a rule gives the centre of each setting.

The rule is first linear in the regressors that the setting decides, which is often as good as any.
Then it has more features, and the tighter bound stands.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fwdesign.criteria.base import Criterion, Expansion
from fwdesign.criteria.determinant import Determinant
from fwdesign.criteria.trace import Trace
from fwdesign.exchange.blocks.by_runs import RunBound, Shares
from fwdesign.exchange.blocks.limited import best_prices, widened
from fwdesign.exchange.blocks.points import Centres, RunScore
from fwdesign.exchange.blocks.problem import BlockProblem
from fwdesign.exchange.blocks.relaxed import Relaxation, combined
from fwdesign.exchange.blocks.searched import tuning
from fwdesign.exchange.blocks.searched.features import Featured
from fwdesign.exchange.blocks.searched.held import Searched
from fwdesign.numerics.whitening import SingularError, Whitening
from fwdesign.solver.iterate import Iterate, WarmStart
from fwdesign.solver.monitor import Monitor, Stop
from fwdesign.solver.prior import Prior
from fwdesign.solver.problem import Problem
from fwdesign.solver.settings import Settings
from fwdesign.spaces import cubature
from fwdesign.spaces import tuning as space_tuning
from fwdesign.spaces.pricing import SpacePricing
from fwdesign.spaces.products import ProductMixture, products_for, roots_of
from fwdesign.spaces.score_bounds import Form
from fwdesign.support.arrays import Floats, Rows
from fwdesign.support.errors import InputError


class Moments(NamedTuple):
    """Rows of y and of the features, whose products sum to their means under some distribution."""

    y: Floats
    features: Floats


class Mixed(NamedTuple):
    """The best mixture of product distributions for each kind of block, and their joint design."""

    mixtures: list[ProductMixture]
    iterate: Iterate
    scores: list[RunScore]


@dataclass(frozen=True, eq=False)
class _Regular(Criterion):
    """The same criterion, without the barrier that its nuisance parameters would bring."""

    inner: Criterion

    def log_value(self, whitening: Whitening) -> float:
        return self.inner.log_value(whitening)

    def expand(self, whitening: Whitening) -> Expansion:
        return self.inner.expand(whitening)


class RuleBound(RunBound):
    """It keeps the least bound that any dual has proven."""

    held: Searched

    def __init__(
        self,
        problem: BlockProblem,
        held: Searched,
        settings: Settings,
        monitor: Monitor,
        start: WarmStart | None = None,
    ) -> None:
        super().__init__(problem, held, settings, monitor, start)
        self.log_bound, self.work = math.inf, 0.0
        #: About how much more features might yet take off the bound's logarithm.
        self.doubt = 0.0

    def _usual_effects(self) -> int:
        return min(super()._usual_effects(), 2 * self.held.featured.count)

    def run(self, is_rough: bool = False) -> Relaxation:
        """If it `is_rough`, it only guides a search: its points may be a sample of its design."""
        if self.held.space.region.opaque:
            self._bound_without_functions()
        if self.limits is None:
            mixed = self._by_products()
        else:  # Without them it is a bound still, and the best one if they cost nothing.
            free = RuleBound(self._unlimited, self.held, self.settings, self.monitor)
            mixed = free._by_products()
            self.log_bound = min(self.log_bound, free.log_bound)
        if mixed is not None and (found := self._on_points(mixed, is_rough)) is not None:
            return found
        held, tol = self.held, self.problem.tol
        best = self._generate(tol)
        variables = [j for j in held.plots.hard if held.space.expander.relevant[j]]
        for degree in tuning.DEGREES if variables and self.kinds[0].rho > 0 else ():
            featured = Featured(held.pricing, self.problem.basis, variables, degree)
            if featured.count <= held.featured.count or self._is_spent():
                continue
            held.use_features(featured)
            try:
                richer = self._generate(max(tol, tuning.RICHER_TOL) if is_rough else tol)
            except (Stop, SingularError):
                break
            below = richer if held.featured.is_ample else best
            self.doubt = below.log_bound - richer.iterate.log_value
            best = richer if richer.log_bound < best.log_bound - tol else best
        return best

    @property
    def _unlimited(self) -> BlockProblem:
        return replace(self.problem, limits=None)

    def _bound_without_functions(self) -> None:
        """Boxes cannot see a condition that is a function, so the larger region's bound stands."""
        mine, monitor = self.held.pricing, self.monitor.aside()
        try:
            larger = mine.space.without_limits.without_opaque_conditions()
            pricing = SpacePricing(larger, 0, mine.proof_work, mine.climber.executor, monitor)
            pricing.round_work = space_tuning.EXACT_ROUND_WORK
            held = Searched(self.held.convert, pricing, self.problem.tol)
            bound = RuleBound(self._unlimited, held, self.settings, monitor)
            bound.run(is_rough=True)
        except (InputError, SingularError, Stop):
            return  # The model may be undefined where the function forbids it.
        self.log_bound = bound.log_bound
        if self.limits is None:
            self.held.proof_work = 0.0

    def _by_products(self) -> Mixed | None:
        """Bound by the best mixture of products over the box around the region, if it has one."""
        held, featured = self.held, self.held.featured
        # Under D, the best weights are the same as without blocks.
        apart = held.plots.hard if isinstance(self.problem.criterion, Trace) else []
        if not (products := products_for(featured, apart)):
            return None
        roots, n = roots_of(featured, products), self.problem.basis.n
        terms = roots.reshape(-1, roots.shape[2]) @ featured.to_terms.T
        y, features = terms[:, :n], terms @ featured.to_features
        warm = [1.0 * (np.arange(len(products)) == len(products) // 2)] * len(self.kinds)
        self.pool_tol = min(self.problem.tol / 4, tuning.MIXTURE_TOL)
        try:
            weights = self._weights_by_kind(y, self._effects(features), warm)
            scales = [np.sqrt(each).repeat(roots.shape[1])[:, None] for each in weights]
            iterate, scores = self._dual([Moments(y * each, features * each) for each in scales])
        except (Stop, SingularError):
            return None
        work, held.proof_work = held.proof_work, 0.0
        self._prove(iterate, scores)
        held.proof_work = work
        regressors = roots[:, :, : self.problem.basis.regressors]
        rows = Rows(np.arange(len(products)), regressors.reshape(len(products), -1))
        posed = Problem(Determinant(), self.pool_tol, rows_each=roots.shape[1])
        designs = [Iterate.at(posed, rows, each) for each in weights]
        mixtures = [ProductMixture([products[k] for k in d.support.numbers], d) for d in designs]
        return Mixed(mixtures, iterate, scores)

    def _on_points(self, mixed: Mixed, is_rough: bool) -> Relaxation | None:
        """The mixtures as points, if they are the optimum. In any case, hold some of theirs."""
        held, rng, tol = self.held, self.held.pricing.rng, self.problem.tol
        count = max(len(held.points), space_tuning.DRAWS_PER_RUN * self.problem.layout.runs)
        drawn = [each.draw(min(count, tuning.MOST_POINTS), rng) for each in mixed.mixtures]
        is_box = self.limits is None and not held.space.region.grid._filters
        if not is_box or self.log_bound - mixed.iterate.log_value > tol:
            held.include(np.vstack([each[held.space.region.admits(each)] for each in drawn]))
            return None
        if is_rough:
            self.shares = [self._shares(each, np.ones(len(each))) for each in drawn]
            return self._relaxation(mixed.iterate, self.log_bound, mixed.scores)
        designs = []
        for mixture in mixed.mixtures:
            found = cubature.matching_design(held.space, mixture, rng)
            designs.append(found or cubature.fitted_design(held.space, mixture, rng, self.monitor))
        self.shares = [
            self._shares(*(design or (points, np.ones(len(points)))))
            for design, points in zip(designs, drawn, strict=True)
        ]
        iterate, scores = self._dual([self._moments(shares) for shares in self.shares])
        if self.log_bound - iterate.log_value > tol:
            return None
        return self._relaxation(iterate, self.log_bound, scores)

    def _shares(self, points: Floats, weights: Floats) -> Shares:
        numbers, places = np.unique(self.held.include(points), return_inverse=True)
        own = self.held.points.take(self.held.points.rows.find(numbers))
        return Shares(own, np.bincount(places, weights) / weights.sum(), np.empty(0))

    def _generate(self, tol: float) -> Relaxation:
        """Solve on the held points and climb from them, in turn. Prove once nothing is found."""
        gap, duals = 1.0, []
        for rounds in range(1, tuning.MOST_ROUNDS + 1):
            self.pool_tol = max(tol / 4, min(gap, 0.1) / tuning.ROUND_CUT)
            iterate, scores = self._solved()
            if self.log_bound - iterate.log_value <= tol:
                break
            for shares, score in zip(self.shares, scores, strict=True):
                self.held.climb(score, shares.points.rows.numbers)
            gap = self._gap(iterate, scores)
            duals.append((iterate.log_value + math.log1p(gap), iterate, scores))
            if rounds == tuning.MOST_ROUNDS or self._is_spent(gap):
                self._prove(*min(duals, key=lambda each: each[0])[1:])
                break
            if gap <= tol / 2:
                self._prove(iterate, scores)
                gap = self._gap(iterate, scores)
                if gap <= tol / 2 or self.log_bound - iterate.log_value <= tol:
                    break
        return self._relaxation(iterate, self.log_bound, scores)

    def _is_spent(self, gap: float = 0.0) -> bool:
        allowed = self.held.pricing.round_work
        if self.limits is not None and gap > tuning.WIDE_GAP:
            allowed = max(allowed, tuning.WIDE_GAP_WORK)
        return self.work > allowed or self._is_late()

    def _gap(self, iterate: Iterate, scores: list[RunScore]) -> float:
        return self._peak(iterate, scores, [-np.inf] * len(scores)) - 1

    def _prove(self, iterate: Iterate, scores: list[RunScore]) -> None:
        self.log_bound = min(self.log_bound, self._proven(iterate, scores))

    def _solved(self) -> tuple[Iterate, list[RunScore]]:
        points = self.held.points
        warm = [shares.on(points) for shares in self.shares]
        if self.limits is not None and self.problem.layout.is_fixed:
            warm = [widened(self.limits, points, warm[0], self.problem.prior_rows)]
        self._weigh(points, self._effects(self.held.featured.features(points)), warm)
        size = max(len(shares.points) for shares in self.shares)
        width = points.n + len(self.kinds) * self.held.featured.count
        self.work += 10 * size * width**2 + size**3
        if len(self.kinds) > 1:  # Their shares are limits, under which each step is far dearer.
            self.work += size * width**4
        iterate, scores = self._dual([self._moments(shares) for shares in self.shares])
        if self.limits is not None:
            scores = [scores[0]._replace(limits=self.limits, prices=self.shares[0].prices)]
            if self._gap(iterate, scores) > 2 * self.pool_tol:
                prices = best_prices(self.limits, points, scores[0](points))
                scores = scores if prices is None else [scores[0]._replace(prices=prices)]
        return iterate, scores

    def _ridge(self) -> Moments:
        """Rows that draw the rule towards the even sample's, but for its constant.

        They keep it smooth between the settings that have weight, and the effects estimable. One
        kind of block among several may well have too few settings even for the plain features.
        """
        featured = self.held.featured
        ridges = np.full(featured.count, tuning.RIDGE)
        if len(self.kinds) == 1:
            ridges[: featured.plain_count] = tuning.PLAIN_RIDGE
        rows = np.diag(np.sqrt(ridges))[1:]
        return Moments(rows @ featured.even_rule, rows)

    def _posed(self, effects: int, width: int, rows_each: int) -> Problem:
        posed, n = super()._posed(effects, width, rows_each), self.problem.basis.n
        if effects > 1:
            shares, ridge = np.array([kind.share * kind.rho for kind in self.kinds]), self._ridge()
            roots = np.sqrt(shares if width > n + effects else shares.sum(keepdims=True))
            rows = np.hstack(
                [np.kron(roots[:, None], ridge.y), np.kron(np.diag(roots), ridge.features)]
            )
            rows = rows if posed.prior is None else np.vstack([posed.prior.rows, rows])
            posed = replace(posed, prior=Prior.exactly(rows))
        own = self.problem.criterion
        if posed.criterion is not own and len(own.stages(1.0, self.problem.tol)) == 1:
            return replace(posed, criterion=_Regular(posed.criterion))
        return posed

    def _effects(self, features: Floats) -> Floats:
        return features if self.kinds[0].rho > 0 else features[:, :0]

    def _moments(self, shares: Shares) -> Moments:
        roots = np.sqrt(shares.weights)[:, None]
        return Moments(shares.points.y * roots, self.held.featured.features(shares.points) * roots)

    def _dual(self, moments: list[Moments]) -> tuple[Iterate, list[RunScore]]:
        """The design that has these moments in each kind of block, and the scores at it."""
        rules, roots = list[Floats](), []
        for kind, own in zip(self.kinds, moments, strict=True):
            y, features = map(np.vstack, zip(own, self._ridge(), strict=True))
            rules.append(np.asarray(np.linalg.lstsq(features, y)[0], np.float64))
            within = math.sqrt(kind.rho) * (y - features @ rules[-1])
            roots.append(np.vstack([within, math.sqrt(1 - kind.rho) * own.y]))
        iterate = combined(self.problem, self.kinds, roots)
        root, sensitivity = Form.of(iterate)[:2]

        scores = []
        for kind, rule in zip(self.kinds, rules, strict=True):
            ruled = Centres(np.empty(0), rule[:0], rule, self.held.featured.features)
            scores.append(RunScore(root, kind.rho, ruled, sensitivity=sensitivity))
        return iterate, scores
