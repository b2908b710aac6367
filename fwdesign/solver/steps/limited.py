"""Newton steps under limits: each minimises the quadratic model over their polytope.

The program's multipliers are the limits' prices, which rank the rows and prove the bound.
"""

import numpy as np

from fwdesign.limits.programs import Program
from fwdesign.limits.proposals import best_rows, rounded_up
from fwdesign.limits.rows import LimitedRows
from fwdesign.numerics.metric import Scores
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.steps.low_rank import LEAST_GAP
from fwdesign.solver.steps.methods import Round
from fwdesign.solver.steps.newton import Position, searched_line
from fwdesign.solver.steps.polytope import LimitedModel, Prices
from fwdesign.solver.steps.working_set import WorkingSet, new_rows_for_newton
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows, distinct

#: The constraints are met only to within rounding, which changes log(value) by up to this much.
DRIFT = 1e-12
#: Scores average 1, so prices of this size nearly cancel.
VAST = 1e4
#: Such prices charge an unused row this fraction more than it scores.
OVERCHARGE = 1e-11
#: The least and the greatest slope by which a flat optimum is tilted.
TILTS = (1e-9, 1e-7)


class LimitedSteps(WorkingSet):
    creep = 100 * DRIFT

    def __init__(self, monitor: Monitor, threads: int) -> None:
        super().__init__(monitor, threads)
        #: The last working set's row numbers, and the violation that it began with.
        self.last: tuple[Indices, float] = np.empty(0, np.int64), np.inf

    def improve(self, now: Round) -> Iterate:
        epsilon = max(now.goal, min(now.violation, 1.0) / tuning.LIMITED_CUT)
        return self.polish(Position(now.iterate, self._rows_in_play(now)), epsilon)

    def _rows_in_play(self, now: Round) -> Rows:
        iterate, rows = now.iterate, now.rows
        if len(rows) <= tuning.SMALL_SET:
            return rows
        limits, prices = iterate.limits, iterate.prices
        support = rows.find(iterate.support.numbers)
        net = now.scores - limits.charges(rows, prices)
        net[support] = -np.inf
        net[limits.box(rows)[1] <= 0] = -np.inf
        capped = np.count_nonzero(iterate.weights >= limits.box(iterate.support)[1] / limits.scale)
        extra = new_rows_for_newton(iterate) + 2 * (len(limits) + int(capped))
        parts = [support, best_rows(limits, rows, net, extra)]
        numbers, violation = self.last
        if now.violation > violation / 2:  # Prices that are not unique can make the sets cycle.
            parts.append(np.flatnonzero(np.isin(rows.numbers, numbers)))
        chosen = rows.take(distinct(*parts))
        self.last = chosen.numbers, now.violation
        return chosen

    def polish(self, position: Position, epsilon: float) -> Iterate:
        for _ in range(tuning.NEWTON_STEPS):
            self.monitor.allowance(1)
            found = self._limited_target(position, epsilon)
            if found is None:
                break
            target, prices = found
            priced = Position(position.iterate.priced(prices), position.rows)
            slope = float(position.scores @ (target - position.u))
            moved = searched_line(priced, target, slope, DRIFT)
            position = _with_modest_prices(moved or priced)
            self.monitor.count(1, [0, 0, 0, 1])
            self.monitor.note("newton", position.iterate, position.violation)
            if moved is None or position.violation <= epsilon:
                break
        return position.iterate

    def _limited_target(self, position: Position, epsilon: float) -> tuple[Floats, Floats] | None:
        """The weights that minimise the model, and the limits' prices."""
        iterate, violation = position.iterate, min(max(position.violation, epsilon), 1.0)
        level = iterate.tangent(Scores(position.scores, 0.0), position.rows).level
        movable, guess = _contested(position, level), Prices(iterate.prices, level)
        # The next violation will be about the square of this one.
        gap = max(min(violation**2, violation / 100) / 1000, LEAST_GAP)
        reach, model = max(violation**0.5, tuning.LEAST_REACH), LimitedModel(position, movable)
        found = model.minimum(position.scores[movable], guess, reach, gap, self.monitor)
        if found is None or iterate.limits.runs is not None:
            return found
        # A cheap row could have very many runs, so rounding must not lift it above its charge.
        return found[0], found[1] * (1 + min(iterate.problem.tol, 1e-6) / 100)


def _with_modest_prices(position: Position) -> Position:
    """Where the limits leave no interior, prices can run off along a ray, and lose their digits.

    The simplex method then finds some at a vertex.
    """
    iterate, rows = position.iterate, position.rows
    if (
        np.abs(iterate.prices * iterate.limits.sizes).max(initial=0.0) * iterate.weights.sum()
        < VAST
    ):
        return position
    assert isinstance(rows, LimitedRows)
    # A row that the limits keep out may score so much that its rounding would exceed the tolerance.
    scores = rounded_up(iterate.metric.score(rows.x))
    scores[position.u == 0] *= 1 + OVERCHARGE
    if (vertex := Program(iterate.limits, rows).best(scores)) is None:
        return position
    other = Position(iterate.priced(vertex.prices), rows)
    return other if other.violation <= position.violation else position


def _contested(position: Position, level: float) -> Indices:
    """Of many rows, those between their bounds or on the wrong one, and some near the margin."""
    iterate, rows, u = position.iterate, position.rows, position.u
    if len(rows) <= tuning.ALL_MOVE:
        return np.arange(len(rows))
    limits = iterate.limits
    floors, caps = (bound / limits.scale for bound in limits.box(rows))
    net = position.scores - limits.charges(rows, iterate.prices) - level
    is_free = (floors < u) & (u < caps)
    # What each row gains by leaving its bound.
    gains = [
        np.where(~is_free & (u < caps), net, -np.inf),
        np.where(~is_free & (u > floors), -net, -np.inf),
    ]
    wrong = sum(int(np.count_nonzero(gain > 0)) for gain in gains)
    count = 2 * wrong + 2 * len(limits) + tuning.MARGIN_ROWS
    return distinct(np.flatnonzero(is_free), *(best_rows(limits, rows, g, count) for g in gains))


def at_a_vertex(iterate: Iterate, monitor: Monitor) -> Iterate | None:
    """Where the weights are not unique, the same M on fewer rows.

    An interior-point method ends in the middle of a flat optimum. A slight tilt leads to a corner.
    """
    position, limits = Position(iterate, iterate.support), iterate.limits
    floors, caps = (bound / limits.scale for bound in limits.box(iterate.support))
    free = np.flatnonzero((floors < iterate.weights) & (iterate.weights < caps))
    if len(free) <= iterate.n:
        return None
    slope = float(np.clip(iterate.problem.tol / 100, *TILTS))
    tilt = slope / iterate.weights.sum() * np.random.default_rng(0).random(len(free))
    guess, model = Prices(np.zeros(len(limits)), 0.0), LimitedModel(position, free)
    found = model.minimum(tilt, guess, tuning.LEAST_REACH, slope * 1e-9, monitor)
    if found is None or not ((found[0] == floors) | (found[0] == caps))[free].any():
        return None
    return iterate.moved(position.rows, found[0])
