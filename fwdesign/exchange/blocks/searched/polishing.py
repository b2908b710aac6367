"""Taking all the continuous coordinates of a design to a local optimum together.

A hard-to-change factor is one coordinate for a whole plot. Moving one coordinate at a time would
stall where a condition ties a plot's setting to its runs.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from fwdesign.exchange.blocks.searched import tuning
from fwdesign.exchange.blocks.searched.plots import Plots
from fwdesign.exchange.blocks.searched.rating import Rating
from fwdesign.spaces.program import values_at
from fwdesign.support.arrays import Floats, Indices, Mask

#: Margins are about 1. A descent aims this far inside, which is more than it may miss by.
INSIDE = 1e-10
#: What stands for the loss of a singular design.
WORST = 1e6


class Polisher:
    def __init__(
        self, rating: Rating, plots: Plots, variables: list[int], goes_on: Callable[[], bool]
    ) -> None:
        """`variables` are the continuous ones that may move."""
        self.rating, self.plots, self.variables, self.goes_on = rating, plots, variables, goes_on
        self.region, layout = plots.region, rating.layout
        coordinates, nodes = self.region.coordinates, self.region.builder.nodes
        self.lows, self.highs = coordinates.lows[variables], coordinates.highs[variables]
        self.margins = [
            each for each in self.region.margins if nodes[each.node].variables & {*variables}
        ]
        self.firsts = layout.starts[layout.homes]
        owners = np.where(
            np.isin(variables, plots.hard), self.firsts[:, None], np.arange(layout.runs)[:, None]
        )
        #: For each run and variable, the number of its coordinate.
        self.places = np.unique(
            owners * len(variables) + np.arange(len(variables)), return_inverse=True
        )[1].reshape(owners.shape)
        self.count = int(self.places.max()) + 1
        per_step = layout.runs * rating.n * (2 * len(variables) + rating.n) * tuning.ENTRY_WORK
        self.steps = int(min(tuning.POLISH_STEPS, tuning.POLISH_WORK // per_step))

    def polished(self, points: Floats, rng: np.random.Generator) -> Floats:
        """They are no worse, and meet the compiled conditions."""
        parts = [np.arange(self.count)]
        if self.margins and self.count > tuning.MOVING_COORDINATES:
            firsts = (
                rng.integers(self.count)
                + np.arange(tuning.POLISH_TURNS) * tuning.MOVING_COORDINATES * 3 // 4
            )
            parts = [
                np.sort((k + np.arange(tuning.MOVING_COORDINATES)) % self.count) for k in firsts
            ]
        for moving in parts:
            if self.steps and self.goes_on():
                trial = self._settled(_Descent(self, points, moving).run())
                if trial is not None and self.rating.log_value(trial) > self.rating.log_value(
                    points
                ):
                    points = trial
        return points

    def _settled(self, points: Floats) -> Floats | None:
        """A descent meets the conditions only nearly."""
        settings, met = self.region.nearly_repaired(points[self.firsts], 0)
        points, also_met = self.plots.at(settings, points)
        return points if met.all() and also_met.all() else None


class _Descent:
    """In the `moving` coordinates, each scaled to run from 0 to 1."""

    def __init__(self, polisher: Polisher, points: Floats, moving: Indices) -> None:
        self.polisher, self.points, self.moving = polisher, points, moving
        self.widths = np.maximum(polisher.highs - polisher.lows, 1e-300)
        self.start = np.empty(polisher.count)
        self.start[polisher.places] = (points[:, polisher.variables] - polisher.lows) / self.widths
        self.is_moving = np.isin(polisher.places, moving)
        self.nodes = [margin.node for margin in polisher.margins]

    def run(self) -> Floats:
        polisher, start = self.polisher, self.start[self.moving]
        constraints = self._constraints()

        def stop_if_late(_: Floats) -> None:
            if not polisher.goes_on():
                raise StopIteration

        found = minimize(
            self._loss,
            start,
            jac=True,
            method="SLSQP" if constraints else "L-BFGS-B",
            bounds=[(0, 1)] * len(start),
            constraints=constraints,
            callback=None if constraints else stop_if_late,
            options={"maxiter": polisher.steps, "ftol": 1e-11 if constraints else 1e-13}
            | ({} if constraints else {"gtol": 1e-7}),
        )
        return self._at(found.x) if np.isfinite(found.x).all() else self.points

    def _at(self, numbers: Floats) -> Floats:
        polisher, every, points = self.polisher, self.start.copy(), self.points.copy()
        every[self.moving] = numbers
        unit = every[polisher.places]
        unit = np.where(
            unit < tuning.AT_AN_END, 0.0, np.where(unit > 1 - tuning.AT_AN_END, 1.0, unit)
        )
        moved = np.clip(
            polisher.lows * (1 - unit) + polisher.highs * unit, polisher.lows, polisher.highs
        )
        points[:, polisher.variables] = np.where(
            self.is_moving, moved, points[:, polisher.variables]
        )
        return points

    def _differences(self, function: Callable[[Floats], Floats], points: Floats) -> Floats:
        """Of a function of each run: by variable, run and output."""
        polisher, found = self.polisher, []
        for j, low, high, width in zip(
            polisher.variables, polisher.lows, polisher.highs, self.widths, strict=True
        ):
            below, above = points.copy(), points.copy()
            below[:, j] = np.maximum(points[:, j] - tuning.NUDGE * width, low)
            above[:, j] = np.minimum(points[:, j] + tuning.NUDGE * width, high)
            spans = np.maximum((above[:, j] - below[:, j]) / width, tuning.NUDGE)
            found.append((function(above) - function(below)) / spans[:, None])
        return np.nan_to_num(np.array(found), posinf=0.0, neginf=0.0)

    def _loss(self, numbers: Floats) -> tuple[float, Floats]:
        """It is scaled so that its curvature in one coordinate is about 1."""
        polisher, rating, points = self.polisher, self.polisher.rating, self._at(numbers)
        with np.errstate(all="ignore"):
            log_value, slopes = rating.slopes(rating.z(points))
            changes = self._differences(rating.space.regressors, points)
        if not math.isfinite(log_value):
            return WORST, np.zeros(len(numbers))
        gradient = np.einsum("jia,ia->ij", changes, slopes @ rating.to_z.T)
        summed = np.bincount(polisher.places.ravel(), gradient.ravel(), polisher.count)
        scale = -len(points) * tuning.LOSS_SCALE
        return scale * (log_value - rating.axes.log_value), scale * np.asarray(summed, np.float64)[
            self.moving
        ]

    def _margins(self, points: Floats) -> Floats:
        return values_at(self.polisher.region.program, points, self.nodes)

    def _normals(self, numbers: Floats, runs: Indices, margins: Indices) -> Floats:
        """The gradients of some margins of some runs."""
        changes = self._differences(self._margins, self._at(numbers))[:, runs, margins].T
        normals = np.zeros((len(runs), self.polisher.count))
        np.put_along_axis(normals, self.polisher.places[runs], changes, axis=1)
        return normals[:, self.moving]

    def _constraints(self) -> list[dict[str, object]]:
        """Each margin of each run that a moving coordinate enters, and a plot's own only once."""
        polisher, nodes = self.polisher, self.polisher.region.builder.nodes
        wanted = np.zeros((len(self.points), len(self.nodes)), bool)
        for k, node in enumerate(self.nodes):
            reads = np.isin(polisher.variables, list(nodes[node].variables))
            wanted[:, k] = self.is_moving[:, reads].any(axis=1)
            if (
                set(np.array(polisher.variables)[reads].tolist()) <= set(polisher.plots.hard)
                and polisher.margins[k].is_equality
            ):
                wanted[:, k] &= polisher.firsts == np.arange(len(wanted))
        is_equality = np.array([margin.is_equality for margin in polisher.margins], bool)
        kinds = ("eq", wanted & is_equality, 0.0), ("ineq", wanted & ~is_equality, INSIDE)
        return [self._constraint(kind, own, room) for kind, own, room in kinds if own.any()]

    def _constraint(self, kind: str, wanted: Mask, room: float) -> dict[str, object]:
        runs, margins = np.nonzero(wanted)
        return {
            "type": kind,
            "fun": lambda numbers: -room - self._margins(self._at(numbers))[runs, margins],
            "jac": lambda numbers: -self._normals(numbers, runs, margins),
        }
