"""The choices of `method=`. Each improves a design on the rows that are still in."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fwdesign.arrays import Floats, Rows, distinct
from fwdesign.errors import InputError
from fwdesign.kernels.frank_wolfe import AWAY, BEST, TOWARD
from fwdesign.passes.selection import promising
from fwdesign.solver.frank_wolfe import frank_wolfe
from fwdesign.solver.iterate import Iterate, Problem
from fwdesign.solver.line_search import searched_steps
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.newton import Position, newton_step
from fwdesign.solver.quadratic import Quadratic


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
    #: The default for `max_iter`. Without away steps, a small tolerance is out of reach.
    most_steps = 10**7

    def __init__(self, monitor: Monitor, threads: int) -> None:
        self.monitor = monitor
        self.threads = threads

    def check(self, problem: Problem) -> None:
        """Refuse a problem that this method cannot solve."""
        if problem.capped or problem.criterion.multiplicative_power == 0:
            cause = "a cap on the weights" if problem.capped else "a criterion that has kinks"
            raise InputError(
                f"The paper's methods do not allow for {cause}. Use the method 'auto'."
            )

    @abstractmethod
    def improve(self, now: Round) -> Iterate:
        """Do enough work to be worth a fresh factorisation and another try at elimination."""


def _has_closed_form(problem: Problem) -> bool:
    return problem.plain and problem.criterion.has_rank_one_steps


class AwaySteps(Method):
    """Algorithm 2."""

    rule = AWAY

    def improve(self, now: Round) -> Iterate:
        iterate, rows, monitor = now.iterate, now.rows, self.monitor
        epsilon = max(now.goal, now.violation / 3)
        if not _has_closed_form(iterate.problem):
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

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not all(
            _has_closed_form(Problem(c, 1, problem.fixed))
            for c, _ in problem.criterion.stages(1, 1)
        ):
            raise InputError(
                "The method 'best' compares closed-form steps, which only A, D and I have, and only "
                "with nothing known beforehand. Use 'away' or 'auto'."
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


class WorkingSet(Method):
    """Away steps, then Newton steps, on the support and the most promising other rows."""

    aim = 0.1
    patience = 5

    #: Newton's model is good once no score exceeds 1 by more than this.
    NEAR = 0.3
    #: Up to this many rows, a Newton step solves its quadratic program exactly.
    SMALL = 250
    #: Up to this many rows it may do so, if the cheap way has failed.
    LARGE = 2500

    def __init__(self, monitor: Monitor, threads: int) -> None:
        super().__init__(monitor, threads)
        self.ill_conditioned = False

    def check(self, problem: Problem) -> None:
        pass

    def improve(self, now: Round) -> Iterate:
        iterate, n, gap = now.iterate, now.rows.x.shape[1], float(now.scores.max()) - 1
        if gap > self.NEAR and _has_closed_form(iterate.problem):
            rows, steps = self._working_set(now, iterate, 8 * n + 200), 20 * n + 100
            epsilon = max(now.goal, self.NEAR / 2, gap / 8)
            iterate = frank_wolfe(iterate, rows, AWAY, epsilon, steps, self.monitor, 1, steps)
            if iterate.log_value > now.iterate.log_value + 1e-3:
                return iterate
        size = len(iterate.support)
        # No optimum needs more than n (n + 1) / 2 points. Past that, ties only spread the weight.
        extra = max(min(size, n * (n + 1) // 2 - size), 2 * n, min(3 * size, 150), 30)
        rows = self._working_set(now, iterate, extra + 2 * iterate.problem.least_support - 2)
        return self.polish(Position(iterate, rows), max(now.goal, now.violation / 10))

    def _working_set(self, now: Round, iterate: Iterate, extra: int) -> Rows:
        """The support, and up to `extra` rows that violate the bound or soon may."""
        support, others = now.rows.find(iterate.support.numbers), now.scores.copy()
        others[support] = 0.0
        chosen = promising(others, extra)
        level = 1 - now.iterate.fixed_share - now.violation / 2
        if iterate.problem.capped:  # The gap is then about the square of the scores' errors.
            level = now.scores[support].min() * (1 - now.violation**0.5)
        return now.rows.take(distinct(support, chosen[others[chosen] > level]))

    def polish(self, position: Position, epsilon: float) -> Iterate:
        """Take Newton steps until the working set is solved within `epsilon`, or a few times."""
        for _ in range(8):
            self.monitor.allowance(1)
            moved = newton_step(position, self._target(position, epsilon))
            if moved is None:
                break
            position = moved
            self.monitor.count(1, [0, 0, 0, 1])
            self.monitor.note("newton", moved.iterate, moved.gap)
            if position.violation <= epsilon:
                break
        return position.iterate

    def _target(self, position: Position, epsilon: float) -> Floats:
        """The weights that minimise the quadratic model."""
        if not position.iterate.problem.capped:
            return self._minimum(position.model, position.violation, epsilon)
        # Many rows at once are cheap to move roughly. Where that fails, a few are moved exactly.
        movable = position.contested(
            self.LARGE // 2 if self.ill_conditioned else len(position.rows) * 3
        )
        model, target = position.model.restricted(movable), position.u.copy()
        target[movable] = self._minimum(model, position.violation, epsilon)
        return target

    def _minimum(self, model: Quadratic, violation: float, epsilon: float) -> Floats:
        size, n = model.z.shape
        # With more rows than n (n + 1) / 2 the Hessian is singular, and for small n cheap to factorise.
        hard = self.ill_conditioned or (n < 25 and n * (n + 1) // 2 < size < self.LARGE // 2)
        if size > (self.LARGE if hard else self.SMALL):
            slack = violation * min(0.1, max(violation**0.5, 1e-3))
            target, solved = model.minimise_roughly(slack, products=60)
            self.ill_conditioned = not solved
            return target
        return model.minimise_exactly(min(epsilon / 4, max(violation**2, epsilon / 1000)) + 1e-15)


METHODS: dict[str, type[Method]] = {
    "auto": WorkingSet,
    "fw": PlainSteps,
    "away": AwaySteps,
    "best": BestSteps,
    "multiplicative": Multiplicative,
}
