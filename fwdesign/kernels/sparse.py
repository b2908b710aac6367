"""Quadratic forms of rows that are mostly zero, and sums of their outer products.

Row i has `dense[k, i]` in column k, for at most `LANES` columns. For each slot s it also has
`values[s, i]`, or 1 if there are no values, in column `places[s, i]`. Each pair of a row's entries
is taken once, and has its cell in a square table that is at least `LANES` wide.
"""

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwdesign.kernels.jit import MATRIX, VECTOR, kernel, lean_helper
from fwdesign.kernels.simd import LANES, aligned_zeros, load, multiply_add, splat, store

Floats = NDArray[np.float64]
Places = NDArray[np.uint16]

PLACES = types.uint16[:, ::1]
#: Rows at a time: enough independent sums to hide the latency of a look-up.
GROUP = 4
#: Rows that stay in the nearest cache while their dense columns are taken in pairs.
TILE = 256


@lean_helper()
def _value(values: Floats | None, slot: int, row: np.uint64) -> float:
    """Numba compiles its callers apart for None, and then nothing is multiplied."""
    return 1.0 if values is None else values[slot, row]


@kernel(*[(PLACES, values, MATRIX, MATRIX, VECTOR) for values in (types.none, MATRIX)])
def sum_over_pairs(
    places: Places, values: Floats | None, dense: Floats, table: Floats, out: Floats
) -> None:
    """For each row, the sum over its pairs of entries of their product times their cell."""
    cells, width = table.reshape(-1), np.uint64(len(table))
    images = aligned_zeros(GROUP * LANES)
    for start in range(0, len(out), TILE):
        end = min(start + TILE, len(out))
        for first in range(start, end, GROUP):
            i0, i1 = np.uint64(first), np.uint64(min(first + 1, end - 1))
            i2, i3 = np.uint64(min(first + 2, end - 1)), np.uint64(min(first + 3, end - 1))
            sum0 = sum1 = sum2 = sum3 = 0.0
            y0 = y1 = y2 = y3 = splat(0.0)
            for s in range(len(places)):
                line0, line1 = places[s, i0] * width, places[s, i1] * width
                line2, line3 = places[s, i2] * width, places[s, i3] * width
                own0, own1 = _value(values, s, i0), _value(values, s, i1)
                own2, own3 = _value(values, s, i2), _value(values, s, i3)
                y0 = multiply_add(load(table, line0), splat(own0), y0)
                y1 = multiply_add(load(table, line1), splat(own1), y1)
                y2 = multiply_add(load(table, line2), splat(own2), y2)
                y3 = multiply_add(load(table, line3), splat(own3), y3)
                for t in range(s, len(places)):
                    sum0 += cells[line0 + places[t, i0]] * (own0 * _value(values, t, i0))
                    sum1 += cells[line1 + places[t, i1]] * (own1 * _value(values, t, i1))
                    sum2 += cells[line2 + places[t, i2]] * (own2 * _value(values, t, i2))
                    sum3 += cells[line3 + places[t, i3]] * (own3 * _value(values, t, i3))
            store(images, 0, y0)
            store(images, LANES, y1)
            store(images, 2 * LANES, y2)
            store(images, 3 * LANES, y3)
            for k in range(len(dense)):
                sum0 += images[k] * dense[k, i0]
                sum1 += images[k + LANES] * dense[k, i1]
                sum2 += images[k + 2 * LANES] * dense[k, i2]
                sum3 += images[k + 3 * LANES] * dense[k, i3]
            out[i0], out[i1], out[i2], out[i3] = sum0, sum1, sum2, sum3
        sums = out[start:end]
        for j in range(len(dense)):
            for k in range(j, len(dense)):
                cell, a, b = table[j, k], dense[j, start:end], dense[k, start:end]
                for i in range(len(sums)):
                    sums[i] += cell * a[i] * b[i]


@lean_helper(summing=True, called=True)
def _weighted_product(a: Floats, b: Floats, weights: Floats) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * a[i] * b[i]
    return total


@kernel(*[(PLACES, values, MATRIX, MATRIX, VECTOR, MATRIX) for values in (types.none, MATRIX)])
def add_to_pairs(
    places: Places,
    values: Floats | None,
    dense: Floats,
    dense_rows: Floats,
    weights: Floats,
    table: Floats,
) -> None:
    """The transpose of `sum_over_pairs`. `dense_rows` is `dense.T`, padded to `LANES` columns."""
    cells, width = table.reshape(-1), np.uint64(len(table))
    moving, count = np.empty(len(weights), np.uint64), 0
    for row in range(len(weights)):
        moving[count], count = row, count + (weights[row] != 0.0)
    for i in moving[:count]:
        y = load(dense_rows, i * np.uint64(LANES))
        for s in range(len(places)):
            line, weight = places[s, i] * width, weights[i] * _value(values, s, i)
            store(table, line, multiply_add(y, splat(weight), load(table, line)))
            for t in range(s, len(places)):
                cells[line + places[t, i]] += weight * _value(values, t, i)
    for j in range(len(dense)):
        for k in range(j, len(dense)):
            table[j, k] += _weighted_product(dense[j], dense[k], weights)
