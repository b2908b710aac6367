"""What every input is, once opened: named columns, and numbered rows that come in parts.

Parts are read as Arrow batches. This module only names Arrow's types, so that an array, which is
seldom read in that way, need not import it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fwdesign.sources.deferred import Deferred
from fwdesign.sources.faults import cell_place
from fwdesign.support import tuning
from fwdesign.support.arrays import Indices
from fwdesign.support.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

#: Rows as the user gave them. An array's stay an array, which spares importing Arrow.
Records: TypeAlias = "pa.Table | NDArray[Any]"


#: A source may add a column of this name to its batches, false in rows that are no candidates.
ADMITTED = "__fwdesign_admitted__"
#: In an identity, this parts what tells the files from what tells the rows that `where=` keeps.
SELECTION_MARK = "+"


def typed_name(column: str) -> str:
    """The name under which parts offer the text of a column in `Source.as_typed`."""
    return f"__fwdesign_typed__{column}"


class Extremes(NamedTuple):
    """Bounds on those of a column's values that are not missing."""

    low: Any
    high: Any
    complete: bool  # whether it is certain that none is null or NaN


class Stretch(NamedTuple):
    """What is known of some consecutive rows without reading them."""

    size: int
    constants: Mapping[str, Any]  # columns with one value throughout, which may be None
    extremes: Mapping[str, Extremes]


#: For each stretch, whether a filter is sure to keep none of its rows.
Excludes: TypeAlias = Callable[[Sequence[Stretch]], list[bool]]


class Part(ABC):
    """A recipe for reading some consecutive rows of a table."""

    start: int
    size: int

    @abstractmethod
    def read(self, columns: Sequence[str], batch_rows: int) -> "Iterator[pa.RecordBatch]": ...

    def glance(
        self, columns: Sequence[str], count: int, rng: np.random.Generator
    ) -> "tuple[Indices, pa.Table, int]":
        """Offsets and contents of about `count` rows that are cheap to get, and the rows read."""
        offsets = spread_positions(min(self.size, self.reach(count)), count, rng)
        return offsets, *self.for_a_glance().take(columns, offsets)

    def for_a_glance(self) -> "Part":
        """The same, knowing that what it fetches now will be wanted again by a pass."""
        return self

    def coded(self, columns: Collection[str]) -> "Part":
        """The same, but free to give the text in these columns as dictionaries."""
        return self

    def reach(self, count: int) -> int:
        """Among how many of the first rows to look, for a sample of `count`."""
        return self.size

    def stretches(self, columns: Sequence[str]) -> list[Stretch]:
        """The part in pieces that can be read alone, with what is known of these columns."""
        return [Stretch(self.size, {}, {})]

    def narrowed(self, first: int, stop: int) -> "Part":
        """The part that holds only these of its stretches."""
        return self

    @abstractmethod
    def take(self, columns: Sequence[str], offsets: Indices) -> "tuple[pa.Table, int]":
        """The rows at these ascending offsets, and how many had to be read to get them."""

    def piece(self, first: int, size: int) -> "Part":
        """Some consecutive rows of it."""
        return _Piece(self, self.start + first, size)


@dataclass(frozen=True, eq=False)
class _Piece(Part):
    whole: Part
    start: int
    size: int

    def read(self, columns: Sequence[str], batch_rows: int) -> "Iterator[pa.RecordBatch]":
        yield from self.take(columns, np.arange(self.size))[0].to_batches(batch_rows)

    def take(self, columns: Sequence[str], offsets: Indices) -> "tuple[pa.Table, int]":
        table, read = self.whole.take(columns, offsets + self.start - self.whole.start)
        return table, min(read, self.size)


