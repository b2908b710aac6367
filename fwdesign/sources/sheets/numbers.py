"""Numbers as people write them: with either decimal mark, and with their digits grouped."""

import pyarrow as pa
import pyarrow.compute as pc

#: float64 holds every number of this many digits, and every whole number up to this size.
SAFE_DIGITS, SAFE_WHOLE = 15, 2**53
#: Cells tried before a whole column is, since Arrow is slow to fail.
TRIAL_ROWS = 100
_GROUPING = r"'\x{2019}\pZ"
_NEEDS_MARK = "[.,]"


def _pattern(mark: str) -> str:
    point, group = (r"\.", ",") if mark == "." else (",", r"\.")
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}{_GROUPING}]\d{{3}})+)"
    return rf"^[-+\x{{2212}}]?(({whole}({point}\d*)?|{point}\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"


def first_match(cells: pa.Array, pattern: str, matching: bool = True) -> int | None:
    row: int = pc.index(pc.match_substring_regex(cells, pattern), matching).as_py()
    return None if row < 0 else row


def first_non_number(cells: pa.Array, mark: str) -> int | None:
    return first_match(cells, _pattern(mark), matching=False)


def first_identifier(cells: pa.Array) -> int | None:
    """In a column of bare digits, a cell such as 007, which would not survive as a number."""
    if not pc.all(pc.ascii_is_decimal(cells)).as_py():
        return None
    return first_match(cells, r"^(0\d|\d{20}|9[3-9]\d{17})")


def first_with_mark(cells: pa.Array) -> int | None:
    return first_match(cells, _NEEDS_MARK)


def has_comma(cells: pa.Array) -> bool:
    return bool(pc.match_substring(cells, ",").true_count)


def proven_mark(cells: pa.Array) -> str | None:
    """The decimal mark that most cells prove. 1,234 and 1.234 prove nothing."""
    for sample in (cells,) if has_comma(cells) else (cells[:TRIAL_ROWS], cells):
        with_point = pc.match_substring_regex(sample, _pattern("."))
        with_comma = pc.match_substring_regex(sample, _pattern(","))
        points = pc.and_not(with_point, with_comma).true_count
        commas = pc.and_not(with_comma, with_point).true_count
        if points or commas:
            return "," if commas > points else "."
    return None


def as_numbers(cells: pa.Array, mark: str) -> pa.Array | None:
    if mark == "." and (plain := _cast(cells)) is not None:
        return plain
    if first_non_number(cells, mark) is not None:
        return None
    group = "," if mark == "." else "."
    cells = pc.replace_substring_regex(cells, rf"[{group}{_GROUPING}]|^\+", "")
    return _cast(pc.replace_substring(pc.replace_substring(cells, "\u2212", "-"), ",", "."))


def _cast(cells: pa.Array) -> pa.Array | None:
    try:
        cells[:TRIAL_ROWS].cast(pa.float64())
        values = cells.cast(pa.float64())  # First, since Arrow reads 0x10 as an integer.
    except pa.ArrowInvalid:
        return None
    try:
        cells[:TRIAL_ROWS].cast(pa.int64())
        return cells.cast(pa.int64())
    except pa.ArrowInvalid:
        return values


def tell_their_text(values: pa.ChunkedArray, text: pa.ChunkedArray) -> bool:
    """Whether numbers say all that was typed, as 2.5 does. 2.50, 1E5, +5 and NA say more."""
    if values.null_count != text.null_count:
        return False
    if pa.types.is_integer(values.type) and values.null_count:
        low, high = pc.min_max(values).as_py().values()
        if max(-low, high) > SAFE_WHOLE:  # pandas would make floats of them.
            return False
    rest = text.filter(pc.not_equal(values.cast(pa.string()), text))
    if pa.types.is_integer(values.type) or not len(rest):
        return not len(rest)
    if first_match(rest, r"\.0$") is not None and first_match(text, r"^-?\d+$") is not None:
        return False
    plain = pc.match_substring_regex(rest, r"^-?(0|[1-9]\d*)(\.0|\.\d*[1-9])?$")
    short = pc.less_equal(pc.binary_length(pc.utf8_ltrim(rest, "-0.")), SAFE_DIGITS)
    others = rest.filter(pc.invert(pc.and_(plain, short)))
    return all(_is_shortest(cell.as_py()) for cell in others)


def _is_shortest(text: str) -> bool:
    try:
        return repr(float(text)) == text and text != "nan"
    except ValueError:
        return False
