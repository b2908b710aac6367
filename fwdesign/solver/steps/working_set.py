"""The default method: cheap steps, and then Newton's, on a few rows of the pool at a time."""

from fwdesign.passes.selection import promising
from fwdesign.solver.iterate import Iterate, Problem
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.steps.cyclic import cyclic_steps
from fwdesign.solver.steps.methods import Method, Round
from fwdesign.solver.steps.newton import Position, newton_step
from fwdesign.solver.steps.quadratic import Quadratic
from fwdesign.support.arrays import Floats, Rows, distinct


class WorkingSet(Method):
    """Works on the support and the most promising other rows.

    Rank-one steps are the quickest on generic data. Near-ties stall them, and then Newton steps,
    which any criterion can take, finish.
    """

    aim = 0.1
    most_steps = 2**62
    patience = 5

    #: Newton's model is good once no score exceeds 1 by more than this.
    NEAR = 0.3
    #: Up to this many rows, a Newton step solves its quadratic program exactly.
    SMALL = 250
    #: Up to this many rows it may do so, if the cheap way has failed.
    LARGE = 2500
    #: And up to this many, by an interior-point method.
    HUGE = 8000

    def __init__(self, monitor: Monitor, threads: int) -> None:
        super().__init__(monitor, threads)
        self.ill_conditioned = False  # Projected gradients have failed.
        self.wasted = 0.0  # Work on rank-one steps that have not yet reached their aim.

    @property
    def slow(self) -> bool:
        """Whether rank-one steps have stalled, so that Newton's would be quicker."""
        return self.wasted >= 1

    def check(self, problem: Problem) -> None:
        pass

    def improve(self, now: Round) -> Iterate:
        iterate, n = now.iterate, now.rows.x.shape[1]
        if iterate.problem.has_closed_form and (now.violation > self.NEAR or not self.slow):
            iterate = self._rank_one_steps(now)
            if not self.slow or iterate.log_value > now.iterate.log_value + 1e-3:
                return iterate
        size = len(iterate.support)
        # No optimum needs more than n (n + 1) / 2 points. Past that, ties only spread the weight.
        extra = max(min(size, n * (n + 1) // 2 - size), 2 * n, min(3 * size, 150), 30)
        rows = self._working_set(now, iterate, extra + 2 * iterate.problem.least_support - 2)
        return self.polish(Position(iterate, rows), max(now.goal, now.violation / 10))

    def _rank_one_steps(self, now: Round) -> Iterate:
        extra = 20 * now.rows.x.shape[1] + 200 + len(now.iterate.support)
        rows, epsilon = now.rows, now.goal / 2
        if len(rows) > extra:  # Rows left out will soon matter, so solve no closer than they allow.
            rows = self._working_set(now, now.iterate, extra)
            epsilon = max(epsilon, min(now.violation, 1) * min(0.03, now.violation / 10))
        iterate, wasted = cyclic_steps(now.iterate, rows, now.violation, epsilon, self.monitor)
        if not self.slow:
            self.wasted = self.wasted + wasted if wasted else 0.0
        return iterate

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
        # Past n (n + 1) / 2 rows the Hessian is singular, and for small n cheap to factorise.
        hard = self.ill_conditioned or (n < 25 and n * (n + 1) // 2 < size < self.LARGE // 2)
        if self.ill_conditioned and self.LARGE // 2 < size <= self.HUGE:
            return model.minimise_from_inside(epsilon, self.monitor.check_time)
        if size > (self.LARGE if hard else self.SMALL):
            slack = violation * min(0.1, max(violation**0.5, 1e-3))
            target, solved = model.minimise_roughly(slack, products=60)
            self.ill_conditioned = not solved
            return target
        return model.minimise_exactly(min(epsilon / 4, max(violation**2, epsilon / 1000)) + 1e-15)
