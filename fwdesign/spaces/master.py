"""The limits' linear programs on a space: a search adds points, and boxes bound all the rest."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from fwdesign.kernels.jit import clock
from fwdesign.limits.polytope import Limits
from fwdesign.limits.programs import NEGLIGIBLE, Alike, Master, Worth
from fwdesign.limits.rows import LimitedBatch, LimitedRows
from fwdesign.spaces import sampling, tuning
from fwdesign.spaces.pricing import SpacePricing
from fwdesign.spaces.proof import prove
from fwdesign.spaces.score_bounds import Form
from fwdesign.support.arrays import Floats, distinct
from fwdesign.support.errors import InputError, UnsupportedError


@dataclass(eq=False)
class SpaceMaster(Master):
    pricing: SpacePricing
    #: The bounds that fell short of ruling out a better point, here or `under` other limits.
    unproven: list[float]

    @classmethod
    def of(cls, limits: Limits, pricing: SpacePricing) -> Self:
        space, rows = pricing.space, pricing.pool
        assert isinstance(rows, LimitedRows)
        return cls(limits, space.candidates(space.sample[:1]), rows, pricing, [])

    def priced(
        self, worth: Worth, prices: Floats, level: float, enough: float
    ) -> tuple[float, bool]:
        pricing, space = self.pricing, self.pricing.space
        if not isinstance(worth, Alike):  # Which points add to the rank is only tried.
            cheapest = self._cheapest(prices)
            near = sampling.moves_from(space.region, cheapest.repeat(4, axis=0), pricing.rng)
            return math.inf, self._adds(
                np.vstack([cheapest, near, space.sample]), worth, prices, level
            )
        if self._adds(self._cheapest(prices), worth, prices, max(level, enough)):
            return math.inf, True
        # The proof takes scores near 1, so a net worth of `enough` is made to count as that.
        form = self._form(prices)._replace(credit=1 + worth.value - enough)

        def goes_on() -> bool:
            return clock() < pricing.monitor.deadline + pricing.monitor.grace

        work, slack = tuning.PROGRAM_PROOF_WORK, NEGLIGIBLE / 10
        proof = prove(space, form, 1.0, slack, work, pricing.climber, goes_on, True)
        has_grown = self._adds(proof.violators, worth, prices, level)
        if proof.peak > 1 and not has_grown:
            self.unproven.append(proof.peak)
        return proof.peak - 1 + enough, has_grown

    def add_cheapest(self, prices: Floats) -> None:
        """And their neighbours, since the cheapest alone seldom estimate the model."""
        pricing, cheapest = self.pricing, self._cheapest(prices)
        starts = cheapest[pricing.rng.integers(len(cheapest), size=tuning.LEAST_POOL)]
        near = sampling.moves_from(pricing.space.region, starts, pricing.rng)
        self._adds(np.vstack([cheapest, near]), Alike(0.0), prices, -math.inf)

    def caveat(self) -> str:
        return f" Only the {len(self.rows):,} most promising points were tried."

    def refusal(self, error: InputError) -> InputError:
        if not self.unproven:
            return error
        return UnsupportedError(
            f"{error} A search of the space found this, and could not prove it."
        )

    def place(self, number: int) -> str:
        point = self.pricing.points.all[number]
        return f"the point {self.pricing.space.coordinates.describe(point)}"

    def _undecided(self) -> InputError:
        return UnsupportedError(
            "The limits could not be proven to bound the number of runs over the whole space. "
            "Give runs= (--runs)."
        )

    def _form(self, prices: Floats) -> Form:
        n = len(self.pricing.space.names)
        return Form(np.zeros((1, n)), np.zeros(n), prices)

    def _cheapest(self, prices: Floats) -> Floats:
        best = np.argsort(self.limits.charges(self.rows, prices))[: tuning.LEAST_STARTS]
        starts = self.pricing.starts(self.rows.take(distinct(best)))
        return np.vstack([starts[:1], self.pricing.climber.best_near(starts, self._form(prices))])

    def _adds(self, points: Floats, worth: Worth, prices: Floats, level: float) -> bool:
        rows = self.pricing.points.rows(points)
        assert isinstance(rows, LimitedRows)
        net = worth(LimitedBatch.of(rows)).values - self.limits.charges(rows, prices)
        wanted = np.flatnonzero((net > level) & ~np.isin(rows.numbers, self.rows.numbers))
        self.rows = rows.union([self.rows, rows.take(wanted)])
        return len(wanted) > 0
