"""Finding the table in a grid of cells, among its titles, comments and margins."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fwdesign.sources.matrix import column_labels
from fwdesign.sources.sheets import comments, header, margins, own_sheets
from fwdesign.sources.sheets.cells import Area, Cells, composed, joined, matches
from fwdesign.support.arrays import Indices
from fwdesign.support.errors import InputError, count_of, listing

#: How many titles, comments or remarks a note quotes.
QUOTED = 3
#: A row of longer names may come before the row of units.
MOST_UNIT_ROWS = 2


@dataclass(frozen=True)
class Column:
    name: str
    text: pa.Array  # trimmed, and null where empty
    position: int  # in the grid
    unit: str | None  # from a row of units
    is_label: bool  # and so a regressor only if it is asked for


class Layout:
    columns: list[Column]
    rows: Indices  # where in the grid the rows of data are
    is_own: bool  # whether it begins as the files that we write do

    def __init__(self, cells: Cells, name: str, has_header: bool | None) -> None:
        self.cells, self.name = cells, name
        self.notes = list(cells.notes)
        self.asides = list(cells.asides)
        whole = self._not_empty(Area.of(cells))
        if empty := len(cells.columns) - len(whole.columns):
            self.notes.append(f"Passed over {count_of(empty, 'empty column')} of {name}.")
        whole = self._without_comments(whole, has_header)
        side = margins.side_columns(whole)
        area = whole.with_columns([k for k in whole.columns if k not in side])
        area, has_header = self._below_titles(area, has_header)
        self.has_header = has_header
        self.is_own = has_header and header.is_own_header(area.row(area.rows[0]))

        names: dict[int, str] = {}
        units: dict[int, str | None] = {}
        if has_header:
            names = self._names(whole, int(area.rows[0]))
            area = self._named_columns(area.with_rows(area.rows[1:]), names)
            area, units = self._below_units(area)
        else:
            area = area.with_columns([k for k in area.columns if area.filled(k).any()])
            names = dict(zip(area.columns, column_labels(len(area.columns)), strict=True))
            self.notes.append(f"{name} has no header, so its columns are x0, x1, ...")
        if {"run", "row"} <= {names[k] for k in area.columns}:
            area, remarks = own_sheets.without_remarks(area, names)
            self.asides += remarks
        if not self.is_own:
            area, footer = margins.without_footer(area)
            self.asides += footer
            margins.refuse_totals(area, name)

        labels = self._labels(whole, area, side, names)
        self._quote("Passed over the remarks beside or below the table in", self.asides)
        self.rows = area.rows
        self.columns = [
            Column(names[k], area.column(k), k, units.get(k), k in labels)
            for k in sorted({*area.columns, *labels})
        ]

    def locate(self, row: int) -> str:
        """Where in the file a row of data is."""
        return self._locate_in_grid(int(self.rows[row]))

    def _locate_in_grid(self, row: int) -> str:
        return f"{self.cells.locate(row)} of {self.name}"

    def _quote(self, words: str, texts: Sequence[str]) -> None:
        if texts:
            self.notes.append(f"{words} {self.name}: {listing(texts, QUOTED)}.")

    def _not_empty(self, area: Area) -> Area:
        if not area.columns:
            raise InputError(f"{self.name} is empty.")
        return area

    def _without_comments(self, area: Area, has_header: bool | None) -> Area:
        area, rows = comments.without_comments(area, has_header, self._locate_in_grid)
        trailing: list[str] = []
        if not header.is_own_header(self._not_empty(area).row(area.rows[0])):
            area, trailing = comments.without_trailing_comments(area)
        self._quote("Passed over the comments in", [*self.cells.comments, *rows, *trailing])
        below = area.with_rows(area.rows[1:]).column(area.columns[0])
        self._quote(
            "Read as data, not comments, in", below.filter(matches(below, "^#")).to_pylist()
        )
        return area

    def _below_titles(self, area: Area, has_header: bool | None) -> tuple[Area, bool]:
        """The area from the table's first row on, and whether that row is a header."""
        count = header.count_titles(area)
        above = [
            row for row in (*self.cells.above, *map(area.row, area.rows[:count])) if joined(row)
        ]
        self._quote("Above the table in", [joined(row) for row in above])
        area = area.with_rows(area.rows[count:])
        if has_header is None:
            has_header = header.has_header(area, self.name)
            if not has_header:
                self._refuse_short_header(above, area)
        return area, has_header

    def _refuse_short_header(self, above: Sequence[header.Row], area: Area) -> None:
        width = len(area.columns)
        # Under one name, 1,5 could be a number with a decimal comma, or two numbers.
        has_point = "." in joined(area.row(area.rows[0]))
        doubtful = self.cells.delimiter == "," and width == 2 and not has_point
        for row in reversed(above):
            if str(row[0]).startswith("#"):
                continue
            if doubtful or 2 * sum(map(bool, row)) > width:
                raise InputError(
                    f"{self.name} begins with {joined(row)!r}, which does not name each of its "
                    f"{width} columns. If it is a title, give --no-header; if the commas are "
                    "decimal marks, --delimiter ';' (in Python, options of fw.read_table)."
                )

    def _names(self, whole: Area, row: int) -> dict[int, str]:
        cells = composed(pa.array([cell or "" for cell in whole.row(row)])).to_pylist()
        cells[0] = re.sub(r"^# +", "", cells[0])  # as numpy.savetxt writes it
        if self.cells.may_be_guarded:
            cells = [re.sub(r"^'('*[-=+@])", r"\1", cell) for cell in cells]
        return dict(zip(whole.columns, cells, strict=True))

    def _named_columns(self, body: Area, names: dict[int, str]) -> Area:
        remarks = margins.unnamed_remarks(body, names)
        self.asides += margins.texts_in(body, remarks)
        kept = [k for k in body.columns if k not in remarks and (names[k] or body.filled(k).any())]
        for position, k in enumerate(kept):
            if position > 0 and not names[k] and not self.is_own:
                raise InputError(f"Column {position + 1} of {self.name} has no name in the header.")
        return body.with_columns(kept)

    def _below_units(self, body: Area) -> tuple[Area, dict[int, str | None]]:
        """The rows of data, and the unit of each column if a row gives them."""
        units: dict[int, str | None] = {}
        body = _inside_rules(body)
        for _ in range(min(MOST_UNIT_ROWS, len(body.rows) // 2)):
            row, below = body.row(body.rows[0]), body.with_rows(body.rows[1:])
            if not header.is_units_row(row, below):
                break
            place = self._locate_in_grid(int(body.rows[0]))
            self.notes.append(f"Took {place} for units: {listing([c for c in row if c])}.")
            body, units = _inside_rules(below), dict(zip(body.columns, row, strict=True))
        return body, units

    def _labels(self, whole: Area, body: Area, side: list[int], names: dict[int, str]) -> list[int]:
        """A saved index, and any side column with a name. Other side columns are remarks."""
        labels = [k for k in side if names.get(k) and body.filled(k).any()]
        self._quote("Taken for remarks, not factors, in", [names[k] for k in labels])
        self.asides += margins.texts_in(whole, [k for k in side if k not in labels])
        outside = whole.with_rows(np.setdiff1d(whole.rows, body.rows)) if labels else whole
        self.asides += [t for t in margins.texts_in(outside, labels) if t not in names.values()]
        first = body.columns[0]
        if names[first] in ("", "Unnamed: 0"):  # pandas' or R's row labels
            labels.append(first)
            names[first] = names[first] or "index"
        return labels


def _inside_rules(body: Area) -> Area:
    """Without a line drawn above or below the rows."""
    if len(body.rows) and header.is_rule(body.row(body.rows[0])):
        body = body.with_rows(body.rows[1:])
        if len(body.rows) and header.is_rule(body.row(body.rows[-1])):
            body = body.with_rows(body.rows[:-1])
    return body
