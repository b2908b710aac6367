"""Classical matrices with orthogonal columns, which start the search on two-level factors."""

import math
from functools import cache

import numpy as np

from fwdesign.support.arrays import Indices


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % divisor for divisor in range(2, math.isqrt(number) + 1))


def _characters(q: int) -> Indices | None:
    """For each two elements of the field of order q, whether their difference is a square: 1 or -1.

    None unless q is an odd prime or the square of one.
    """
    root = math.isqrt(q)
    p = root if root * root == q else q
    if p == 2 or not _is_prime(p):
        return None
    character = np.full(p, -1)
    character[np.arange(p) ** 2 % p] = 1
    character[0] = 0
    a, b = (part[:, None] - part for part in np.divmod(np.arange(q), p))
    if p == q:
        return character[b % p]
    # With r no square, a + b sqrt(r) is a square just when its norm a^2 - r b^2 is.
    return character[(a * a - int(character.argmin()) * b * b) % p]


def conference(order: int) -> Indices | None:
    """Paley's (1933) matrix C of 1 and -1 around a zero diagonal, with C'C = (order - 1) I."""
    if order < 4 or (characters := _characters(order - 1)) is None:
        return None
    matrix = np.ones((order, order), np.int64)
    matrix[0, 0], matrix[1:, 1:] = 0, characters
    if order % 4 == 0:
        matrix[1:, 0] = -1
    return matrix


@cache
def hadamard(order: int) -> Indices | None:
    """A matrix of 1 and -1 with H'H = order I, if Paley's or Sylvester's constructions give one."""
    if order == 1:
        return np.ones((1, 1), np.int64)
    if order < 1 or (order % 4 and order != 2):
        return None
    doubling = np.array([[1, 1], [1, -1]])
    if (skew := conference(order)) is not None:
        return skew + np.eye(order, dtype=np.int64)
    if order % 8 == 4 and (symmetric := conference(order // 2)) is not None:
        diagonal = np.eye(order // 2, dtype=np.int64)
        return np.kron(symmetric, doubling) + np.kron(diagonal, np.array([[1, -1], [-1, -1]]))
    half = hadamard(order // 2)
    return None if half is None else np.kron(doubling, half)


def near_orthogonal(order: int) -> list[Indices]:
    """Matrices of about this order, the nearest first, to be cut or filled out to it."""
    found = [
        hadamard(size)
        for size in sorted(range(order - 4, order + 4), key=lambda size: abs(size - order))
    ]
    if order % 4 == 2 and (symmetric := conference(order)) is not None:
        found.insert(0, symmetric + np.eye(order, dtype=np.int64))
    return [matrix for matrix in found if matrix is not None and len(matrix) > 1]


def resized(matrix: Indices, runs: int, factors: int, rng: np.random.Generator) -> Indices:
    """A two-level design, with an intercept left out, from a shuffled matrix and random signs."""
    shuffled = matrix[rng.permutation(len(matrix))][:, rng.permutation(len(matrix))]
    shuffled = (shuffled * shuffled[:, :1])[:runs, 1 : factors + 1]
    signs = rng.choice([-1, 1], (runs, factors))
    signs[: len(shuffled), : shuffled.shape[1]] = shuffled
    return signs
