"""Changing a whole plot: giving it another setting, and the runs that suit that best.

A run x that joins j others of a random block, whose sum is s, adds r r' to M, where

    r = (x - c_j s) / sqrt(1 + c_j),   c_j = eta / (1 + j eta).

So a plot is built, and refined, by rank-one updates of the design without it.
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
    add_outer,
    book,
    dot,
    draw,
    excess,
    excess_change,
    factorise,
    own_forms,
    project,
)
from fwdesign.kernels.jit import helper

#: The design without the plot may be singular, so this much of I is added to it.
RIDGE = 1e-5
#: How many settings are tried for a plot at a time.
MOST_SETTINGS = 12


class Plot(NamedTuple):
    """A plot that is being built. The first index of each array but `total` tells V from G."""

    forms: Floats
    own: Floats  # each row of its setting with itself
    total: Floats  # s
    images: Floats  # these two are scratch
    on_pool: Floats


@helper
def _best_run(pool: Pool, sums: Sums, plot: Plot, g: int, c: float, price: float) -> int:
    """The row whose run would add most, or -1 if none has room."""
    first, last = pool.edges[g], pool.edges[g + 1]
    forms, own, total, images, on_pool = plot
    for layer in range(len(forms)):
        project(total, forms[layer], 0, images[layer])
        project(images[layer], pool.z, first, on_pool[layer, : last - first])
    ss, ss_g = dot(total, images[0]), dot(total, images[-1])
    best, chosen = -math.inf, -1
    for j in range(last - first):
        gain = rr = (own[0, j] - 2.0 * c * on_pool[0, j] + c * c * ss) / (1.0 + c)
        if len(forms) > 1:
            gain = (own[1, j] - 2.0 * c * on_pool[1, j] + c * c * ss_g) / (1.0 + c) / (1.0 + rr)
        if len(sums.used):
            gain -= price * excess_change(sums, -1, first + j)
        if gain > best and pool.room[first + j] > 0:
            best, chosen = gain, first + j
    return chosen


@helper
def _add(pool: Pool, plot: Plot, g: int, row: int, c: float, sign: float) -> float:
    """Add a run, or take one away, where c is that of the others. Return the gain.

    That is the rise in log det M, or the fall in the trace.
    """
    first, size = pool.edges[g], pool.edges[g + 1] - pool.edges[g]
    forms, own, total, images, on_pool = plot
    r = np.empty(len(total))
    for a in range(len(r)):
        others = total[a] if sign > 0 else total[a] - pool.z[a, row]
        r[a] = (pool.z[a, row] - c * others) / math.sqrt(1.0 + c)
        total[a] += sign * pool.z[a, row]
    for layer in range(len(forms)):
        project(r, forms[layer], 0, images[layer])
    grown = 1.0 + sign * dot(r, images[0])
    eta, gain = sign / grown, math.log(grown)
    if len(forms) > 1:
        gain = eta * dot(r, images[1])
        for a in range(len(r)):
            images[1, a] -= 0.5 * gain * images[0, a]
        add_outer(forms[1], -eta, images[1], images[0])
    for layer in range(len(forms)):
        add_outer(forms[layer], -eta, images[0], images[layer])
        project(images[layer], pool.z, first, on_pool[layer, :size])
        for j in range(size):
            own[layer, j] -= (1 + layer) * eta * on_pool[0, j] * on_pool[layer, j]
    return gain


@helper
def _build(
    pool: Pool, sums: Sums, plot: Plot, g: int, shrink: float, price: float, rows: Indices
) -> float:
    """Choose the runs greedily, then each again given the rest. Return the gain net of limits."""
    size, gain, booked = len(rows), 0.0, 0
    for turn in range(2 * size if size > 1 else 1):
        k, others = turn % size, min(turn, size - 1)
        c = shrink / (1.0 - (size - others) * shrink)
        if turn >= size:
            gain += _add(pool, plot, g, rows[k], c, -1.0)
            book(pool, sums, rows[k], -1)
        row = _best_run(pool, sums, plot, g, c, price)
        if row < 0 and turn < size:
            gain = -math.inf
            break
        rows[k], booked = row if row >= 0 else rows[k], max(booked, k + 1)
        gain += _add(pool, plot, g, rows[k], c, 1.0)
        book(pool, sums, rows[k], 1)
    gain -= price * excess(sums)
    for k in range(booked):
        book(pool, sums, rows[k], -1)
    return gain


@helper
def change_plot(
    pool: Pool,
    blocks: Blocks,
    sums: Sums,
    runs: Runs,
    b: int,
    must_change: bool,
    price: float,
    dice: Indices,
) -> int:
    """Rebuild plot b at the best of some settings, and return how many rows were looked at."""
    (n, m), layers, count = pool.z.shape, 2 if len(blocks.shares) else 1, len(pool.edges) - 1
    without = np.empty((layers, n, n))
    if factorise(pool, blocks, runs.rows, b, RIDGE, without) == -math.inf:
        return 0
    rows = runs.rows[blocks.starts[b] : blocks.starts[b + 1]]
    for row in rows:
        book(pool, sums, row, -1)

    own, images, on_pool = np.empty((layers, m)), np.empty((layers, n)), np.empty((layers, m))
    trial, before, best, seen = rows.copy(), runs.settings[b], -math.inf, 0
    for k in range(min(count, MOST_SETTINGS)):
        g = k if count <= MOST_SETTINGS else draw(dice, count)
        if must_change and g == before:
            continue
        first, size = pool.edges[g], pool.edges[g + 1] - pool.edges[g]
        for layer in range(layers):
            own_forms(without[layer], pool.z, first, own[layer, :size], on_pool[0])
        plot = Plot(without.copy(), own, np.zeros(n), images, on_pool)
        gain = _build(pool, sums, plot, g, blocks.shrink[b], price, trial)
        seen += size + n
        if gain > best:
            best, runs.settings[b] = gain, g
            for i in range(len(rows)):
                rows[i] = trial[i]
    for row in rows:
        book(pool, sums, row, 1)
    return seen
