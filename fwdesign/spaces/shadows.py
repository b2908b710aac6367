"""What a grid allows of one or two factors, for a picture. It is found on a lattice of points."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fwdesign.models.formulas.conditions import Condition
from fwdesign.sources.grids import Axis, Factor, Grid, Mixture, Range, Simplex, admitted
from fwdesign.sources.settings import settings_of
from fwdesign.support.arrays import Mask
from fwdesign.support.arrow import from_numpy, to_floats
from fwdesign.support.errors import InputError
from fwdesign.support.scenery import Shadow

#: The lattice's points: in all, and if a condition is a function, which may be slow.
MOST_POINTS, MOST_FOR_A_FUNCTION = 1 << 17, 1 << 12
#: Its points along a range. With fewer than the least, the outline would mislead. Their
#: number is odd, so that the centre is among them.
LEAST_STEPS, MOST_STEPS = 15, 161
#: A mixture's sum may pass its bounds by this share of the total.
ROUNDING = 1e-9


class _Side(NamedTuple):
    """Of the lattice."""

    name: str
    cells: pa.Array
    is_dense: bool


def shadows_of(grid: Grid, views: Sequence[tuple[str, ...]]) -> tuple[Shadow, ...]:
    """One for each view. There are none if the conditions tie too many factors together."""
    texts = [each for each in grid._filters if isinstance(each, Condition)]
    are_texts = len(texts) == len(grid._filters)
    tied = set(grid.columns)
    if are_texts:
        tied = {name for each in texts for name in each.scope.columns}
    drawn = {name for view in views for name in view}
    varied = {name: axis for axis in grid._axes for name in _to_vary(axis, tied, drawn)}
    steps = _most_steps(varied, MOST_POINTS if are_texts else MOST_FOR_A_FUNCTION)
    if steps is None:
        return ()
    sides = [_side(name, axis, steps) for name, axis in varied.items()]
    try:
        allowed = _allowed(grid, sides, tied)
    except InputError:  # A function need not be defined at points that the search never met.
        return ()
    for axis in grid._axes:
        if isinstance(axis, Range | Factor) and axis.names[0] in drawn - tied:
            sides.append(_side(axis.names[0], axis, 2 if axis.size == 0 else MOST_STEPS))
            allowed = allowed[..., None]
    sizes = {side.name: len(side.cells) for side in sides}
    return tuple(
        _projected(allowed, sides, view)
        for view in views
        if math.prod(sizes.get(name, math.inf) for name in view) <= MOST_POINTS
    )


def _to_vary(axis: Axis, tied: Collection[str], drawn: Collection[str]) -> Sequence[str]:
    """A mixture's last part is what the others leave. Under bounds alone, two parts will do."""
    is_tied = any(name in tied for name in axis.names)
    if isinstance(axis, Range | Factor):
        return axis.names if is_tied else ()
    if is_tied:
        return axis.names[:-1]
    return axis.names[:-1][:2] if any(name in drawn for name in axis.names) else ()


def _count(axis: Axis, steps: int) -> int:
    if isinstance(axis, Factor) and axis.labels is not None:
        return axis.size
    levels = axis.steps + 1 if isinstance(axis, Simplex) else axis.size
    return min(levels or steps, steps)


def _most_steps(varied: dict[str, Axis], most_points: int) -> int | None:
    for steps in range(MOST_STEPS, LEAST_STEPS - 1, -2):
        if math.prod(_count(axis, steps) for axis in varied.values()) <= most_points:
            return steps
    return None


def _side(name: str, axis: Axis, steps: int) -> _Side:
    count = _count(axis, steps)
    if isinstance(axis, Range):
        return _Side(name, from_numpy(np.linspace(axis.low, axis.high, count)), True)
    if isinstance(axis, Mixture):
        k = axis.names.index(name)
        return _Side(name, from_numpy(np.linspace(axis.lows[k], axis.highs[k], count)), True)
    if isinstance(axis, Simplex):
        portions = np.linspace(0, axis.steps, count).round()
        return _Side(name, from_numpy(portions * axis.total / axis.steps), count <= axis.steps)
    assert isinstance(axis, Factor)
    ranks = np.linspace(0, axis.size - 1, count).round().astype(np.int64)
    places = np.argsort(axis.values, kind="stable")[ranks]
    return _Side(name, axis.column(name, places), count < axis.size)


def _allowed(grid: Grid, sides: Sequence[_Side], tied: Collection[str]) -> Mask:
    """With an axis for each side."""
    shape = [len(side.cells) for side in sides]
    places = np.indices(shape).reshape(len(shape), math.prod(shape))
    columns = {s.name: s.cells.take(from_numpy(own)) for s, own in zip(sides, places, strict=True)}
    inside = np.ones(math.prod(shape), bool)
    for axis in grid._axes:
        if isinstance(axis, Mixture | Simplex) and axis.names[0] in columns:
            varied = [name for name in axis.names if name in columns]
            rest = axis.total - np.sum([to_floats(columns[name]) for name in varied], axis=0)
            low, high = 0.0, axis.total
            if isinstance(axis, Mixture):
                low, high = sum(axis.lows[len(varied) :]), sum(axis.highs[len(varied) :])
            inside &= np.abs(rest - (within := rest.clip(low, high))) <= ROUNDING * axis.total
            columns[axis.names[-1]] = from_numpy(within)
    if tied and inside.any():
        table = pa.table({name: columns[name] for name in grid.columns if name in tied})
        inside[inside] = admitted(grid._filters, table.filter(from_numpy(inside)))
    return inside.reshape(shape)


def _projected(allowed: Mask, sides: Sequence[_Side], view: tuple[str, ...]) -> Shadow:
    places = [[side.name for side in sides].index(name) for name in view]
    own = [sides[k] for k in places]
    in_front = np.moveaxis(allowed, places, range(len(view)))
    mask = in_front.any(axis=tuple(range(len(view), allowed.ndim)))
    return Shadow(
        tuple(settings_of(pa.table({side.name: side.cells}), [side.name])[0] for side in own),
        tuple(side.is_dense for side in own),
        np.broadcast_to(mask, [len(side.cells) for side in own]).copy(),
    )
