"""Rows that carry their *traits*: what the limits need to know of each, such as cost and level."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fwdesign.passes.candidates import Batch
from fwdesign.support.arrays import Floats, Indices, Rows, rows_at


@dataclass(frozen=True, eq=False)
class LimitedRows(Rows):
    """Join them by `rows.union(parts)`, since `Rows.union` would leave the traits behind."""

    traits: Floats  # a line for each trait, and a column for each row

    def take(self, positions: Indices) -> Self:
        if len(positions) == len(self):
            return self
        x, traits = rows_at(self.x, positions), self.traits.take(positions, axis=1)
        return type(self)(self.numbers[positions], x, traits)

    @classmethod
    def union(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        plain = Rows.union(parts)
        if len(plain) == sum(map(len, parts)) and _follow_one_another(parts):
            return cls(plain.numbers, plain.x, np.hstack([part.traits for part in parts]))
        traits = np.empty((len(parts[0].traits), len(plain)))
        for part in parts:
            traits[:, plain.find(part.numbers)] = part.traits
        return cls(plain.numbers, plain.x, traits)


def _follow_one_another(parts: Sequence[Rows]) -> bool:
    ends = np.concatenate([part.numbers[[0, -1]] if len(part) else part.numbers for part in parts])
    return bool((np.diff(ends) >= 0).all())


@dataclass(frozen=True, eq=False, kw_only=True)
class LimitedBatch(Batch):
    traits: Floats

    @classmethod
    def of(cls, rows: LimitedRows) -> Self:
        return cls(rows.x, 0, rows.numbers, traits=rows.traits)

    def take(self, positions: Indices) -> LimitedRows:
        plain = super().take(positions)
        return LimitedRows(plain.numbers, plain.x, self.traits.take(positions, axis=1))


def traits_of(rows: Rows | Batch | None) -> Floats:
    assert isinstance(rows, LimitedRows | LimitedBatch), "These rows have lost their traits."
    return rows.traits
