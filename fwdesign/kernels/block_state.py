"""A design in blocks as the kernels hold it: its information, and its use of any limits.

With s the sum of a block's runs, the information is

    M = base + sum over the runs of x x' - sum over the blocks of c s s',

where c = eta / (1 + k eta) for a random block of k runs, and 1 / k for a fixed one. The criterion
is trace(S M^-1) for a diagonal S of shares, or D if there are none. `forms` holds V = M^-1 and,
unless the criterion is D, G = V S V.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fwdesign.kernels.jit import helper, lean_helper, summing_helper

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

#: Coordinates are such that a good design's M is near I. A smaller pivot than this is singular.
LEAST_PIVOT = 1e-9
#: Limits are scaled to about 1 a run. A smaller excess than this is the rounding of their sums.
ROUNDING = 1e-9


class Pool(NamedTuple):
    z: Floats  # the rows as columns, sorted by their setting of the hard-to-change factors
    edges: Indices  # setting g has the columns edges[g] to edges[g + 1] - 1
    room: Indices  # how many more runs each may take


class Blocks(NamedTuple):
    starts: Indices  # block b has the runs starts[b] to starts[b + 1] - 1
    shrink: Floats  # c
    held: Floats  # the sum of any further runs of each, which stay as they are
    whole: Indices  # those that have no such runs, and so may change their setting
    base: Floats
    shares: Floats


class Runs(NamedTuple):
    rows: Indices  # each run's column of the pool
    settings: Indices  # each block's


class Sums(NamedTuple):
    """Limits. A run of row j adds amounts[j, q] to the sum numbered slots[j, q], for each q."""

    slots: Indices
    amounts: Floats
    least: Floats
    most: Floats
    used: Floats


@helper
def draw(dice: Indices, count: int) -> int:
    """A random number below `count`, by the generator of Park, Miller and Stockmeyer (1993)."""
    dice[0] = dice[0] * 48271 % 2147483647
    return dice[0] * count // 2147483647


@summing_helper
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for a in range(len(first)):
        total += first[a] * second[a]
    return total


@summing_helper
def project(vector: Floats, matrix: Floats, first: int, out: Floats) -> None:
    """out = vector @ matrix[:, first : first + len(out)]."""
    for j in range(len(out)):
        out[j] = 0.0
    for a in range(len(vector)):
        entry, line = vector[a], matrix[a, first:]
        for j in range(len(out)):
            out[j] += entry * line[j]


@summing_helper
def own_forms(form: Floats, z: Floats, first: int, out: Floats, work: Floats) -> None:
    """out[j] = x' form x, for the columns x of z from `first` on."""
    for j in range(len(out)):
        out[j] = 0.0
    for a in range(len(form)):
        project(form[a], z, first, work[: len(out)])
        line = z[a, first:]
        for j in range(len(out)):
            out[j] += work[j] * line[j]


@summing_helper
def add_outer(matrix: Floats, scale: float, first: Floats, second: Floats) -> None:
    for a in range(len(first)):
        entry = scale * first[a]
        for b in range(len(second)):
            matrix[a, b] += entry * second[b]


@helper
def block_sum(pool: Pool, blocks: Blocks, rows: Indices, b: int, out: Floats) -> None:
    for a in range(len(out)):
        total = blocks.held[b, a]
        for i in range(blocks.starts[b], blocks.starts[b + 1]):
            total += pool.z[a, rows[i]]
        out[a] = total


