"""Limits on candidates that are groups of lines.

A total sums over a group's lines. Anything else that a limit reads must be the same in all of them.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.limits import traits as kinds
from fwdesign.limits.binding import Binder
from fwdesign.limits.statements import Count, Total
from fwdesign.limits.survey import Wanted, is_valid
from fwdesign.limits.traits import missing_cells, refuse_cell
from fwdesign.models.groups.finding import comparable
from fwdesign.models.inspection import Inspector
from fwdesign.sources.deferred import mapped
from fwdesign.sources.faults import NULL, BadCellError
from fwdesign.sources.groups import GroupPart, Groups, Lines
from fwdesign.sources.source import Part, Source
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.arrow import from_numpy, to_numpy

_UNLIKE = (
    "a value unlike that in the first row of its group or set, where a Count needs them all alike "
    "(a Total of a condition counts single rows),"
)


class GroupBinder(Binder):
    """It reads the statements for lines, and then binds them to a table of one row a group."""

    def __init__(
        self, statements: Sequence[Total | Count], inspector: Inspector, groups: Groups
    ) -> None:
        groups.require_list("subject_to")
        self.groups = groups
        super().__init__(statements, inspector)
        self.of_lines, made = list(self.wanted), {}
        for k, wanted in enumerate(self.of_lines):
            is_own = isinstance(wanted.trait, kinds.Constant | kinds.ByRowNumber)
            if wanted.side is None or not is_own:
                made[name := f"__fwdesign_number_{k}__"] = wanted
                self.wanted[k] = wanted._replace(trait=kinds.Column(name))
        levels = {c: self.source.schema.field(c).type for each in self.groupings for c in each}
        self.source = Source()
        self.source.count, self.source.schema = groups.count, inspector.source.schema
        as_rows = partial(_RowForEach, numbers=made, levels=levels)
        self.source.parts = [mapped(part, as_rows) for part in groups.parts]

    @property
    def _count(self) -> int:
        return self.groups.count

    def _culprit(self, column: int | str | None, wanted: Sequence[Wanted]) -> str:
        return super()._culprit(column, self.of_lines)

    def _rows_of(self, numbers: Indices) -> Indices:
        order = np.argsort(numbers)
        lines, sizes = self.groups.lines_of(numbers[order])
        return lines[np.cumsum(sizes) - sizes][np.argsort(order)]


@dataclass(frozen=True, eq=False)
class _RowForEach(Part):
    groups: GroupPart
    numbers: Mapping[str, Wanted]  # by the name of the column that each becomes
    levels: Mapping[str, pa.DataType]

    @property
    def start(self) -> int:  # type: ignore[override]
        return self.groups.start

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.groups.size

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        for lines in self.groups.read(self._needed(columns), batch_rows):
            yield self._batch(lines, columns)

    def take(self, columns: Sequence[str], offsets: Indices) -> tuple[pa.Table, int]:
        lines, read = self.groups.take(self._needed(columns), offsets)
        return pa.Table.from_batches([self._batch(lines, columns)]), read

    def _needed(self, columns: Sequence[str]) -> list[str]:
        each = (self.numbers[c].trait.columns if c in self.numbers else (c,) for c in columns)
        return list(dict.fromkeys(column for own in each for column in own))

    def _batch(self, lines: Lines, columns: Sequence[str]) -> pa.RecordBatch:
        arrays = [
            from_numpy(_number(lines, self.numbers[name]))
            if name in self.numbers
            else _level(lines, name, self.levels[name])
            for name in columns
        ]
        return pa.RecordBatch.from_arrays(arrays, list(columns))


def _number(lines: Lines, wanted: Wanted) -> Floats:
    trait, parts = wanted.trait, []
    for cells, numbers in lines.pieces:
        own = np.broadcast_to(trait.values(cells, numbers), len(numbers))
        for at in np.flatnonzero(~is_valid(own, wanted))[:1].tolist():
            refuse_cell(trait, cells, numbers, at, own[at])
        parts.append(own)
    values = np.concatenate(parts)
    if wanted.side is None:
        return np.add.reduceat(values, lines.firsts)
    shared = values[lines.firsts]
    _refuse_unlike(lines, values != shared.repeat(lines.sizes), next(iter(trait.columns), None))
    return shared


def _level(lines: Lines, column: str, kind: pa.DataType) -> pa.Array:
    for cells, numbers in lines.pieces:
        for at in np.flatnonzero(missing_cells(cells[column]))[:1].tolist():
            raise BadCellError(
                int(numbers[at]), column, "NaN" if cells[column][at].is_valid else NULL
            )
    values = pa.concat_arrays([comparable(cells[column], kind) for cells, _ in lines.pieces])
    firsts = values.take(from_numpy(lines.firsts.repeat(lines.sizes)))
    _refuse_unlike(lines, to_numpy(pc.not_equal(values, firsts)), column)
    return values.take(from_numpy(lines.firsts))


def _refuse_unlike(lines: Lines, differs: Any, column: str | None) -> None:
    if differs.any():
        raise BadCellError(int(lines.numbers[differs.argmax()]), column, _UNLIKE)
