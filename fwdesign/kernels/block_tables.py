"""The tables that make a move in a blocked design cost O(1) to rate, and their rank-two updates.

Call h = c s a block's centre. Both kinds of move add d u' + u d' + gamma d d' to M:

    move                              d          u           gamma
    run x of a block becomes y        y - x      x - h       1 - c
    runs x and x2 swap blocks         x2 - x     h2 - h      -c - c2

By Woodbury's identity, with products such as du = d' V u, that multiplies det M by

    delta = (1 + du)^2 + dd (gamma - uu),

and, with the same products under G, lowers trace(S V) by

    (2 (1 + du) du_G + (gamma - uu) dd_G - dd uu_G) / delta.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from fwdesign.kernels.block_state import (
    Blocks,
    Floats,
    Indices,
    Pool,
    Runs,
    add_outer,
    block_sum,
    dot,
    factorise,
    own_forms,
    project,
)
from fwdesign.kernels.jit import MATRIX, TENSOR, VECTOR, helper, kernel, summing_helper

#: No move may shrink det M by more than this factor, which keeps the updates accurate.
LEAST_DELTA = 1e-3
#: A move whose dd is smaller changes nothing: it trades a run for its like.
LEAST_MOVE = 1e-10


class Tables(NamedTuple):
    """The first index of the last four tells V from G."""

    vectors: Floats  # the runs, and then the blocks' centres
    homes: Indices  # the block of each vector
    in_use: Indices  # whether any block has each setting
    forms: Floats
    across: Floats  # each vector with each row of the pool that has its setting
    own: Floats  # each row of the pool with itself
    centres: Floats  # each centre with each


@helper
def new_tables(pool: Pool, blocks: Blocks) -> Tables:
    (n, m), count, runs = pool.z.shape, len(blocks.shrink), blocks.starts[-1]
    layers, widest = 2 if len(blocks.shares) else 1, 0
    for g in range(len(pool.edges) - 1):
        widest = max(widest, pool.edges[g + 1] - pool.edges[g])
    homes = np.empty(runs + count, np.int64)
    for b in range(count):
        homes[runs + b] = b
        for i in range(blocks.starts[b], blocks.starts[b + 1]):
            homes[i] = b
    return Tables(
        np.zeros((runs + count, n)),
        homes,
        np.zeros(len(pool.edges) - 1, np.int64),
        np.zeros((layers, n, n)),
        np.zeros((layers, runs + count, widest)),
        np.zeros((layers, m)),
        np.zeros((layers, count, count)),
    )


@helper
def tabulate(pool: Pool, blocks: Blocks, runs: Runs, tables: Tables) -> float:
    """Fill in the tables afresh, and return log(value)."""
    value = factorise(pool, blocks, runs.rows, -1, 0.0, tables.forms)
    if value == -math.inf:
        return value
    work = np.empty(max(pool.z.shape))
    for g in range(len(tables.in_use)):
        tables.in_use[g] = 0
    for g in runs.settings:
        first, last = pool.edges[g], pool.edges[g + 1]
        if not tables.in_use[g]:
            for layer in range(len(tables.forms)):
                own_forms(tables.forms[layer], pool.z, first, tables.own[layer, first:last], work)
        tables.in_use[g] = 1
    for r in range(len(tables.vectors)):
        renew(pool, blocks, runs, tables, r, work)
    return value


@helper
def renew(pool: Pool, blocks: Blocks, runs: Runs, tables: Tables, r: int, work: Floats) -> None:
    """Fill in one vector, which has changed, and its entries."""
    vector, b, count = tables.vectors[r], tables.homes[r], len(runs.rows)
    if r < count:
        for a in range(len(vector)):
            vector[a] = pool.z[a, runs.rows[r]]
    else:
        block_sum(pool, blocks, runs.rows, b, vector)
        for a in range(len(vector)):
            vector[a] *= blocks.shrink[b]
    first, last = pool.edges[runs.settings[b]], pool.edges[runs.settings[b] + 1]
    image = work[: len(vector)]
    for layer in range(len(tables.forms)):
        project(vector, tables.forms[layer], 0, image)
        project(image, pool.z, first, tables.across[layer, r, : last - first])
        if r >= count:
            for other in range(len(blocks.shrink)):
                product = dot(image, tables.vectors[count + other])
                tables.centres[layer, b, other] = tables.centres[layer, other, b] = product


@helper
def update(pool: Pool, runs: Runs, tables: Tables, move: Floats, gamma: float) -> float:
    """Change the tables for the move whose rows are d and u, and return delta.

    With W = V [d u] and K the inverse of Woodbury's 2 x 2 matrix, V falls by W K W'. G falls by
    W K Y' + Y K W', where Y = G [d u] - W K [d u]' G [d u] / 2.
    """
    layers, n, m = len(tables.forms), len(pool.z), pool.z.shape[1]
    images, mixed = np.empty((2 * layers, n)), np.empty((2 * layers, n))
    for k in range(2 * layers):
        project(move[k % 2], tables.forms[k // 2], 0, images[k])
    dd, du, uu = dot(move[0], images[0]), dot(move[0], images[1]), dot(move[1], images[1])
    delta = (1.0 + du) ** 2 + dd * (gamma - uu)
    k_dd, k_du, k_uu = (gamma - uu) / delta, (1.0 + du) / delta, -dd / delta
    for layer in range(layers):
        of_d, of_u = images[2 * layer], images[2 * layer + 1]
        if layer:
            dd, du, uu = dot(move[0], of_d), dot(move[0], of_u), dot(move[1], of_u)
            for a in range(n):
                of_d[a] -= 0.5 * (mixed[0, a] * dd + mixed[1, a] * du)
                of_u[a] -= 0.5 * (mixed[0, a] * du + mixed[1, a] * uu)
        for a in range(n):
            mixed[2 * layer, a] = k_dd * of_d[a] + k_du * of_u[a]
            mixed[2 * layer + 1, a] = k_du * of_d[a] + k_uu * of_u[a]

    on_pool = np.empty((2 * layers, m))
    for g in range(len(tables.in_use)):
        if tables.in_use[g]:
            first, last = pool.edges[g], pool.edges[g + 1]
            for k in range(2 * layers):
                project(images[k], pool.z, first, on_pool[k, first:last])
            for layer in range(layers):
                _lower_own(tables.own[layer, first:last], on_pool, first, layer, k_dd, k_du, k_uu)
    _lower(pool, runs, tables, images, mixed, on_pool)
    return delta


@summing_helper
def _lower_own(
    own: Floats, on_pool: Floats, first: int, layer: int, k_dd: float, k_du: float, k_uu: float
) -> None:
    d, u = on_pool[0, first:], on_pool[1, first:]
    d2, u2, terms = on_pool[2 * layer, first:], on_pool[2 * layer + 1, first:], 1.0 + layer
    for j in range(len(own)):
        own[j] -= terms * (
            d[j] * (k_dd * d2[j] + k_du * u2[j]) + u[j] * (k_du * d2[j] + k_uu * u2[j])
        )


@summing_helper
def _lower(
    pool: Pool, runs: Runs, tables: Tables, images: Floats, mixed: Floats, on_pool: Floats
) -> None:
    """`images` holds W and Y, `mixed` holds W K and Y K, and `on_pool` the former by each row."""
    vectors, homes, _, forms, across, _, centres = tables
    count, terms = len(runs.rows), len(images)
    on_vectors, on_centres = np.empty((terms, len(vectors))), np.empty((terms, centres.shape[1]))
    for k in range(terms):
        for r in range(len(vectors)):
            total = 0.0
            for a in range(vectors.shape[1]):
                total += vectors[r, a] * mixed[k, a]
            on_vectors[k, r] = total
        for b in range(centres.shape[1]):
            on_centres[k, b] = dot(vectors[count + b], images[k])
    for layer in range(len(forms)):
        for left in range(0, 2 * layer + 1, 2):
            right = 2 * layer - left
            for k in range(2):
                add_outer(forms[layer], -1.0, mixed[left + k], images[right + k])
                add_outer(centres[layer], -1.0, on_vectors[left + k, count:], on_centres[right + k])
            for r in range(len(vectors)):
                g = runs.settings[homes[r]]
                first = np.uint64(pool.edges[g])  # Unsigned indices let the loop vectorise.
                by_d, by_u = on_vectors[left, r], on_vectors[left + 1, r]
                for j in range(np.uint64(pool.edges[g + 1]) - first):
                    fall = by_d * on_pool[right, first + j] + by_u * on_pool[right + 1, first + j]
                    across[layer, r, j] -= fall


@helper
def determinant_gain(dd: float, du: float, rest: float) -> float:
    """delta - 1, or -inf for a move that is not to be made. `rest` is gamma - uu."""
    delta = (1.0 + du) * (1.0 + du) + dd * rest
    return delta - 1.0 if (delta > LEAST_DELTA) & (dd > LEAST_MOVE) else -math.inf


@helper
def trace_gain(dd: float, du: float, rest: float, dd_g: float, du_g: float, uu_g: float) -> float:
    """The fall in the trace, or -inf for a move that is not to be made."""
    delta = (1.0 + du) * (1.0 + du) + dd * rest
    fall = (2.0 * (1.0 + du) * du_g + rest * dd_g - dd * uu_g) / delta
    return fall if (delta > LEAST_DELTA) & (dd > LEAST_MOVE) else -math.inf


@helper
def rate_exchanges(
    across: Floats,
    r: int,
    centre: int,
    own: Floats,
    first: int,
    of_run: Floats,
    gamma: float,
    gains: Floats,
) -> None:
    """The gain from replacing the run whose vector is r by each row, from `first` on in `own`.

    Each layer of `of_run` holds xx, xh and hh.
    """
    xx, xh, hh = of_run[0, 0], of_run[0, 1], of_run[0, 2]
    rest, xu = gamma - (xx - 2.0 * xh + hh), xx - xh
    xy, hy, yy = across[0, r], across[0, centre], own[0, first:]
    if len(across) == 1:
        for j in range(len(gains)):
            gains[j] = determinant_gain(yy[j] - 2.0 * xy[j] + xx, xy[j] - hy[j] - xu, rest)
        return
    xx_g, xh_g, hh_g = of_run[1, 0], of_run[1, 1], of_run[1, 2]
    uu_g, xu_g = xx_g - 2.0 * xh_g + hh_g, xx_g - xh_g
    xy_g, hy_g, yy_g = across[1, r], across[1, centre], own[1, first:]
    for j in range(len(gains)):
        dd, du = yy[j] - 2.0 * xy[j] + xx, xy[j] - hy[j] - xu
        dd_g, du_g = yy_g[j] - 2.0 * xy_g[j] + xx_g, xy_g[j] - hy_g[j] - xu_g
        gains[j] = trace_gain(dd, du, rest, dd_g, du_g, uu_g)


@kernel((TENSOR, MATRIX, TENSOR, VECTOR, MATRIX, types.int64[:, ::1], types.int64))
def keep_best_replacements(
    across: Floats,
    own: Floats,
    of_runs: Floats,
    gammas: Floats,
    gains: Floats,
    partners: Indices,
    first: int,
) -> None:
    """Merge some rows, numbered from `first`, into each run's list of best replacements.

    `across` has the runs and then each one's centre. `gains` descend along each list.
    """
    rated, last = np.empty(own.shape[1]), gains.shape[1] - 1
    for i in range(len(gains)):
        rate_exchanges(across, i, len(gains) + i, own, 0, of_runs[i], gammas[i], rated)
        for j in range(len(rated)):
            if rated[j] > gains[i, last]:
                k = last
                while k > 0 and rated[j] > gains[i, k - 1]:
                    gains[i, k], partners[i, k] = gains[i, k - 1], partners[i, k - 1]
                    k -= 1
                gains[i, k], partners[i, k] = rated[j], first + j
