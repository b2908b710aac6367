"""The criterion as a smooth function of some runs' settings, by the model's own code."""

import numpy as np

from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.iterate import Iterate
from fwdesign.spaces import tuning
from fwdesign.spaces.space import Space
from fwdesign.support.arrays import Floats, Indices, Rows
from fwdesign.support.errors import InputError

#: Slopes are differences over at least this fraction of a factor's range.
LEAST_NUDGE = 3e-8


class DirectLoss:
    def __init__(self, space: Space, start: Iterate, moving: Indices, factors: Indices) -> None:
        self.space, self.start, self.moving, self.factors = space, start, moving, factors
        coordinates = space.coordinates
        self.nudge = max(LEAST_NUDGE, float(space.fitted.encoder.precision.max()) ** 0.5)
        self.highs, self.ranges = (
            coordinates.highs[factors],
            (coordinates.highs - coordinates.lows)[factors],
        )
        #: Of each call.
        self.work = tuning.ADJUSTING_PAIRS
        self.work += tuning.WORK_OF_A_REGRESSOR * start.support.x.size * (len(factors) + 3)

    def __call__(self, points: Floats) -> tuple[float, Floats] | None:
        """The fall in log(value), and its slopes by point and factor, over a whole range.

        A point's slope is that of its own score, times its weight. None if M is singular, or the
        model undefined, as it may be outside the region.
        """
        count, size, start = len(points), len(self.factors), self.start
        here = points[:, self.factors]
        nudges = np.where(here + self.nudge * self.ranges > self.highs, -self.nudge, self.nudge)
        nudged = np.tile(points[:, None], (1, size + 1, 1))
        nudged[:, np.arange(1, size + 1), self.factors] += nudges * self.ranges
        x = start.support.x.copy()
        try:
            lines = self.space.encode(nudged.reshape(-1, points.shape[1]))
            x[self.moving] = lines[:: size + 1]
            rows = Rows(start.support.numbers, x)
            moved = Iterate(start.problem, rows, start.weights, start.whitening.frame)
            scores = moved.metric.score(lines).values.reshape(count, size + 1)
        except (SingularError, InputError):
            return None
        slopes = (scores[:, 1:] - scores[:, :1]) / nudges * start.weights[self.moving, None]
        return start.log_value - moved.log_value, -slopes
