"""Taking all the continuous coordinates of a design to a local optimum together.

A hard-to-change factor is one coordinate for a whole plot. Moving one coordinate at a time would
stall where a condition ties a plot's setting to its runs, or a budget ties all the runs.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from fwdesign.exchange.blocks.searched import tuning
from fwdesign.exchange.blocks.searched.plots import Plots
from fwdesign.exchange.blocks.searched.rating import Rating
from fwdesign.kernels.programs import FLOOR, POSITIVE
from fwdesign.limits.polytope import DECIMAL_ROUNDING, Limits
from fwdesign.spaces.program import values_at
from fwdesign.spaces.space import Space
from fwdesign.support.arrays import Floats, Indices, Mask

#: Margins are about 1. A descent aims this far inside, which is more than it may miss by.
INSIDE = 1e-10
#: A margin this near to zero is tight.
TIGHT = 1e-6
#: What stands for the loss of a singular design.
WORST = 1e6


class Total(NamedTuple):
    """A limit on the sum of a node over the runs."""

    node: int
    trait: int
    lower: float
    upper: float
    typical: float


def totals_in(space: Space, limits: Limits, variables: list[int]) -> list[Total]:
    """Those that any of these variables enters."""
    assert space.charges is not None
    totals = []
    for family, node in zip(limits.totals, space.charges.nodes, strict=True):
        if space.builder.nodes[node].variables & {*variables}:
            k = family.constraints.start
            totals.append(
                Total(node, family.trait, limits.lower[k], limits.upper[k], family.typical)
            )
    return totals


def smooth_variables(space: Space) -> list[int]:
    """The continuous ones that matter, but for any in which a total jumps."""
    nodes, totals = space.builder.nodes, [] if space.charges is None else space.charges.nodes
    jumps = [k for k in space.builder.needed_for(totals) if nodes[k].operation in (POSITIVE, FLOOR)]
    smooth = np.flatnonzero(space.coordinates.continuous & space.expander.relevant).tolist()
    return [j for j in smooth if not any(j in nodes[k].variables for k in jumps)]


class Polisher:
    def __init__(
        self,
        rating: Rating,
        plots: Plots,
        variables: list[int],
        limits: Limits | None,
        goes_on: Callable[[], bool],
    ) -> None:
        """`variables` are the continuous ones that may move."""
        self.rating, self.plots, self.variables, self.goes_on = rating, plots, variables, goes_on
        self.region, layout = plots.region, rating.layout
        coordinates, nodes = self.region.coordinates, self.region.builder.nodes
        self.lows, self.highs = coordinates.lows[variables], coordinates.highs[variables]
        self.margins = [
            each for each in self.region.margins if nodes[each.node].variables & {*variables}
        ]
        self.totals = [] if limits is None else totals_in(rating.space, limits, variables)
        self.firsts = layout.starts[layout.homes]
        owners = np.where(
            np.isin(variables, plots.hard), self.firsts[:, None], np.arange(layout.runs)[:, None]
        )
        #: For each run and variable, the number of its coordinate.
        self.places = np.unique(
            owners * len(variables) + np.arange(len(variables)), return_inverse=True
        )[1].reshape(owners.shape)
        self.count = int(self.places.max()) + 1
        self.program = rating.space.builder.program([], [total.node for total in self.totals])
        per_step = layout.runs * rating.n * (2 * len(variables) + rating.n) * tuning.ENTRY_WORK
        self.steps = int(min(tuning.POLISH_STEPS, tuning.POLISH_WORK // per_step))

    def polished(self, points: Floats, rng: np.random.Generator) -> Floats:
        """They meet the compiled conditions, and the totals if a descent could."""
        parts = [np.arange(self.count)]
        if (self.margins or self.totals) and self.count > tuning.MOVING_COORDINATES:
            window = np.arange(tuning.MOVING_COORDINATES)
            firsts = rng.integers(self.count) + np.arange(tuning.POLISH_TURNS) * len(window)
            parts = [np.sort((first + window) % self.count) for first in firsts]
        for moving in parts:
            if self.steps and self.goes_on():
                trial = self._settled(_Descent(self, points, moving).run())
                if trial is not None and self._worth(trial) > self._worth(points):
                    points = trial
        return points

    def _worth(self, points: Floats) -> float:
        return -math.inf if self._misses(points).any() else self.rating.log_value(points)

    def _misses(self, points: Floats) -> Floats:
        """How far each total must change, by the limits' own code."""
        if not self.totals or (charges := self.rating.space.charges) is None:
            return np.empty(0)
        traits, misses = charges.traits(points), []
        for _, trait, lower, upper, _ in self.totals:
            used, slack = math.fsum(traits[trait]), DECIMAL_ROUNDING * np.abs(traits[trait]).sum()
            miss = min(max(used, lower), upper) - used
            misses.append(miss if abs(miss) > slack / 2 else 0.0)
        return np.array(misses)

    def _settled(self, points: Floats) -> Floats | None:
        """A descent meets the conditions and the totals only nearly."""
        for _ in range(tuning.NEWTON_STEPS):
            settings, met = self.region.nearly_repaired(points[self.firsts], 0)
            points, also_met = self.plots.at(settings, points)
            if not (met.all() and also_met.all()):
                return None
            if not (misses := self._misses(points)).any():
                return points
            points = _Descent(self, points, np.arange(self.count)).corrected(misses)
        return None


