"""Telling what parts the cells of a text file: a character, or the spaces that align them."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from fwdesign.sources.sheets.cells import COMMENT
from fwdesign.sources.sheets.header import OWN_HEADER

#: In order of preference, since a comma may be a decimal mark.
DELIMITERS = "\t;|,"
#: So many last lines with a delimiter show a short table under a long title.
LAST_LINES = 3

_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r'(?:"[^"]*")+|[^ \t]+')
_GAP = re.compile(r"[ \t]{2,}|\t")
_NUMBER = re.compile(r"[-+]?[.,]?\d[-+.,\deE]*")

Splitter = Callable[[str], list[str]]


def find_delimiter(head: str) -> str:
    """The delimiter of a file that begins thus. A space stands for any run of spaces and tabs."""
    if own := re.match(OWN_HEADER, head):
        return own["delimiter"]
    lines = _table_lines(_QUOTED.sub("q", "\n".join(_table_lines(head))))
    for delimiter in DELIMITERS:
        if not _splits_most(lines, delimiter):
            continue
        if delimiter not in lines[0] and _splits_all_alike(lines, ","):
            return ","  # The other character is in the cells of some column.
        if delimiter == "\t" and not _splits_all_alike(lines, "\t") and _padded_with_tabs(lines):
            return " "
        if delimiter == "," and _aligned_with_commas_in_cells(lines):
            return " "
        return delimiter
    return " " if _parted_by_spaces(lines) else ","


def with_tabs(text: str, head: str) -> str:
    """Aligned columns, with one tab between the cells instead."""
    split = _splitter(_table_lines(head))
    lines = text.split("\n")
    width = usual_width([split(line) for line in _table_lines(head)])
    for k, line in enumerate(lines):
        if not re.match(rf"\s*{COMMENT}\s", line):
            lines[k] = "\t".join(split(line))
            continue
        mark, *words = _words(line)
        if len(words) == width and not any(map(_NUMBER.fullmatch, words)):  # perhaps the header
            lines[k] = f"{mark} " + "\t".join(words)
    return "\n".join(lines)


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    widths = Counter(len(row) for row in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _table_lines(head: str) -> list[str]:
    """Those that are neither blank nor, if that leaves any rows, like comments."""
    lines = [line for line in head.split("\n") if line.strip()]
    plain = [line for line in lines if not re.match(rf"\s*{COMMENT}", line)]
    return plain or lines


def _splits_most(lines: list[str], delimiter: str) -> bool:
    split = [delimiter in line for line in lines]
    return any(split) and (2 * sum(split) > len(lines) or all(split[-LAST_LINES:]))


def _splits_all_alike(lines: list[str], delimiter: str) -> bool:
    return delimiter in lines[0] and len({line.count(delimiter) for line in lines}) == 1


def _padded_with_tabs(lines: list[str]) -> bool:
    return any("\t\t" in line.strip() for line in lines) and _same_width(lines, _phrases)


def _aligned_with_commas_in_cells(lines: list[str]) -> bool:
    if "," in lines[0] or len(_words(lines[0])) == 1:
        return False
    if all(_GAP.search(line.strip()) for line in lines):
        return not any(re.search(r"\s,|,\s\s", line) for line in lines)
    numbers = all(re.fullmatch(r"[-+]?\d+(,\d+)?", w) for line in lines[1:] for w in _words(line))
    return numbers and _same_width(lines, _words)


def _parted_by_spaces(lines: list[str]) -> bool:
    """As opposed to a single column, with spaces in its cells."""
    rows = [_words(line) for line in lines]
    numeric = [len(row) > 1 and all(map(_NUMBER.fullmatch, row)) for row in rows]
    gaps = [bool(_GAP.search(line.strip())) for line in lines]
    for parted in numeric, gaps:
        if any(parted) and (2 * sum(parted) > len(lines) or all(parted[-LAST_LINES:])):
            return True
    if not _same_width(lines, _words):
        return False
    columns = list(zip(*rows[1:], strict=True))
    informative = [column for column in columns if len(set(column)) > 1 or column[0] == "q"]
    has_numbers = any(all(map(_NUMBER.fullmatch, column)) for column in columns)
    return has_numbers and len(informative) > 1


def _splitter(lines: list[str]) -> Splitter:
    """By words if that is enough, else by wider gaps, else by position in the line."""
    spaced = [line for line in lines if _GAP.search(line.strip())]
    if 2 * len(spaced) <= len(lines):
        return _words
    for split in _words, _phrases:
        if _same_width(spaced, split):
            return split
    return _by_position(spaced)


def _same_width(lines: list[str], split: Splitter) -> bool:
    return len({len(split(line)) for line in lines}) == 1


def _words(line: str) -> list[str]:
    return _WORD.findall(line)


def _phrases(line: str) -> list[str]:
    return _GAP.split(line.strip(" \t"))


def _by_position(lines: list[str]) -> Splitter:
    """Cut where all these lines have a space and some have two, so that a cell may be empty."""
    length = max(map(len, lines))
    padded = [line.ljust(length) for line in lines]
    outline = "".join("x" if "".join(marks).strip() else " " for marks in zip(*padded, strict=True))
    starts = [match.start() for match in re.finditer("x+", outline)]
    cuts = [at for at in starts[1:] if any(_gap_before(line, at) for line in padded)]

    def split(line: str) -> list[str]:
        if any(line[at - 1 : at].strip() for at in cuts):  # A title, or a row out of line.
            return _phrases(line)
        cells = [line[a:b].strip() for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
        return _phrases(line) if any(map(_GAP.search, cells)) else cells

    return split


def _gap_before(line: str, position: int) -> bool:
    """Whether two spaces or more, with a cell just after them, span this position."""
    return line[position - 2 : position + 1].count(" ") > 1 and bool(line[position:][:2].strip())
