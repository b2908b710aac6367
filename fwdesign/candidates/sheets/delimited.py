"""From the bytes of a delimited text file to a grid of cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.csv

from fwdesign.candidates.sheets.layout import Cells, is_blank
from fwdesign.errors import InputError, count_of

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: In order of preference: a comma may be a decimal mark, and a space part of a label.
DELIMITERS = "\t;|, "
#: Lines looked at to find the delimiter and the width of the table.
SNIFFED = 300


def read_delimited(content: bytes, name: str, encoding: str | None, delimiter: str | None) -> Cells:
    text = _decoded(content, name, encoding).lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    if "\0" in text:
        raise InputError(f"{name} is not a Parquet, .npy, .xlsx or text file.")
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's hint
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    head = "\n".join(text[: 1 << 24].split("\n", SNIFFED)[:SNIFFED])
    delimiter = delimiter or _sniffed(head)
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
        text = re.sub(r'("[^"]*")| +', lambda match: match[1] or " ", text)
    elif re.search(f'{re.escape(delimiter)} +"', head):  # Arrow would keep those quotes.
        text = re.sub(f'("[^"]*")|({re.escape(delimiter)}) +(?=")', r"\1\2", text)

    rows = list(itertools.islice(_rows(text, delimiter, name), SNIFFED))
    width = _usual_width([row for _, row in rows])
    if width == 0:
        raise InputError(f"{name} is empty.")
    first = next(
        (
            k
            for k, (_, row) in enumerate(rows)
            if len(row) == width and not is_blank(row) and (row[0] != "#" or delimiter != " ")
        ),
        0,
    )
    above = [row for _, row in rows[:first]]
    body = text.split("\n", rows[first][0] - 1)[-1]

    def lines() -> Iterator[tuple[int, list[str]]]:
        return itertools.islice(_rows(text, delimiter, name), first, None)

    try:
        if body.count('"') % 2:  # Arrow would let an open quotation swallow the lines after it.
            raise pa.ArrowInvalid
        columns = _parsed(body, delimiter, width)
    except pa.ArrowInvalid:
        columns = _parsed_slowly(lines(), width, name)
    return Cells(
        columns, above, lambda: (f"line {n}" for n, r in lines() if not is_blank(r)), delimiter
    )


def _decoded(content: bytes, name: str, encoding: str | None) -> str:
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    even, odd = content[0:200:2], content[1:200:2]
    if marked is None and (even.count(0) > 0.7 * len(even)) != (odd.count(0) > 0.7 * len(odd)):
        marked = "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    try:
        return content.decode(encoding or marked or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try cp1252, or cp1250.") from None
    except UnicodeDecodeError as error:
        if b"\0" in content and not marked:
            raise InputError(f"{name} is not a Parquet, .npy, .xlsx or text file.") from None
        line = content.count(b"\n", 0, error.start) + 1
        nearby = content[max(error.start - 12, 0) : error.start + 12].decode("cp1252", "replace")
        raise InputError(
            f"{name} is not {error.encoding.upper()} text at line {line}, and does not say which "
            f"encoding it has. If {nearby!r} looks right, give --encoding cp1252 (in Python, "
            "fw.read_table(path, encoding='cp1252')); otherwise name its code page."
        ) from None


def _rows(text: str, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line that it starts on."""
    reader, line = csv.reader(io.StringIO(text), delimiter=delimiter, strict=False), 1
    try:
        for row in reader:
            if reader.line_num - line > 100 or (
                row and row[-1].endswith("\n") and "\n" in row[-1][:-1]
            ):
                raise csv.Error("a quotation mark is never closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Cannot read line {line} of {name}: {error}.") from None


def _usual_width(rows: list[list[str]]) -> int:
    widths = Counter(len(row) for row in rows if not is_blank(row) and row[0][:1] != "#")
    widths = widths or Counter(len(row) for row in rows if not is_blank(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _sniffed(head: str) -> str:
    """The first delimiter that splits most lines, or else a comma."""
    lines = [line for line in head.split("\n") if line.strip()]
    for delimiter in DELIMITERS:
        outside_quotes = [re.sub(r'"[^"]*"', "q", line).strip(" ") for line in lines]
        split = [line for line in outside_quotes if delimiter in line]
        if delimiter == " ":
            split = [line for line in split if re.fullmatch(r"[-+.\deE q]+", line)]
        if 2 * len(split) > len(lines) or (split and outside_quotes[-3:] == split[-3:]):
            return delimiter
    return ","


def _parsed(body: str, delimiter: str, width: int) -> list[pa.Array]:
    names = [str(k) for k in range(width)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(body.encode()),
        pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 24),
        pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values='"' in body),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    return [column.combine_chunks() for column in table.columns]


def _parsed_slowly(lines: Iterator[tuple[int, list[str]]], width: int, name: str) -> list[pa.Array]:
    """For files with rows of other lengths: blank ones and empty ends are harmless."""
    rows = []
    for line, row in lines:
        if is_blank(row):
            continue
        if not is_blank(row[width:]) or len(row) < width:
            raise InputError(
                f"Line {line} of {name} has {count_of(len(row), 'cell')}, where the table has "
                f"{width}: {str(row)[:80]}. Correct or remove it."
            )
        rows.append(row[:width])
    return [pa.array(column, pa.string()) for column in zip(*rows, strict=True)]
