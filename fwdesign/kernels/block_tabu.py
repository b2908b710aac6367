"""A tabu search that exchanges runs for other rows, and swaps them between blocks.

It may break the limits on its way, at a price that rises for as long as it does. So it passes
between designs that meet an equality, which no single exchange could do.
"""

import math
from typing import NamedTuple

import numpy as np

from fwdesign.kernels.block_state import (
    Blocks,
    Floats,
    Indices,
    Pool,
    Runs,
    Sums,
    book,
    draw,
    excess,
    excess_change,
    go_back,
    is_better,
)
from fwdesign.kernels.block_tables import (
    Tables,
    determinant_gain,
    rate_exchanges,
    renew,
    tabulate,
    trace_gain,
    update,
)
from fwdesign.kernels.jit import helper

#: The tables are filled in afresh after this many steps, or a step that grows det M this much.
MOST_UPDATES, MOST_DELTA = 256, 100.0
#: The factor by which the price of breaking the limits rises or falls at each step, and its range.
PRICE_STEP, PRICE_RANGE = 1.25, 1e4
#: Gains that differ by less are ties.
TIE = 1e-13


class Memory(NamedTuple):
    """The step until which..."""

    stays_out: Indices  # a row may not return to a block
    stays_in: Indices  # a run may not move again


class Choice(NamedTuple):
    gain: float
    run: int
    other: int  # a row of the pool, or a run to swap with


@helper
def _count_above(gains: Floats, level: float) -> int:
    count = 0
    for j in range(len(gains)):
        count += gains[j] > level
    return count


@helper
def _best_exchange(
    pool: Pool,
    blocks: Blocks,
    sums: Sums,
    runs: Runs,
    tables: Tables,
    memory: Memory,
    step: int,
    die: int,
    aspired: float,
    price: float,
) -> Choice:
    """A move that is tabu is allowed if it gains more than `aspired`."""
    count, relief = len(runs.rows), price * excess(sums)
    across, own, stays_out, room = tables.across, tables.own, memory.stays_out, pool.room
    rated, of_run = np.empty(across.shape[2]), np.empty((len(own), 3))
    best, run, other = -math.inf, -1, -1
    for k in range(count):
        i = (k + die) % count
        b, row = tables.homes[i], runs.rows[i]
        first, last = pool.edges[runs.settings[b]], pool.edges[runs.settings[b] + 1]
        for layer in range(len(own)):
            of_run[layer, 0] = own[layer, row]
            of_run[layer, 1] = across[layer, count + b, row - first]
            of_run[layer, 2] = tables.centres[layer, b, b]
        gains = rated[: last - first]
        rate_exchanges(across, i, count + b, own, first, of_run, 1.0 - blocks.shrink[b], gains)
        is_free = memory.stays_in[i] <= step
        if not _count_above(gains, (best if is_free else max(best, aspired)) - relief + TIE):
            continue
        for j in range(first, last):
            gain = gains[j - first]
            if gain + relief > best + TIE and room[j] > 0:
                if len(sums.used):
                    gain -= price * excess_change(sums, row, j)
                if gain > best + TIE and ((is_free and stays_out[b, j] <= step) or gain > aspired):
                    best, run, other = gain, i, j
    return Choice(best, run, other)


@helper
def _best_swap(
    pool: Pool,
    blocks: Blocks,
    runs: Runs,
    tables: Tables,
    memory: Memory,
    step: int,
    die: int,
    aspired: float,
    best: float,
) -> Choice:
    """The best that gains more than `best`. Only blocks of one setting can trade runs."""
    rows, settings = runs
    _, homes, _, _, across, own, centres = tables
    (stays_out, stays_in), count, layers = memory, len(rows), len(own)
    # The runs of the later blocks of this setting, and for each layer their xx, xu and uu.
    others, columns = np.empty(count, np.int64), np.empty(count, np.uint32)
    their_homes, gammas = np.empty(count, np.uint32), np.empty(count)
    theirs, with_centres = np.empty((layers, 3, count)), np.empty((layers, len(settings)))
    rated, run, other = np.empty(count), -1, -1
    for k in range(len(settings)):
        b = (k + die) % len(settings)
        first, size = pool.edges[settings[b]], 0
        for later in range(b + 1, len(settings)):
            if settings[later] != settings[b]:
                continue
            for j in range(blocks.starts[later], blocks.starts[later + 1]):
                column = rows[j] - first
                others[size], columns[size], their_homes[size] = j, column, later
                gammas[size] = -blocks.shrink[b] - blocks.shrink[later]
                for layer in range(layers):
                    xu = across[layer, count + later, column] - across[layer, count + b, column]
                    uu = centres[layer, b, b] + centres[layer, later, later]
                    theirs[layer, 0, size], theirs[layer, 1, size] = own[layer, rows[j]], xu
                    theirs[layer, 2, size] = uu - 2.0 * centres[layer, b, later]
                size += 1
        gains = rated[:size]
        for i in range(blocks.starts[b], blocks.starts[b + 1] if size else 0):
            column = rows[i] - first
            for layer in range(layers):
                for later in range(b + 1, len(settings)):
                    xu = across[layer, count + later, column] - across[layer, count + b, column]
                    with_centres[layer, later] = xu
            _rate_swaps(
                across, i, column, columns, their_homes, theirs, with_centres, gammas, gains
            )
            is_free = stays_in[i] <= step
            if not _count_above(gains, (best if is_free else max(best, aspired)) + TIE):
                continue
            for at in range(size):
                if gains[at] > best + TIE:
                    j = others[at]
                    until = max(stays_in[j], stays_out[b, rows[j]], stays_out[homes[j], rows[i]])
                    if (is_free and until <= step) or gains[at] > aspired:
                        best, run, other = gains[at], i, j
    return Choice(best, run, other)