class _Descent:
    """In the `moving` coordinates, each scaled to run from 0 to 1."""

    def __init__(self, polisher: Polisher, points: Floats, moving: Indices) -> None:
        self.polisher, self.points, self.moving = polisher, points, moving
        self.widths = np.maximum(polisher.highs - polisher.lows, 1e-300)
        self.start = np.empty(polisher.count)
        self.start[polisher.places] = (points[:, polisher.variables] - polisher.lows) / self.widths
        self.is_moving = np.isin(polisher.places, moving)
        self.nodes = [margin.node for margin in polisher.margins]
        self.typicals = np.array([total.typical for total in polisher.totals])

    def run(self) -> Floats:
        polisher, start = self.polisher, self.start[self.moving]
        constraints = [
            *self._constraints(),
            *(self._total_constraints() if polisher.totals else ()),
        ]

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

    def corrected(self, misses: Floats) -> Floats:
        """One step of Newton's method on the totals, which leaves the tight margins as they are."""
        polisher, places = self.polisher, self.polisher.places
        lines, margins = self._total_slopes(self.start), self._margins(self.points)
        if (is_tight := np.abs(margins) < TIGHT).any():
            lines = np.vstack([lines, self._normals(self.start, *np.nonzero(is_tight))])
        changes = np.pad(misses / self.typicals, (0, len(lines) - len(misses)))
        is_inside = (self.start > 0) & (self.start < 1)
        step, points = (
            np.linalg.lstsq(lines * is_inside, changes, rcond=1e-8)[0],
            self.points.copy(),
        )
        moved = points[:, polisher.variables] + (step * is_inside)[places] * self.widths
        points[:, polisher.variables] = np.clip(moved, polisher.lows, polisher.highs)
        return points

    def _terms(self, points: Floats) -> Floats:
        """Of the totals, each over its typical size."""
        program = self.polisher.program
        return values_at(program, points, program.outputs) / self.typicals

    def _total_slopes(self, numbers: Floats) -> Floats:
        places, changes = self.polisher.places, self._differences(self._terms, self._at(numbers))
        slopes = [np.bincount(places.ravel(), each.ravel()) for each in changes.transpose(2, 1, 0)]
        return np.array(slopes, np.float64)[:, self.moving]

    def _total_constraints(self) -> Iterator[dict[str, object]]:
        slopes = self._total_slopes(self.start[self.moving])
        for k, (_, _, lower, upper, typical) in enumerate(self.polisher.totals):
            if lower == upper and slopes[k].any():
                yield self._total_constraint("eq", k, 1.0, lower / typical)
            for sign, bound in ((1.0, lower), (-1.0, upper)) if lower < upper else ():
                if math.isfinite(bound):
                    yield self._total_constraint("ineq", k, sign, bound / typical + sign * INSIDE)

    def _total_constraint(self, kind: str, k: int, sign: float, bound: float) -> dict[str, object]:
        return {
            "type": kind,
            "fun": lambda numbers: sign * (self._terms(self._at(numbers))[:, k].sum() - bound),
            "jac": lambda numbers: sign * self._total_slopes(numbers)[k],
        }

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
