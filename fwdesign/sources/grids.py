"""Factors and their combinations: listed block by block, if they are few enough to list."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from fwdesign.sources.source import ADMITTED, Part, Source
from fwdesign.support import tuning
from fwdesign.support.arrays import Indices, Mask
from fwdesign.support.arrow import from_numpy
from fwdesign.support.errors import InputError, listing
from fwdesign.support.lazy import lazy
from fwdesign.support.watching import watched

if TYPE_CHECKING:
    import pandas as pd

#: The most points that can be listed. A larger grid can only be searched.
MOST_POINTS = 10**11
#: A new condition is tried on this many points.
TRIAL_POINTS = 12


class Axis(ABC):
    """One or more columns that vary together."""

    names: tuple[str, ...]
    size: int  # 0 if it is continuous

    @abstractmethod
    def column(self, name: str, indices: Indices) -> pa.Array:
        """At some of its settings. A continuous axis has a few, to try conditions on."""


@dataclass(frozen=True)
class Between:
    """The levels of a continuous factor: every number from `low` to `high`."""

    low: float
    high: float


class Range(Axis):
    size = 0

    def __init__(self, name: str, ends: Between) -> None:
        if not ends.low < ends.high:
            cure = "Put the low end first" if ends.low > ends.high else "For one level, give a list"
            raise InputError(
                f"The range of {name!r} runs from {ends.low:g} to {ends.high:g}. {cure}."
            )
        self.names, self.low, self.high = (name,), ends.low, ends.high

    def column(self, name: str, indices: Indices) -> pa.Array:
        return from_numpy(np.linspace(self.low, self.high, TRIAL_POINTS)[indices])


class Factor(Axis):
    def __init__(self, name: str, levels: Any) -> None:
        if isinstance(levels, str | bytes | set | frozenset) or not hasattr(levels, "__iter__"):
            raise InputError(f"The levels of {name!r} must be a list or array, not {levels!r}.")
        order, self.ordered = _declared_order(levels)
        if hasattr(levels, "to_pylist"):
            levels = levels.to_pylist()
        elif not isinstance(levels, np.ndarray):
            levels = list(levels)
        texts = [isinstance(level, str) for level in levels[:10_000]]
        try:
            values = np.array(levels)
        except ValueError:
            values = np.empty((0, 0))
        if values.ndim != 1 or not (all(texts) or values.dtype.kind in "biuf"):
            raise InputError(f"The levels of {name!r} must be all numbers or all text.")
        if len(values) == 0:
            raise InputError(f"The factor {name!r} has no levels.")
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise InputError(f"The levels of {name!r} include {values[~np.isfinite(values)][0]}.")
        distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
        if counts.max() > 1:
            raise InputError(
                f"The factor {name!r} has the level {distinct[counts.argmax()]} twice."
            )
        self.names, self.size = (name,), len(values)
        self.labels, self.values = None, values
        if order is not None:
            positions = {level: position for position, level in enumerate(order)}
            self.labels = pa.array(order)
            self.values = np.array([positions[level] for level in levels], np.int32)
        elif all(texts):
            self.labels = pa.array(distinct.tolist(), pa.string())
            self.values = codes.astype(np.int32)

    def column(self, name: str, indices: Indices) -> pa.Array:
        values = from_numpy(self.values.take(indices))
        if self.labels is None:
            return values
        return pa.DictionaryArray.from_arrays(values, self.labels, ordered=self.ordered, safe=False)


def _declared_order(levels: Any) -> tuple[list[Any] | None, bool]:
    """The categories of a Categorical, Enum or ordered dictionary, and whether they are ranked."""
    kind = getattr(levels, "dtype", None)
    if type(kind).__name__ in ("CategoricalDtype", "Enum"):  # pandas' and Polars'
        return levels.dtype.categories.to_list(), bool(getattr(kind, "ordered", True))
    if isinstance(levels, pa.ChunkedArray):
        levels = levels.combine_chunks()
    if isinstance(levels, pa.DictionaryArray) and levels.type.ordered:
        return levels.dictionary.to_pylist(), True
    return None, False


@dataclass(frozen=True)
class Simplex(Axis):
    """All ways to share `steps` equal portions of `total`, in lexicographic order."""

    names: tuple[str, ...]
    steps: int
    total: float

    @property
    def size(self) -> int:  # type: ignore[override]
        return math.comb(self.steps + len(self.names) - 1, self.steps)

    @lazy
    def _ways(self) -> Indices:
        """ways[k, s] counts the ways to share fewer than s portions among k parts."""
        ways = np.ones((len(self.names), self.steps + 2), np.int64)
        ways[:, 0] = 0
        for k in range(1, len(ways)):
            ways[k] = ways[k - 1].cumsum()
        return ways

    def portions(self, indices: Indices) -> Iterator[Indices]:
        """Of each part in turn."""
        left, from_the_end = np.full(len(indices), self.steps), self.size - 1 - indices
        for ways in self._ways[::-1]:
            rest = np.searchsorted(ways, from_the_end, side="right") - 1
            yield left - rest
            left, from_the_end = rest, from_the_end - ways[rest]

    def index_of(self, portions: Indices) -> Indices:
        """The inverse of `portions`, given a column for each part."""
        rests = self.steps - portions.cumsum(axis=1)
        after = sum(ways[rest] for ways, rest in zip(self._ways[::-1], rests.T, strict=True))
        return np.asarray(self.size - 1 - after)

    def column(self, name: str, indices: Indices) -> pa.Array:
        portions = next(islice(self.portions(indices), self.names.index(name), None))
        return from_numpy(portions * self.total / self.steps)


@dataclass(frozen=True)
class Mixture(Axis):
    """All the ways to share `total` with each part between its bounds."""

    names: tuple[str, ...]
    total: float
    lows: tuple[float, ...]
    highs: tuple[float, ...]
    size = 0

    def column(self, name: str, indices: Indices) -> pa.Array:
        k = self.names.index(name)
        return from_numpy(np.linspace(self.lows[k], self.highs[k], TRIAL_POINTS)[indices])


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """Every combination of some factors' levels, the last factor changing fastest.

    A row's number is its place in the full product, whether or not a filter forbids other rows.
    """

    _axes: tuple[Axis, ...]
    _filters: tuple[Callable[[Any], Any], ...]

    def __post_init__(self) -> None:
        names = self.columns
        if not names:
            raise InputError("A grid needs at least one factor, as in grid(temp=[20, 50, 80]).")
        if len(set(names)) < len(names):
            raise InputError(f"The factor {max(names, key=names.count)!r} is given twice.")
        if self._filters:
            self._refuse_mixing_rows()

    def _refuse_mixing_rows(self) -> None:
        """A filter such as a <= a.mean() would change with how the rows are split into blocks."""
        rng, arrays = np.random.default_rng(0), dict[str, pa.Array]()
        for axis in self._axes:
            positions = rng.integers(min(axis.size, MOST_POINTS) or TRIAL_POINTS, size=TRIAL_POINTS)
            arrays |= {name: axis.column(name, positions) for name in axis.names}
        table = pa.table(arrays)
        apart = [admitted(self._filters, table.slice(k, 1))[0] for k in range(len(table))]
        if admitted(self._filters, table).tolist() != apart:
            raise InputError(
                "The grid's where= does not depend on each row alone. "
                "Write any statistic as a number."
            )

    @property
    def _size(self) -> int:
        """The number of combinations, before any filter. It is 0 if a factor is continuous."""
        return math.prod(axis.size for axis in self._axes)

    @property
    def _unlistable(self) -> str | None:
        """Why its points cannot be listed, if they cannot."""
        for axis in self._axes:
            if axis.size == 0:
                return f"{axis.names[0]!r} is continuous"
        if self._size > MOST_POINTS:
            return f"it has 10^{math.log10(self._size):.1f} points, past the limit of 10^11"
        return None

    def _require_list(self) -> None:
        if self._unlistable:
            raise InputError(
                f"The grid cannot be listed, since {self._unlistable}. Only solve, exact and "
                "evaluate can search it. Give each factor a few levels."
            )

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for axis in self._axes for name in axis.names)

    def __len__(self) -> int:
        """The number of combinations, before any filter."""
        if not 0 < self._size <= sys.maxsize:
            self._require_list()
        return self._size

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        points = f"of {self._size:,} points" if self._size else "over a continuous space"
        return f"<Grid {points} in {listing(self.columns)}>"

    def to_pandas(self) -> "pd.DataFrame":
        """All the allowed combinations, in memory, indexed by their row numbers."""
        self._require_list()
        frame = self._rows(self.columns, 0, len(self)).to_pandas()
        return frame[frame.pop(ADMITTED)] if self._filters else frame

    def _rows(self, columns: Sequence[str], first: int, count: int) -> pa.RecordBatch:
        def indices(size: int, run: int) -> Indices:
            if run * size < count:  # It repeats within the batch.
                period = np.arange(first, first + run * size) // run % size
                return np.tile(period, count // len(period) + 1)[:count]
            turns = np.arange(first // run, (first + count - 1) // run + 1)
            ends = np.minimum((turns + 1) * run, first + count)
            return np.repeat(turns % size, np.diff(ends, prepend=first))

        return self._batch(columns, indices)

    def _rows_at(self, columns: Sequence[str], numbers: Indices) -> pa.RecordBatch:
        return self._batch(columns, lambda size, run: numbers // run % size)

    def _batch(
        self, columns: Sequence[str], indices: Callable[[int, int], Indices]
    ) -> pa.RecordBatch:
        """`indices` gives an axis' positions from its size and how long each stays the same."""
        arrays: dict[str, pa.Array] = {}
        run = len(self)
        for axis in self._axes:
            run //= axis.size
            if wanted := [name for name in axis.names if self._filters or name in columns]:
                positions = indices(axis.size, run)
                arrays |= {name: axis.column(name, positions) for name in wanted}
        chosen = {name: arrays[name] for name in columns}
        if self._filters:
            chosen[ADMITTED] = from_numpy(admitted(self._filters, pa.table(arrays)))
        return pa.RecordBatch.from_arrays(list(chosen.values()), list(chosen))


