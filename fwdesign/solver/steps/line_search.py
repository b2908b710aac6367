"""The paper's steps where they have no closed form: other criteria, or fixed information."""

import numpy as np

from fwdesign.kernels.frank_wolfe import ADD, DECREASE, DROP, TOWARD
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.steps.newton import Position
from fwdesign.support.arrays import Floats, Rows, distinct


def searched_steps(
    iterate: Iterate, rows: Rows, rule: int, epsilon: float, steps: int, monitor: Monitor
) -> Iterate:
    """As `frank_wolfe`, but each step refactorises M, and searches for its length."""
    for _ in range(steps):
        scores, support = iterate.metric.score(rows.x).values, rows.find(iterate.support.numbers)
        gap = iterate.violation(scores, None)
        violation = gap if rule == TOWARD else iterate.violation(scores, scores[support])
        if violation <= epsilon:
            break
        monitor.allowance(1)
        j = support[scores[support].argmin()] if violation > gap else scores.argmax()
        near = rows.take(distinct(support, np.array([j])))
        at, counts = int(near.find(rows.numbers[j])), [0, 0, 0, 0]
        iterate = _search(Position(iterate, near), at, toward=violation == gap)
        if violation == gap:
            counts[ADD] = 1
        else:
            counts[DECREASE if len(iterate.support) == len(near) else DROP] = 1
        monitor.count(1, counts)
        monitor.latest = iterate
    monitor.note("frank-wolfe", iterate, gap)
    return iterate


def _search(position: Position, j: int, toward: bool) -> Iterate:
    """Find where the derivative along the pivot's line vanishes, by the Illinois method."""
    u, end = position.u, np.zeros(len(position.u))
    end[j] = 1.0
    if not toward:
        end = np.where(end, 0.0, u) / (1 - u[j])

    def slope_at(length: float) -> tuple[Iterate | None, float]:
        weights: Floats = (1 - length) * u + length * end
        try:
            trial = Position(position.iterate.moved(position.rows, weights), position.rows)
            return trial.iterate, float(trial.scores @ (end - u))
        except SingularError:
            return None, -np.inf

    first = float(position.scores @ (end - u))
    low, low_slope, high, (best, high_slope) = 0.0, first, 1.0, slope_at(1.0)
    if best is not None and high_slope >= 0:
        return best
    best, side = position.iterate, 0
    for _ in range(60):
        fraction = low_slope / (low_slope - high_slope) if np.isfinite(high_slope) else 0.3
        length = low + (high - low) * max(fraction, 1e-3 if low == 0 else 0.0)
        trial, slope = slope_at(length)
        if trial is not None and abs(slope) < 1e-3 * first:
            return trial
        if trial is not None and slope > 0:
            best, low, low_slope = trial, length, slope
            if side > 0:  # An end that stays twice running has its slope halved.
                high_slope /= 2
        else:
            high, high_slope = length, slope
            if side < 0:
                low_slope /= 2
        side = 1 if slope > 0 else -1
    return best
