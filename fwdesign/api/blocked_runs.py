"""Finding the blocks of runs that the user listed: a design to judge, or earlier runs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fwdesign.api.block_arguments import Blocking, checked_runs
from fwdesign.api.job import Job, blaming
from fwdesign.api.runs import are_row_numbers, each_table, read_runs
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.models.runs.blocks import BLOCK, highest_label
from fwdesign.models.runs.made import Listed, Runs
from fwdesign.reports.block_facts import described
from fwdesign.results.base import Result
from fwdesign.sources.lakes.paths import Dialect, PathsIn
from fwdesign.sources.opening import as_paths, computed, open_input
from fwdesign.sources.source import Source
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.errors import InputError, count_of, unknown
from fwdesign.support.options import Input

if TYPE_CHECKING:
    import pyarrow as pa


class Blocked(NamedTuple):
    """Runs as the user listed them, and their blocks."""

    listed: Runs
    layout: Layout
    #: The places in that list, in order of the blocks.
    places: Indices
    note: str

    @property
    def x(self) -> Floats:
        return self.listed.x[self.places]


class _Sheet(NamedTuple):
    table: "pa.Table"
    source: Source  # which places a row in its file


def earlier_runs(job: Job, existing: Input, variance: float) -> Blocked:
    """They have blocks of their own: those of their column `block`, or else one for each table."""
    role = "the existing runs"
    parts, labels = [], np.empty(0, np.int64)
    for given in _each_sheet(existing):
        parts.append(_runs_of(job, given, role).x)
        own = _block_column(job, sheet := _sheet_of(given, role), role)
        if sheet is None or own is None:
            own = np.zeros(len(parts[-1]), np.int64)
        else:
            job.last_label = max(job.last_label, highest_label(sheet.table[BLOCK]))
        labels = np.append(labels, len(labels) + own)
    places, sizes = _grouped(labels)
    job.last_label = max(job.last_label, len(sizes))
    note = f"The existing runs count as {count_of(len(sizes), 'further block')}."
    if len(sizes) == 1:
        note += f" If they were made in several, say which in a column {BLOCK!r}."
    listed = Listed(np.vstack(parts), None, None).as_runs(None)
    return Blocked(listed, Layout(sizes, variance), places, note)


def _each_sheet(runs: Input) -> Sequence[Input]:
    """Each file has blocks of its own, whatever their numbers."""
    if isinstance(runs, list | tuple) and as_paths(runs) is not None:
        dialect = getattr(runs, "dialect", Dialect())
        return [PathsIn([path], dialect) for path in runs]
    return each_table(runs)


def checked_design(job: Job, design: Input, blocking: Blocking) -> Blocked:
    """A design to be judged, with a note on where its blocks were found."""
    mine = _design_runs(job, design, blocking)
    if factors := blocking.factors(job):
        _check_whole_plots(job, design, mine, factors)
    if mine.layout.is_fixed and mine.layout.sizes.max() == 1:
        raise InputError("Each run is a fixed block of its own, so they estimate nothing.")
    if mine.note:
        job.reader.candidates.notes += (mine.note,)
    return mine


def _design_runs(job: Job, design: Input, blocking: Blocking) -> Blocked:
    """By the column that is named, else by a column `block`, else one block after another."""
    role, named = "the design", blocking.blocks if isinstance(blocking.blocks, str) else None
    listed = _runs_of(job, design, role)
    count = checked_runs(len(listed.x))
    own = _design_labels(job, design, named)
    if own is None:
        if blocking.blocks is None:
            raise InputError(
                f"The design has no column {BLOCK!r}, so give blocks= (--blocks): the name of the "
                "column that holds each run's block, or the blocks' number or sizes."
            )
        sizes = blocking.sizes(count)
        note = "The blocks follow one another in the order of the design's runs."
        return Blocked(listed, Layout(sizes, blocking.variance()), np.arange(count), note)
    places, sizes = _grouped(own)
    # Where failed runs have been deleted, the blocks are as many as planned, but no longer equal.
    are_as_many = isinstance(blocking.blocks, int | np.integer) and blocking.blocks == len(sizes)
    if named is None and blocking.blocks is not None and not are_as_many:
        stated = blocking.sizes(count)
        if sorted(stated) != sorted(sizes):
            raise InputError(
                f"The design's column {BLOCK!r} makes {described(sizes)}, but blocks= (--blocks) "
                f"says {described(stated)}. Name the column that holds the blocks, or remove this."
            )
    note = "" if named else f"The blocks are those of the design's column {BLOCK!r}."
    return Blocked(listed, Layout(sizes, blocking.variance()), places, note)


def _design_labels(job: Job, design: Input, named: str | None) -> Indices | None:
    """None unless every table has them."""
    role, labels = "the design", np.empty(0, np.int64)
    for given in _each_sheet(design):
        sheet = _sheet_of(given, role)
        own = _block_column(job, sheet, role) if named is None else _labels(sheet, named, role)
        if own is None:
            return None
        labels = np.append(labels, len(labels) + own)
    return labels


def _check_whole_plots(job: Job, design: Input, runs: Blocked, factors: Sequence[str]) -> None:
    """Refuse a design in which a hard-to-change factor changes within a block."""
    from fwdesign.exchange.blocks.keys import setting_keys

    tables, layout = [_settings_of(job, given) for given in _each_sheet(design)], runs.layout
    for factor in factors:
        columns = [_factor_in(table, factor) for table in tables]
        keys = np.concatenate([setting_keys(own, own.column_names) for own in columns])[runs.places]
        firsts = layout.starts[layout.homes]
        if (differs := keys != keys[firsts]).any():
            first, other = runs.places[firsts[differs.argmax()]], runs.places[differs.argmax()]
            cells = [cell for own in columns for cell in own[0].to_pylist()]
            raise InputError(
                f"In the design, the hard-to-change factor {factor!r} changes within a block: rows "
                f"{first} and {other}, counted from 0, have {cells[first]!r} and {cells[other]!r}."
            )


def _settings_of(job: Job, design: Input) -> "pa.Table":
    from fwdesign.reports.tables import as_table

    if isinstance(design, Result):
        return as_table(design._records)
    if (sheet := _sheet_of(design, "the design")) is not None:
        return sheet.table
    numbers = np.asarray(design, np.int64)
    rows = job.reader.pick(np.unique(numbers))
    return as_table(job.reader.records(rows)).take(rows.find(numbers))


def _factor_in(table: "pa.Table", factor: str) -> "pa.Table":
    name = f"{factor}_input" if f"{factor}_input" in table.column_names else factor
    if name not in table.column_names:
        raise InputError(unknown("column", factor, table.column_names, "the design"))
    return table.select([name])


def _runs_of(job: Job, given: Input, role: str) -> Runs:
    made = read_runs(job, given, role)
    if made.total != len(made.x):
        raise InputError(f"With blocks, {role} must be runs, one a row, and not weights.")
    return made


def _sheet_of(given: Input, role: str) -> _Sheet | None:
    """None for row numbers."""
    from fwdesign.sources.records import whole_table

    if are_row_numbers(given):
        return None
    with blaming(role):
        source = open_input(given.to_arrow() if isinstance(given, Result) else computed(given))
        return _Sheet(whole_table(source), source)


def _block_column(job: Job, sheet: _Sheet | None, role: str) -> Indices | None:
    """A column `block` holds the blocks, unless it is a factor of the model."""
    if sheet is None or BLOCK not in (names := sheet.table.column_names):
        return None
    is_theirs = BLOCK in job.reader.candidates.factors and f"{BLOCK}_input" not in names
    return None if is_theirs else _labels(sheet, BLOCK, role)


def _labels(sheet: _Sheet | None, column: str, role: str) -> Indices:
    """A whole number for each row, which is the same where the column is."""
    from fwdesign.exchange.blocks.keys import setting_keys

    if sheet is None:
        raise InputError(f"blocks names a column, {column!r}, but {role} is only row numbers.")
    table = sheet.table
    if column not in table.column_names:
        raise InputError(unknown("column", column, table.column_names, role))
    keys = setting_keys(table, [column])
    if np.isnan(keys).any():
        place = sheet.source.place(int(np.isnan(keys).argmax()), None)
        raise InputError(f"In {role}, {place} has no block: its {column!r} is missing.")
    return np.unique(keys, return_inverse=True)[1]


def _grouped(labels: Indices) -> tuple[Indices, Indices]:
    """The positions in order of their labels, and how many have each."""
    return np.argsort(labels, kind="stable"), np.unique(labels, return_counts=True)[1]
