"""Telling comments from rows that only begin like them, as a sample called #1 does."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow.compute as pc

from fwdesign.sources.sheets.cells import COMMENT, ERROR_VALUE, Area, joined, matches
from fwdesign.sources.sheets.header import is_units_row
from fwdesign.sources.sheets.units import holds_numbers, is_number_among, is_unit
from fwdesign.support.arrays import Mask
from fwdesign.support.errors import InputError


def without_comments(
    area: Area, header: bool | None, locate: Callable[[int], str]
) -> tuple[Area, list[str]]:
    """The area without its comments, and their text."""
    cells = area.column(area.columns[0])
    marked = matches(cells, f"^{COMMENT}") & ~matches(cells, f"^{ERROR_VALUE}$")
    if not marked.any():
        return area, []
    marked &= ~(matches(cells, "^#{3,}$") & (area.cells_per_row() > 1))  # a column too narrow
    comment = marked & ~_are_labels(area, marked, locate)
    if header is not False and (position := _marked_header(area, comment)) is not None:
        comment[position] = False
    texts = [joined(area.row(row)) for row in area.rows[comment]]
    rest = area.with_rows(area.rows[~comment])
    return rest.with_columns([k for k in rest.columns if rest.filled(k).any()]), texts


def without_trailing_comments(area: Area) -> tuple[Area, list[str]]:
    """Cut a comment off the number that ends a row."""
    last = area.columns[-1]
    commented = matches(area.column(last), r"\s#\s")
    if not commented.any():
        return area, []
    text = list(area.text)
    text[last] = pc.replace_substring_regex(text[last], r"\s+#\s.*", "")
    cut = Area(text, area.rows, area.columns)
    if not holds_numbers(cut.sample().column(last)):
        return area, []
    cells = area.with_rows(area.rows[commented]).column(last).to_pylist()
    return cut, [cell[cell.index("#") :] for cell in cells]


def _are_labels(area: Area, marked: Mask, locate: Callable[[int], str]) -> Mask:
    """Which marked rows are data: they have a label first, and then numbers where others do."""
    first, *others = area.columns
    plain = area.with_rows(area.rows[~marked])
    if holds_numbers(plain.sample().column(first)):
        return np.zeros_like(marked)
    cells = area.column(first)
    labels = marked.copy()
    if len(plain.rows) > 1:
        labels &= matches(cells, r"^#(\S| \d+$)")
    numeric = [k for k in others if _either_holds_numbers(plain, area, k)]
    if others:
        labels &= area.cells_per_row() > 1
    if not numeric:
        labels &= ~matches(cells, r"\s\D")
    for k in numeric:
        labels &= matches(area.column(k), r"^\PL*\d|^(?i:n/?a|nan|null)$") | ~area.filled(k)

    unmarked = pc.is_in(pc.utf8_ltrim(cells, "#"), plain.column(first).drop_null())
    doubtful = labels & unmarked.to_numpy(zero_copy_only=False)
    if doubtful.any():
        k = int(doubtful.argmax())
        raise InputError(
            f"{cells[k].as_py()!r} at {locate(int(area.rows[k]))} could be a label, or a row that "
            "is commented out. Put a space after the # of a comment, or take it off a label."
        )
    return labels


def _either_holds_numbers(plain: Area, whole: Area, column: int) -> bool:
    return any(holds_numbers(area.sample().column(column)) for area in (plain, whole))


def _marked_header(area: Area, comment: Mask) -> int | None:
    """The position of a header such as `# a,b`, as NumPy writes it, if the table has no other."""
    leading = len(comment) if comment.all() else int(comment.argmin())
    body = area.with_rows(area.rows[~comment]).sample()
    width = body.cells_per_row().max(initial=0)
    full = [
        k
        for k in np.flatnonzero(area.cells_per_row()[:leading] >= max(width, 1)).tolist()
        if not _is_data(area.row(area.rows[k]), body)
    ]
    if not full or not len(body.rows):
        return None
    top, last = body.row(body.rows[0]), area.row(area.rows[full[-1]])
    is_a_name = re.fullmatch(r"#\S*", last[0] or "") is not None
    if not any(holds_numbers(body.column(k)) for k in body.columns):
        return full[-1] if is_a_name else None
    if not _is_data(top, body):
        units = is_units_row(top, body.with_rows(body.rows[1:]))
        return full[-1] if units and _cannot_be_names(top) else None
    last[0] = (last[0] or "").lstrip("# ") or None
    if len(full) > 1 and _cannot_be_names(last):
        return full[-2]
    return full[-1]


def _cannot_be_names(row: list[str | None]) -> bool:
    """Whether a row has a unit such as °C. A column may well be called t or m."""
    return any(is_unit(cell) and not cell.isalnum() for cell in row if cell)


def _is_data(row: list[str | None], body: Area) -> bool:
    """Whether a row has numbers in most of the columns that hold numbers."""
    columns = [body.column(k) for k in body.columns]
    fits = [
        is_number_among(cell, column)
        for cell, column in zip(row, columns, strict=True)
        if holds_numbers(column)
    ]
    return 2 * sum(fits) > len(fits)
