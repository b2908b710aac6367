"""The tabu search of `kernels/exchange.py`, within limits.

No single exchange keeps an equality, or trades one dear run for several cheap ones. So the search
may step outside the limits, at a penalty that grows while it stays there and shrinks while it is
inside: Glover's strategic oscillation. Only designs within the limits are recorded. Where the
number of runs is free, a row of zeros stands for no run, so that adding and dropping are exchanges.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwdesign.kernels.exchange import (
    ALPHA,
    BARRED,
    LEAST_DELTA,
    OMEGA,
    P_IN,
    P_OUT,
    Q_IN,
    Q_OUT,
    Tables,
    exchange_gain,
    rank_one,
    restart_run,
)
from fwdesign.kernels.jit import INDICES, MATRIX, VECTOR, helper, kernel
from fwdesign.kernels.simd import LANES, if_greater, lane, load, multiply_add, splat, store

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

#: Lines of the array `sums`, which has a column for each constraint. The totals come first.
USED, LOWER, UPPER = range(3)
#: Entries of `settings`: the first penalty, its factor at each step, and the row of zeros or -1.
PENALTY, GROWTH, NO_RUN = range(3)
#: Lines of the scratch array: for each row of the pool, as a partner of the run being rated.
_EXCESS, _MERIT, _CLOSED, _ENTERING = range(4)
#: A move to a new record is preferred to any other, and may break a tabu.
ASPIRATION = 1e9
#: The penalty stays within this factor of its first value.
PENALTY_RANGE = 1e6
WHOLE_MATRIX = types.int64[:, ::1]


class Ledger(NamedTuple):
    """The limits on the pool."""

    costs: Floats  # a line for each total
    levels: Indices  # a line for each count, which holds each row's constraint
    sums: Floats
    scratch: Floats


@helper
def _excess(sums: Floats, constraint: int, change: float) -> float:
    used = sums[USED, constraint] + change
    return max(used - sums[UPPER, constraint], sums[LOWER, constraint] - used, 0.0)


@helper
def _prepare_levels(ledger: Ledger) -> float:
    """Note what one more run on each row does to each count's excess. Return the present excess."""
    costs, levels, sums, scratch = ledger
    for k in range(len(levels)):
        for j in range(levels.shape[1]):
            at = levels[k, j]
            scratch[_ENTERING + k, j] = _excess(sums, at, 1.0) - _excess(sums, at, 0.0)
    excess = 0.0
    for at in range(len(costs), sums.shape[1]):
        excess += _excess(sums, at, 0.0)
    return excess


@helper
def _excess_after(ledger: Ledger, row: int, of_levels: float) -> None:
    """By how much the limits are broken once a run has moved from this row to each other."""
    costs, levels, sums, scratch = ledger
    excess = scratch[_EXCESS]
    for j in range(len(excess)):
        excess[j] = of_levels
    for k in range(len(levels)):
        own, entering, level = levels[k], scratch[_ENTERING + k], levels[k, row]
        leaving = _excess(sums, level, -1.0) - _excess(sums, level, 0.0)
        for j in range(len(excess)):
            excess[j] += (entering[j] + leaving) * (own[j] != level)
    width, zero = len(excess), splat(0.0)
    for k in range(len(costs)):
        rest = sums[USED, k] - costs[k, row]
        most, least = splat(sums[UPPER, k] - rest), splat(sums[LOWER, k] - rest)
        for j in range(0, width, LANES):
            cost = load(costs, k * width + j)
            over, under = cost - most, least - cost
            broken = if_greater(over, zero, over, if_greater(under, zero, under, zero))
            store(scratch, _EXCESS * width + j, load(scratch, _EXCESS * width + j) + broken)


