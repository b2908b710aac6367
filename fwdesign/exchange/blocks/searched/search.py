"""The search for a design in blocks on a space: on a lattice, and then off it."""

import math
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fwdesign.exchange.blocks import tuning as block_tuning
from fwdesign.exchange.blocks.problem import BlockProblem
from fwdesign.exchange.blocks.relaxed import Relaxation
from fwdesign.exchange.blocks.search import BlockSearch, Plan
from fwdesign.exchange.blocks.searched import tuning
from fwdesign.exchange.blocks.searched.held import Searched
from fwdesign.exchange.blocks.searched.lattices import restock
from fwdesign.exchange.blocks.searched.moving import InBlocks, RunMover, move_plots, nearby_settings
from fwdesign.exchange.blocks.searched.polishing import Polisher, smooth_variables, totals_in
from fwdesign.exchange.blocks.searched.rating import Rating
from fwdesign.exchange.blocks.searched.screening import signs_in_blocks
from fwdesign.exchange.blocks.trial import Style
from fwdesign.exchange.moving_runs import Schedule
from fwdesign.kernels.jit import clock
from fwdesign.limits.polytope import Limits
from fwdesign.numerics.blas import serial_blas
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.settings import Settings
from fwdesign.spaces import polishing, sampling
from fwdesign.spaces import tuning as space_tuning
from fwdesign.spaces.space import Space
from fwdesign.spaces.taylor import INDICATOR
from fwdesign.support.arrays import Floats, Mask, distinct


class Freedom(NamedTuple):
    """The variables that a trial may move."""

    variables: list[int]
    hard: list[int]  # among them
    in_blocks: InBlocks