@helper
def factorise(
    pool: Pool, blocks: Blocks, rows: Indices, without: int, ridge: float, forms: Floats
) -> float:
    """Fill in `forms` afresh, leaving one block out, and return log(value): -inf if singular."""
    n = len(pool.z)
    matrix, x = forms[0], np.empty(n)
    for a in range(n):
        for b in range(n):
            matrix[a, b] = blocks.base[a, b]
        matrix[a, a] += ridge
    for b in range(len(blocks.shrink)):
        if b == without:
            continue
        block_sum(pool, blocks, rows, b, x)
        add_outer(matrix, -blocks.shrink[b], x, x)
        for i in range(blocks.starts[b], blocks.starts[b + 1]):
            for a in range(n):
                x[a] = pool.z[a, rows[i]]
            add_outer(matrix, 1.0, x, x)

    log_determinant = _invert(matrix, x)
    if len(forms) == 1 or log_determinant == -math.inf:
        return log_determinant / n
    trace = 0.0
    for a in range(n):
        trace += blocks.shares[a] * matrix[a, a]
        for b in range(n):
            x[b] = matrix[a, b] * blocks.shares[b]
        project(x, matrix, 0, forms[1, a])
    return -math.log(trace)


@helper
def _invert(matrix: Floats, work: Floats) -> float:
    """In place, by the sweep operator. Return log det, or -inf if the matrix is singular."""
    n, log_determinant = len(matrix), 0.0
    for k in range(n):
        pivot = matrix[k, k]
        if not pivot > LEAST_PIVOT:
            return -math.inf
        log_determinant += math.log(pivot)
        for a in range(n):
            work[a] = matrix[k, a]
        add_outer(matrix, -1.0 / pivot, work, work)
        for a in range(n):
            matrix[k, a] = matrix[a, k] = work[a] / pivot
        matrix[k, k] = -1.0 / pivot
    for a in range(n):
        for b in range(n):
            matrix[a, b] = -matrix[a, b]
    return log_determinant


@lean_helper()
def _outside(used: float, least: float, most: float) -> float:
    excess = max(used - most, least - used)
    return excess if excess > ROUNDING else 0.0


@helper
def excess(sums: Sums) -> float:
    """By how much the limits are broken, in all."""
    total = 0.0
    for slot in range(len(sums.used)):
        total += _outside(sums.used[slot], sums.least[slot], sums.most[slot])
    return total


@lean_helper()
def excess_change(sums: Sums, leaving: int, entering: int) -> float:
    """If a run of one row gave way to a run of another. No run leaves if `leaving` is -1."""
    slots, amounts, least, most, used = sums
    change = 0.0
    for q in range(slots.shape[1]):
        slot, amount = slots[entering, q], amounts[entering, q]
        if leaving >= 0 and slots[leaving, q] == slot:
            amount -= amounts[leaving, q]
        elif leaving >= 0:
            old = slots[leaving, q]
            change += _outside(used[old] - amounts[leaving, q], least[old], most[old])
            change -= _outside(used[old], least[old], most[old])
        change += _outside(used[slot] + amount, least[slot], most[slot])
        change -= _outside(used[slot], least[slot], most[slot])
    return change


@helper
def book(pool: Pool, sums: Sums, row: int, count: int) -> None:
    """Count runs of a row, or with a negative `count` give them back."""
    pool.room[row] -= count
    for q in range(sums.slots.shape[1]):
        sums.used[sums.slots[row, q]] += count * sums.amounts[row, q]


@helper
def copy_runs(source: Runs, target: Runs) -> None:
    for i in range(len(source.rows)):
        target.rows[i] = source.rows[i]
    for b in range(len(source.settings)):
        target.settings[b] = source.settings[b]


@helper
def go_back(pool: Pool, sums: Sums, runs: Runs, earlier: Runs) -> None:
    for i in range(len(runs.rows)):
        if runs.rows[i] != earlier.rows[i]:
            book(pool, sums, runs.rows[i], -1)
            book(pool, sums, earlier.rows[i], 1)
    copy_runs(earlier, runs)


@helper
def is_better(value: float, over: float, rival_value: float, rival_over: float) -> bool:
    """Of two designs, the one nearer to the limits, and then the one of greater value."""
    if abs(over - rival_over) > ROUNDING and min(value, rival_value) > -math.inf:
        return over < rival_over
    return value > rival_value + 1e-11