def admitted(conditions: Sequence[Callable[[Any], Any]], table: pa.Table) -> Mask:
    """Which rows meet all of one or more conditions."""
    frame = table.to_pandas(split_blocks=True, use_threads=False)
    return np.logical_and.reduce([_admitted(each, frame) for each in conditions])


def _admitted(condition: Callable[[Any], Any], frame: "pd.DataFrame") -> Any:
    try:
        mask = np.asarray(condition(frame))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The condition is the user's code, and may raise anything.
        raise InputError(
            f"The grid's where= failed with {type(error).__name__}: {error}"
        ) from error
    if mask.dtype != bool or mask.shape != (len(frame),):
        raise InputError(
            f"The grid's where= must give True or False for each row, but gave {mask.dtype} "
            f"of shape {mask.shape} for {len(frame)} rows."
        )
    return mask


def _axis(name: str, levels: Any) -> Axis:
    return Range(name, levels) if isinstance(levels, Between) else Factor(name, levels)


def product(parts: Sequence[Any], levels: Mapping[str, Any]) -> Grid:
    axes: list[Axis] = []
    filters: list[Callable[[Any], Any]] = []
    for part in (*parts, levels):
        if isinstance(part, Grid):
            axes += part._axes
            filters += part._filters
        elif isinstance(part, Mapping):
            axes += [_axis(str(name), each) for name, each in part.items()]
        else:
            raise InputError(f"Give a grid's factors as name=levels or in a dict, not as {part!r}.")
    return Grid(tuple(axes), tuple(filters))


