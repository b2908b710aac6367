"""Rounding a design on wide rows by degrees: graduated non-convexity, or mean-field annealing.

There the optimum has many times more points than there are runs, and its heaviest points are a poor
choice. So each row's count moves between the two whole numbers around it, by gradient steps, but a
row is judged by the criterion's slope along a *chord* and not by its score. A chord of width 0 is
the score. One of width 1 is what a whole run on that row would gain, and then only whole numbers
are stable. As the chords widen, the rows decide together, and the clearest cases first.
"""

import numpy as np

from fwdesign.exchange.rounding import heaviest
from fwdesign.kernels.projection import project
from fwdesign.numerics.products import quadratic_forms
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.steps.gradient import Walk
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices

#: The share of the last move that the next one repeats.
MOMENTUM = 0.96
#: Steps are this long where the Hessian is its diagonal, and never over the second by its bend.
LONGEST, STABLE = 1.6, 2.5
#: The most that one step may lower log(value).
DEEPEST_FALL = 0.05


def annealed(optimum: Iterate, runs: int, replicates: bool, monitor: Monitor) -> Indices:
    """Counts on the optimum's support."""
    rows = optimum.support
    walk = Walk(optimum, rows, optimum.metric.score(rows.x).values)
    counts = np.floor(walk.u * runs) if replicates else np.zeros(len(rows))
    move, length = np.zeros(len(rows)), LONGEST
    for width in np.linspace(*tuning.CHORD_WIDTHS, tuning.ANNEALING_STEPS):
        floor, before = counts[walk.positions] / runs, walk.scores.copy()
        above, target = np.clip(walk.u - floor, 0.0, 1 / runs), np.empty(len(floor))
        is_free = (above > 0) & (above < (1 - 1e-9) / runs)
        if not is_free.any() or monitor.is_out_of_time:
            break
        slopes = _chord_slopes(walk, width * above, width * (1 / runs - above))
        level = float(np.median(slopes[is_free]))
        diagonal = walk.diagonal(level)
        lengths = length / diagonal
        project(above, slopes - level + MOMENTUM * move / lengths, lengths, 1 / runs, target)
        u = walk.u
        if not walk.step_towards(floor + target, walk.point.gain - DEEPEST_FALL):
            break
        move = walk.u - u
        if (bend := float(move @ (before - walk.scores))) > 0:
            length = min(LONGEST, 1.2 * length, STABLE * float(move * move @ diagonal) / bend)
        move = move[walk.let_go(slopes < level * (1 - tuning.HOPELESS * (1 - width)))]

    above = walk.u * runs - counts[walk.positions]
    counts[walk.positions] += heaviest(above, runs - int(counts.sum()))
    return counts.astype(np.int64)


def _chord_slopes(walk: Walk, down: Floats, up: Floats) -> Floats:
    """The mean slope of the criterion as each row's weight alone goes from u - down to u + up."""
    is_d = not len(walk.shares)
    omega = walk.scores * walk.start.n if is_d else quadratic_forms(walk.z, walk.point.inverse)
    below, beyond = np.maximum(1 - down * omega, 1e-3), 1 + up * omega  # det M, at the two ends
    if is_d:
        return np.log(beyond / below) / ((down + up) * walk.start.n)
    return walk.scores / (below * beyond)
