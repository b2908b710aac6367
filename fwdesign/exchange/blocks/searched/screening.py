"""Starts for main effects in blocks, from Hadamard matrices."""

import numpy as np

from fwdesign.exchange import constructions
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.exchange.blocks.searched import tuning
from fwdesign.support.arrays import Floats


def signs_in_blocks(
    layout: Layout, hard: list[int], factors: int, by_product: bool, rng: np.random.Generator
) -> Floats:
    """A two-level design. Its `hard` factors are constant in each block, and the rest balanced.

    In the Kronecker product of a matrix for the blocks and one for the runs of a block, each
    column is one or the other. Otherwise the runs of one matrix are sorted by some of its columns.
    """
    blocks, size = len(layout.sizes), int(layout.sizes.max())
    matrix: Floats
    if by_product:
        places = layout.homes * size + np.arange(layout.runs) - layout.starts[layout.homes]
        matrix = np.asarray(np.kron(_square(blocks, rng), _square(size, rng)), float)[places, 1:]
    else:
        square = _square(layout.runs, rng)[:, 1:]
        tries = int(np.clip(tuning.SORTED_ENTRIES // square.size, 1, tuning.MOST_SORTS))
        orders = [np.lexsort(rng.permutation(square.T)[:blocks]) for _ in range(tries)]
        easy_count = factors - len(hard)
        matrix = square[min(orders, key=lambda rows: _imbalance(layout, square[rows], easy_count))]
    sums = layout.sums(matrix)
    order = np.argsort(np.sum(sums**2, axis=0) + rng.random(matrix.shape[1]))
    easy = [j for j in range(factors) if j not in hard]
    signs = rng.choice([-1.0, 1.0], (layout.runs, factors))
    signs[:, easy[: len(order)]] = matrix[:, order[: len(easy)]]
    signs[:, hard] = np.where(sums[:, np.resize(order[::-1], len(hard))] > 0, 1, -1)[layout.homes]
    return signs


def _imbalance(layout: Layout, matrix: Floats, count: int) -> float:
    """Of the best so many columns."""
    return float(np.sort(np.sum(layout.sums(matrix) ** 2, axis=0))[:count].sum())


def _square(order: int, rng: np.random.Generator) -> Floats:
    """A matrix of signs whose columns are about orthogonal, and whose first is constant."""
    matrices = constructions.near_orthogonal(order) or [np.ones((1, 1), np.int64)]
    return np.column_stack(
        [np.ones(order), constructions.resized(matrices[0], order, order - 1, rng)]
    )
