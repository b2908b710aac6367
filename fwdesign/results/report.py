"""Results as text."""

import math
import textwrap
from collections.abc import Sequence
from decimal import ROUND_FLOOR, Decimal
from typing import TYPE_CHECKING

import numpy as np

from fwdesign.arrays import Indices
from fwdesign.errors import count_of, listing, printable
from fwdesign.history import Status

if TYPE_CHECKING:
    import pyarrow as pa

    from fwdesign.results.design import Design

WIDTH, MOST_ROWS = 100, 30

SHORTFALLS = {
    Status.time_limit: "stopped at the time limit",
    Status.iteration_limit: "stopped at the iteration limit",
    Status.precision_limit: "stopped at the limit of float64's precision",
    Status.interrupted: "interrupted",
}


def bound_text(bound: float) -> str:
    """A lower bound, rounded down, with enough digits to tell it from 1."""
    places = min(15, max(4, 2 - math.floor(math.log10(max(1 - bound, 1e-15)))))
    return f"{Decimal(bound).quantize(Decimal(10) ** -places, ROUND_FLOOR):f}"


def shortfall(status: Status, bound: float, tol: float) -> str:
    proven = f"Its efficiency is at least {bound_text(bound)}"
    if bound == 0:
        proven = "Some rows were never read, so nothing is proven of its efficiency"
    verb = "was " if status is Status.interrupted else ""
    return f"The solve {verb}{SHORTFALLS[status]}, short of the tolerance {tol:g}. {proven}."


def summary(design: "Design") -> str:
    optimal = design.status is Status.optimal
    title = f"{design.criterion}-optimal design" if optimal else f"Design for {design.criterion}"
    title += f" on {len(design.support):,} of {count_of(design.candidate_count, 'candidate')}"
    outcome = f"optimal within {design.tol:g}" if optimal else SHORTFALLS[design.status]
    facts = [
        ("status", f"{outcome}"),
        ("efficiency", f"at least {bound_text(design.efficiency_bound)}, proven over every row"),
        ("value", f"{design.value:.8g} = {design._formula}"),
        ("regressors", f"{len(design.regressors):,}: {listing(design.regressors, 30)}"),
        (
            "work",
            f"{count_of(design.iterations, 'iteration')}, {design.passes:.2f} passes, "
            f"{design.history[-1].seconds:.2f} s",
        ),
    ]
    table = design.to_arrow()
    facts += [("note", note) for note in (*design.notes, *renaming_notes(design, table, 2))]
    shown = np.sort(np.argsort(-design.weights, kind="stable")[:MOST_ROWS])
    rest = len(table) - len(shown)
    footer = [f"... and {count_of(rest, 'row')} of smaller weight"] if rest else []
    return "\n".join([title, *fact_lines(facts), "", *table_lines(table, shown), *footer])


def renaming_notes(result: "Design", table: "pa.Table", own: int) -> list[str]:
    originals = getattr(result._records, "column_names", table.column_names[own:])
    return [
        f"The input's column {old!r} is called {new!r} here."
        for old, new in zip(originals, table.column_names[own:], strict=True)
        if old != new
    ]


def fact_lines(facts: Sequence[tuple[str, str]]) -> list[str]:
    return [
        textwrap.fill(
            printable(text), WIDTH, initial_indent=f"  {key:<12}", subsequent_indent=" " * 14
        )
        for key, text in facts
    ]


def table_lines(table: "pa.Table", positions: Indices) -> list[str]:
    """Some rows of a table, with as many of its columns as fit."""
    lines = [""] * (len(positions) + 1)
    for count, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        cells = [cell_text(name), *(cell_text(column[k].as_py()) for k in positions.tolist())]
        width = max(map(len, cells))
        if len(lines[0]) + width > WIDTH - 14:
            lines[0] += f"  (+{table.num_columns - count:,} more)"
            break
        lines = [f"{line}  {cell:>{width}}" for line, cell in zip(lines, cells, strict=True)]
    return lines


def cell_text(value: object) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)
    text = printable(text[:100])
    return text if len(text) <= 24 else text[:21] + "..."
