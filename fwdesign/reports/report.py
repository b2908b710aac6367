"""Results as text, and as HTML for notebooks."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Decimal
from html import escape
from typing import TYPE_CHECKING, Any

from fwdesign.support.arrays import Indices
from fwdesign.support.errors import count_of, listing, printable
from fwdesign.support.history import Status

if TYPE_CHECKING:
    import pyarrow as pa

WIDTH, MOST_ROWS = 100, 30
MOST_HTML_COLUMNS = 30

_SHORTFALLS = {
    Status.time_limit: "stopped at the time limit",
    Status.iteration_limit: "stopped at the iteration limit",
    Status.precision_limit: "stopped at the limit of float64's precision",
    Status.interrupted: "interrupted",
}

Facts = list[tuple[str, str]]


@dataclass(frozen=True)
class Report:
    title: str
    facts: Facts
    table: "pa.Table"
    shown: Indices  # the rows of the table to show
    hidden_are: str = ""  # what can be said of the others
    widest: int = 24  # characters in a cell

    def text(self) -> str:
        facts = [
            textwrap.fill(
                printable(text), WIDTH, initial_indent=f"  {key:<12}", subsequent_indent=" " * 14
            )
            for key, text in self.facts
        ]
        lines = [""] * (len(self.shown) + 1)
        for k in range(self.table.num_columns):
            cells = self._cells(k)
            width = max(map(len, cells))
            if len(lines[0]) + width > WIDTH - 14:
                lines[0] += f"  (+{self.table.num_columns - k:,} more)"
                break
            lines = [f"{line}  {cell:>{width}}" for line, cell in zip(lines, cells, strict=True)]
        return "\n".join([printable(self.title), *facts, "", *lines, *self._footer()])

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{_html(cell)}</{tag}>' for cell in cells)}</tr>"

        left = 'style="text-align:left"'
        facts = "".join(
            f"<tr><th {left}>{k}</th><td {left}>{_html(v)}</td></tr>" for k, v in self.facts
        )
        count = min(self.table.num_columns, MOST_HTML_COLUMNS)
        head, *body = zip(*map(self._cells, range(count)), strict=True)
        footer = self._footer()
        if count < self.table.num_columns:
            footer.append(f"and {count_of(self.table.num_columns - count, 'more column')}")
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{_html(self.title)}</b></p>'
            f"<table>{facts}</table>"
            f"<table><thead>{row(head, 'th')}</thead>"
            f"<tbody>{''.join(row(r, 'td') for r in body)}</tbody></table>"
            f"<p>{' '.join(footer)}</p></div>"
        )

    def _cells(self, k: int) -> list[str]:
        from fwdesign.reports.python_values import python_values
        from fwdesign.support.arrow import from_numpy

        values = python_values(self.table[k].take(from_numpy(self.shown)))
        return [cell_text(value, self.widest) for value in (self.table.column_names[k], *values)]

    def _footer(self) -> list[str]:
        rest = len(self.table) - len(self.shown)
        if rest <= 0:
            return []
        return [f"... and {count_of(rest, 'more row')} {self.hidden_are}".rstrip()]


def _html(text: str) -> str:
    return escape(printable(text))


def cell_text(value: object, widest: int = 24) -> str:
    if value is None:
        return ""
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    text = printable(text[: 2 * widest])
    return text if len(text) <= widest else text[: widest - 3] + "..."


def of_result(
    result: Any, title: str, facts: Facts, shown: Indices, hidden_are: str = ""
) -> Report:
    """A report that shows the model's factors before the input's other columns."""
    table, own = result.to_arrow(), len(result._own_columns())
    now = table.column_names[own:]
    before = getattr(result._records, "column_names", now)
    renamed = [
        f"The input's column {old!r} is called {new!r} here."
        for old, new in zip(before, now, strict=True)
        if old != new
    ]
    factors = set(result._factors)
    order = sorted(range(len(now)), key=lambda k: before[k] not in factors)
    table = table.select([*range(own), *(own + k for k in order)])
    notes = [("note", note) for note in (*result.notes, *renamed)]
    return Report(title, facts + notes, table, shown, hidden_are)


def model_facts(value: float, formula: str, regressors: Sequence[str]) -> Facts:
    return [
        ("value", f"{value:.8g} = {formula}"),
        ("regressors", f"{len(regressors):,}: {listing(regressors, 30)}"),
    ]


def bound_text(bound: float) -> str:
    """A lower bound, rounded down, with enough digits to tell it from 1."""
    places = min(12, max(4, 2 - math.floor(math.log10(max(abs(1 - bound), 1e-15)))))
    return f"{Decimal(min(bound, 1e12)).quantize(Decimal(10) ** -places, ROUND_FLOOR):f}"


def outcome(status: Status, tol: float) -> str:
    return f"optimal within {tol:g}" if status is Status.optimal else _SHORTFALLS[status]


def shortfall(status: Status, bound: float, tol: float) -> str:
    proven = f"Its efficiency is at least {bound_text(bound)}"
    if bound == 0:
        cause = (
            "Rounding swamps it"
            if status is Status.precision_limit
            else "Some rows were never read"
        )
        proven = f"{cause}, so nothing is proven of its efficiency"
    verb = "was " if status is Status.interrupted else ""
    return f"The solve {verb}{_SHORTFALLS[status]}, short of the tolerance {tol:g}. {proven}."
