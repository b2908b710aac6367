"""Runs and candidates as lines of numbers that can be compared, whatever their files made of them.

A label becomes its position among those that the runs have. A missing value becomes NaN.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.models.runs.made import padded
from fwdesign.models.runs.originals import as_read
from fwdesign.models.runs.run_sheets import typed_text
from fwdesign.passes.candidates import Block
from fwdesign.sources.datatypes.python_values import as_text
from fwdesign.sources.records import whole_table
from fwdesign.sources.sheets.cells import SPACES, composed
from fwdesign.sources.source import Part, Source, block_rows, typed_name
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.arrow import is_number, is_number_list, is_text, to_floats

#: The code of a label that no run has.
OTHER = -1.0


class Feature(NamedTuple):
    """One number of a line."""

    column: str
    #: Whether a run is a candidate only if they agree in it, as they must in the model's factors.
    is_key: bool = True
    is_label: bool = False


class View(ABC):
    """How to read the candidates' lines from their parts or blocks."""

    @abstractmethod
    def batches(self, item: Any) -> Iterator[tuple[Indices, Floats]]:
        """Row numbers, and their lines."""

    @abstractmethod
    def at(self, item: Any, numbers: Indices) -> tuple[Indices, Floats]:
        """Those of these rows that there are."""


@dataclass(frozen=True)
class RegressorView(View):
    """For runs that have no columns in common with the candidates."""

    width: int
    #: The numbers in each of a candidate's rows. Those may come in any order.
    row_width: int

    def lines(self, x: Any) -> Floats:
        rows = padded(np.asarray(x, np.float64), self.width)
        shape = len(x), self.width // self.row_width, self.row_width
        return np.sort(rows.reshape(shape), axis=1).reshape(len(x), self.width)

    def batches(self, item: Block) -> Iterator[tuple[Indices, Floats]]:
        for batch in item.batches():
            yield batch.numbers(np.arange(len(batch.x))), self.lines(batch.x)

    def at(self, item: Block, numbers: Indices) -> tuple[Indices, Floats]:
        rows, _ = item.pick(numbers)
        return rows.numbers, self.lines(rows.x)


@dataclass(frozen=True, eq=False)
class Coding:
    """Makes numbers of one of the candidates' columns."""

    stored: str  # the name under which parts offer it
    width: int = 1
    labels: pa.Array | None = None  # those of the runs, unless it holds numbers
    #: For text: whether a file may have changed its spaces, and a spreadsheet made 7 of 007.
    is_trimmed: bool = False
    lost_zeros: bool = False

    def __call__(self, cells: pa.Array) -> Floats:
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        if self.labels is None:
            return _as_matrix(cells, self.width)
        cells = cells.cast(self.labels.type)
        codes = pc.index_in(cells, self.labels)
        if self.is_trimmed:
            cells = pc.utf8_trim(pc.replace_substring_regex(cells, r"\r*\n|\r", "\n"), SPACES)
            if self.lost_zeros:
                cells = pc.replace_substring_regex(cells, r"^0+(\d+)$", r"\1")
            codes = pc.coalesce(codes, pc.index_in(composed(cells), self.labels))
        known = np.nan_to_num(to_floats(codes), nan=OTHER)
        return np.where(cells.is_null().to_numpy(zero_copy_only=False), np.nan, known)[:, None]


@dataclass(frozen=True, eq=False)
class TableView(View):
    codings: Sequence[Coding]

    @property
    def columns(self) -> list[str]:
        return [coding.stored for coding in self.codings]

    def lines(self, batch: pa.RecordBatch) -> Floats:
        return np.vstack([coding(batch[coding.stored]).T for coding in self.codings]).T

    def batches(self, item: Part) -> Iterator[tuple[Indices, Floats]]:
        start, width = item.start, sum(coding.width for coding in self.codings)
        for batch in item.read(self.columns, block_rows(width)):
            yield start + np.arange(len(batch)), self.lines(batch)
            start += len(batch)

    def at(self, item: Part, numbers: Indices) -> tuple[Indices, Floats]:
        table, _ = item.take(self.columns, numbers - item.start)
        return numbers, np.vstack([self.lines(batch) for batch in table.to_batches()])


class Compared(NamedTuple):
    view: View
    features: list[Feature]
    lines: Floats  # of the runs


