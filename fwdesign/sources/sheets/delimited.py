"""From a delimited text file to a grid of cells."""

import csv
import io
import itertools
import re
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.csv

from fwdesign.sources.labels import mostly_numbers
from fwdesign.sources.sheets.cells import COMMENT, ERROR_VALUE, Cells, is_blank, joined
from fwdesign.sources.sheets.decoding import decoded
from fwdesign.sources.sheets.delimiters import find_delimiter, usual_width, with_tabs
from fwdesign.sources.sheets.units import is_unit
from fwdesign.support.errors import InputError, count_of

#: How much is looked at to find the delimiter and the width of the table.
HEAD_LINES, HEAD_CHARACTERS = 300, 1 << 24
#: A quotation that runs on for more lines than this was never closed.
MOST_LINES_IN_A_CELL = 100
#: A cell may hold a long embedding.
MOST_CHARACTERS_IN_A_CELL = 1 << 24
_COMMENT_LINE = rf"^[ \t]*(?!{ERROR_VALUE}){COMMENT}.*$"

#: Rows, each with the line that it starts on.
Lines = Iterator[tuple[int, list[str]]]


def read_delimited(content: bytes, name: str, encoding: str | None, delimiter: str | None) -> Cells:
    text, notes = decoded(content, name, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = _with_plain_line_ends(text)
    if text.startswith("```"):  # pasted with Markdown's fence
        text = re.sub(r"\A```\w*|(?<=\n)```\s*\Z", "", text)
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's hint
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    text = _with_a_cell_above_row_names(text)
    delimiter = delimiter or find_delimiter(_head(text))
    separator = delimiter
    if delimiter == " ":
        text, separator = with_tabs(text, _head(text)), "\t"
    elif re.search(f'{re.escape(delimiter)} +"', _head(text)):  # Arrow would keep those quotes.
        text = re.sub(f'("[^"]*")|({re.escape(delimiter)}) +(?=")', r"\1\2", text)

    width = _table_width(text, separator, name)
    text, comments = _without_comment_lines(text, separator, width)
    head = list(itertools.islice(_rows(text, separator, name), HEAD_LINES + len(comments)))
    rows = [row for _, row in head]
    first = _first_row(rows, width)

    def lines() -> Lines:
        return itertools.islice(_rows(text, separator, name), first, None)

    def locate(row: int) -> str:
        line, _ = next(itertools.islice(lines(), row, None))
        return f"line {line}"

    asides: list[str] = []
    columns = _parsed(text.split("\n", head[first][0] - 1)[-1], separator, width)
    if columns is None:
        columns, asides = _parsed_slowly(list(lines()), width, name)
    return Cells(columns, locate, delimiter, rows[:first], comments, asides, notes=notes)


def _with_a_cell_above_row_names(text: str) -> str:
    """R's write.table quotes the header and the rows' names, and leaves the header a cell short."""
    start = re.match(r'("[^"\n]+"(?P<mark>[ \t,;])"[^\n]+")\n("[^"\n]+"(?P=mark)[^\n]+)', text)
    if start is None:
        return text
    names, cells = (re.sub(r'"[^"]*"', "", start[k]).count(start["mark"]) for k in (1, 3))
    return f'""{start["mark"]}{text}' if cells == names + 1 else text


def _with_plain_line_ends(text: str) -> str:
    if text.count("\r") == text.count("\r\n"):
        return text.replace("\r\n", "\n")
    return re.sub(r"\r*\n|\r", "\n", text)


def _head(text: str) -> str:
    """The first lines, after any opening comments."""
    text = text[:HEAD_CHARACTERS]
    rest = re.sub(rf"(?m)\A(?:{_COMMENT_LINE}\n|\n)+", "", text) or text
    return "\n".join(rest.split("\n", HEAD_LINES)[:HEAD_LINES])


def _rows(text: str, delimiter: str, name: str) -> Lines:
    csv.field_size_limit(max(csv.field_size_limit(), MOST_CHARACTERS_IN_A_CELL))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, strict=False)
    line = 1
    try:
        for row in reader:
            last = row[-1] if row else ""
            swallowed = last.endswith("\n") and "\n" in last[:-1] and text.endswith(last)
            if swallowed or reader.line_num - line > MOST_LINES_IN_A_CELL:
                raise csv.Error("a quotation mark is never closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Cannot read line {line} of {name}: {error}.") from None


