"""A summary of a result, as text for a terminal and as HTML for a notebook."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

from fwdesign.support.arrays import Indices
from fwdesign.support.errors import count_of, printable

if TYPE_CHECKING:
    import pyarrow as pa

#: Characters in a line, in a fact's name with its indent, and at most in a cell.
LINE_WIDTH, NAME_WIDTH, CELL_WIDTH = 100, 14, 24
#: A table stops short of the line's end, to leave room to count the columns that it hides.
TABLE_WIDTH = LINE_WIDTH - 14
MOST_HTML_COLUMNS = 30

Facts = list[tuple[str, str]]


@dataclass(frozen=True)
class Summary:
    """A title, some facts, and some rows of a table."""

    title: str
    facts: Facts
    table: "pa.Table"
    shown: Indices  # the rows of the table to show
    hidden_are: str = ""  # what can be said of the others
    widest: int = CELL_WIDTH  # characters in a cell

    def text(self) -> str:
        facts = [fact_line(name, text) for name, text in self.facts]
        return "\n".join([printable(self.title), *facts, "", *self._table_lines(), *self._footer()])

    def html(self) -> str:
        left = 'style="text-align:left"'
        facts = "".join(
            f"<tr><th {left}>{name}</th><td {left}>{_html(text)}</td></tr>"
            for name, text in self.facts
        )
        count = min(self.table.num_columns, MOST_HTML_COLUMNS)
        head, *body = zip(*map(self._cells, range(count)), strict=True)
        rows = "".join(_html_row(cells, "td") for cells in body)
        footer = self._footer()
        if count < self.table.num_columns:
            footer.append(f"and {count_of(self.table.num_columns - count, 'more column')}")
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{_html(self.title)}</b></p>'
            f"<table>{facts}</table>"
            f"<table><thead>{_html_row(head, 'th')}</thead><tbody>{rows}</tbody></table>"
            f"<p>{' '.join(footer)}</p></div>"
        )

    def _table_lines(self) -> list[str]:
        """The header and the rows shown, with as many columns as fit."""
        lines = [""] * (len(self.shown) + 1)
        for k in range(self.table.num_columns):
            cells = self._cells(k)
            width = max(map(len, cells))
            if len(lines[0]) + width > TABLE_WIDTH:
                lines[0] += f"  (+{self.table.num_columns - k:,} more)"
                break
            lines = [f"{line}  {cell:>{width}}" for line, cell in zip(lines, cells, strict=True)]
        return lines

    def _cells(self, k: int) -> list[str]:
        from fwdesign.sources.datatypes.python_values import python_values
        from fwdesign.support.arrow import from_numpy

        values = python_values(self.table[k].take(from_numpy(self.shown)))
        return [cell_text(value, self.widest) for value in (self.table.column_names[k], *values)]

    def _footer(self) -> list[str]:
        rest = len(self.table) - len(self.shown)
        if rest <= 0:
            return []
        return [f"... and {count_of(rest, 'more row')} {self.hidden_are}".rstrip()]


def fact_line(name: str, text: str) -> str:
    return textwrap.fill(
        printable(text),
        LINE_WIDTH,
        initial_indent=f"  {name}".ljust(NAME_WIDTH),
        subsequent_indent=" " * NAME_WIDTH,
    )


def _html_row(cells: Sequence[str], tag: str) -> str:
    inner = "".join(f"<{tag}>{_html(cell)}</{tag}>" for cell in cells)
    return f"<tr>{inner}</tr>"


def _html(text: str) -> str:
    return escape(printable(text))


def cell_text(value: object, widest: int = CELL_WIDTH) -> str:
    if value is None:
        return ""
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    text = printable(text[: 2 * widest])
    return text if len(text) <= widest else text[: widest - 3] + "..."
