"""What people write beside and below a table."""

import re

import pyarrow.compute as pc

from fwdesign.sources.sheets.cells import Area, joined
from fwdesign.sources.sheets.units import holds_numbers
from fwdesign.support.errors import InputError

_TOTAL = r"(?i)((grand |sub)?totals?|sum|summe|gesamt):?"
#: A remark below a table has no more rows than this.
MOST_FOOTER_ROWS = 10


def side_columns(area: Area) -> list[int]:
    """Columns that are mostly empty, and that an empty column parts from the table."""
    groups: list[list[int]] = []
    for k in area.columns:
        if groups and groups[-1][-1] == k - 1:
            groups[-1].append(k)
        else:
            groups.append([k])
    if len(groups) == 1:
        return []
    table = max(groups, key=lambda group: sum(area.filled(k).sum() for k in group))
    height = len(area.with_columns(table).rows)
    apart = [group for group in groups if group is not table]
    short = [g for g in apart if all(2 * area.filled(k).sum() <= height for k in g)]
    return [k for group in short for k in group]


def unnamed_remarks(body: Area, names: dict[int, str]) -> list[int]:
    """Columns after the last named one that cannot be a regressor whose name was forgotten."""
    last_named = max((k for k in body.columns if names[k]), default=body.columns[-1])
    beyond = [k for k in body.columns if k > last_named]
    return [k for k in beyond if body.is_sparse(k) or not holds_numbers(body.sample().column(k))]


def texts_in(area: Area, columns: list[int]) -> list[str]:
    return [text for k in columns for text in area.column(k).drop_null().to_pylist()]


def without_footer(body: Area) -> tuple[Area, list[str]]:
    """Take off last rows that have one cell of words, where the table's rows have more cells."""
    counts = body.cells_per_row()
    end = len(counts)
    while end > 0 and counts[end - 1] == 1:
        end -= 1
    if end == 0 or not 0 < len(counts) - end <= MOST_FOOTER_ROWS or counts[:end].min() == 1:
        return body, []
    table, footer = body.with_rows(body.rows[:end]), body.with_rows(body.rows[end:])
    after_a_blank_row = footer.rows[0] > table.rows[-1] + 1
    for k in body.columns:
        for text in footer.column(k).drop_null().to_pylist():
            if not re.match(r"\W*[^\W\d]\S*\s+\S|[^\W\d]{3}", text):
                return body, []
            if holds_numbers(table.sample().column(k)):
                continue
            if not after_a_blank_row or " " not in text:
                return body, []  # It may be a label whose other cells are missing.
    return table, [joined(footer.row(row)) for row in footer.rows]


def refuse_totals(body: Area, name: str) -> None:
    if len(body.rows) <= 2:
        return
    for k in body.columns[:2]:
        cells = body.column(k)
        last = cells[-1].as_py() or ""
        if re.fullmatch(_TOTAL, last) and pc.index(cells, last).as_py() == len(cells) - 1:
            raise InputError(f"The last row of {name}, {last!r}, is a total. Remove it.")
