"""Finding the table in a grid of cells: its header, and not its title, margins or blank rows."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.candidates.labels import mostly_numbers
from fwdesign.errors import InputError

_SAY_WHICH = "Say which with --header or --no-header (in Python, fw.read_table(path, header=...))."


class Cells(NamedTuple):
    columns: list[pa.Array]  # of text
    above: list[list[str]]  # rows of another width that came first
    places: Callable[[], Iterator[str]]  # where in the file each row that is not blank is
    delimiter: str | None


class Layout(NamedTuple):
    names: list[str] | None  # None if there is no header
    columns: list[pa.Array]  # trimmed text, null where empty
    titles: list[str]
    columns_skipped: int  # empty and unnamed
    rows_skipped: int  # not blank, and before the data


def is_blank(row: Sequence[str]) -> bool:
    return not any(cell.strip() for cell in row)


def find_table(cells: Cells, name: str, header: bool | None) -> Layout:
    columns = [_trimmed(column) for column in cells.columns]
    columns = [column for column in columns if column.null_count < len(column)]
    if not columns:
        raise InputError(f"{name} is empty.")
    filled = reduce(pc.or_, (column.is_valid() for column in columns))
    columns = [column.filter(filled) for column in columns]
    rows = list(zip(*(column[:200].to_pylist() for column in columns), strict=True))

    # A title has a cell or two. A header has them all, except perhaps above an index.
    in_use = [any(row[k] for row in rows[len(rows) // 2 :]) for k in range(len(columns))]
    first = next((k for k, row in enumerate(rows) if not _is_title(row, in_use)), 0)
    above = [*cells.above, *rows[:first]]
    titles = [" ".join(filter(None, row)).strip() for row in above if any(row)]
    titles = [title for title in titles if title]
    body = [column[first + 1 :] for column in columns]
    if header is None:
        header = _has_header(rows[first], body, name)
        # Under one name, 1,5 could be a number with a decimal comma, or two numbers.
        doubtful = cells.delimiter == "," and len(columns) == 2 and "." not in "".join(rows[first])
        short = [row for row in above if any(row) and not str(row[0]).startswith("#")]
        if not header and any(doubtful or 2 * sum(map(bool, row)) > len(columns) for row in short):
            raise InputError(
                f"{name} begins with {titles[-1]!r}, which does not name each of its "
                f"{len(columns)} columns. If it is a title, give --no-header; if the commas are "
                "decimal marks, --delimiter ';' (in Python, options of fw.read_table)."
            )
    names = None
    if header:
        names = [cell or "" for cell in rows[first]]
        names[0] = names[0].removeprefix("# ")  # as numpy.savetxt writes it
        kept = [k for k, column in enumerate(body) if names[k] or column.null_count < len(column)]
        names, columns = [names[k] for k in kept], [body[k] for k in kept]
        if "" in names[1:]:
            raise InputError(
                f"Column {names.index('', 1) + 1} of {name} has no name in the header."
            )
    else:
        columns = [column[first:] for column in columns]
        columns = [column for column in columns if column.null_count < len(column)]
    _refuse_totals(columns, name)
    return Layout(names, columns, titles, len(cells.columns) - len(columns), first + header)


def _trimmed(column: pa.Array) -> pa.Array:
    column = pc.utf8_trim(column, " \t\n\u00a0\u200b\u202f\u3000\ufeff")
    if not pc.all(pc.string_is_ascii(column)).as_py():
        column = pc.utf8_normalize(column, "NFC")
    return pc.if_else(pc.equal(column, ""), pa.scalar(None, pa.string()), column)


def _is_title(row: Sequence[str | None], in_use: list[bool]) -> bool:
    used = [cell for cell, wanted in zip(row, in_use, strict=True) if wanted]
    if all(used[1:]) and (len(used) > 1 or all(used)):
        return False
    return 2 * sum(map(bool, used)) <= len(used) or not any(used[2:])


def _has_header(row: Sequence[str | None], body: list[pa.Array], name: str) -> bool:
    numeric = [mostly_numbers(column[:200]) for column in body]
    numbers = [bool(cell) and mostly_numbers(pa.array([cell])) for cell in row]
    pairs = list(zip(numbers, numeric, strict=True))
    words_over_numbers, numbers_over_numbers = pairs.count((False, True)), pairs.count((True, True))
    after_an_index = list(row) == [None, *map(str, range(len(row) - 1))]
    words_over_numbers -= row[0] is None
    if not numbers_over_numbers or after_an_index or words_over_numbers >= numbers_over_numbers:
        return True
    whole = all(re.fullmatch(r"\d+", cell or "") for cell in row)
    fractions = all(pc.all(pc.match_substring_regex(c[:20], r"\d[.,]\d")).as_py() for c in body)
    counting = len(row) > 2 and list(row) == [str(k) for k in range(len(row))]
    if all(numbers) and not (counting or (whole and fractions)):
        return False
    shown = ", ".join(cell or "" for cell in row[:6])
    raise InputError(f"The first row of {name} ({shown}) could be names or data. {_SAY_WHICH}")


def _refuse_totals(columns: list[pa.Array], name: str) -> None:
    for column in columns[:2]:
        last = column[-1].as_py() if len(column) > 2 else None
        is_total = re.fullmatch(r"(?i)((grand |sub)?totals?|sum|summe|gesamt):?", last or "")
        if is_total and pc.index(column, last).as_py() == len(column) - 1:
            raise InputError(f"The last row of {name}, {last!r}, is a total. Remove it.")