@helper
def _update(tables: Tables, run: int, row: int, eta_in: float, eta_out: float) -> None:
    """Apply the last exchange to one run's entries."""
    omega, alpha, pool = tables
    width = pool.shape[1]
    in_p, out_p = splat(-eta_in * pool[P_IN, row]), splat(-eta_out * pool[P_OUT, row])
    in_q, out_q = splat(-eta_in * pool[Q_IN, row]), splat(-eta_out * pool[Q_OUT, row])
    for j in range(0, width, LANES):
        at = run * width + j
        p_in, p_out = load(pool, P_IN * width + j), load(pool, P_OUT * width + j)
        store(omega, at, multiply_add(in_p, p_in, multiply_add(out_p, p_out, load(omega, at))))
        if len(alpha):
            both = multiply_add(in_q, p_in, multiply_add(out_q, p_out, load(alpha, at)))
            both = multiply_add(in_p, load(pool, Q_IN * width + j), both)
            store(alpha, at, multiply_add(out_p, load(pool, Q_OUT * width + j), both))


@helper
def _rate(
    tables: Tables, scratch: Floats, run: int, row: int, terms: tuple[float, float, float, float]
) -> float:
    """Write the merit of moving a run to each row, and return the highest.

    A ratio r of values counts as 2 (r - 1) / (r + 1), which is nearly log(r) and needs no call.
    """
    omega, alpha, pool = tables
    trace, penalty, record, own = splat(terms[0]), splat(terms[1]), splat(terms[2]), splat(terms[3])
    width = pool.shape[1]
    left, alpha_i = splat(1.0 - pool[OMEGA, row]), splat(pool[ALPHA, row])
    zero, one, two, never = splat(0.0), splat(1.0), splat(2.0), splat(-math.inf)
    best = never
    for j in range(0, width, LANES):
        omega_ij, grown = load(omega, run * width + j), one + load(pool, OMEGA * width + j)
        delta = multiply_add(omega_ij, omega_ij, grown * left)
        if len(alpha):
            fall = left * load(pool, ALPHA * width + j) - grown * alpha_i
            fall = multiply_add(two * omega_ij, load(alpha, run * width + j), fall)
            gain = two * fall / (two * trace * delta - fall)
        else:
            gain = two * (delta - one) / (delta + one)
        excess = load(scratch, _EXCESS * width + j)
        usual = gain + own + load(pool, BARRED * width + j) - penalty * excess
        aspiring = if_greater(gain, record, gain + splat(ASPIRATION), usual)
        merit = if_greater(excess, zero, usual, aspiring) + load(scratch, _CLOSED * width + j)
        merit = if_greater(delta, splat(LEAST_DELTA), merit, never)
        store(scratch, _MERIT * width + j, merit)
        best = if_greater(merit, best, merit, best)
    top = lane(best, 0)
    for k in range(1, LANES):
        top = max(top, lane(best, k))
    return top


@helper
def _book(ledger: Ledger, leaving: int, entering: int) -> bool:
    """Enter an exchange, and return whether the design is then within the limits."""
    costs, levels, sums, _ = ledger
    for k in range(len(costs)):
        sums[USED, k] += costs[k, entering] - costs[k, leaving]
    for k in range(len(levels)):
        sums[USED, levels[k, leaving]] -= 1.0
        sums[USED, levels[k, entering]] += 1.0
    excess = 0.0
    for at in range(sums.shape[1]):
        excess += _excess(sums, at, 0.0)
    return excess == 0.0


