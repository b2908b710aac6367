"""The array types that every layer shares, and `Rows`: regressors with their row numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
#: Regressors as the user holds them: float32 or float64, in any layout, perhaps read-only.
Matrix = NDArray[np.floating]

EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False)
class Rows:
    """Some candidates: their row numbers in the input, ascending, and their regressors."""

    numbers: Indices
    x: Floats

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, positions: Indices) -> Self:
        """The rows at these ascending positions."""
        if len(positions) == len(self):
            return self
        return type(self)(self.numbers[positions], rows_at(self.x, positions))

    def find(self, numbers: Indices) -> Indices:
        """The positions of rows that are known to be here."""
        return np.searchsorted(self.numbers, numbers)

    @classmethod
    def among(cls, parts: Sequence[Self], positions: Indices) -> Self:
        """`union(parts).take(positions)` in one copy, for parts that follow one another."""
        starts = np.cumsum([0, *map(len, parts)])
        edges = np.searchsorted(positions, starts)
        x = np.empty((len(positions), parts[0].x.shape[1]))
        for part, start, first, last in zip(parts, starts, edges, edges[1:], strict=False):
            # Under the default mode, NumPy would fill a buffer first.
            part.x.take(positions[first:last] - start, axis=0, out=x[first:last], mode="clip")
        return cls(np.concatenate([part.numbers for part in parts])[positions], x)

    @classmethod
    def union(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        numbers = np.concatenate([part.numbers for part in parts])
        if (numbers[1:] > numbers[:-1]).all():
            return cls(numbers, np.concatenate([part.x for part in parts]))
        numbers = distinct(numbers)
        x = np.empty((len(numbers), parts[0].x.shape[1]))
        for part in parts:
            x[np.searchsorted(numbers, part.numbers)] = part.x
        return cls(numbers, x)


def rows_at(x: NDArray[Any], positions: Indices) -> NDArray[Any]:
    """`x[positions]`. `take` is quicker, but would first copy all of an array in another layout."""
    return x.take(positions, axis=0) if x.flags.c_contiguous else x[positions]


def distinct(*parts: Indices) -> Indices:
    """The sorted union of some indices; several times quicker than `np.unique`, which hashes."""
    merged = np.sort(np.concatenate(parts))
    first = np.ones(len(merged), np.bool_)
    np.not_equal(merged[1:], merged[:-1], out=first[1:])
    return merged[first]
