"""A file as a grid of text, and the part of that grid that is still taken for the table."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.support.arrays import Indices, Mask
from fwdesign.support.arrow import from_numpy, null_mask

#: Rows looked at to tell what a column holds.
SAMPLE_ROWS = 200
SPACES = " \t\n\u00a0\u200b\u202f\u3000\ufeff"
#: How a comment begins. A spreadsheet's error values begin in the same way, and are cells.
COMMENT = r"(?:#|//|% )"
ERROR_VALUE = r"#(?:N/A|NV|[A-Z/0]+[!?])"


@dataclass(frozen=True)
class Cells:
    columns: list[pa.Array]  # of text
    locate: Callable[[int], str]  # where in the file a row is
    delimiter: str | None = None
    above: Sequence[Sequence[str]] = ()  # rows of another width that came first
    comments: Sequence[str] = ()  # lines that were left out of the grid
    asides: Sequence[str] = ()  # text past the end of a row
    #: Columns in which a workbook stores fractions, which are written with a decimal point.
    stored_fractions: frozenset[int] = frozenset()
    notes: tuple[str, ...] = ()
    #: Whether the apostrophe in '=1+1 may be the guard of our CSV files. Our workbooks need none.
    may_be_guarded: bool = True
    #: If a workbook has other tables than this run sheet: the error that asks which is meant.
    rivals: str | None = None


@dataclass(frozen=True)
class Area:
    """Some rows and columns of a grid. No row is blank in all of those columns."""

    text: list[pa.Array]  # the whole grid, trimmed, and null where empty
    rows: Indices
    columns: list[int]

    @classmethod
    def of(cls, cells: Cells) -> "Area":
        text = [_trimmed(column) for column in cells.columns]
        whole = cls(text, np.arange(len(text[0])), [])
        return whole.with_columns([k for k, c in enumerate(text) if c.null_count < len(c)])

    def with_rows(self, rows: Indices) -> "Area":
        return replace(self, rows=rows)

    def with_columns(self, columns: list[int]) -> "Area":
        area = replace(self, columns=columns)
        return area.with_rows(self.rows[area.cells_per_row() > 0])

    def sample(self) -> "Area":
        return self.with_rows(self.rows[:SAMPLE_ROWS])

    def column(self, column: int) -> pa.Array:
        return self.text[column].take(from_numpy(self.rows))

    def row(self, row: int) -> list[str | None]:
        """The cells of a row, given its position in the whole grid."""
        return [self.text[column][int(row)].as_py() for column in self.columns]

    def filled(self, column: int) -> Mask:
        filled: Mask = ~null_mask(self.text[column])[self.rows]
        return filled

    def is_sparse(self, column: int) -> bool:
        return 2 * int(self.filled(column).sum()) <= len(self.rows)

    def cells_per_row(self) -> Indices:
        counts = np.zeros(len(self.rows), np.int64)
        for column in self.columns:
            counts += self.filled(column)
        return counts


def is_blank(row: Sequence[str]) -> bool:
    return not any(cell.strip() for cell in row)


def joined(row: Sequence[str | None]) -> str:
    return " ".join(cell.strip() for cell in row if cell and cell.strip())


def matches(cells: pa.Array, pattern: str) -> Mask:
    found = pc.match_substring_regex(cells, pattern).fill_null(False)
    return np.asarray(found.to_numpy(zero_copy_only=False))


def with_nulls(cells: pa.Array, where: pa.Array) -> pa.Array:
    """Not by `if_else` with a null, which corrupts sliced text in PyArrow 19."""
    if not where.true_count:
        return cells
    mask = where.fill_null(False).to_numpy(zero_copy_only=False)
    return cells.take(pa.array(np.arange(len(cells)), mask=mask))


def composed(cells: pa.Array) -> pa.Array:
    """In Unicode's form NFC. PyArrow 19's `utf8_normalize` would decompose the accents."""
    if not pc.string_is_ascii(cells).false_count:
        return cells
    coded = cells.dictionary_encode()
    distinct = [unicodedata.normalize("NFC", text) for text in coded.dictionary.to_pylist()]
    return pa.array(distinct, pa.string()).take(coded.indices)


def _trimmed(cells: pa.Array) -> pa.Array:
    cells = pc.utf8_trim(cells, SPACES)
    return with_nulls(cells, pc.equal(cells, ""))
