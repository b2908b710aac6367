"""A grid's columns as the coordinates of points, and the way back to its rows.

A point has the value of each continuous variable, and the position of each discrete one's level.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fwdesign.kernels.programs import CONTINUOUS, ORDERED, UNORDERED
from fwdesign.sources.grids import Axis, Factor, Mixture, Range, Simplex
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.arrow import from_numpy


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    kind: int
    low: float
    high: float
    levels: Floats | None = None  # of an ordered variable, ascending
    factor: Factor | None = None
    order: Indices | None = None  # the place of each level in its factor's own list

    @property
    def count(self) -> int:
        """Of its levels, if it is discrete."""
        return int(self.high) + 1

    def column(self, numbers: Floats) -> pa.Array:
        if self.kind == CONTINUOUS:
            return from_numpy(numbers)
        positions = numbers.astype(np.int64)
        if self.factor is not None and self.order is not None:
            return self.factor.column(self.name, self.order[positions])
        assert self.levels is not None
        return from_numpy(self.levels[positions])


class Blend(NamedTuple):
    """Variables whose numbers have a fixed sum."""

    parts: tuple[int, ...]
    total: float


class Coordinates:
    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = axes
        self.variables: list[Variable] = []
        self.blends: list[Blend] = []
        self.spans: list[slice] = []  # each axis' variables
        for axis in axes:
            own = range(len(self.variables), len(self.variables) + len(axis.names))
            self.spans.append(slice(own.start, own.stop))
            self.variables += _variables_of(axis)
            if isinstance(axis, Simplex | Mixture):
                total = axis.steps if isinstance(axis, Simplex) else axis.total
                self.blends.append(Blend(tuple(own), total))
        self.names = [variable.name for variable in self.variables]
        self.lows = np.array([variable.low for variable in self.variables], np.float64)
        self.highs = np.array([variable.high for variable in self.variables], np.float64)
        self.continuous = np.array([each.kind == CONTINUOUS for each in self.variables])

    def table(self, points: Floats, columns: Sequence[str] | None = None) -> pa.Table:
        names = self.names if columns is None else list(columns)
        positions = [self.names.index(name) for name in names]
        arrays = [self.variables[j].column(points[:, j]) for j in positions]
        return pa.Table.from_arrays(arrays, names)

    def every_setting(self, used: Sequence[int]) -> Floats:
        """Of some discrete variables, the last changing fastest. The others are at their lows."""
        counts = [self.variables[j].count for j in used]
        points = np.tile(self.lows, (math.prod(counts), 1))
        points[:, used] = np.indices(counts).reshape(len(used), -1).T
        return points

    def describe(self, point: Floats, columns: Sequence[str] | None = None) -> str:
        (row,) = self.table(point[None], columns).to_pylist()
        shown = (f"{v:.6g}" if isinstance(v, float) else repr(v) for v in row.values())
        return ", ".join(f"{name} = {text}" for name, text in zip(row, shown, strict=True))

    def places(self, points: Floats) -> list[np.ndarray]:
        """On each axis, what orders the points as the grid does: its own index, if it has one."""
        places = []
        for axis, own in zip(self.axes, self.spans, strict=True):
            order = self.variables[own.start].order
            if order is not None:
                places.append(order[points[:, own.start].astype(np.int64)])
            elif isinstance(axis, Simplex) and axis.size < 2**63:
                places.append(axis.index_of(points[:, own].astype(np.int64)))
            else:
                places += list(points[:, own].T)
        return places

    def row_numbers(self, points: Floats) -> Indices | None:
        """None if the grid has none that fit int64."""
        if not 0 < math.prod(axis.size for axis in self.axes) <= 2**63:
            return None
        numbers = np.zeros(len(points), np.int64)
        for axis, places in zip(self.axes, self.places(points), strict=True):
            numbers = numbers * axis.size + places
        return numbers

    def points_at(self, numbers: Indices, axes: Sequence[int] | None = None) -> Floats:
        """By their row numbers in the grid, or in the product of some of its discrete axes."""
        points = np.tile(self.lows, (len(numbers), 1))
        for k in reversed(range(len(self.axes)) if axes is None else axes):
            axis, own = self.axes[k], self.spans[k]
            numbers, places = np.divmod(numbers, axis.size)
            if isinstance(axis, Simplex):
                points[:, own] = np.transpose(list(axis.portions(places)))
            else:
                points[:, own.start] = np.argsort(self.variables[own.start].order)[places]
        return points


def _variables_of(axis: Axis) -> list[Variable]:
    if isinstance(axis, Range):
        return [Variable(axis.names[0], CONTINUOUS, axis.low, axis.high)]
    if isinstance(axis, Mixture):
        ends = zip(axis.names, axis.lows, axis.highs, strict=True)
        return [Variable(name, CONTINUOUS, low, high) for name, low, high in ends]
    if isinstance(axis, Simplex):
        levels = np.arange(axis.steps + 1) * axis.total / axis.steps
        return [Variable(name, ORDERED, 0, axis.steps, levels) for name in axis.names]
    assert isinstance(axis, Factor)
    name, last = axis.names[0], axis.size - 1
    order = np.argsort(axis.values, kind="stable")
    levels = axis.values[order].astype(np.float64)
    if axis.labels is not None or not (np.diff(levels) > 0).all():
        return [Variable(name, UNORDERED, 0, last, None, axis, np.arange(axis.size))]
    return [Variable(name, ORDERED, 0, last, levels, axis, order)]
