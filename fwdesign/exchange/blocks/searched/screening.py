"""Starts for main effects in blocks, from Hadamard matrices."""

import numpy as np

from fwdesign.exchange import constructions
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.support.arrays import Floats


def signs_in_blocks(
    layout: Layout, hard: list[int], factors: int, by_product: bool, rng: np.random.Generator
) -> Floats:
    """A two-level design. Its `hard` factors are constant in each block, and the rest balanced.

    In the Kronecker product of a matrix for the blocks and one for the runs of a block, each
    column is one or the other. Otherwise the runs of one matrix are sorted by its first columns.
    """
    blocks, size = len(layout.sizes), int(layout.sizes.max())
    matrix: Floats
    if by_product:
        places = layout.homes * size + np.arange(layout.runs) - layout.starts[layout.homes]
        matrix = np.asarray(np.kron(_square(blocks, rng), _square(size, rng)), float)[places, 1:]
    else:
        matrix = _square(layout.runs, rng)[:, 1:]
        matrix = matrix[np.lexsort(matrix.T[::-1])]
    sums = layout.sums(matrix)
    order = np.argsort(np.sum(sums**2, axis=0) + rng.random(matrix.shape[1]))
    easy = [j for j in range(factors) if j not in hard]
    signs = rng.choice([-1.0, 1.0], (layout.runs, factors))
    signs[:, easy[: len(order)]] = matrix[:, order[: len(easy)]]
    signs[:, hard] = np.where(sums[:, np.resize(order[::-1], len(hard))] > 0, 1, -1)[layout.homes]
    return signs


def _square(order: int, rng: np.random.Generator) -> Floats:
    """A matrix of signs whose columns are about orthogonal, and whose first is constant."""
    matrices = constructions.near_orthogonal(order) or [np.ones((1, 1), np.int64)]
    return np.column_stack(
        [np.ones(order), constructions.resized(matrices[0], order, order - 1, rng)]
    )
