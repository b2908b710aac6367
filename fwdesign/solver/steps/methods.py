"""What a method is, and the paper's methods. Each improves a design on the rows still in."""

from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from fwdesign.kernels.frank_wolfe import AWAY, BEST, TOWARD
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.problem import Problem
from fwdesign.solver.steps.frank_wolfe import frank_wolfe
from fwdesign.solver.steps.line_search import searched_steps
from fwdesign.support.arrays import Floats, Rows
from fwdesign.support.errors import InputError
from fwdesign.support.lazy import lazy


@dataclass(frozen=True, eq=False)
class Round:
    """What a method is given: a design, the rows in play, and their fresh scores."""

    iterate: Iterate
    rows: Rows
    scores: Floats
    violation: float
    goal: float


class Method(ABC):
    #: Whether stopping also needs every support point to score nearly 1, as in Algorithm 2.
    levels_support = True
    #: The fraction of the tolerance to aim for.
    aim = 1.0
    #: Rounds without progress after which float64 is taken to have run out.
    patience = 25
    #: A rise in log(value) that is no progress, since steps may gain it by rounding alone.
    creep = 0.0
    #: The default for `max_iter`. Without away steps, a small tolerance is out of reach.
    most_steps = 10**7

    def __init__(self, monitor: Monitor, threads: int) -> None:
        self.monitor = monitor
        self.threads = threads

    @lazy
    def executor(self) -> ThreadPoolExecutor | None:
        """Its threads start when first needed, and end when this method is dropped."""
        return ThreadPoolExecutor(self.threads, "fwdesign") if self.threads > 1 else None

    def aim_at(self, iterate: Iterate) -> float:
        return self.aim

    def sets_aside(self, iterate: Iterate) -> bool:
        """Whether rows may be left out until the last check, with no proof against them."""
        return False

    @classmethod
    def check(cls, problem: Problem) -> None:
        """Refuse a problem that this method cannot solve."""
        if problem.allowed.limits is not None:
            raise InputError("The paper's methods do not allow for limits. Use the method 'auto'.")
        if problem.layout.scenarios > 1:
            raise InputError(
                "The paper's methods do not allow for several scenarios. Use the method 'auto'."
            )
        if problem.allowed.capped or problem.criterion.multiplicative_power == 0:
            cause = (
                "a cap on the weights" if problem.allowed.capped else "a criterion that has kinks"
            )
            raise InputError(
                f"The paper's methods do not allow for {cause}. Use the method 'auto'."
            )

    @abstractmethod
    def improve(self, now: Round) -> Iterate:
        """Do enough work to be worth a fresh factorisation and another try at elimination."""


class AwaySteps(Method):
    """Algorithm 2."""

    rule = AWAY

    def improve(self, now: Round) -> Iterate:
        iterate, rows, monitor = now.iterate, now.rows, self.monitor
        epsilon = max(now.goal, now.violation / 3)
        if not iterate.problem.has_closed_form:
            steps = max(1, monitor.iterations // 8)
            return searched_steps(iterate, rows, self.rule, epsilon, steps, monitor)
        steps = max(500 + 50 * rows.x.shape[1], monitor.iterations // 8)
        return frank_wolfe(iterate, rows, self.rule, epsilon, steps, monitor, self.threads)


class PlainSteps(AwaySteps):
    """Algorithm 1."""

    rule = TOWARD
    levels_support = False


class BestSteps(AwaySteps):
    """The variant ALL, which pivots on the point whose line search gains most."""

    rule = BEST

    @classmethod
    def check(cls, problem: Problem) -> None:
        super().check(problem)
        stages = [replace(problem, criterion=stage) for stage, _ in problem.criterion.stages(1, 1)]
        if not all(stage.has_closed_form for stage in stages):
            raise InputError(
                "The method 'best' compares closed-form steps, which only A, D and I have, and "
                "only for single rows with nothing known beforehand. Use 'away' or 'auto'."
            )


class Multiplicative(Method):
    """u_i <- u_i score_i^power: Titterington (1976) for D, Torsney (1983) for A."""

    levels_support = False
    most_steps = 10**6

    def improve(self, now: Round) -> Iterate:
        iterate, rows, scores, monitor = now.iterate, now.rows, now.scores, self.monitor
        power = iterate.problem.criterion.true.multiplicative_power
        for _ in range(max(1, monitor.iterations // 8)):
            monitor.allowance(1)
            # A weight that reached zero could never grow again.
            weights = np.maximum(iterate.weights_on(rows) * scores**power, 1e-30)
            iterate = iterate.moved(rows, weights)
            scores = iterate.metric.score(rows.x).values
            monitor.count(1)
            monitor.latest = iterate
            if (gap := iterate.violation(scores, None)) <= now.goal:
                break
        monitor.note("multiplicative", iterate, gap)
        return iterate
