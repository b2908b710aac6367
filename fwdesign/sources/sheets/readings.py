"""Giving the columns of a table their types, and saying why any cannot be used as numbers."""

from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.sources.labels import MISSING, mostly_numbers
from fwdesign.sources.sheets import numbers
from fwdesign.sources.sheets.cells import composed, with_nulls
from fwdesign.sources.sheets.layout import Column, Layout
from fwdesign.sources.sheets.units import Quantities, split_units
from fwdesign.support.errors import listing

#: Cells looked at to tell whether a column is meant to hold numbers.
TELLING_ROWS = 1000


@dataclass
class Reading:
    """A column, read."""

    name: str
    text: pa.Array  # as it was typed
    values: pa.Array
    mark: str | None = None  # the decimal mark, if it holds numbers
    unit: str | None = None
    #: Why it is text, though it is mostly numbers.
    stray: str | None = None
    #: What the user must settle before it can be used at all.
    doubt: str | None = None
    notes: list[str] = field(default_factory=list)


class Values:
    def __init__(self, layout: Layout, decimal: str | None) -> None:
        self.layout, self.decimal = layout, decimal
        self.amounts = {}
        for column in layout.columns:
            if (amounts := _amounts(column.text)) is not None:
                self.amounts[column.position] = amounts
        self.proven = {k: numbers.proven_mark(q.amounts) for k, q in self.amounts.items()}
        self.readings = [self._read(column) for column in layout.columns]
        self.notes = [note for reading in self.readings for note in reading.notes]
        if {".", ","} <= set(self.proven.values()) and decimal is None:
            names = [reading.name for reading in self.readings if reading.mark == ","]
            self.notes.append(f"In {layout.name}, only {listing(names)} has decimal commas.")

    def _read(self, column: Column) -> Reading:
        text = _unguarded(column.text) if self.layout.cells.may_be_guarded else column.text
        reading = Reading(column.name, text, text, unit=column.unit)
        if text.null_count == len(text):
            reading.values = pa.nulls(len(text))
        elif column.position in self.amounts:
            self._read_numbers(reading, column)
        elif (booleans := _as_booleans(text)) is not None:
            reading.values = booleans
        if pa.types.is_string(reading.values.type):
            reading.values = composed(text)
        return reading

    def _read_numbers(self, reading: Reading, column: Column) -> None:
        amounts, unit, odd_row = self.amounts[column.position]

        def found(row: int, words: str = "") -> str:
            place = f"row {row}, column {column.name!r} ({self.layout.locate(row)})"
            return f"{column.text[row].as_py()!r}{words} at {place}"

        mark = self._mark(column)
        if odd_row is not None:
            reading.stray = "There is " + found(odd_row, f", where other cells are in {unit},")
        elif (row := numbers.first_identifier(amounts)) is not None:
            reading.stray = "There is " + found(row, ", which looks like a label,")
        elif (values := numbers.as_numbers(amounts, mark or ".")) is None:
            row = numbers.first_non_number(amounts, mark or ".") or 0
            reading.stray = "There is " + found(row, ", which is not a number,")
        elif mark is None and (row := numbers.first_with_mark(amounts)) is not None:
            reading.doubt = (
                f"{found(row)} could be a fraction or thousands. Give the decimal mark with "
                "--decimal (in Python, fw.read_table(path, decimal=...))."
            )
        else:
            reading.values, reading.mark, reading.unit = values, mark, unit or column.unit
            if unit:
                k = pc.index(values.is_valid(), True).as_py()
                reading.notes.append(
                    f"Read column {column.name!r} of {self.layout.name} as numbers in {unit}: "
                    f"{column.text[k].as_py()!r} is {values[k].as_py()}."
                )

    def _mark(self, column: Column) -> str | None:
        """The column's decimal mark, or None if nothing tells it."""
        cells = self.layout.cells
        if column.position in cells.stored_fractions:
            return "."
        if own := self.decimal or self.proven[column.position]:
            return own
        others = set(self.proven.values()) - {None}
        amounts = self.amounts[column.position].amounts
        if cells.delimiter != ";" and not numbers.has_comma(amounts):
            if "," not in others or self.layout.is_own:
                return "."
            if cells.delimiter == ",":
                return None  # Commas in one quoted column say little about the rest.
        if not others and cells.delimiter != ";" and self._has_points_alone():
            return "."
        return others.pop() if len(others) == 1 else None

    def _has_points_alone(self) -> bool:
        """Whether some column has points and no commas."""
        columns = (quantities.amounts for quantities in self.amounts.values())
        return any(
            not numbers.has_comma(cells) and numbers.first_with_mark(cells) is not None
            for cells in columns
        )


def _amounts(text: pa.Array) -> Quantities | None:
    """The cells without their unit or marks of missing values, if they are mostly numbers."""
    cells = with_nulls(text, pc.is_in(text, pa.array(MISSING)))
    telling = cells.drop_null()[:TELLING_ROWS]
    if split_units(telling) is not None and (quantities := split_units(cells)) is not None:
        return quantities
    if mostly_numbers(telling) or split_units(telling) is not None:
        return Quantities(cells, "", None)
    return None


def _as_booleans(text: pa.Array) -> pa.Array | None:
    cells = with_nulls(text, pc.is_in(text, pa.array(MISSING)))
    if not pc.all(pc.match_substring_regex(cells[:TELLING_ROWS], "(?i)^(true|false)$")).as_py():
        return None
    try:
        return cells.cast(pa.bool_())
    except pa.ArrowInvalid:
        return None


def _unguarded(text: pa.Array) -> pa.Array:
    """Remove the apostrophe with which our own CSV files guard text such as =1+1."""
    if not pc.starts_with(text, "'").true_count:
        return text
    return pc.replace_substring_regex(text, r"^'('*[-=+@\t\r\n])", r"\1")
