"""Which of the candidates the user's runs are: to leave them out, or to check the limits."""

from typing import TYPE_CHECKING

import numpy as np

from fwdesign.api.job import Job
from fwdesign.models.derived import DerivedCandidates, Without
from fwdesign.models.runs.made import UNNUMBERED, Contents, Runs
from fwdesign.support.arrays import Floats, Indices, Mask, Rows, distinct
from fwdesign.support.errors import count_of, listing

if TYPE_CHECKING:
    from fwdesign.models.runs.tracing import Traced
    from fwdesign.spaces.region import Region


def withdraw(job: Job, made: Runs) -> None:
    """Take the existing runs out of the candidates."""
    numbers, _, notes = _rows_of(job, made)
    found = distinct(numbers[numbers != UNNUMBERED])
    if len(found) and not made.by_number:
        found = job.reader.pick_any(found).numbers  # where= or missing= may have left some out.
    if len(found):
        present, inner = job.reader.present, job.reader.candidates
        job.read_instead(DerivedCandidates(inner, Without(found), inner.names, inner.precision))
        job.reader.present, job.reader.candidates.withdrawn = present - len(found), len(found)
        job.reader.candidates.notes += (f"Left out {count_of(len(found), 'row')} already run.",)
    job.reader.candidates.notes += notes
    _note_untraced(job, int(np.count_nonzero(numbers == UNNUMBERED)))


def rows_of_design(job: Job, mine: Runs) -> tuple[Indices, Rows] | None:
    """Each run's row number, and those rows, if every run is surely one of the candidates."""
    numbers, are_sure, _ = _rows_of(job, mine)
    if not are_sure or (numbers == UNNUMBERED).any():
        return None
    rows = job.reader.pick_any(wanted := distinct(numbers))
    return (numbers, rows) if len(rows) == len(wanted) else None


def points_run(job: Job, region: "Region", made: Runs) -> Floats:
    """The points of a searched grid that are among the existing runs."""
    from fwdesign.spaces.locating import points_of

    points = region.coordinates.lows[None][:0]
    if made.contents is not None:
        points = points_of(region.coordinates, made.contents.tables)[made.contents.runs >= 0]
        points = points[~np.isnan(points).any(axis=1)]
    _note_untraced(job, len(made.x) - len(points))
    return points[region.admits(points)] if len(points) else points


def _note_untraced(job: Job, count: int) -> None:
    if count:
        job.reader.candidates.notes += (
            f"{count_of(count, 'existing run')} could not be traced to any one of the candidates, "
            "so no row was left out on that account.",
        )


def _rows_of(job: Job, made: Runs) -> tuple[Indices, bool, tuple[str, ...]]:
    """Each run's row or UNNUMBERED, whether those have just the runs' settings, and any notes."""
    if made.by_number and made.numbers is not None:
        return made.numbers, True, ()
    if made.contents is None:
        return _by_regressors(job, made).numbers, True, ()
    contents, source = made.contents, job.fitted.source
    traced, name = _by_contents(job, contents)
    numbers, notes = _of_runs(job, contents, traced.numbers), []
    if moved := _runs_among(
        contents,
        (contents.claims >= 0) & (traced.numbers >= 0) & (traced.numbers != contents.claims),
    ):
        notes.append(
            f"The row numbers of {count_of(moved, 'existing run')} are out of date. Their rows "
            "were found by their contents."
        )
    if renamed := _runs_among(contents, traced.by_name):
        notes.append(
            f"{count_of(renamed, 'existing run')} had other settings than the row with the same "
            f"{name!r}, which was left out all the same."
        )
    shared = {column for table in contents.tables for column in table.names}
    lacking = [column for column in source.names if column not in shared]
    guessed = _runs_among(contents, traced.guessed) if lacking else 0
    if guessed:
        notes.append(
            f"{count_of(guessed, 'existing run')} could be any of several rows, so the first was "
            f"left out, and the true one may be chosen again. Give the runs' {listing(lacking)}."
        )
    return numbers, not (renamed or guessed), tuple(notes)


def _runs_among(contents: Contents, lines: Mask) -> int:
    return len(distinct(contents.runs[lines & (contents.runs >= 0)]))


def _by_contents(job: Job, contents: Contents) -> tuple["Traced", str | None]:
    """For each line. And the column that names the candidates, if it was needed."""
    from fwdesign.models.inspection import Inspector
    from fwdesign.models.runs.comparing import Columns, TableView, compare_tables
    from fwdesign.models.runs.tracing import Tracer

    source, run = job.fitted.source, job.running_on(job.reader.runner)
    keys = {*job.reader.candidates.factors, getattr(job.fitted, "column", None) or ""}
    compared = compare_tables(source, contents.tables, keys)
    tracer = Tracer(compared, contents.claims, source.searched_parts, run)
    tracer.confirm_claims()
    if not len(tracer.pending):
        return tracer.traced, None
    assert isinstance(compared.view, TableView)
    head = Inspector(source, run).head(compared.view.columns)
    tracer.search(columns := Columns.of(compared, head, source.labels))
    job.reader.rows_read += tracer.traced.passes * job.reader.size_of(job.reader.all_blocks)
    return tracer.traced, None if columns.name is None else compared.features[columns.name].column


def _by_regressors(job: Job, made: Runs) -> "Traced":
    from fwdesign.models.runs.comparing import Columns, Compared, Feature, RegressorView
    from fwdesign.models.runs.tracing import Tracer

    reader, candidates = job.reader, job.reader.candidates
    width = max(candidates.width, made.x.shape[1])
    view = RegressorView(width, candidates.width // candidates.layout.rows)
    compared = Compared(view, [Feature("")] * width, view.lines(made.x))
    claims = np.full(len(made.x), UNNUMBERED) if made.numbers is None else made.numbers
    tracer = Tracer(compared, claims, candidates.blocks, job.running_on(reader.runner))
    tracer.confirm_claims()
    tracer.search(Columns(np.ones(width), np.zeros(width)))
    reader.rows_read += tracer.traced.passes * reader.size_of(reader.all_blocks)
    return tracer.traced


def _of_runs(job: Job, contents: Contents, lines: Indices) -> Indices:
    """Each run's candidate, given each line's row. Every line of a group must have been found."""
    order = np.argsort(contents.runs, kind="stable")[np.count_nonzero(contents.runs < 0) :]
    if (groups := getattr(job.fitted, "groups", None)) is None:
        return lines[order]
    sizes = np.bincount(contents.runs[order])
    are_found = np.minimum.reduceat(lines[order], np.cumsum(sizes) - sizes) != UNNUMBERED
    numbers = np.full(len(sizes), UNNUMBERED)
    if are_found.any():
        numbers[are_found] = groups.claimed_by(
            lines[order][are_found.repeat(sizes)], sizes[are_found]
        )
    return numbers
