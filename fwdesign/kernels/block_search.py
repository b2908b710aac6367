"""One trial of the search for a design in blocks: tabu searches, with a jolt between them."""

import math

import numpy as np
from numba import types

from fwdesign.kernels.block_state import (
    Blocks,
    Floats,
    Indices,
    Pool,
    Runs,
    Sums,
    book,
    copy_runs,
    draw,
    excess,
    factorise,
    go_back,
    is_better,
)
from fwdesign.kernels.block_tables import new_tables
from fwdesign.kernels.block_tabu import tabu_search
from fwdesign.kernels.jit import INDICES, MATRIX, VECTOR, helper, kernel
from fwdesign.kernels.whole_plots import change_plot

#: The most runs, or whole plots, that one jolt changes.
MOST_SHAKEN, MOST_PLOTS = 6, 2


@helper
def _shake(pool: Pool, sums: Sums, runs: Runs, homes: Indices, dice: Indices) -> None:
    """Exchange or swap a few runs at random."""
    rows, settings = runs
    for _ in range(2 + draw(dice, MOST_SHAKEN - 1)):
        i, j = draw(dice, len(rows)), draw(dice, len(rows))
        g = settings[homes[i]]
        row = pool.edges[g] + draw(dice, pool.edges[g + 1] - pool.edges[g])
        if draw(dice, 2) and pool.room[row] > 0:
            book(pool, sums, rows[i], -1)
            book(pool, sums, row, 1)
            rows[i] = row
        elif settings[homes[j]] == g:
            rows[i], rows[j] = rows[j], rows[i]


@kernel(
    (
        types.Tuple((MATRIX, INDICES, INDICES)),
        types.Tuple((INDICES, VECTOR, MATRIX, INDICES, MATRIX, VECTOR)),
        types.Tuple((types.int64[:, ::1], MATRIX, VECTOR, VECTOR, VECTOR)),
        types.UniTuple(INDICES, 2),
        types.UniTuple(types.int64, 5),
        types.UniTuple(types.float64, 2),
    )
)
def search_blocks(
    of_pool: tuple[Floats, Indices, Indices],
    of_blocks: tuple[Indices, Floats, Floats, Indices, Floats, Floats],
    of_sums: tuple[Indices, Floats, Floats, Floats, Floats],
    of_runs: tuple[Indices, Indices],
    effort: tuple[int, int, int, int, int],
    aims: tuple[float, float],
) -> tuple[float, int]:
    """Leave the runs as the best design met. Return its log(value), and the work done.

    `effort` holds a seed, the tabu search's patience and tenure, the work to do, and the work of
    one step. `aims` holds a log(value) that is enough, and how much a jolt may lose and be kept.
    """
    pool, blocks, sums, runs = Pool(*of_pool), Blocks(*of_blocks), Sums(*of_sums), Runs(*of_runs)
    (seed, patience, tenure, budget, step_work), (enough, leeway) = effort, aims
    tables, dice, n = new_tables(pool, blocks), np.full(1, seed), len(pool.z)
    plots = len(blocks.whole) if len(pool.edges) > 2 else 0
    factor_work = (len(runs.rows) + 3 * n) * n * n // 8
    kept = Runs(runs.rows.copy(), runs.settings.copy())
    best = Runs(runs.rows.copy(), runs.settings.copy())
    kept_value = record = factorise(pool, blocks, runs.rows, -1, 0.0, tables.forms)
    kept_over = record_over = excess(sums)

    # Each plot is first rebuilt in turn, and a tabu search follows. Then each jolt has one.
    work, turn, offset = 0, 0, draw(dice, max(plots, 1))
    while kept_value > -math.inf and (turn <= plots or work < budget):
        is_jolt = turn > plots
        changes = 1 if turn < plots else 0
        if is_jolt and plots and draw(dice, 4):
            changes = 1 + draw(dice, MOST_PLOTS)
        elif is_jolt:
            _shake(pool, sums, runs, tables.homes, dice)
        for _ in range(changes):
            b = blocks.whole[draw(dice, plots) if is_jolt else (turn + offset) % plots]
            unit = math.exp(-kept_value) if len(blocks.shares) else float(n)
            price = unit / len(runs.rows) * 4.0 ** (draw(dice, 4) - 1)
            seen = change_plot(pool, blocks, sums, runs, b, is_jolt, price, dice)
            size = blocks.starts[b + 1] - blocks.starts[b]
            work += factor_work + seen * n * (n + 6 * size) * len(tables.forms) // 4
        if turn >= plots:
            most_steps = max((budget - work) // step_work, len(runs.rows))
            steps = tabu_search(
                pool, blocks, sums, runs, tables, dice, patience, tenure, most_steps
            )
            work += (steps + n // 4) * step_work + factor_work
        value, over = factorise(pool, blocks, runs.rows, -1, 0.0, tables.forms), excess(sums)
        work, turn = work + factor_work + step_work, turn + 1

        if is_better(value, over, record, record_over):
            record, record_over = value, over
            copy_runs(runs, best)
            if record >= enough and not over:
                break
        if is_better(value + (leeway if is_jolt else 0.0), over, kept_value, kept_over):
            kept_value, kept_over = value, over
            copy_runs(runs, kept)
        else:
            go_back(pool, sums, runs, kept)
    go_back(pool, sums, runs, best)
    return record, work
