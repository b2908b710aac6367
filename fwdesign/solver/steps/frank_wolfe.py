"""The paper's steps on a set of rows. The loop itself is in `kernels/frank_wolfe.py`."""

import numpy as np

from fwdesign.kernels.frank_wolfe import BEST, OUT_OF_STEPS, State, take_steps
from fwdesign.kernels.simd import LANES, aligned_zeros
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.support.arrays import Rows

#: Matrix entries swept between two looks at the clock: about a tenth of a second.
STRETCH_ENTRIES = 1 << 29


def frank_wolfe(
    iterate: Iterate,
    rows: Rows,
    rule: int,
    epsilon: float,
    steps: int,
    monitor: Monitor,
    threads: int = 1,
) -> Iterate:
    """Take at most `steps` steps, stopping early at `epsilon` or when the updates have drifted."""
    monitor.allowance(1)
    if rows.x.shape[1] == 1:
        return _single_largest_row(iterate, rows, monitor)
    state, start, log_value = _step_zero(iterate, rows, rule), iterate, iterate.log_value
    longest = STRETCH_ENTRIES // (state.tiles.size + 4 * state.inverse.size + 500) + 1
    outcome = OUT_OF_STEPS
    while outcome == OUT_OF_STEPS and steps > 0:
        # Stretches lengthen with the run, so the history is even on a logarithmic axis.
        wanted = min(steps, longest, max(1, monitor.iterations // 8))
        outcome, gap, progress, counts = take_steps(
            state, rule, epsilon, monitor.allowance(wanted), threads
        )
        taken = int(counts.sum())
        if taken:
            steps -= taken
            log_value += progress
            iterate = start.moved(rows, state.u[: len(rows)])
            monitor.count(taken, [*counts, 0])
            monitor.note("frank-wolfe", iterate, gap, log_value=log_value)
    return iterate


def _step_zero(iterate: Iterate, rows: Rows, rule: int) -> State:
    """Compute omega and alpha afresh, in local coordinates, where M is the identity."""
    count, n = rows.x.shape
    padded = count + -count % LANES
    shares = iterate.expansion.kernel_shares
    tiles, u, alpha = aligned_zeros(padded * n), aligned_zeros(padded), aligned_zeros(padded)
    tiles = tiles.reshape(-1, n, LANES)
    omega = aligned_zeros(padded if rule == BEST else 0) if len(shares) else alpha
    u[rows.find(iterate.support.numbers)] = iterate.weights
    step = LANES * (4096 // n + 32)  # Pieces that stay in cache.
    for first in range(0, count, step):
        z, piece = iterate.local(rows.x[first : first + step]), slice(first, first + step)
        if len(z) % LANES:
            z = np.vstack([z, np.zeros((padded - count, n))])
        tiles[first // LANES : piece.stop // LANES] = z.reshape(-1, LANES, n).transpose(0, 2, 1)
        z *= z
        if len(omega):
            omega[piece] = z @ np.ones(n)
        if len(shares):
            alpha[piece] = z @ shares
    return State(tiles, u, omega, alpha, np.eye(n), shares)


def _single_largest_row(iterate: Iterate, rows: Rows, monitor: Monitor) -> Iterate:
    """With one parameter the exact line search goes all the way: lambda is infinite."""
    weights = np.zeros(len(rows))
    weights[np.abs(rows.x[:, 0]).argmax()] = 1.0
    iterate = iterate.moved(rows, weights)
    monitor.count(1, [1, 0, 0, 0])
    monitor.note("frank-wolfe", iterate, 0.0)
    return iterate
