"""The default method: cheap steps, and then Newton's, on a few rows of the pool at a time."""

from fwdesign.numerics.sparse import SparseRows
from fwdesign.passes.selection import promising
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.problem import Problem
from fwdesign.solver.steps.cyclic import cyclic_steps
from fwdesign.solver.steps.gradient import Walk, gradient_steps, suits_gradient_steps
from fwdesign.solver.steps.methods import Method, Round
from fwdesign.solver.steps.newton import Position, newton_step
from fwdesign.solver.steps.quadratic import Quadratic
from fwdesign.solver.steps.sparse import SparseHessian, has_sparse_support, minimise_with_momentum
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows, distinct


class WorkingSet(Method):
    """Works on the support and the most promising other rows.

    Rank-one steps are the quickest on generic data. Near-ties stall them, and then Newton steps,
    which any criterion can take, finish.
    """

    aim = 0.1
    most_steps = 2**62
    patience = 5

    def __init__(self, monitor: Monitor, threads: int) -> None:
        super().__init__(monitor, threads)
        self.ill_conditioned = False  # Projected gradients have failed.
        self.gradients_pay = True  # Steps that move every weight at once have not yet crept.
        self.momentum_pays = True  # Steps on sparse rows have not yet fallen short.
        self.wasted = 0.0  # Work on rank-one steps that have not yet reached their aim.

    @property
    def slow(self) -> bool:
        """Whether rank-one steps have stalled, so that Newton's would be quicker."""
        return self.wasted >= 1

    @classmethod
    def check(cls, problem: Problem) -> None:
        pass

    def aim_at(self, iterate: Iterate) -> float:
        if self._suits_momentum(iterate):
            return tuning.MOMENTUM_AIM
        is_large = len(iterate.support) >= tuning.DEAR_SUPPORT
        return tuning.LARGE_AIM if is_large and iterate.problem.has_closed_form else self.aim

    def sets_aside(self, iterate: Iterate) -> bool:
        is_wide = suits_gradient_steps(iterate) and not self._suits_momentum(iterate)
        is_large = tuning.DEAR_SUPPORT <= len(iterate.support) <= iterate.n * (iterate.n + 1) // 2
        return is_large and iterate.problem.has_closed_form and not is_wide

    def _suits_momentum(self, iterate: Iterate) -> bool:
        return self.momentum_pays and has_sparse_support(iterate)

    def improve(self, now: Round) -> Iterate:
        iterate, is_far = now.iterate, now.violation > tuning.NEWTON_NEAR
        if self._suits_momentum(iterate) and not is_far:
            rows = self._working_set(now, iterate, tuning.MOMENTUM_ROWS * len(iterate.support))
            epsilon = max(now.goal, now.violation / tuning.MOMENTUM_CUT)
            return self.polish(Position(iterate, rows), epsilon)
        if self.gradients_pay and suits_gradient_steps(iterate):
            return self._gradient_steps(now)
        if iterate.problem.has_closed_form and (is_far or not self.slow):
            iterate = self._rank_one_steps(now)
            if not self.slow or iterate.log_value > now.iterate.log_value + tuning.GOOD_GAIN:
                return iterate
        rows = self._working_set(now, iterate, new_rows_for_newton(iterate))
        epsilon = max(now.goal, now.violation / tuning.NEWTON_CUT)
        return self.polish(Position(iterate, rows), epsilon)

    def _gradient_steps(self, now: Round) -> Iterate:
        iterate, rows = now.iterate, now.rows
        walk = Walk(iterate, rows, now.scores, self._promising(now, iterate, len(rows)))
        iterate, self.gradients_pay = gradient_steps(walk, rows, now.goal, self.monitor)
        return iterate

    def _rank_one_steps(self, now: Round) -> Iterate:
        iterate, rows, epsilon = now.iterate, now.rows, now.goal / 2
        extra = tuning.CYCLE_ROWS_PER_REGRESSOR * iterate.n + tuning.CYCLE_ROWS
        extra += len(iterate.support)
        if len(rows) > extra:
            rows = self._working_set(now, iterate, extra)
            cut = min(tuning.CYCLE_CUT, now.violation / 10)  # Near the end, few rows are missing.
            epsilon = max(epsilon, min(now.violation, 1) * cut)
        scores = now.scores if rows is now.rows else now.scores[now.rows.find(rows.numbers)]
        iterate, wasted = cyclic_steps(iterate, rows, scores, now.violation, epsilon, self.monitor)
        if not self.slow:
            self.wasted = self.wasted + wasted if wasted else 0.0
        return iterate

    def _working_set(self, now: Round, iterate: Iterate, extra: int) -> Rows:
        return now.rows.take(self._promising(now, iterate, extra))

    def _promising(self, now: Round, iterate: Iterate, extra: int) -> Indices:
        """The support, and up to `extra` rows that violate the bound or soon may."""
        support, others = now.rows.find(iterate.support.numbers), now.scores.copy()
        others[support] = 0.0
        chosen = promising(others, extra)
        if iterate.problem.allowed.capped:  # The gap is about the square of the scores' errors.
            level = now.scores[support].min() * (1 - now.violation**0.5)
        else:
            level = 1 - now.iterate.prior_share - now.violation / 2
        return distinct(support, chosen[others[chosen] > level])

    def polish(self, position: Position, epsilon: float) -> Iterate:
        """Take Newton steps until the working set is solved within `epsilon`, or a few times."""
        for _ in range(tuning.NEWTON_STEPS):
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
        iterate = position.iterate
        if self._suits_momentum(iterate) and (rows := SparseRows.of(position.rows.x)) is not None:
            hessian = SparseHessian.of(position.model, rows, iterate)
            violation = position.violation  # The next will be about its square.
            slack = max(epsilon, violation * min(violation, 1 / tuning.NEWTON_CUT)) / 2
            target, self.momentum_pays = minimise_with_momentum(
                position.model, hessian, slack, self.monitor.check_time
            )
            return target
        if not position.iterate.problem.allowed.capped:
            return self._minimum(position.model, position.violation, epsilon)
        # Many rows at once are cheap to move roughly. Where that fails, a few are moved exactly.
        most = tuning.LARGE_SET // 2 if self.ill_conditioned else 3 * len(position.rows)
        movable = position.contested(most)
        model, target = position.model.restricted(movable), position.u.copy()
        target[movable] = self._minimum(model, position.violation, epsilon)
        return target

    def _minimum(self, model: Quadratic, violation: float, epsilon: float) -> Floats:
        size, n = len(model.u), model.n
        if self.ill_conditioned and tuning.LARGE_SET // 2 < size <= tuning.HUGE_SET:
            return model.minimise_from_inside(epsilon, self.monitor.check_time)
        is_singular = n * (n + 1) // 2 < size < tuning.LARGE_SET // 2
        by_pivots = self.ill_conditioned or (is_singular and n < tuning.LOW_RANK_REGRESSORS)
        if size <= (tuning.LARGE_SET if by_pivots else tuning.SMALL_SET):
            # The next violation will be about the square of this one, so solve no more closely.
            slack = min(epsilon / 4, max(violation**2, epsilon / 1000))
            return model.minimise_exactly(slack + 1e-15)
        # The forcing term of an inexact Newton method, kept within what float32 can deliver.
        forcing = min(0.1, max(violation**0.5, 1e-3))
        target, solved = model.minimise_roughly(violation * forcing, tuning.GRADIENT_PRODUCTS)
        self.ill_conditioned = not solved
        return target


def new_rows_for_newton(iterate: Iterate) -> int:
    """How many rows beyond the support a working set should have."""
    size, n = len(iterate.support), iterate.n
    # No optimum needs more than n (n + 1) / 2 points. Past that, ties only spread the weight.
    doubling = min(size, n * (n + 1) // 2 - size)
    cheap = min(3 * size, tuning.CHEAP_NEW_ROWS)
    for_the_cap = 2 * (iterate.problem.allowed.least_support - 1)
    return max(doubling, cheap, 2 * n, tuning.LEAST_NEW_ROWS) + for_the_cap
