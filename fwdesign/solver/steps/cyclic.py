"""Rank-one steps on a working set. The loop itself is in `kernels/cyclic.py`."""

import numpy as np

from fwdesign.kernels.cyclic import cycle
from fwdesign.kernels.frank_wolfe import DRIFTED, OUT_OF_STEPS
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.support.arrays import Rows

#: Rows times n^2 between two looks at the clock: about half a second.
STRETCH_WORK = 5 * 10**9
#: Cycles that each leave more than this fraction of the violation lose to Newton's method.
CREEP = 0.9


def cyclic_steps(
    iterate: Iterate, rows: Rows, before: float, epsilon: float, monitor: Monitor
) -> tuple[Iterate, float]:
    """Step from the violation `before` towards `epsilon`.

    Also return the work wasted if that is not reached, where 1 is what Newton's method would need.
    """
    size, n = rows.x.shape
    worthwhile = 60 + 3 * 10**6 // (size * (n * n + 300))  # The second term is Python's overhead.
    cycles = min(worthwhile, STRETCH_WORK // (size * n * n) + 1)
    z, u, counts = (
        np.ascontiguousarray(iterate.local(rows.x)),
        iterate.weights_on(rows),
        np.zeros(3, np.int64),
    )
    order = np.argsort(rows.numbers * 0.6180339887498949 % 1)  # Neighbours come far apart.
    shares, steps = iterate.expansion.kernel_shares, monitor.allowance(2**62)
    outcome, violation, progress = cycle(z, u, shares, order, epsilon, cycles, steps, counts)
    if not counts.any():
        return iterate, 1.0
    moved = iterate.moved(rows, u)
    monitor.count(int(counts.sum()), [*counts, 0])
    log_value = None if outcome == DRIFTED else iterate.log_value + progress
    monitor.note("frank-wolfe", moved, violation, log_value=log_value)
    if outcome != OUT_OF_STEPS:
        return moved, 0.0
    creeping = violation > before * CREEP**cycles
    return moved, 1.0 if creeping else cycles / worthwhile
