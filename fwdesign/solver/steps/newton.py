"""The second-order finish: Newton steps on the weights of a working set.

Each step minimises the criterion's quadratic model over the whole simplex, so it can add and drop
many rows at once, and near-ties do not slow it.
"""

from dataclasses import dataclass

import numpy as np

from fwdesign.numerics.metric import Scores
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.steps.quadratic import Quadratic, ScenarioQuadratic, SeveralRowsQuadratic
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows, distinct
from fwdesign.support.lazy import lazy

#: The most of the information in any direction that one step may take away.
DEEPEST_CUT = 0.9
#: Armijo's rule: a step must gain this fraction of what its slope promises, or else this much.
ARMIJO, AMPLE_GAIN = 0.1, 1e-4
MOST_HALVINGS = 20


@dataclass(frozen=True, eq=False)
class Position:
    """A design seen from a working set that includes its support."""

    iterate: Iterate
    rows: Rows

    @lazy
    def z(self) -> Floats:
        return self.iterate.local(self.rows.x)

    @lazy
    def u(self) -> Floats:
        return self.iterate.weights_on(self.rows)

    @lazy
    def scores(self) -> Floats:
        shares, rows_each = self.iterate.expansion.shares, self.iterate.problem.rows_each
        return np.square(self.z) @ (shares if rows_each == 1 else np.tile(shares, rows_each))

    @property
    def gap(self) -> float:
        return self.iterate.violation(self.scores, None, self.rows)

    @lazy
    def violation(self) -> float:
        return self.iterate.violation(self.scores, self.scores[self.u > 0], self.rows)

    @lazy
    def model(self) -> Quadratic:
        iterate, scores = self.iterate, self.scores
        if iterate.problem.allowed.capped:
            level = iterate.tangent(Scores(scores, 0.0)).level
        else:
            level = float(scores @ self.u)
        kind = Quadratic if iterate.problem.rows_each == 1 else SeveralRowsQuadratic
        if iterate.has_scenarios:
            kind = ScenarioQuadratic
        return kind(self.z, iterate.expansion, scores - level, self.u, iterate.problem.allowed.cap)

    def contested(self, most: int) -> Indices:
        """Under a cap, the rows that should most gain and lose weight, and some near the margin."""
        excess, u = self.model.gradient, self.u
        parts = []
        for regret in excess * (self.model.cap - u), -excess * u:
            count = min(int(np.count_nonzero(regret > 0)), most // 3)
            parts.append(np.argsort(-regret, kind="stable")[:count])
        # Rows that tie at the margin have no regret, but some must give way and others take over.
        spare = min(tuning.MARGIN_ROWS + 2 * sum(map(len, parts)), most // 3) // 2
        nearest = np.argsort(np.abs(excess), kind="stable")
        givers, takers = nearest[u[nearest] > 0], nearest[u[nearest] < self.model.cap]
        return distinct(*parts, givers[:spare], takers[:spare])


def newton_step(position: Position, target: Floats) -> Position | None:
    """Move towards the weights that minimise the model. None means that no move helps."""
    iterate, u = position.iterate, position.u
    direction = target - u
    if iterate.problem.allowed.capped and abs(direction.sum()) > 1e-12:
        # The model's solver lost or gained weight, and under a cap rescaling cannot restore it.
        gained, lost = np.maximum(direction, 0.0), np.maximum(-direction, 0.0)
        moved = min(gained.sum(), lost.sum())
        if not moved > 0:
            return None
        direction = gained * (moved / gained.sum()) - lost * (moved / lost.sum())
        target = u + direction
    return searched_line(position, target, float(position.model.gradient @ direction))


def searched_line(
    position: Position, target: Floats, slope: float, drift: float = 0.0
) -> Position | None:
    """Go as far towards `target` as gains. `drift` is a further error to allow in log(value)."""
    iterate, u = position.iterate, position.u
    direction = target - u
    noise = iterate.whitening.noise + 1e-15 * abs(iterate.log_value) + drift

    length = 1.0
    if iterate.problem.criterion.needs_every_direction:
        length = DEEPEST_CUT / max(_deepest_cut(position, direction), DEEPEST_CUT)
    for _ in range(MOST_HALVINGS):
        trial = iterate.moved(position.rows, target if length == 1 else u + length * direction)
        try:
            # Near the optimum the gain is below rounding, and there the model is exact enough.
            wanted = min(ARMIJO * length * slope, AMPLE_GAIN) - noise
            if trial.log_value - iterate.log_value >= wanted:
                return Position(trial, position.rows)
        except SingularError:
            pass
        length /= 2
    return None


def _deepest_cut(position: Position, direction: Floats) -> float:
    """The most of the information in any direction that a move takes away, if that is much."""
    problem, moving = position.iterate.problem, np.flatnonzero(direction)
    z = problem.single_rows(position.z[moving])
    z = z.reshape(len(z), position.iterate.n, problem.layout.scenarios).transpose(2, 1, 0).copy()
    # In each scenario, M becomes I + change.
    changes = (z * direction[moving].repeat(problem.rows_each)) @ z.transpose(0, 2, 1)
    large = changes[np.einsum("kab,kab->k", changes, changes) > DEEPEST_CUT**2]
    return -float(np.linalg.eigvalsh(large).min()) if len(large) else 0.0
