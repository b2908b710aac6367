"""Arrays in which any two columns show every pair of levels equally often.

They start the search on main effects of categories that all have q levels, for a prime power q.
"""

import itertools
from typing import NamedTuple

import numpy as np

from fwdesign.support.arrays import Indices


class Field(NamedTuple):
    """Its tables, in which 0 and 1 stand for themselves."""

    plus: Indices
    times: Indices


def field(q: int) -> Field | None:
    """Polynomials over a prime's integers, modulo one that has no factors. None if q has none."""
    p = next(divisor for divisor in range(2, q + 1) if q % divisor == 0)
    degree = round(np.log(q) / np.log(p))
    if p**degree != q:
        return None
    places = p ** np.arange(degree)
    digits = np.arange(q)[:, None] // places % p
    plus = (digits[:, None] + digits) % p @ places
    for remainder in digits:  # of x^degree
        times_x = np.vstack([np.eye(degree, dtype=np.int64)[1:], remainder])
        shifted = [digits @ np.linalg.matrix_power(times_x, k) for k in range(degree)]
        times = np.einsum("ak,kbd->abd", digits, shifted) % p @ places
        if times[1:, 1:].all():
            break
    return Field(plus, times)


def rao_hamming(over: Field, dimension: int, columns: int) -> Indices:
    """q^dimension rows: each point of the space, under linear forms that are not proportional."""
    q = len(over.plus)
    points = np.array(list(itertools.product(range(q), repeat=dimension)))
    leading = points[np.arange(len(points)), (points > 0).argmax(axis=1)]
    forms, array = points[leading == 1][:columns], np.zeros((len(points), columns), np.int64)
    for k in range(dimension):
        array = over.plus[array, over.times[points[:, k, None], forms[:, k]]]
    return array


def addelman_kempthorne(over: Field) -> Indices:
    """2 q^2 rows and 2 q + 1 columns, for an odd q (1961).

    Two columns of different kinds differ by a constant plus a square in the first half, and by the
    same constant plus a non-square in the second. So each difference comes up equally often.
    """
    (plus, times), elements = over, np.arange(len(over.plus))
    x, c, inverse = elements[:, None], elements, (times == 1).argmax(axis=1)
    non_square = np.setdiff1d(elements, times.diagonal())[0]
    minus_one, four = plus[1].argmin(), plus[plus[1, 1], plus[1, 1]]
    b = times[plus[non_square, minus_one], inverse[four]]
    a = times[b, inverse[non_square]]
    linear, quadratic = times[x, c], plus[times[x, x], times[x, c]]
    second_half = [
        plus[linear, times[a, times[c, c]]],
        plus[times[non_square, quadratic], times[b, times[c, c]]],
    ]
    differences = np.block([[linear, quadratic], second_half])
    own = np.vstack([x, x])
    return np.vstack([np.hstack([plus[differences, shift], own]) for shift in elements])


def stacked(levels: int, factors: int, runs: int, rng: np.random.Generator) -> Indices | None:
    """As many of the runs as shuffled arrays, one below another, can fill. None if none fits."""
    if levels**2 > runs or (over := field(levels)) is None:
        return None
    dimension = next(k for k in itertools.count(2) if levels**k - 1 >= factors * (levels - 1))
    arrays = [rao_hamming(over, dimension, factors)] if levels**dimension <= runs else []
    if levels % 2 and levels + 1 < factors <= 2 * levels + 1 and 2 * levels**2 <= runs:
        arrays.append(addelman_kempthorne(over))
    if not arrays:
        return None
    first, last = arrays[0], arrays[-1]
    copies = min(range(runs // len(first) + 1), key=lambda k: (runs - k * len(first)) % len(last))
    chosen = [first] * copies + [last] * ((runs - copies * len(first)) // len(last))
    return np.vstack([_shuffled(array, levels, factors, rng) for array in chosen])


def _shuffled(array: Indices, levels: int, factors: int, rng: np.random.Generator) -> Indices:
    """With columns and levels relabelled, so that the copies are not replicates."""
    columns = rng.permutation(array.shape[1])[:factors]
    return np.column_stack([rng.permutation(levels)[array[:, j]] for j in columns])
