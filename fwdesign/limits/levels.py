"""A count's levels, once the survey has found them, and the bounds that the user gave them."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.limits.survey import Tally
from fwdesign.limits.traits import Level, missing_cells, positions_in
from fwdesign.sources.datatypes.python_values import python_values
from fwdesign.sources.labels import refuse_lookalikes
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.arrow import from_numpy
from fwdesign.support.errors import InputError, unknown

#: A number names a level that it is this close to, as 0.3 does linspace's 0.30000000000000004.
CLOSE = 2e-7


@dataclass(frozen=True, eq=False)
class Levels:
    """Those that some candidate has, in order."""

    trait: Level
    #: Each level as a tuple of Python's values, one for each column.
    values: tuple[tuple[Any, ...], ...]
    first_rows: Indices
    #: The extremes at each level of the bounds that come from columns.
    least: Floats
    greatest: Floats
    #: Levels that only rows which are no candidates have.
    absent: tuple[tuple[Any, ...], ...]

    @classmethod
    def of(cls, columns: tuple[str, ...], tally: Tally, first: int) -> Self:
        """`first` is the index of the first level's constraint."""
        present = np.isfinite(tally.least[0])
        complete = ~np.any([missing_cells(column) for column in tally.keys], axis=0)
        kept = np.flatnonzero(present)
        distinct, keys = [], np.zeros(len(kept), np.int64)
        for column in tally.keys:
            own = column.take(from_numpy(kept))
            values = own.unique()
            distinct.append(values.take(pc.sort_indices(values)))
            keys = keys * len(values) + positions_in(own, distinct[-1])
        if math.prod(map(len, distinct)) >= 2**63:
            raise InputError("its columns have too many combinations. Join them into one column.")
        order = np.argsort(keys)
        kept = kept[order]
        return cls(
            Level(columns, tuple(distinct), keys[order], first),
            _tuples(tally.keys, kept),
            tally.least[0, kept].astype(np.int64),
            tally.least[1:, kept],
            tally.greatest[1:, kept],
            _tuples(tally.keys, np.flatnonzero(complete & ~present)),
        )

    @property
    def names(self) -> tuple[Any, ...]:
        """As the user would write them."""
        return tuple(map(_name, self.values))

    def refuse_lookalikes(self, column: str) -> None:
        """A quota on 'north' must not overlook the rows that say 'North '."""
        k, first_rows = self.trait.columns.index(column), dict[object, int]()
        for level, row in zip(self.values, self.first_rows.tolist(), strict=True):
            first_rows[level[k]] = min(row, first_rows.get(level[k], row))
        try:
            refuse_lookalikes(column, first_rows)
        except InputError as error:
            found = str(error).partition(" Correct one")[0]
            raise InputError(f"{found} Correct one, or make them differ more.") from None

    def from_column(self, line: int, text: str) -> Floats:
        """A bound that each row of a level must agree on."""
        for k in np.flatnonzero(self.least[line] != self.greatest[line])[:1]:
            raise InputError(
                f"{text!r} must be the same in every row of a level, but at {self.names[k]!r} it "
                f"is both {self.least[line, k]:g} and {self.greatest[line, k]:g}."
            )
        return self.least[line]

    def from_dict(self, given: Mapping[Any, float], otherwise: float, needs_runs: bool) -> Floats:
        every = self.values + self.absent
        finders = [_Finder(column) for column in zip(*every, strict=True)]
        positions = {level: k for k, level in enumerate(every)}
        bounds, named = np.full(len(every), otherwise), dict[int, Any]()
        for key, runs in given.items():
            parts = key if isinstance(key, tuple) else (key,)
            k = None
            if len(parts) == len(finders):
                k = positions.get(tuple(f.find(p) for f, p in zip(finders, parts, strict=True)))
            if k is None:
                raise InputError(self._unknown(key))
            if named.setdefault(k, key) != key:
                raise InputError(f"{named[k]!r} and {key!r} are one level.")
            if k >= len(self.values) and needs_runs and runs > 0:
                raise InputError(f"no row with the level {key!r} is among the candidates.")
            bounds[k] = runs
        return bounds[: len(self.values)]

    def _unknown(self, key: object) -> str:
        return unknown("level", key, [str(name) for name in self.names])


class _Finder:
    """Finds the value of a column that the user means, who may have typed it as text."""

    def __init__(self, values: tuple[Any, ...]) -> None:
        self.exact = {value: value for value in values}
        self.by_text = {str(value): value for value in self.exact}
        self.numbers = [value for value in self.exact if isinstance(value, int | float)]

    def find(self, given: Any) -> Any:
        if isinstance(given, Hashable) and given in self.exact:
            return self.exact[given]
        if str(given) in self.by_text:
            return self.by_text[str(given)]
        try:
            number = float(given)
        except (TypeError, ValueError):
            return None
        if not self.numbers:
            return None
        nearest = min(self.numbers, key=lambda value: abs(value - number))
        if not isinstance(nearest, float):
            return nearest if nearest == number else None
        noise = 1e-14 * max(map(abs, self.numbers))
        return nearest if math.isclose(nearest, number, rel_tol=CLOSE, abs_tol=noise) else None


def _tuples(keys: tuple[pa.Array, ...], positions: Indices) -> tuple[tuple[Any, ...], ...]:
    columns = (python_values(column.take(from_numpy(positions))) for column in keys)
    return tuple(zip(*columns, strict=True))


def _name(level: tuple[Any, ...]) -> Any:
    return level[0] if len(level) == 1 else level
