"""Giving columns of text their types."""

from collections.abc import Callable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.candidates.labels import mostly_numbers
from fwdesign.errors import InputError

MISSING = ["NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "#N/A", "<NA>"]

#: Says where a column's cell is.
Place = Callable[[int, int], str]


def _pattern(mark: str) -> str:
    point, group = (r"\.", ",") if mark == "." else (",", r"\.")
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}'\x{{2019}}\pZ]\d{{3}})+)"
    return rf"^[-+\x{{2212}}]?(({whole}({point}\d*)?|{point}\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"


def typed(
    columns: Sequence[pa.Array], decimal: str | None, delimiter: str | None, place: Place
) -> tuple[list[pa.Array], dict[int, str]]:
    """The columns as numbers where they are, and why any that nearly are cannot be used."""
    cells = [_without_markers(column) for column in columns]
    numeric = [k for k, column in enumerate(cells) if mostly_numbers(column[:1000])]
    decimal = decimal or _decimal_mark({k: cells[k] for k in numeric}, delimiter, place)
    result, faults = [], {}
    for k, column in enumerate(columns):
        values = _as_numbers(cells[k], decimal) if k in numeric else _as_booleans(cells[k])
        if values is None and k in numeric:
            row = pc.index(pc.match_substring_regex(cells[k], _pattern(decimal)), False).as_py()
            faults[k] = (
                f"There is {column[row].as_py()!r}, which is not a number, at {place(row, k)}"
            )
        elif k in numeric and (row := _first_identifier(cells[k])) is not None:
            values = None
            faults[k] = (
                f"There is {column[row].as_py()!r}, which looks like a label, at {place(row, k)}"
            )
        if column.null_count == len(column):
            values = pa.nulls(len(column))
        result.append(_unescaped(column) if values is None else values)
    return result, faults


def _first_identifier(column: pa.Array) -> int | None:
    """In a column of bare digits, a cell such as 007, which would not survive as a number."""
    if not pc.all(pc.ascii_is_decimal(column)).as_py():
        return None
    row: int = pc.index(
        pc.match_substring_regex(column, r"^(0\d|\d{20}|9[3-9]\d{17})"), True
    ).as_py()
    return None if row < 0 else row


def _without_markers(column: pa.Array) -> pa.Array:
    return pc.if_else(pc.is_in(column, pa.array(MISSING)), pa.scalar(None, pa.string()), column)


def _decimal_mark(columns: dict[int, pa.Array], delimiter: str | None, place: Place) -> str:
    """The mark that the cells prove. 1,234 and 1.234 prove nothing."""
    votes, doubtful = {".": 0, ",": 0}, None
    for k, column in columns.items():
        if delimiter != ";" and not pc.any(pc.match_substring(column, ",")).as_py():
            votes["."] += 2 * bool(pc.any(pc.match_substring(column, ".")).as_py())
            continue
        fits = {mark: pc.match_substring_regex(column, _pattern(mark)) for mark in votes}
        for mark, other in ".,", ",.":
            votes[mark] += pc.sum(pc.and_not(fits[mark], fits[other])).as_py() or 0
        either = pc.and_(pc.and_(*fits.values()), pc.match_substring_regex(column, "[.,]"))
        if doubtful is None and (row := pc.index(either, True).as_py()) >= 0:
            doubtful = f"{column[row].as_py()!r} at {place(row, k)}"
    if doubtful and not any(votes.values()):
        raise InputError(
            f"{doubtful} could be a fraction or thousands. Give the decimal mark with --decimal "
            "(in Python, fw.read_table(path, decimal=...))."
        )
    return "," if votes[","] > votes["."] else "."


def _as_numbers(column: pa.Array, decimal: str) -> pa.Array | None:
    if decimal == "." and (plain := _cast(column)) is not None:
        return plain
    if not pc.all(pc.match_substring_regex(column, _pattern(decimal))).as_py():
        return None
    group = "," if decimal == "." else "."
    column = pc.replace_substring_regex(column, rf"[{group}'\x{{2019}}\pZ]|^\+", "")
    return _cast(pc.replace_substring(pc.replace_substring(column, "\u2212", "-"), ",", "."))


def _cast(column: pa.Array) -> pa.Array | None:
    try:
        values = column.cast(pa.float64())  # First, since Arrow reads 0x10 as an integer.
    except pa.ArrowInvalid:
        return None
    try:
        column[:100].cast(pa.int64())
        return column.cast(pa.int64())
    except pa.ArrowInvalid:
        return values


def _as_booleans(column: pa.Array) -> pa.Array | None:
    if not pc.all(pc.match_substring_regex(column[:100], "(?i)^(true|false)$")).as_py():
        return None
    try:
        return column.cast(pa.bool_())
    except pa.ArrowInvalid:
        return None


def _unescaped(column: pa.Array) -> pa.Array:
    """Remove the apostrophe with which our own CSV files guard text such as =1+1."""
    return pc.replace_substring_regex(column, r"^'('*[-=+@\t\r])", r"\1")
