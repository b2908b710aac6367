"""The points of a space that are held, and the search and the proof that stand for passes."""

import numpy as np

from fwdesign.exchange.blocks.held import Converter, Held
from fwdesign.exchange.blocks.points import Points, RunScore
from fwdesign.exchange.blocks.searched.features import Featured
from fwdesign.exchange.blocks.searched.plots import Plots
from fwdesign.kernels.jit import clock
from fwdesign.limits.rows import LimitedRows
from fwdesign.numerics.whitening import triangular_factor
from fwdesign.spaces import sampling, tuning
from fwdesign.spaces.climbing import Climber
from fwdesign.spaces.pricing import SLACK, SpacePricing
from fwdesign.spaces.proof import prove
from fwdesign.support.arrays import EPS, Floats, Indices


class Searched(Held):
    """Points are numbered as `pricing` meets them, and so are their settings."""

    def __init__(self, convert: Converter, pricing: SpacePricing, tol: float) -> None:
        self.pricing, self.space, self.convert, self.tol = pricing, pricing.space, convert, tol
        names = self.space.coordinates.names
        self.plots = Plots(self.space.region, [names.index(name) for name in convert.factors])
        self.keys: dict[bytes, int] = {}
        super().__init__(convert, self.converted(pricing.points.of(pricing.sample)), None, 0)
        #: The most that a proof may do, in about nanoseconds.
        self.proof_work = pricing.proof_work
        self.use_features(Featured(pricing, convert.basis, [], 0))

    @property
    def holds_everything(self) -> bool:
        return False

    def coordinates(self, numbers: Indices) -> Floats:
        return self.pricing.points.all[numbers]

    def converted(self, points: Floats) -> Points:
        """The distinct ones among these points of the region."""
        rows = self.pricing.points.rows(points)
        if self.plots.hard:
            settings = self.coordinates(rows.numbers)[:, self.plots.hard]
            keys = [self.keys.setdefault(each.tobytes(), len(self.keys)) for each in settings]
            traits = [*rows.traits] if isinstance(rows, LimitedRows) else []
            rows = LimitedRows(rows.numbers, rows.x, np.array([*traits, keys], np.float64))
        return self.convert(rows)

    def include(self, points: Floats) -> Indices:
        """Hold these points of the region too, and return their numbers."""
        if len(points):
            self.points = self.points.joined(self.converted(points).rows)
            self.reach = np.maximum(self.reach, self.points.reach)
        return self.pricing.points.numbered(points)

    def use_features(self, featured: Featured) -> None:
        """From here on, the centres of scores are linear in these."""
        self.featured = featured
        self.climber = Climber(featured, self.pricing.climber.executor, self.pricing.rng)
        self.include(featured.spanning)

    def climb(self, score: RunScore, support: Indices) -> None:
        """Hold the local maxima that are found from some held points, and from random ones."""
        rng, sample = self.pricing.rng, self.space.sample
        count = max(tuning.STARTS_PER_REGRESSOR * len(self.featured.names), tuning.LEAST_STARTS)
        starts = [
            self.coordinates(rng.permutation(support)[: tuning.MOST_SUPPORT_STARTS]),
            sample[rng.integers(len(sample), size=count)],
            sampling.cornered(self.space.region, count, rng),
            self.pricing.examples,
        ]
        form = self.featured.form(score)
        form = form._replace(root=triangular_factor(form.root))
        self.include(self.climber.best_near(np.vstack(starts), form))

    def highest_outside(self, score: RunScore) -> float:
        """By boxes that cover the whole space. Hold any points that turn up above the held ones."""
        monitor, level = self.pricing.monitor, float(score.net(self.points).max())
        form = self.featured.form(score)
        proof = prove(
            self.featured,
            form,
            level + form.credit + self.tol / 4,
            SLACK * self.tol,
            self.proof_work,
            self.climber,
            lambda: clock() < monitor.deadline + monitor.grace,
            stop_at_violators=False,
        )
        self.include(proof.violators)
        return proof.peak - form.credit + 2 * EPS * (proof.peak + abs(form.credit))