@helper
def _rate_swaps(
    across: Floats,
    i: int,
    column: int,
    columns: Indices,
    homes: Indices,
    theirs: Floats,
    with_centres: Floats,
    gammas: Floats,
    gains: Floats,
) -> None:
    xx = across[0, i, column]
    if len(across) == 1:
        for j in range(len(gains)):
            dd = xx + theirs[0, 0, j] - 2.0 * across[0, i, columns[j]]
            du = theirs[0, 1, j] - with_centres[0, homes[j]]
            gains[j] = determinant_gain(dd, du, gammas[j] - theirs[0, 2, j])
        return
    xx_g = across[1, i, column]
    for j in range(len(gains)):
        dd = xx + theirs[0, 0, j] - 2.0 * across[0, i, columns[j]]
        du = theirs[0, 1, j] - with_centres[0, homes[j]]
        dd_g = xx_g + theirs[1, 0, j] - 2.0 * across[1, i, columns[j]]
        du_g = theirs[1, 1, j] - with_centres[1, homes[j]]
        gains[j] = trace_gain(dd, du, gammas[j] - theirs[0, 2, j], dd_g, du_g, theirs[1, 2, j])


@helper
def _make(
    pool: Pool,
    blocks: Blocks,
    sums: Sums,
    runs: Runs,
    tables: Tables,
    i: int,
    other: int,
    is_swap: bool,
) -> float:
    """Make a move, and return delta."""
    vectors, rows, count = tables.vectors, runs.rows, len(runs.rows)
    b, move = tables.homes[i], np.empty((2, len(pool.z)))
    b2, entering = (tables.homes[other], rows[other]) if is_swap else (b, other)
    for a in range(len(pool.z)):
        move[0, a] = pool.z[a, entering] - vectors[i, a]
        move[1, a] = vectors[count + b2 if is_swap else i, a] - vectors[count + b, a]
    gamma = (-blocks.shrink[b2] if is_swap else 1.0) - blocks.shrink[b]
    delta = update(pool, runs, tables, move, gamma)
    if is_swap:
        rows[other] = rows[i]
    else:
        book(pool, sums, rows[i], -1)
        book(pool, sums, entering, 1)
    rows[i] = entering
    changed = (i, count + b, other, count + b2)
    for k in range(4 if is_swap else 2):
        renew(pool, blocks, runs, tables, changed[k], move[0])
    return delta


@helper
def _log_value(blocks: Blocks, inverse: Floats, before: float, delta: float) -> float:
    if len(blocks.shares) == 0:
        return before + math.log(delta) / len(inverse)
    trace = 0.0
    for a in range(len(inverse)):
        trace += blocks.shares[a] * inverse[a, a]
    return -math.log(trace)


@helper
def tabu_search(
    pool: Pool,
    blocks: Blocks,
    sums: Sums,
    runs: Runs,
    tables: Tables,
    dice: Indices,
    patience: int,
    tenure: int,
    most_steps: int,
) -> int:
    """Make the best allowed move, good or bad, until `patience` of them bring no new best.

    Leave `runs` as the best design met, and return the number of steps.
    """
    rows, n = runs.rows, len(pool.z)
    value = tabulate(pool, blocks, runs, tables)
    barred = np.zeros((len(blocks.shrink), pool.z.shape[1]), np.int64)
    memory = Memory(barred, np.zeros(len(rows), np.int64))
    best, record, record_over = Runs(rows.copy(), runs.settings), value, excess(sums)
    # From a literal 0, Numba would compile the helpers twice.
    over, price, step, record_step = record_over, 1.0, np.int64(0), 0
    while value > -math.inf and step - record_step <= patience and step < most_steps:
        # Gains are changes in det M or in the trace, and this is their unit for log(value).
        unit = math.exp(-value) if len(blocks.shares) else float(n)
        aspired = math.inf if len(sums.used) else unit * (record - value + 1e-9)
        if not len(blocks.shares) and not len(sums.used):
            aspired = math.expm1(aspired)
        die, charge = draw(dice, len(rows) * len(blocks.shrink)), unit * price / len(rows)
        move = _best_exchange(pool, blocks, sums, runs, tables, memory, step, die, aspired, charge)
        swap = _best_swap(pool, blocks, runs, tables, memory, step, die, aspired, move.gain)
        is_swap = swap.run >= 0
        _, i, other = swap if is_swap else move
        step += 1
        if i < 0:
            continue
        for run in (i, other if is_swap else i):
            barred[tables.homes[run], rows[run]] = step + 1 + draw(dice, tenure)
            memory.stays_in[run] = step + draw(dice, min(tenure, len(rows) // 4) + 1)
        delta = _make(pool, blocks, sums, runs, tables, i, other, is_swap)
        value = _log_value(blocks, tables.forms[0], value, delta)
        if step % MOST_UPDATES == 0 or not 1 / MOST_DELTA < delta < MOST_DELTA:
            value = tabulate(pool, blocks, runs, tables)

        over = excess(sums)
        price = price * PRICE_STEP if over else price / PRICE_STEP
        price = min(max(price, 1 / PRICE_RANGE), PRICE_RANGE)
        if is_better(value, over, record, record_over):
            record, record_over, record_step = value, over, int(step)
            for run in range(len(rows)):
                best.rows[run] = rows[run]
    go_back(pool, sums, runs, best)
    return int(step)
