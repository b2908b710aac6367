"""Climbing by the model's own code, for regressors that the program does not compute.

All the points take each step together, since a call of the model costs far more than a point does.
"""

from collections.abc import Sequence

import numpy as np

from fwdesign.kernels.coordinates import MOST_LEVELS
from fwdesign.kernels.programs import CONTINUOUS, UNORDERED
from fwdesign.kernels.repair import FEW_LEVELS
from fwdesign.spaces import tuning
from fwdesign.spaces.climbing import Climber
from fwdesign.spaces.score_bounds import Form
from fwdesign.support.arrays import Floats, Indices, Mask

#: How far a first step may go, as a fraction of a range. That is multiplied by the second number
#: after a step that gains, and divided by it after one that does not.
FIRST_RADIUS, RADIUS_GROWTH = 1 / 64, 3
#: Differences are over this fraction of the way from a range's low end, near which a nonlinear mean
#: often changes fast. The way counts as at least the same fraction of the range.
NUDGE = 1e-4
#: A point has arrived when it promises less than this part of its distance from the usual score.
ARRIVED = 1e-3
#: Levels stay for this many sweeps, or a point would leave for a peak that only ties with its own.
SMOOTH_SWEEPS = 3
#: Gains below this are rounding.
LEAST_GAIN = 1e-13


class DirectClimber(Climber):
    def scores(self, points: Floats, form: Form) -> Floats:
        rows = self.space.rows(np.arange(len(points)), points)
        self.work += rows.x.size * tuning.WORK_OF_A_REGRESSOR + tuning.WORK_OF_A_CALL
        scores = np.zeros(len(rows)) if form.metric is None else form.metric.score(rows.x).values
        if self.space.charges is None or form.prices is None:
            return scores
        return scores + form.credit - self.space.charges.limits.charges(rows, form.prices)

    def climb(self, starts: Floats, form: Form, held: Sequence[int] = ()) -> tuple[Floats, Floats]:
        """Only the better starts move: near the optimum those are the support, one at each peak."""
        points = np.array(starts, order="C")
        scores, is_inside = np.full(len(points), -np.inf), self.region.admits(points)
        scores[is_inside] = self.scores(points[is_inside], form)
        firsts = np.unique(points, return_index=True, axis=0)[1]
        firsts = firsts[np.argsort(-scores[firsts], kind="stable")]
        near = np.count_nonzero(scores[firsts] > form.level - tuning.NEAR_A_PEAK)
        moving = firsts if held else firsts[: near + tuning.FURTHER_CLIMBERS]
        climb = _Climb(self, form, points, scores)
        factors = [
            j for j in np.flatnonzero(self.space.expander.relevant).tolist() if j not in held
        ]
        smooth_sweeps = SMOOTH_SWEEPS if self.space.coordinates.continuous.any() else 0
        for sweep in range(tuning.DIRECT_SWEEPS):
            moving = moving[np.isfinite(scores[moving])]
            if not len(moving):
                break
            promise = np.zeros(len(moving))
            for j in factors:
                promise += climb.turn(moving, j, may_jump=sweep >= smooth_sweeps)
            moving = moving[promise > ARRIVED * np.abs(scores[moving] - form.level) + LEAST_GAIN]
        return points, scores


class _Climb:
    """Moves `points` and raises their `scores`, in place."""

    def __init__(self, climber: DirectClimber, form: Form, points: Floats, scores: Floats) -> None:
        self.climber, self.form, self.points, self.scores = climber, form, points, scores
        self.coordinates = coordinates = climber.space.coordinates
        self.radii = np.tile(
            (coordinates.highs - coordinates.lows) * FIRST_RADIUS, (len(points), 1)
        )
        self.nudge = max(NUDGE, float(climber.space.fitted.encoder.precision.max()) ** (1 / 3))
        #: From each point to the top of the last parabola.
        self.leads = np.zeros(points.shape)

    def turn(self, moving: Indices, j: int, may_jump: bool) -> Floats:
        """Try a factor's levels or neighbours, and return what each point has gained or may yet."""
        variable, before, rng = self.coordinates.variables[j], self.scores[moving], self.climber.rng
        has_few = variable.kind == UNORDERED or (
            variable.kind != CONTINUOUS and variable.count <= FEW_LEVELS
        )
        if has_few and not may_jump:
            return np.full(len(moving), np.inf)
        if has_few:
            levels = rng.permutation(variable.count)[:MOST_LEVELS].astype(np.float64)
            self._try(moving, j, np.tile(levels, (len(moving), 1)))
            return self.scores[moving] - before

        return self._newton_step(moving, j) + self.scores[moving] - before

    def _newton_step(self, moving: Indices, j: int) -> Floats:
        """Try where the last parabola led, and fit the next one there. Return what it promises."""
        variable, before = self.coordinates.variables[j], self.scores[moving]
        low, high, leads = variable.low, variable.high, self.leads[moving, j]
        centres = self.points[moving, j] + leads
        steps = self.nudge * np.maximum(centres - low, NUDGE * (high - low))
        if variable.kind != CONTINUOUS:
            centres, steps = np.rint(centres), np.ones(len(moving))
        centres = np.clip(centres, low + steps, high - steps)
        numbers = np.clip(centres[:, None] + steps[:, None] * [-1, 0, 1], low, high)
        (
            numbers[numbers < low + steps[:, None] / 4],
            numbers[numbers > high - steps[:, None] / 4],
        ) = low, high
        below, middle, above = self._try(moving, j, numbers).T

        has_gained, radii = self.scores[moving] > before, self.radii[moving, j]
        wider, narrower = (
            np.maximum(radii, RADIUS_GROWTH * np.abs(leads)),
            np.abs(leads) / RADIUS_GROWTH,
        )
        self.radii[moving, j] = radii = np.where(
            has_gained | (leads == 0), wider, np.maximum(narrower, steps)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            slopes, bends = (above - below) / (2 * steps), (2 * middle - below - above) / steps**2
            tops = centres + np.where(bends > 0, slopes / bends, np.sign(slopes) * (high - low))
            leads = np.clip(np.clip(tops, low, high) - self.points[moving, j], -radii, radii)
            # Part of the way was outside the region, so try a shorter one.
            is_cut = ~np.isfinite(bends)
            self.leads[moving, j] = np.where(is_cut, self.leads[moving, j] / RADIUS_GROWTH, leads)
            is_short = np.abs(self.leads[moving, j]) < steps
            return np.where(is_cut, np.where(is_short, 0.0, np.inf), np.abs(slopes * leads))

    def _try(self, moving: Indices, j: int, numbers: Floats) -> Floats:
        """Score each point with the factor at each of its row of numbers, and go to the best."""
        trials = self.points[moving].repeat(numbers.shape[1], axis=0)
        trials[:, j] = numbers.ravel()
        trials, is_inside = self._repaired(trials, j)
        scores: Floats = np.full(len(trials), -np.inf)
        scores[is_inside] = self.climber.scores(trials[is_inside], self.form)
        scores = scores.reshape(numbers.shape)
        best = scores.argmax(axis=1) + numbers.shape[1] * np.arange(len(moving))
        gains = scores.ravel()[best] > self.scores[moving]
        self.points[moving[gains]], self.scores[moving[gains]] = (
            trials[best[gains]],
            scores.ravel()[best[gains]],
        )
        return scores

    def _repaired(self, trials: Floats, j: int) -> tuple[Floats, Mask]:
        region = self.climber.region
        if not (region.margins or region.opaque):
            return trials, np.ones(len(trials), bool)
        return region.repaired(trials, int(self.climber.rng.integers(2**61)), held=j)