@kernel(
    (
        *(MATRIX, VECTOR, MATRIX, MATRIX, MATRIX, INDICES, INDICES, WHOLE_MATRIX, types.int64),
        *(MATRIX, WHOLE_MATRIX, MATRIX, VECTOR, VECTOR),
    )
)
def limited_search(
    z: Floats,
    shares: Floats,
    omega: Floats,
    alpha: Floats,
    pool: Floats,
    runs: Indices,
    room: Indices,
    dice: Indices,
    patience: int,
    costs: Floats,
    levels: Indices,
    sums: Floats,
    charges: Floats,
    settings: Floats,
) -> tuple[bool, int]:
    """The first arguments are `tabu_search`'s. A move is also charged its change in `charges`.

    Return whether `runs` now holds a design within the limits, and the number of steps.
    """
    tables, n, width = Tables(omega, alpha, pool), z.shape[0], z.shape[1]
    scratch = np.zeros((_ENTERING + len(levels), width))
    ledger, inverse, work = Ledger(costs, levels, sums, scratch), np.zeros((n, n)), np.empty((3, n))
    for a in range(n):
        inverse[a, a] = 1.0
    now, rated = runs.copy(), np.zeros(width, np.int64)
    out_until, in_until = np.zeros(width, np.int64), np.zeros(width, np.int64)
    eta_in = eta_out = progress = 0.0
    trace, penalty, record_step, no_run = 1.0, settings[PENALTY], 0, int(settings[NO_RUN])
    record = 0.0 if _book(ledger, 0, 0) else -math.inf
    for step in range(len(dice)):
        for j in range(width):
            pool[BARRED, j] = -math.inf if out_until[j] > step and j != no_run else -charges[j]
            scratch[_CLOSED, j] = -math.inf if room[j] == 0 else 0.0
        of_levels, to_beat = _prepare_levels(ledger), 2 * math.tanh((record - progress + 1e-10) / 2)
        chosen, entering, best = -1, -1, -math.inf
        for k in range(len(now)):
            run = (k + dice[step, 2]) % len(now)
            row = now[run]
            if row != no_run:
                _update(tables, run, row, eta_in, eta_out)
            if rated[row] > step:
                continue
            rated[row] = step + 1
            own = -math.inf if in_until[row] > step and row != no_run else charges[row]
            closed, scratch[_CLOSED, row] = scratch[_CLOSED, row], -math.inf
            _excess_after(ledger, row, of_levels)
            merit = _rate(tables, scratch, run, row, (trace, penalty, to_beat, own))
            scratch[_CLOSED, row] = closed
            if merit > best + 1e-13:
                chosen, best, entering = run, merit, dice[step, 2] % width
                while not scratch[_MERIT, entering] >= merit - 1e-13:
                    entering = entering + 1 if entering + 1 < width else 0
        if chosen < 0 or step - record_step > patience:
            return record > -math.inf, step

        leaving = now[chosen]
        is_d = len(shares) == 0
        alphas = (
            pool[ALPHA, leaving],
            pool[ALPHA, entering],
            0.0 if is_d else alpha[chosen, entering],
        )
        both = omega[chosen, entering]
        gain = exchange_gain(pool[OMEGA, leaving], pool[OMEGA, entering], both, alphas, is_d)
        ratio = gain if is_d else trace / max(trace - gain, 1e-300)
        if not ratio > 0.0:
            return record > -math.inf, step
        now[chosen], progress = entering, progress + math.log(ratio)
        is_inside = _book(ledger, leaving, entering)
        if is_inside and progress > record + 1e-11:
            record, record_step = progress, step
            for run in range(len(now)):
                runs[run] = now[run]
        if not (1e-3 < ratio < 1e3 or is_d) or abs(progress) > 5.0 * (n if is_d else 2):
            return record > -math.inf, step  # So great a change would spoil the tables' digits.

        eta_in = rank_one(z, inverse, shares, pool, entering, 1.0, work)
        eta_out = rank_one(z, inverse, shares, pool, leaving, -1.0, work)
        restart_run(tables, chosen, entering, eta_in)
        trace = trace if is_d else trace - gain
        room[leaving] += 1
        room[entering] -= 1
        out_until[leaving], in_until[entering] = step + 1 + dice[step, 0], step + 1 + dice[step, 1]
        if is_inside:
            penalty = max(penalty / settings[GROWTH], settings[PENALTY] / PENALTY_RANGE)
        else:
            penalty = min(penalty * settings[GROWTH], settings[PENALTY] * PENALTY_RANGE)
    return record > -math.inf, len(dice)
