"""The most that a block can score, where each row z has been scaled so that its own is |z|^2.

A block whose runs have the distribution v scores, for each run,

    sum v_i |z_i|^2 - rho |sum v_i z_i|^2.
"""

import numpy as np
from numba import types

from fwdesign.kernels.block_state import Floats, Indices, dot
from fwdesign.kernels.jit import INDICES, MATRIX, VECTOR, helper, kernel, summing_helper

#: Scores average 1. A block that falls further short of the best is not worth proposing.
NEAR_THE_BEST = 0.05


@kernel((MATRIX, VECTOR, INDICES, types.float64, types.float64, types.int64, VECTOR))
def best_distributions(
    z: Floats, charges: Floats, edges: Indices, rho: float, tol: float, steps: int, weights: Floats
) -> None:
    """Maximise that, less the charges, between each two edges, by pairwise Frank-Wolfe steps.

    It is dual to a smallest ball, and is within `tol` once the gradient is level on the support.
    """
    n = z.shape[1]
    mean, move, squares = np.empty(n), np.empty(n), np.empty(len(z))
    for g in range(len(edges) - 1):
        first, last = edges[g], edges[g + 1]
        for i in range(first, last):
            weights[i], squares[i] = 0.0, dot(z[i], z[i]) - charges[i]
        weights[first] = 1.0
        for a in range(n):
            mean[a] = z[first, a]
        for _ in range(steps):
            toward, away, highest, lowest = first, first, -np.inf, np.inf
            for i in range(first, last):
                slope = squares[i] - 2.0 * rho * dot(z[i], mean)
                if slope > highest:
                    toward, highest = i, slope
                if slope < lowest and weights[i] > 0.0:
                    away, lowest = i, slope
            if not highest - lowest > tol:
                break
            for a in range(n):
                move[a] = z[toward, a] - z[away, a]
            length = min(weights[away], (highest - lowest) / (2.0 * rho * dot(move, move)))
            weights[toward] += length
            weights[away] -= length
            for a in range(n):
                mean[a] += length * move[a]


@helper
def _shelve(block: Indices, score: float, blocks: Indices, scores: Floats) -> None:
    """Each block has its place by a hash, and the better keeps it. So those kept are varied."""
    code = 0
    for row in block:
        code = (code * 48271 + row + 1) % 2147483647
    place = code * 48271 % 2147483647 % len(scores)
    if score > scores[place]:
        scores[place] = score
        for k in range(len(block)):
            blocks[place, k] = block[k]


@kernel(
    (
        *(MATRIX, VECTOR, INDICES, types.float64, types.int64, types.float64, types.int64),
        *(types.int64[:, ::1], VECTOR),
    )
)
def best_blocks(
    offsets: Floats,
    run_scores: Floats,
    edges: Indices,
    rho: float,
    stride: int,
    level: float,
    most_nodes: int,
    blocks: Indices,
    scores: Floats,
) -> float:
    """Bound the score of every block of k rows between two edges, by branch and bound.

    For any centre a, with `offsets` z - a and `run_scores` (1 - rho) |z|^2 + rho |z - a|^2, a block
    scores the mean of its run scores, less rho |mean offset|^2. Rows must descend by run score.
    `stride` is 1 if no row may be taken twice, and else 0. Some blocks that score above `level` are
    left in `blocks`. Return at least `level`, or infinity if `most_nodes` were not enough.
    """
    k, n = blocks.shape[1], offsets.shape[1]
    block, totals, sums = np.zeros(k, np.int64), np.zeros(k), np.zeros((k, n))
    best, floor, nodes = level, level, 0
    for g in range(len(edges) - 1):
        depth, block[0] = 0, edges[g]
        while depth >= 0:
            row = block[depth]
            if row >= edges[g + 1] or totals[depth] + (k - depth) * run_scores[row] <= k * floor:
                depth -= 1
                block[max(depth, 0)] += 1
                continue
            nodes += 1
            if nodes > most_nodes:
                return np.inf
            if depth < k - 1:
                totals[depth + 1] = totals[depth] + run_scores[row]
                for a in range(n):
                    sums[depth + 1, a] = sums[depth, a] + offsets[row, a]
                depth += 1
                block[depth] = row + stride
                continue
            score = (totals[depth] + run_scores[row]) / k
            score -= rho * _squared_sum(sums, depth, offsets, row) / (k * k)
            if score > floor:
                _shelve(block, score, blocks, scores)
                best = max(best, score)
                floor = max(level, best - NEAR_THE_BEST)
            block[depth] += 1
    return best


@summing_helper
def _squared_sum(first: Floats, i: int, second: Floats, j: int) -> float:
    total = 0.0
    for a in range(first.shape[1]):
        total += (first[i, a] + second[j, a]) ** 2
    return total
