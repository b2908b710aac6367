"""The top of a table: its title, its header, and a row of units."""

import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.sources.labels import MISSING, mostly_numbers
from fwdesign.sources.sheets.cells import Area, joined
from fwdesign.sources.sheets.units import holds_numbers, is_number_among, is_unit
from fwdesign.support.errors import InputError

#: How the files that we write begin.
OWN_HEADER = r"(?:run[,\t])?row(?P<delimiter>[,\t])"
_SAY_WHICH = "Say which with --header or --no-header (in Python, fw.read_table(path, header=...))."
#: A line drawn under the header, or a dash for a column that has no unit.
_RULE = r"[-\u2013\u2014=_:+ ]+"
#: What people write for a value that they do not have.
_NO_VALUE = r"(?i)n\.?[ad]\.?|none|missing|unknown|tbd|err(or)?|blank|control|\?+|[<>~#].+"
#: Rows looked at to tell whether a column holds fractions.
FIRST_ROWS = 20

Row = Sequence[str | None]


def is_own_header(row: Row) -> bool:
    return list(row[:2]) == ["run", "row"] or list(row[:2]) == ["row", "weight"]


def count_titles(area: Area) -> int:
    """How many rows come before the table. A title has a cell or two, and a header nearly all."""
    area = area.sample()
    if is_own_header(area.row(area.rows[0])):
        return 0
    lower = area.with_rows(area.rows[len(area.rows) // 2 :])
    dense = [k for k in area.columns if not lower.is_sparse(k)]
    if len(dense) > 1:
        return _past_wide_titles(area, _first_full_row(area, dense))
    first = _first_full_row(area, [k for k in area.columns if lower.filled(k).any()])
    if dense and mostly_numbers(area.column(dense[0])[first : first + 1]):
        return _first_full_row(area, dense)  # That was a row of data, with a remark beside it.
    return first


def _past_wide_titles(area: Area, first: int) -> int:
    """A title such as `Trial 7, rerun` may fill a row, but then another row of names follows."""
    if len(area.rows) <= first + 2:
        return first
    title, row = area.row(area.rows[first]), area.row(area.rows[first + 1])
    if None in row or row == title or any(is_unit(cell) for cell in row if cell):
        return first
    after_a_blank_row = area.rows[first + 1] > area.rows[first] + 1
    set_apart = after_a_blank_row or re.search(r"\s\d|:", joined(title))
    if set_apart and _names_numbers(row, area.with_rows(area.rows[first + 2 :])):
        return first + 1
    return first


def _names_numbers(row: Row, below: Area) -> bool:
    """Whether a row has words over two or more columns of numbers, and over all of them."""
    pairs = [(cell, below.column(k)) for cell, k in zip(row, below.columns, strict=True)]
    numeric = [(cell, column) for cell, column in pairs if holds_numbers(column)]
    return len(numeric) > 1 and all(cell and _is_a_word(cell, column) for cell, column in numeric)


def _first_full_row(area: Area, columns: list[int]) -> int:
    filled = [area.filled(k).tolist() for k in columns]
    for k, row in enumerate(zip(*filled, strict=True)):
        all_but_an_index = len(row) > 1 and all(row[1:])
        most = 2 * sum(row) > len(row) and any(row[2:])
        if all(row) or all_but_an_index or most:
            return k
    return 0


def has_header(area: Area, name: str) -> bool:
    row = area.row(area.rows[0])
    below = area.with_rows(area.rows[1:]).sample()
    body = [below.column(k) for k in area.columns]
    numbers = [is_number_among(cell, column) for cell, column in zip(row, body, strict=True)]
    pairs = list(zip(numbers, map(holds_numbers, body), strict=True))
    words_over_numbers, numbers_over_numbers = pairs.count((False, True)), pairs.count((True, True))
    if row[0] is None:
        words_over_numbers -= 1
    after_an_index = list(row) == [None, *map(str, range(len(row) - 1))]
    if not numbers_over_numbers or words_over_numbers >= numbers_over_numbers:
        return True
    if after_an_index or is_own_header(row) or row[0] == "row":
        return True
    whole = all(re.fullmatch(r"\d+", cell or "") for cell in row)
    fractions = all(
        pc.all(pc.match_substring_regex(column[:FIRST_ROWS], r"\d[.,]\d")).as_py()
        for column in body
    )
    counting = len(row) > 2 and list(row) == [str(k) for k in range(len(row))]
    if all(numbers) and not (counting or (whole and fractions)):
        return False
    shown = ", ".join(cell or "" for cell in row[:6])
    raise InputError(f"The first row of {name} ({shown}) could be names or data. {_SAY_WHICH}")


def is_rule(row: Row) -> bool:
    """Whether a row is only a line drawn across the table."""
    return all(cell is None or (len(cell) > 1 and re.fullmatch(_RULE, cell)) for cell in row)


def is_units_row(row: Row, below: Area) -> bool:
    """Whether a row gives the units of the numbers below it, and cannot be a row of data."""
    over_numbers, over_labels = [], []
    sample = below.sample()
    for cell, k in zip(row, below.columns, strict=True):
        if cell is None or re.fullmatch(_RULE, cell):
            continue
        column = sample.column(k)
        if holds_numbers(column):
            if not _is_a_word(cell, column):
                return False
            over_numbers.append(cell)
        elif pc.index(below.column(k), cell).as_py() >= 0:
            return False  # It is one of the column's labels.
        else:
            over_labels.append(cell)
    only_dashes = not over_numbers and not over_labels
    if only_dashes:
        return any(holds_numbers(sample.column(k)) for k in below.columns)
    if any(map(is_unit, over_numbers)):
        return True
    return len(set(over_numbers)) > 1 and not over_labels


def _is_a_word(cell: str, column: pa.Array) -> bool:
    if cell in MISSING or re.fullmatch(_NO_VALUE, cell) or is_number_among(cell, column):
        return False
    return not re.match(r"[-+.]?\d", cell) or re.match(r"1/\D|10\^", cell) is not None