class _Cells:
    """The columns of some tables of runs, one after another. A table may lack any of them."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.tables = [(whole_table(source), typed_text(source)) for source in sources]
        self.names = {name for table, _ in self.tables for name in table.column_names}

    def arrays(self, name: str, as_typed: bool = False) -> Iterator[pa.Array]:
        for table, typed in self.tables:
            if name not in table.column_names:
                yield pa.nulls(len(table))
                continue
            cells = (typed[name] if as_typed and name in typed else table[name]).combine_chunks()
            yield cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells

    def were_typed(self, name: str) -> bool:
        return any(name in typed for _, typed in self.tables)


def compare_tables(candidates: Source, runs: Sequence[Source], keys: Collection[str]) -> Compared:
    """By every column that the two have in common."""
    cells, codings, features, columns = _Cells(runs), [], [], []
    for name in candidates.names:
        if name in cells.names and name not in candidates.unusable:
            if (coded := _coded(candidates, cells, name, name in keys)) is None:
                continue
            coding, column = coded
            codings.append(coding)
            features += [Feature(name, name in keys, coding.labels is not None)] * coding.width
            columns.append(column)
    return Compared(TableView(codings), features, np.hstack(columns))


def _coded(
    candidates: Source, cells: _Cells, name: str, is_key: bool
) -> tuple[Coding, Floats] | None:
    """A column's coding, and the runs' numbers under it. None if it cannot be compared."""
    kind, stored = candidates.schema.field(name).type, name
    if not is_key and is_text(candidates.as_typed.get(name, pa.null())):
        kind, stored = pa.string(), typed_name(name)  # as a result keeps it
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if is_number_list(kind):
        lists = list(cells.arrays(name))
        if not all(is_number_list(each.type) for each in lists):
            return None
        width = max(pc.max(pc.list_value_length(each)).as_py() or 1 for each in lists)
        return Coding(stored, width), np.vstack([_as_matrix(each, width) for each in lists])
    if pa.types.is_nested(kind) or pa.types.is_null(kind) or isinstance(kind, pa.BaseExtensionType):
        return None
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        numbers = [to_floats(_cast(each, pa.float64())) for each in cells.arrays(name)]
        return Coding(stored), np.concatenate(numbers)[:, None]
    if is_text(kind):
        kind, arrays = pa.large_string(), list(cells.arrays(name, as_typed=True))
    else:
        arrays = list(cells.arrays(name))
    own = pa.concat_arrays([_cast(each, kind) for each in arrays])
    labels = own.drop_null().unique()
    is_trimmed = is_text(kind) and not is_key and cells.were_typed(name)
    lost_zeros = is_trimmed and all(_is_bare_number(label) for label in labels.to_pylist())
    coding = Coding(stored, 1, labels, is_trimmed, lost_zeros)
    return coding, coding(own)


def _is_bare_number(label: str) -> bool:
    return label.isdecimal() and (label == "0" or not label.startswith("0"))


def _cast(cells: pa.Array, kind: pa.DataType) -> pa.Array:
    """With null for any cell that is no such value."""
    with suppress(pa.ArrowException):
        return cells.cast(kind, safe=not (is_number(cells.type) and pa.types.is_floating(kind)))
    singly = []
    for k, text in enumerate(as_text(cells)):
        cell = pa.nulls(1, kind)
        for form in pa.array([as_read(text) or None], pa.string()), cells[k : k + 1]:
            with suppress(pa.ArrowException):
                cell = form.cast(kind)
        singly.append(cell)
    return pa.concat_arrays(singly)


def _as_matrix(cells: pa.Array, width: int) -> Floats:
    """A list of another length counts as missing."""
    if not is_number_list(cells.type):
        return to_floats(cells)[:, None]
    fits = pc.equal(pc.list_value_length(cells), width).fill_null(False)
    matrix = np.full((len(cells), width), np.nan)
    values = to_floats(cells.filter(fits).flatten())
    matrix[fits.to_numpy(zero_copy_only=False)] = values.reshape(-1, width)
    return matrix


def spreads_of(lines: Floats) -> Floats:
    finite = np.where(np.isfinite(lines), lines, np.nan)
    return np.nan_to_num(np.fmax.reduce(finite) - np.fmin.reduce(finite))


class Columns(NamedTuple):
    """What the first few candidates show of the features."""

    #: What agreeing in each counts for: a whole number that grows with the values that it has.
    weights: Floats
    spreads: Floats
    #: The position of one that names the rows, if any does, and whether it holds text.
    name: int | None = None
    name_is_text: bool = False

    @classmethod
    def of(cls, compared: Compared, head: pa.Table, labels: Collection[str]) -> "Columns":
        """The `labels`, such as a saved index, may have been renumbered, and so count for less."""
        view, features = compared.view, compared.features
        assert isinstance(view, TableView)
        (batch,) = head.combine_chunks().to_batches()
        weights, names = np.ones(len(features)), dict[bool, int]()
        codings = (coding for coding in view.codings for _ in range(coding.width))
        for j, (feature, coding) in enumerate(zip(features, codings, strict=True)):
            if is_number_list((cells := batch[coding.stored]).type):
                continue
            count = len(cells.drop_null().unique())
            holds_text = coding.labels is not None and is_text(coding.labels.type)
            weights[j] = (count + 1).bit_length() * (
                1 if feature.column in labels else 2
            ) + holds_text
            can_name = holds_text or pa.types.is_integer(cells.type)
            if (
                can_name
                and count == len(cells)
                and not (feature.is_key or feature.column in labels)
            ):
                names.setdefault(holds_text, j)
        name = names.get(True, names.get(False))
        return cls(weights, spreads_of(view.lines(batch)), name, True in names)
