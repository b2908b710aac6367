"""Telling which lines of a sheet make up each run.

A sheet may have been sorted, or joined to another whose runs have the same numbers. So a line that
would come twice in one run begins another.
"""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
import pyarrow as pa

from fwdesign.models.runs.run_sheets import RunSheet
from fwdesign.sources.faults import NULL
from fwdesign.sources.records import whole_table
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.errors import InputError, count_of

SET_COLUMNS = "set", "alternative"


def runs_of_groups(sheet: RunSheet, column: str) -> Indices:
    """For each line, the number of its run, in the order in which those come."""
    if column not in sheet.rows.names:
        raise InputError(
            f"{sheet.rows.label} has no column {column!r}, to tell which of its rows make one run."
        )
    groups = _complete(sheet, whole_table(sheet.rows)[column], column)
    return _numbered(list(zip(groups, _own(sheet, "run"), strict=True)), _own(sheet, "row"))


def runs_of_sets(sheet: RunSheet, factors: Sequence[str]) -> Indices:
    if "set" not in sheet.own:
        raise InputError(
            f"{sheet.rows.label} has no column 'set', to tell which alternatives go together."
        )
    sets, places = _complete(sheet, sheet.own["set"], "set"), _own(sheet, "alternative")
    runs = _numbered(sets, places)
    if "alternative" in sheet.own and (np.diff(runs) < 0).any():
        _refuse_rival_sets(sheet, factors, list(zip(sets, places, strict=True)))
    return runs


def _refuse_rival_sets(
    sheet: RunSheet, factors: Sequence[str], keys: Sequence[tuple[Hashable, Hashable]]
) -> None:
    """Once the lines are mixed up, different sets of one number can no longer be told apart."""
    profiles, first = (
        whole_table(sheet.rows).select(list(factors)).to_pylist(),
        dict[Hashable, int](),
    )
    for line, key in enumerate(keys):
        if profiles[first.setdefault(key, line)] != profiles[line]:
            one, other = (sheet.rows.place(k, None) for k in (first[key], line))
            raise InputError(
                f"Two different sets have the number {key[0]!r}, at {one} and {other}, and their "
                "lines do not follow one another. Give each set a number of its own."
            )


def note_on_lone_alternatives(sheet: RunSheet, runs: Indices) -> tuple[str, ...]:
    lone = int(np.count_nonzero(np.bincount(runs) == 1))
    if not lone:
        return ()
    return (
        f"In {sheet.rows.label}, there is only one alternative in {count_of(lone, 'set')}, which "
        "tells nothing. Keep the lines of those that were not chosen.",
    )


def runs_of_array(sheet: RunSheet, rows_each: int) -> Indices:
    if "row" not in sheet.own:
        raise InputError(
            f"{sheet.rows.label} does not say which of its rows make one run. Give an array of "
            "runs by rows by columns, a result or its sheet, or the candidates' numbers."
        )
    keys = list(zip(_own(sheet, "run"), _own(sheet, "row"), strict=True))
    runs = _codes([(key, k // rows_each) for key, k in zip(keys, _repeats(keys), strict=True)])
    sizes = np.bincount(runs)
    for run in np.flatnonzero(sizes != rows_each)[:1]:
        place = sheet.rows.place(int(np.argmax(runs == run)), None)
        raise InputError(
            f"The run at {place} has {sizes[run]} rows, and a candidate has {rows_each}."
        )
    return runs


def one_for_each_run(amounts: Floats, runs: Indices) -> Floats:
    firsts = np.unique(runs, return_index=True)[1]
    for line in np.flatnonzero(amounts != amounts[firsts][runs])[:1]:
        raise InputError(
            f"Rows {firsts[runs[line]]} and {line} are run together, so they must have one weight."
        )
    return amounts[firsts]


def _own(sheet: RunSheet, name: str) -> list[Hashable]:
    return sheet.own[name].to_pylist() if name in sheet.own else [None] * sheet.rows.count


def _complete(sheet: RunSheet, cells: pa.ChunkedArray, column: str) -> list[Hashable]:
    values: list[Hashable] = cells.to_pylist()
    for line, value in enumerate(values):
        if value is None or value != value:
            raise InputError(f"There is {NULL} at {sheet.rows.place(line, column)}.")
    return values


def _numbered(runs: Sequence[Hashable], lines: Sequence[Hashable]) -> Indices:
    repeats = _repeats(list(zip(runs, lines, strict=True)))
    each = zip(runs, lines, repeats, strict=True)
    return _codes([(run, 0 if line is None else k) for run, line, k in each])


def _repeats(keys: Sequence[Hashable]) -> list[int]:
    """How often each has come before."""
    seen, repeats = Counter[Hashable](), []
    for key in keys:
        repeats.append(seen[key])
        seen[key] += 1
    return repeats


def _codes(keys: Sequence[Hashable]) -> Indices:
    codes: dict[Hashable, int] = {}
    return np.array([codes.setdefault(key, len(codes)) for key in keys], np.int64)
