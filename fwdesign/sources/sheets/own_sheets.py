"""Knowing the sheets that we wrote, after people have worked in them."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from fwdesign.sources.sheets.cells import Area, joined, matches
from fwdesign.sources.sheets.units import holds_numbers, is_number_among

#: The first cell of the sheet that describes a result.
ABOUT_MARK = "written by fwdesign"
#: There, the name of the line that lists the columns which the model reads.
FACTORS = "columns used"
#: The column that is left for the lab. It comes after all those of the plan.
RESPONSE = "response"
#: People put no more rows than this above a header.
MOST_TITLE_ROWS = 20

Rows = Sequence[Sequence[Any]]


def is_about_sheet(top: Rows) -> bool:
    return any(ABOUT_MARK in row for row in top)


def factors_in(about: Rows) -> list[str]:
    for row in about:
        if FACTORS in row[:-1]:
            return str(row[row.index(FACTORS) + 1]).split(", ")
    return []


def header_row(top: Rows, names: Collection[str]) -> int | None:
    """The first row that has all these names, in any order and any case."""
    wanted = {name.casefold() for name in names}
    for k, row in enumerate(top[:MOST_TITLE_ROWS]):
        if wanted <= {str(cell).strip().casefold() for cell in row}:
            return k
    return None


def planned_lines(rows: Rows) -> list[tuple[str, ...]] | None:
    """A run sheet's cells from `run` up to the response, which copies of it have in common."""
    if (k := header_row(rows, ["run", RESPONSE])) is None:
        return None
    names = [str(cell).strip().casefold() for cell in rows[k]]
    planned = slice(names.index("run"), names.index(RESPONSE))
    return sorted(tuple(map(str, row[planned])) for row in rows[k:] if any(row[planned])) or None


def without_remarks(body: Area, names: dict[int, str]) -> tuple[Area, list[str]]:
    """Take out the rows that people wrote between or below the runs, unless they too are runs.

    Such a row has no row number, and no cell that could be a setting.
    """
    position = next(k for k in body.columns if names[k] == "row")
    numbered = matches(body.column(position), r"^\d+$")
    if numbered.all() or not numbered.any():
        return body, []
    runs = body.with_rows(body.rows[numbered])
    end = next((k for k in body.columns if names[k] == RESPONSE), body.columns[-1] + 1)
    planned = [k for k in body.columns if position < k < end and runs.filled(k).any()]
    remarks = [row for row in body.rows[~numbered] if not _has_a_setting(runs, planned, row)]
    if not remarks:
        return body, []
    return body.with_rows(np.setdiff1d(body.rows, remarks)), [joined(body.row(r)) for r in remarks]


def _has_a_setting(runs: Area, planned: list[int], row: int) -> bool:
    cells = {k: cell for k in planned if (cell := runs.text[k][int(row)].as_py()) is not None}
    if len(cells) == len(planned):
        return True
    for k, cell in cells.items():
        column = runs.sample().column(k)
        if holds_numbers(column) and is_number_among(cell, column):
            return True
        if pc.index(runs.column(k), cell).as_py() >= 0:
            return True
    return False