class Source:
    """The user's rows, as they are.

    Reading text as a number can lose what was typed: `01`, `1.10`, `1E5`. A source lists such
    columns in `as_typed`, and its parts offer each one's text as a further column, called
    `typed_name(column)`, which is not in `schema`. A model sees the numbers. A result holds the
    numbers if the model uses the column, and the text if it does not. For a table in memory, pass
    the text to `ArrowSource(table, label, as_typed={column: text})`. The same goes for pandas'
    objects, which a model sees as text or numbers.
    """

    label: str  # how messages call it
    schema: "pa.Schema"
    parts: Sequence[Part | Deferred]
    count: int
    in_memory = random_access = False
    remote = False  # whether reading it is mostly waiting
    #: If the source is an array, the type of its cells. Its parts are then `MatrixPart`s.
    dtype: np.dtype[Any] | None = None
    #: If that array has three dimensions, the rows that each candidate has.
    rows_each: int | None = None
    #: Whether the user named the columns. Those of an array are only numbered: x0, x1, ...
    named = True
    has_header = True  # A file of text may be a bare matrix, whose columns are numbered too.
    filtered = False  # whether its batches have the column ADMITTED
    admitted: int | None = None  # in how many rows that is true, if they have been counted
    barren: frozenset[int] = frozenset()  # the positions of parts in which it never is
    #: Columns that label the rows, and so are regressors only if they are asked for.
    labels: frozenset[str] = frozenset()
    #: Columns that a result keeps as they were typed, unless the model uses them, with that type.
    as_typed: Mapping[str, "pa.DataType"] = {}
    #: Columns whose values `schema`'s type would change, with the type that any result gives them.
    exact_types: Mapping[str, "pa.DataType"] = {}
    #: Columns that cannot be used, each with the reason.
    unusable: Mapping[str, str] = {}
    #: For a file of text: columns that are numbers but for some cell, each with where that is.
    strays: Mapping[str, str] | None = None
    notes: tuple[str, ...] = ()
    identity: str | None = None  # changes whenever the rows do; only files have one
    rows_read_opening = 0
    grid: Any = None  # the `Grid`, if the rows are points of one

    @property
    def names(self) -> Sequence[str]:
        return list(self.schema.names)

    @property
    def searched_parts(self) -> Sequence[Part | Deferred]:
        """Those that may hold a candidate."""
        return [part for k, part in enumerate(self.parts) if k not in self.barren]

    def split(self, rows: int) -> None:
        """Cut the parts down towards this size, where a model makes each row much work."""
        rows = max(rows, self.count // tuning.MOST_SPLIT_PARTS, 1)
        if not any(isinstance(part, Part) and part.size > 2 * rows for part in self.parts):
            return
        parts, barren = list[Part | Deferred](), set()
        for k, part in enumerate(self.parts):
            if k in self.barren:
                barren.add(len(parts))
            if k in self.barren or isinstance(part, Deferred):
                parts.append(part)
            else:
                parts += [
                    part.piece(at, min(rows, part.size - at)) for at in range(0, part.size, rows)
                ]
        self.parts, self.barren = parts, frozenset(barren)

    def expect_filter(self, excludes: Excludes) -> None:
        """Told before `parts` is used, a source may spare itself opening what is excluded."""

    def in_one_piece(self) -> NDArray[Any] | None:
        """All the rows, if they are one array that is at hand."""
        return None

    def accidental_orders(self) -> frozenset[str]:
        """The columns whose dictionaries list the levels only as they happened to come.

        pandas' Categoricals, Polars' Enums and any that are marked as ordered declare their order.
        """
        return frozenset()

    def locate(self, row: int) -> str:
        """Words to put after a row number and column, if they help to find the row."""
        return ""

    def place(self, row: int, column: object) -> str:
        return cell_place(row, column) + self.locate(row)

    def verify_unchanged(self) -> None:
        """Raise an InputError if the table has changed since it was opened."""

    def require_one_table(self) -> None:
        """Raise an InputError if it is a workbook's run sheet, and another sheet may be meant."""

    def require(self, columns: Sequence[str]) -> None:
        for column in columns:
            if column in self.unusable:
                raise InputError(self.unusable[column])


def block_rows(n: int) -> int:
    """How many rows of n columns make a block."""
    return max(tuning.BLOCK_ENTRIES // max(n, tuning.LEAST_BLOCK_WIDTH), tuning.LEAST_BLOCK_ROWS)


def spread_positions(size: int, count: int, rng: np.random.Generator) -> Indices:
    """One random position from each of `count` equal strata, with both ends: sorted data's edge."""
    if 2 * count >= size:
        return np.arange(size)
    count = max(count, 2)
    stride = size // count
    positions = np.arange(count) * size // count + rng.integers(stride, size=count)
    positions[0], positions[-1] = 0, size - 1
    return positions
