"""Coordinate exchange in blocks: runs move within their plots, and plots move as a whole.

Blocks are a category that no run may change, and a random block's effect has the prior precision
1 / eta. With those effects as nuisance parameters, the kernel for plain designs moves the runs.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from fwdesign.criteria.trace import Trace
from fwdesign.exchange.blocks.problem import BlockProblem
from fwdesign.exchange.blocks.searched import tuning
from fwdesign.exchange.blocks.searched.plots import Plots, holding
from fwdesign.exchange.blocks.searched.rating import Rating
from fwdesign.exchange.moving_runs import Mover, Schedule
from fwdesign.kernels.coordinates import MOST_LEVELS
from fwdesign.kernels.programs import CONTINUOUS, UNORDERED
from fwdesign.kernels.repair import FEW_LEVELS
from fwdesign.numerics.whitening import triangular_factor
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.prior import Prior
from fwdesign.solver.problem import Problem
from fwdesign.spaces import tuning as space_tuning
from fwdesign.spaces.space import Space
from fwdesign.spaces.variables import Variable
from fwdesign.support.arrays import Floats, Indices, Rows


class InBlocks(Space):
    """A point's last number is its block. The outputs are some regressors, then the effects."""

    def __init__(self, space: Space, columns: Indices, blocks: int, held: list[int]) -> None:
        builder, last = space.builder.extended(), len(space.coordinates.names)
        builder.variables = [*builder.variables, Variable("block", UNORDERED, 0, blocks - 1)]
        effects = [builder.table(last, each) for each in np.eye(blocks)]
        self.model = None  # Blocks are refused for a model that has parameters.
        self.outputs = [*(space.outputs[k] for k in columns), *effects]
        self.program = holding(builder.program(space.region.margins, self.outputs), [*held, last])


class RunMover:
    """Moves the runs of the `chosen` blocks of a regular design, in the factors that are free."""

    def __init__(
        self, problem: BlockProblem, space: InBlocks, x: Floats, even: Floats, chosen: Indices
    ) -> None:
        """`x` holds the design's regressors, and `even` those of points all over the region."""
        layout, basis, effects = problem.layout, problem.basis, len(space.outputs) - problem.basis.n
        self.runs = np.flatnonzero(np.isin(layout.homes, chosen))
        self.blocks = np.searchsorted(chosen, layout.homes[self.runs])[:, None]
        x, square = x[:, basis.columns], basis.linear[:, basis.columns]

        def of_regressors(rows: Floats) -> Floats:
            return np.asarray(solve_triangular(square, rows.T, lower=True).T)

        others = np.delete(layout.decorrelated(x), self.runs, axis=0)
        known = np.vstack([of_regressors(problem.prior_rows) * math.sqrt(layout.runs), others])
        known = np.pad(triangular_factor(known), [(0, 0), (0, effects)])
        if effects and not layout.is_fixed:
            priors = np.eye(effects, basis.n + effects, basis.n) / math.sqrt(layout.variance)
            known = np.vstack([known, priors])
        criterion, count = problem.criterion, len(self.runs)
        if isinstance(criterion, Trace):
            assert criterion.contrasts is not None
            criterion = Trace(np.pad(of_regressors(criterion.contrasts), [(0, 0), (0, effects)]))
        prior = Prior.exactly(known / math.sqrt(count)) if len(known) else None
        # A design that is all but singular would give the kernel coordinates that slow it down.
        homes = np.append(self.blocks, np.arange(len(even)) % len(chosen))[:, None]
        rows = np.vstack([x[self.runs], even[:, basis.columns]])
        rows = np.hstack([rows, homes == np.arange(effects)])
        posed = Problem(criterion, problem.tol, prior)
        reference = Iterate.at(posed, Rows(np.arange(len(rows)), rows), np.ones(len(rows)))
        self.mover = Mover(space, reference, count, rows[:0], None)
        self.leverage = min(
            basis.n / layout.runs + len(layout.sizes) / layout.runs * (1 - layout.kept.mean()), 1.0
        )

    def sweep_work(self, fine: bool) -> float:
        return len(self.runs) * self.mover.work_of_a_run(fine, 0)

    def usual_loss(self, factors: int) -> float:
        """About what changing one factor of one run costs a good design, in n log(value)."""
        cooler = min(1.0, self.leverage / space_tuning.COOLER_BELOW)
        return float(self.leverage**2 / max(factors, 2) * cooler)

    def move(
        self,
        points: Floats,
        schedule: Schedule,
        rng: np.random.Generator,
        goes_on: Callable[[], bool],
    ) -> None:
        """In place."""
        own = np.hstack([points[self.runs], self.blocks])
        points[self.runs] = self.mover.move(own, schedule, own[:0], rng, goes_on)[0][:, :-1]


def move_plots(
    rating: Rating,
    plots: Plots,
    points: Floats,
    chosen: Indices,
    variables: list[int],
    rng: np.random.Generator,
) -> bool:
    """Give each chosen plot in turn its best change in one of the variables. Say if any moved."""
    layout, z, has_moved = rating.layout, rating.z(points), False
    information = rating.information(z)
    for b in rng.permutation(chosen):
        runs, size = slice(*layout.starts[b : b + 2]), int(layout.sizes[b])
        settings = nearby_settings(plots, points[runs][0], variables, rng)
        tiled = np.tile(points[runs], (len(settings), 1))
        trials, met = plots.at(settings.repeat(size, axis=0), tiled)
        trials = np.vstack([points[runs], trials[met.reshape(-1, size).all(axis=1).repeat(size)]])
        rows = rating.decorrelated(rating.z(trials), size)
        information -= rows[0].T @ rows[0]
        gains = np.nan_to_num(rating.gains(information, rows), nan=-np.inf)
        best = int(gains.argmax()) if gains.max() > gains[0] + tuning.LEAST_PLOT_GAIN else 0
        information += rows[best].T @ rows[best]
        points[runs], has_moved = trials[best * size : (best + 1) * size], has_moved or best > 0
    return has_moved


def nearby_settings(
    plots: Plots, point: Floats, variables: list[int], rng: np.random.Generator
) -> Floats:
    """Points that differ from this in one of the variables, and in others only as they must."""
    coordinates, found = plots.region.coordinates, []
    for j in variables:
        variable = coordinates.variables[j]
        low, high = variable.low, variable.high
        if variable.kind == UNORDERED or (variable.kind != CONTINUOUS and high < FEW_LEVELS):
            numbers = 1.0 * rng.permutation(variable.count)[:MOST_LEVELS]
        else:
            steps = np.multiply.outer([-1, 1], tuning.PLOT_STEPS).ravel() * (high - low)
            places = np.array([0, 0.5, 1, rng.random()])
            if variable.kind != CONTINUOUS:
                steps = np.append(steps, [-1, 1])
            numbers = np.append(low * (1 - places) + high * places, point[j] + steps)
            numbers = np.clip(
                numbers if variable.kind == CONTINUOUS else numbers.round(), low, high
            )
        changed = np.tile(point, (len(numbers), 1))
        changed[:, j] = numbers
        changed, met = plots.region.nearly_repaired(changed[numbers != point[j]], 0, held=j)
        found.append(changed[met])
    return np.vstack(found)