class SpaceBlockSearch(BlockSearch):
    held: Searched

    def __init__(
        self,
        problem: BlockProblem,
        held: Searched,
        relaxed: Relaxation,
        taken: Floats,
        settings: Settings,
        monitor: Monitor,
    ) -> None:
        """`taken` holds any points that may not be run."""
        stock, space, layout = restock(held, relaxed, taken), held.space, problem.layout
        self.space, self.plots, self.has_lattice = space, held.plots, stock.is_whole
        self.taken, self.turns, self.is_stopped = held.pricing.points.numbered(taken), 0, False
        super().__init__(problem, held, stock.guide, settings, monitor)
        #: Whether some moves are forbidden in ways that coordinate exchange cannot see.
        self.is_restricted = (
            bool(space.region.opaque) or not problem.replicates or problem.limits is not None
        )
        self.moving_blocks = min(len(layout.sizes), tuning.MOVING_BLOCKS)
        #: Every factor that matters; and those that no limit reads, whose moves break none.
        self.all_free = self.safe = self._freedom(np.flatnonzero(space.expander.relevant).tolist())
        if (charges := space.charges) is not None:
            read = {j for node in charges.nodes for j in space.builder.nodes[node].variables}
            read.update(charges.counted)
            self.safe = self._freedom([j for j in self.all_free.variables if j not in read])
        self.polished: Plan | None = None
        self.is_screening = self._is_screening()

    def _freedom(self, variables: list[int]) -> Freedom:
        layout, hard = self.problem.layout, self.plots.hard
        count = len(self.space.coordinates.names)
        still = [j for j in range(count) if j in hard or j not in variables]
        effects = self.moving_blocks if layout.variance > 0 else 0
        in_blocks = InBlocks(self.space, self.problem.basis.columns, effects, still)
        return Freedom(variables, [j for j in hard if j in variables], in_blocks)

    def _first(self) -> Plan:
        """No lattice meets an exact total of continuous settings, so it is met by a polish."""
        problem, limits = self.problem, self.problem.limits
        hard, size = self.plots.hard, int(problem.layout.sizes.max())
        if limits is None or (loosened := _loosened(self.space, limits, hard, size)) is None:
            return super()._first()
        rng = np.random.default_rng(self.settings.seed)
        style = Style(
            block_tuning.WINDOW_PATIENCE, block_tuning.TENURES[0], 0.0, block_tuning.TRIAL_WORK
        )
        found = []
        for turn in range(tuning.EXACT_TOTAL_STARTS):
            self.problem = replace(problem, limits=loosened)
            runs = self._drawn(rng) if turn else self.points.rows.find(super()._first().numbers)
            near = None if runs is None else self._improved(runs, style, 0, rng)
            self.problem = problem
            if near is not None:
                rating = Rating(problem, self.space, near.iterate)
                polisher = Polisher(
                    rating, self.plots, smooth_variables(self.space), limits, lambda: True
                )
                found.append(
                    self._plan(polisher.polished(self.held.coordinates(near.numbers), rng))
                )
        if not (plans := [plan for plan in found if plan is not None]):
            return super()._first()
        best = max(plans, key=lambda plan: plan.iterate.log_value)
        self.held.include(self.held.coordinates(best.numbers))
        self._survey()
        return best

    def _is_screening(self) -> bool:
        """Whether the model has only main effects, each of one degree of freedom."""
        space, layout = self.space, self.problem.layout
        if space.region.margins or not space.bounder.is_polynomial or self.has_lattice:
            return False
        degrees = map(space.expander.algebra.degree, space.bounder.terms)
        is_linear = max(degrees) == 1 and INDICATOR not in space.expander.algebra.symbols
        return (
            is_linear
            and len(layout.sizes) * layout.sizes.max() <= space_tuning.LARGEST_CONSTRUCTION
        )

    @property
    def design(self) -> Floats:
        """The points of the best design's runs."""
        return self.held.coordinates(self.best.numbers)

    def improve(self) -> None:
        """Until the effort is spent. The monitor raises `Stop` if the time is up first."""
        is_timed = math.isfinite(self.monitor.deadline)
        uses_the_pool = self.has_lattice or self.is_restricted
        if uses_the_pool and not is_timed:
            self.run()
        with ThreadPoolExecutor(self.settings.threads, "fwdesign") as executor:
            try:
                while not self.at_the_bound and (is_timed or self.turns < tuning.GENERATIONS):
                    self.monitor.check_time()
                    self.monitor.progress.show_search(math.exp(-self.gap))
                    self._turn(executor)
                    if uses_the_pool and is_timed:
                        self._generation(executor)
            finally:
                self.is_stopped = True

    def _goes_on(self) -> bool:
        return not self.is_stopped and clock() < self.monitor.deadline

    def _turn(self, executor: Executor) -> None:
        """Trials of coordinate exchange, and a polish for the best of them."""
        self.turns += 1
        rng = np.random.default_rng([self.settings.seed, 0, 0, self.turns])
        rating = Rating(self.problem, self.space, self.best.iterate)
        design = self.design
        found = [design]
        if not self.space.region.opaque:
            x = self.space.regressors(design)
            found += executor.map(lambda k: self._moved(rating, design, x, k), range(tuning.TRIALS))
        found.sort(key=rating.log_value, reverse=True)
        allowed = [points for points in found if self._allows(points)]
        if allowed[0] is not found[0] and self.problem.limits is not None:
            self._bring_within_limits(found[0], rng)
        fresh = [points for points in allowed if points is not design]
        self._adopt(allowed[0], rng)
        if self.is_restricted:
            self._try_neighbours(rng)
        if self.best is not self.polished:
            self._polish(rating, self.design, rng)
        elif fresh:
            self._polish(rating, fresh[0], rng)
        self.polished = self.best

    def _polish(self, rating: Rating, points: Floats, rng: np.random.Generator) -> None:
        variables, limits = smooth_variables(self.space), self.problem.limits
        if variables and not self.space.region.opaque and not self.at_the_bound:
            polisher = Polisher(rating, self.plots, variables, limits, self._goes_on)
            self._adopt(polisher.polished(points, rng), rng)

    def _bring_within_limits(self, points: Floats, rng: np.random.Generator) -> None:
        """The tabu search goes on from a design that breaks them, with its runs' neighbours."""
        if self._allows(points, under_limits=False):
            numbers = self.held.include(points)
            self._offer_neighbours(points, rng)
            patience, tenure = block_tuning.WINDOW_PATIENCE, block_tuning.TENURES[0]
            style = Style(len(numbers) + patience, tenure, 0.0, block_tuning.TRIAL_WORK)
            self._hear(self._improved(self.points.rows.find(numbers), style, 0, rng), False)

    def _moved(self, rating: Rating, design: Floats, x: Floats, number: int) -> Floats:
        """One trial: it cools from a start, and then descends."""
        rng = np.random.default_rng([self.settings.seed, 1, self.turns, number])
        blocks = len(self.problem.layout.sizes)
        chosen = np.sort(rng.choice(blocks, self.moving_blocks, replace=False))
        is_safe = self.problem.limits is not None and number < tuning.TRIALS // 2
        variables, hard, in_blocks = self.safe if is_safe else self.all_free
        if not variables:
            return design

        def move(temperatures: Floats, fine: bool = False) -> bool:
            """The runs, and then the plots. Say whether any plot moved."""
            mover.move(points, Schedule(temperatures, fine=fine), rng, self._goes_on)
            if not (hard and len(temperatures) and self._goes_on()):
                return False
            return move_plots(rating, self.plots, points, chosen, hard, rng)

        with serial_blas():
            mover = RunMover(self.problem, in_blocks, x, self.held.pricing.sample.x, chosen)
            (points, heat), work = self._start(design, number, rng), self._trial_work(mover)
            most = space_tuning.SWEEPS_PER_REGRESSOR * self.problem.basis.n
            sweeps = int(np.clip(tuning.COOLING_SHARE * work // mover.sweep_work(False), 1, most))
            cooling = np.linspace(*heat, sweeps) * mover.usual_loss(len(variables))
            for part in np.array_split(cooling, tuning.PLOT_TURNS if hard else 1):
                move(part)
            descent = np.zeros(
                min(
                    1 + sweeps // (2 * tuning.LAST_PLOT_TURNS if hard else 2),
                    space_tuning.DESCENT_SWEEPS,
                )
            )
            for _ in range(tuning.LAST_PLOT_TURNS):
                if not move(descent):
                    break
            if (fine_work := mover.sweep_work(True)) > mover.sweep_work(False):
                move(
                    np.zeros(
                        int(min((1 - tuning.COOLING_SHARE) * work // fine_work, tuning.FINE_SWEEPS))
                    ),
                    fine=True,
                )
        return points

    def _trial_work(self, mover: RunMover) -> float:
        """As for a design without blocks, unless the tabu search has done the most of it."""
        wanted = space_tuning.SWEEPS_WANTED * mover.sweep_work(False)
        work = float(np.clip(wanted, *space_tuning.EXACT_WORK))
        work = min(work, tuning.WORK_AFTER_A_LATTICE) if self.has_lattice else work
        return work / (tuning.TRIALS * tuning.GENERATIONS)

    def _start(
        self, design: Floats, number: int, rng: np.random.Generator
    ) -> tuple[Floats, tuple[float, float]]:
        """Constructed, drawn, or the best so far, and the heat to give it."""
        layout, coordinates = self.problem.layout, self.space.coordinates
        if number == 0 and self.turns == 1 and self.has_lattice:
            return design.copy(), (0.0, 0.0)
        if self.is_screening and number >= tuning.TRIALS // 2:
            signs = signs_in_blocks(layout, self.plots.hard, design.shape[1], number % 2 == 0, rng)
            heat = space_tuning.CONSTRUCTION_HEAT if self.turns > 1 else (0.0, 0.0)
            return np.where(signs > 0, coordinates.highs, coordinates.lows), heat
        is_fresh = number % 2 == 1 and self.moving_blocks == len(layout.sizes)
        is_fresh &= self.problem.limits is None or number >= tuning.TRIALS // 2
        if is_fresh and (runs := self._drawn(rng)) is not None:
            return self.held.coordinates(self.points.rows.numbers[runs]), space_tuning.HEAT
        return design.copy(), space_tuning.HEAT

    def _allows(self, points: Floats, under_limits: bool = True) -> bool:
        layout, limits, met = self.problem.layout, self.problem.limits, self.held.pricing.points
        is_whole = self.plots.are_whole(points, layout.starts[layout.homes])
        if not (is_whole and self.space.region.admits(points).all()):
            return False
        limits = limits if under_limits else None
        if limits is not None and not limits.are_met(*met.design(points, np.ones(len(points)))):
            return False
        if self.problem.replicates:
            return True
        numbers = met.numbered(points)
        return len(distinct(numbers)) == len(numbers) and not np.isin(numbers, self.taken).any()

    def _plan(self, points: Floats) -> Plan | None:
        """None if it is not allowed, or singular."""
        if not self._allows(points):
            return None
        own, numbers = self.held.converted(points), self.held.pricing.points.numbered(points)
        try:
            return Plan(numbers, self.problem.design(own.y[own.rows.find(numbers)]).factorised())
        except SingularError:
            return None

    def _adopt(self, points: Floats, rng: np.random.Generator) -> None:
        """Keep a design if it is the best, and see what swaps and exchanges add to it."""
        if (plan := self._plan(points)) is not None and plan.beats(self.best):
            self.held.include(points)
            self._survey()
            self._hear(plan, False)
            self._exchange(rng)

    def _exchange(self, rng: np.random.Generator) -> None:
        style = Style(block_tuning.WINDOW_PATIENCE, block_tuning.TENURES[0], 0.0, 1)
        self._hear(self._improved(self.points.rows.find(self.best.numbers), style, 0, rng), False)

    def _try_neighbours(self, rng: np.random.Generator) -> None:
        idle = 0
        for _ in range(tuning.NEIGHBOUR_ROUNDS):
            if idle == tuning.IDLE_ROUNDS or self.at_the_bound or not self._goes_on():
                return
            before = self.best
            self._offer_neighbours(self.design, rng)
            self._exchange(rng)
            idle = 0 if self.best is not before else idle + 1

    def _offer_neighbours(self, design: Floats, rng: np.random.Generator) -> None:
        """Offer the tabu search points near the runs: at their own settings, and at ones nearby."""
        layout, plots = self.problem.layout, self.plots
        runs = design[rng.permutation(layout.runs)[: space_tuning.BLIND_RUNS]]
        starts = runs.repeat(space_tuning.BLIND_MOVES, axis=0)
        near = sampling.moves_from(plots.within, starts, rng, plots.hard)
        if plots.hard:
            b = rng.integers(len(layout.sizes))
            plot = design[layout.starts[b] : layout.starts[b + 1]][: space_tuning.BLIND_RUNS]
            settings = nearby_settings(plots, plot[0], plots.hard, rng)
            moved = plots.at(settings.repeat(len(plot), 0), np.tile(plot, (len(settings), 1)))[0]
            near = np.vstack([near, moved[plots.region.admits(moved)]])
        near = near[~np.isin(self.held.pricing.points.numbered(near), self.taken)]
        self.partners = distinct(self.held.include(near))
        self._survey()

    def shorten(self) -> None:
        """Give the continuous settings in as few digits as cost nothing."""
        if not self.space.coordinates.continuous.any():
            return
        least = self.best.iterate.log_value - space_tuning.DIGITS_LOSS

        def is_as_good(trial: Floats) -> Mask:
            plan = self._plan(trial)
            return np.full(len(trial), plan is not None and plan.iterate.log_value >= least)

        points = polishing.shortened(self.space.region, self.design, is_as_good)
        if (plan := self._plan(points)) is not None:
            self.held.include(points)
            self.best = plan


def _loosened(space: Space, limits: Limits, hard: list[int], size: int) -> Limits | None:
    """With a lattice's step of leeway in each exact total that a polish can meet, if there is any.

    In a hard-to-change factor, that is a step for each run of a plot of this size.
    """
    leeway = np.zeros(len(limits))
    for total in totals_in(space, limits, smooth_variables(space)):
        (family,) = (each for each in limits.totals if each.trait == total.trait)
        runs = size if space.builder.nodes[total.node].variables & {*hard} else 1
        if total.lower == total.upper:
            leeway[family.constraints] = (
                runs * (family.greatest - family.least) / tuning.MOST_LEVELS
            )
    if not leeway.any():
        return None
    return replace(limits, lower=limits.lower - leeway, upper=limits.upper + leeway)
