"""The search for a design in blocks: generations of trials, and passes that renew their points.

Effort is counted in trials of a fixed amount of work, and never in seconds, so that the seed alone
decides the result. Only a time limit replaces it.
"""

import math
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple, TypeVar

import numpy as np

from fwdesign.exchange.blocks import starts, tuning
from fwdesign.exchange.blocks.held import Held
from fwdesign.exchange.blocks.partners import Partners
from fwdesign.exchange.blocks.points import Points
from fwdesign.exchange.blocks.problem import BlockProblem
from fwdesign.exchange.blocks.relaxed import Relaxation
from fwdesign.exchange.blocks.trial import Axes, Style, Trial
from fwdesign.exchange.blocks.whole_numbers import whole_start
from fwdesign.numerics.blas import serial_blas
from fwdesign.numerics.rank import spanning_rows
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.settings import Settings
from fwdesign.support.arrays import Floats, Indices, distinct
from fwdesign.support.errors import InputError

Choice = TypeVar("Choice")


class Plan(NamedTuple):
    numbers: Indices  # each run's row, in order of the blocks
    iterate: Iterate

    def beats(self, other: "Plan") -> bool:
        return self.iterate.log_value > other.iterate.log_value + 1e-11


class BlockSearch:
    """Keeps the best design so far in `best`, so that Ctrl-C loses nothing."""

    def __init__(
        self,
        problem: BlockProblem,
        held: Held,
        relaxed: Relaxation,
        settings: Settings,
        monitor: Monitor,
    ) -> None:
        self.problem, self.held, self.relaxed, self.score = problem, held, relaxed, relaxed.score
        self.settings, self.monitor = settings, monitor
        self.log_bound = relaxed.log_bound
        self.is_large = problem.layout.runs > tuning.WINDOW
        self.generations = self.agreeing = self.pairs = 0
        self.partners: Indices = np.empty(0, np.int64)
        self.checked: Plan | None = None
        self._fill_settings()
        self._survey()
        self.axes = Axes.at(problem, self._middling())
        self.best = self._first()

    @property
    def gap(self) -> float:
        return self.log_bound - self.best.iterate.log_value

    @property
    def at_the_bound(self) -> bool:
        return self.gap <= 2 * self.problem.tol

    def run(self, generations: float = math.inf) -> None:
        """Until the effort is spent. The monitor raises `Stop` if the time is up first."""
        with ThreadPoolExecutor(self.settings.threads, "fwdesign") as executor:
            while self.generations < generations and not self._is_done():
                self._generation(executor)
                self._check_every_row()

    def _is_done(self) -> bool:
        if self.at_the_bound or math.isfinite(self.monitor.deadline):
            return self.at_the_bound
        most = tuning.GENERATIONS
        if self.is_large:
            more = self.problem.layout.runs // tuning.RUNS_PER_GENERATION
            most = min(most + more, tuning.MOST_GENERATIONS)
        is_convinced = self.agreeing >= tuning.AGREEING
        return is_convinced or self.generations >= most or self.gap < tuning.CLOSE

    def _fill_settings(self) -> None:
        points, layout = self.held.points, self.problem.layout
        if self.held.holds_everything or len(points.distinct_keys) == 1:
            return
        weights = points.sums(self._weights(points)) + 1e-9 * points.highest(self._appeal(points))
        count = tuning.FETCHED_SETTINGS + (0 if self.problem.replicates else len(layout.sizes))
        keys = points.distinct_keys[np.argsort(-weights, kind="stable")[:count]]
        self.held.fill(self.score, keys, 0 if self.problem.replicates else layout.runs)

    def _weights(self, points: Points) -> Floats:
        weights = np.zeros(len(points))
        weights[points.rows.find(self.relaxed.numbers)] = self.relaxed.weights
        return weights

    def _survey(self) -> None:
        """Note what trials need to know of the points that are held now."""
        self.points = points = self.held.points
        self.weights, self.appeal = self._weights(points), self._appeal(points)
        #: The points that every trial is offered.
        self.always = spanning_rows(np.column_stack([np.ones(len(points)), points.y]))
        if self.problem.limits is not None:
            self.always = distinct(self.always, points.rows.find(self.problem.limits.required))

    def _appeal(self, points: Points) -> Floats:
        """About 1 for a row that scores as the relaxation's own do, and far less for one below."""
        net, support = self.score.net(points), points.rows.find(self.relaxed.numbers)
        average = float(self.score(points.take(support)) @ self.relaxed.weights)
        excess = (net - np.median(net[support])) / max(average, 1e-300)
        return np.clip(1 + excess, 0.0, 2.0) ** tuning.APPEAL_POWER + 1e-12

    def _middling(self) -> Iterate:
        """Between the relaxation, which may be all but singular, and equal weights on all."""
        points, layout, optimum = self.points, self.problem.layout, self.relaxed.iterate
        counts = np.diff(points.by_setting[1])[:, None]
        means = (points.sums(points.y) / counts)[points.settings]
        even = (points.y - means + math.sqrt(layout.kept.mean()) * means) / math.sqrt(len(points))
        best = optimum.support.x * np.sqrt(optimum.weights)[:, None]
        return self.problem.iterate(np.vstack([best, even]) / math.sqrt(2))

    def _first(self) -> Plan:
        """From random starts, or else from an integer program's."""
        problem = self.problem
        work = 1 if problem.limits is None else tuning.TRIAL_WORK // 4
        style = Style(tuning.WINDOW_PATIENCE, tuning.TENURES[0], 0.0, work)
        has_rules = problem.limits is not None or not problem.replicates
        for attempt in range(tuning.FIRST_STARTS):
            rng = np.random.default_rng([self.settings.seed, 0, attempt])
            if has_rules and attempt % tuning.PROGRAM_TURN == tuning.PROGRAM_TURN - 1:
                target = (
                    self.weights * problem.layout.runs * rng.uniform(0.5, 1.5, len(self.weights))
                )
                runs = whole_start(problem, self.held, target, rng)
            else:
                runs = self._drawn(rng, evenly=attempt % 2 == 1)
            if runs is not None and (plan := self._improved(runs, style, attempt, rng)):
                return plan
        within = "" if problem.limits is None else " and within the limits"
        raise InputError(
            f"No design was found that estimates the model in these blocks{within}. Use more runs, "
            "or drop some terms."
        )

    def _drawn(self, rng: np.random.Generator, evenly: bool = False) -> Indices | None:
        weights = self.weights + (1 / len(self.weights) if evenly else 0.0)
        return starts.drawn(self.problem.layout, self.points, weights, self.problem.replicates, rng)

    def _generation(self, executor: ThreadPoolExecutor) -> None:
        self.generations += 1
        count = tuning.WINDOW_TRIALS if self.is_large else tuning.TRIALS
        fresh = [not self.is_large and (k % 2 == 1 or self.generations == 1) for k in range(count)]
        trials = [executor.submit(self._trial, self.best, fresh[k], k) for k in range(count)]
        try:
            for trial, is_fresh in zip(trials, fresh, strict=True):
                self.monitor.check_time()
                self.monitor.progress.show_search(math.exp(-self.gap))
                self._hear(trial.result(), is_fresh)
                if self._is_settled():
                    break
        finally:
            for trial in trials:
                trial.cancel()
            wait(trials)

    def _is_settled(self) -> bool:
        is_timed = math.isfinite(self.monitor.deadline)
        return self.at_the_bound or (self.agreeing >= tuning.AGREEING and not is_timed)

    def _hear(self, plan: Plan | None, is_fresh: bool) -> None:
        if plan is not None and plan.beats(self.best):
            self.best, self.agreeing = plan, 0
        elif plan is not None and is_fresh and not self.best.beats(plan):
            self.agreeing += 1

    def _trial(self, best: Plan, is_fresh: bool, number: int) -> Plan | None:
        rng = np.random.default_rng([self.settings.seed, self.generations, number])
        turn, count = (self.generations * tuning.TRIALS + number) // 2, self.problem.layout.runs
        patience = math.ceil(count * _in_turn(tuning.PATIENCES, turn)) + tuning.WINDOW_PATIENCE
        style = Style(
            tuning.WINDOW_PATIENCE if self.is_large else patience,
            _in_turn(tuning.TENURES, turn),
            _in_turn(tuning.LEEWAYS, turn) / count,
            tuning.TRIAL_WORK,
        )
        with serial_blas():
            runs = self._drawn(rng) if is_fresh else None
            if runs is None:
                runs = self.points.rows.find(best.numbers)
            return self._improved(runs, style, int(rng.integers(len(tuning.TRIAL_POOLS))), rng)

    def _improved(
        self, runs: Indices, style: Style, turn: int, rng: np.random.Generator
    ) -> Plan | None:
        offered = self._offered(runs, _in_turn(tuning.TRIAL_POOLS, turn), rng)
        places = distinct(offered, runs)
        points, enough = self.points.take(places), self.log_bound - 2 * self.problem.tol
        trial = Trial(self.problem, self.axes, points, np.searchsorted(places, runs), enough)
        offered = np.searchsorted(places, offered)
        if not trial.improve(offered, style, rng):
            trial.mend(offered, style._replace(work=tuning.TRIAL_WORK // 16), rng)
            if not trial.improve(offered, style, rng):
                return None
        limits, counts = self.problem.limits, np.bincount(trial.runs, minlength=len(points))
        if limits is not None and not limits.are_met(points.with_traits(points.y), counts):
            return None
        try:
            design = self.problem.design(points.y[trial.runs]).factorised()
        except SingularError:
            return None
        return Plan(points.rows.numbers[trial.runs], design)

    def _offered(self, runs: Indices, count: int, rng: np.random.Generator) -> Indices:
        """The points for a trial: partners, rows that span, and others drawn to the best.

        Good exact designs use rows that no relaxation does, so every row has a chance.
        """
        points = self.points
        if len(points) <= max(count, 2 * tuning.TRIAL_POOLS[0]):
            return np.arange(len(points))
        appeal = self.appeal + self.weights * count
        if len(points.distinct_keys) > tuning.OTHER_SETTINGS:
            chances = points.highest(appeal) / rng.exponential(size=len(points.distinct_keys))
            others = np.argsort(-chances)[: tuning.OTHER_SETTINGS]
            appeal = appeal * np.isin(points.settings, [*others, *points.settings[runs]])
        if not self.problem.replicates:
            appeal[runs] = 0.0
        drawn = np.argpartition(-appeal / rng.exponential(size=len(appeal)), count)[:count]
        return distinct(drawn[appeal[drawn] > 0], self.always, points.rows.find(self.partners))

    def _check_every_row(self) -> None:
        """Find the best design's partners among all the rows, and make what exchanges gain."""
        while self.best is not self.checked and not self.at_the_bound:
            plan, points, reader = self.best, self.points, self.held.reader
            if reader is None and len(points) <= 2 * tuning.TRIAL_POOLS[0]:
                return
            self.monitor.check_time()
            runs = points.rows.find(plan.numbers)
            task = Partners.of(self.problem, self.held.convert, plan.iterate, points, runs)
            is_spent = self.pairs > tuning.PARTNER_PAIRS
            if reader is None or is_spent:
                found = task.among([points])
            else:
                found = reader.scan(task, reader.all_blocks)
                self.held.points = points.joined(found.rows)
                self._survey()
            self.pairs += len(task.runs) * (len(points) if reader is None else reader.present)
            self.checked, self.partners = plan, found.rows.numbers
            rng = np.random.default_rng([self.settings.seed, self.generations, self.pairs])
            style = Style(tuning.WINDOW_PATIENCE, tuning.TENURES[0], 0.0, 1)
            self._hear(self._improved(self.points.rows.find(plan.numbers), style, 0, rng), False)
            if is_spent or self.is_large:
                return


def _in_turn(choices: tuple[Choice, ...], turn: int) -> Choice:
    return choices[turn % len(choices)]