def _table_width(text: str, delimiter: str, name: str) -> int:
    start = text[:HEAD_CHARACTERS]
    for sample in _without_comment_lines(start, delimiter, width=0)[0], start:
        head = itertools.islice(_rows(sample.lstrip("\n"), delimiter, name), HEAD_LINES)
        if width := usual_width([row for _, row in head if not is_blank(row)]):
            return width
    raise InputError(f"{name} is empty.")


def _without_comment_lines(text: str, delimiter: str, width: int) -> tuple[str, list[str]]:
    """Blank the comments, except any that has the table's width and so may be a row of it."""
    comments: list[str] = []
    if not re.search(f"(?m){_COMMENT_LINE}", text):
        return text, comments

    def blanked(match: re.Match[str]) -> str:
        line = match["comment"]
        if line is None:
            return match[0]
        row = next(csv.reader([line + "\n"], delimiter=delimiter))
        if len(row) == width and not row[-1].endswith("\n"):
            return line
        comments.append(line.strip())
        return ""

    quoted_cell = f'(?:^|(?<={re.escape(delimiter)}))(?:"[^"]*")+'
    return re.sub(f"(?m)(?P<comment>{_COMMENT_LINE})|{quoted_cell}", blanked, text), comments


def _first_row(rows: list[list[str]], width: int) -> int:
    """Where rows of the table's width begin. A comment of that width may come before a title."""
    first = None
    for k, row in enumerate(rows):
        if is_blank(row):
            continue
        if len(row) < width or (len(row) > width and not _ends_in_an_aside(row, width)):
            first = None
            continue
        first = k if first is None else first
        if not re.match(_COMMENT_LINE, row[0]):
            break
    return first or 0


def _parsed(body: str, delimiter: str, width: int) -> list[pa.Array] | None:
    """None if the rows differ in length."""
    if body.count('"') % 2:  # Arrow would let an open quotation swallow the lines after it.
        return None
    names = [str(k) for k in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names, block_size=MOST_CHARACTERS_IN_A_CELL),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values='"' in body, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def _parsed_slowly(
    lines: list[tuple[int, list[str]]], width: int, name: str
) -> tuple[list[pa.Array], list[str]]:
    """The columns of a file whose rows differ in length, and the remarks beside or below them."""
    below: list[str] = []
    while lines and (is_blank(lines[-1][1]) or _is_a_sentence(lines[-1][1], width)):
        below.insert(0, joined(lines.pop()[1]))
    last_cells = [row[-1] for _, row in lines[:HEAD_LINES] if len(row) == width]
    ends_in_numbers = mostly_numbers(pa.array(last_cells, pa.string()))
    rows: list[list[str]] = []
    asides = []
    for line, row in lines:
        if is_blank(row) or (len(rows) == 1 and all(map(is_unit, row))):
            row = row + [""] * (width - len(row))
        too_long = not is_blank(row[width:]) and not _ends_in_an_aside(row, width)
        if too_long and ends_in_numbers:  # A stray delimiter would have pushed a number out.
            too_long = any(re.match(r"\W*\d", cell) for cell in row[width:])
        if too_long or len(row) < width:
            raise InputError(
                f"Line {line} of {name} has {count_of(len(row), 'cell')}, where the table has "
                f"{width}: {str(row)[:80]}. Correct or remove it."
            )
        rows.append(row[:width])
        if len(row) > width:
            asides.append(joined(row[width:]))
    columns = [pa.array([row[k] for row in rows], pa.string()) for k in range(width)]
    return columns, [aside for aside in asides + below if aside]


def _ends_in_an_aside(row: list[str], width: int) -> bool:
    """Whether the extra cells are set off from the row, so that no stray delimiter made them."""
    extra = row[width].strip()
    return (not extra and not is_blank(row[width:])) or extra.startswith("#")


def _is_a_sentence(row: list[str], width: int) -> bool:
    """As opposed to a row that was cut short."""
    return len(row) == 1 < width and re.match(r"\s*[^\W\d]\S*\s+\S", row[0]) is not None
