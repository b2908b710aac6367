"""Rank-one steps on a working set. The loop itself is in `kernels/cyclic.py`."""

import numpy as np

from fwdesign.kernels.cyclic import cycle_in
from fwdesign.kernels.frank_wolfe import DRIFTED, OUT_OF_STEPS
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Rows

#: Multiples of this, modulo 1, put neighbours far apart.
GOLDEN_RATIO = 0.6180339887498949


def cyclic_steps(
    iterate: Iterate, rows: Rows, scores: Floats, before: float, epsilon: float, monitor: Monitor
) -> tuple[Iterate, float]:
    """Step from the violation `before` towards `epsilon`.

    Also return the work wasted if that is not reached, where 1 is what Newton's method would need.
    """
    size, n = rows.x.shape
    cycle_cost = size * (n * n + tuning.STEP_OVERHEAD)
    worthwhile = tuning.CYCLES_FOR_NEWTON + tuning.NEWTON_OVERHEAD // cycle_cost
    cycles = min(worthwhile, tuning.CYCLE_WORK // (size * n * n) + 1)
    u, is_single = iterate.weights_on(rows), n >= tuning.SINGLE_CYCLE_REGRESSORS
    z = (
        iterate.local_singles(rows.x, u)
        if is_single
        else np.ascontiguousarray(iterate.local(rows.x))
    )
    turns = rows.numbers * GOLDEN_RATIO
    order, counts = np.argsort(turns - np.floor(turns)), np.zeros(3, np.int64)
    shares, steps = iterate.expansion.kernel_shares, monitor.allowance(2**62)
    start = np.array([np.vecdot(z, z) if len(shares) else n * scores, scores])
    if is_single:
        epsilon = max(epsilon, min(before, 1) * tuning.SINGLE_CUT)
    cycle = cycle_in[z.dtype.type]
    outcome, violation, progress = cycle(z, start, u, shares, order, epsilon, cycles, steps, counts)
    if not counts.any():
        return iterate, 1.0
    moved = iterate.moved(rows, u)
    monitor.count(int(counts.sum()), [*counts, 0])
    log_value = None if outcome == DRIFTED or is_single else iterate.log_value + progress
    monitor.note("frank-wolfe", moved, violation, log_value=log_value)
    if outcome != OUT_OF_STEPS:
        return moved, 0.0
    creeping = violation > before * tuning.CREEP**cycles
    return moved, 1.0 if creeping else cycles / worthwhile