@dataclass(frozen=True, eq=False)
class GridPart(Part):
    grid: Grid
    start: int
    size: int

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        for first in watched("generating", range(0, self.size, batch_rows)):
            yield self.grid._rows(columns, self.start + first, min(batch_rows, self.size - first))

    def take(self, columns: Sequence[str], offsets: Indices) -> tuple[pa.Table, int]:
        batch = self.grid._rows_at(columns, self.start + offsets)
        return pa.Table.from_batches([batch]), len(offsets)


class GridSource(Source):
    label = "the grid"
    random_access = True

    def __init__(self, grid: Grid) -> None:
        grid._require_list()
        self.grid, self.count, self.filtered = grid, len(grid), bool(grid._filters)
        first = grid._rows(grid.columns, 0, 1)
        self.schema = first.select(list(grid.columns)).schema
        step = _part_rows(self.count)
        self.parts = [
            GridPart(grid, k, min(step, self.count - k)) for k in range(0, self.count, step)
        ]


def _part_rows(count: int) -> int:
    shared_out = min(tuning.GRID_PART_ROWS, count // tuning.FEWEST_GRID_PARTS)
    smallest = tuning.GRID_PART_ROWS // tuning.GRID_PART_SHRINKAGE
    return max(shared_out, smallest, count // tuning.MOST_GRID_PARTS)
