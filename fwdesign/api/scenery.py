"""Gathering what a design's picture shows besides the design. An array needs no Arrow for it."""

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from fwdesign.api.job import Job
from fwdesign.api.lines import records_of
from fwdesign.sources.matrix import NumpySource
from fwdesign.sources.settings import settings_of
from fwdesign.sources.source import Records, spread_positions
from fwdesign.support.arrays import distinct
from fwdesign.support.scenery import (
    CORNERS,
    MOST_MAPPED_FACTORS,
    MOST_MAPPED_RUNS,
    MOST_PAIRED,
    Scenery,
    Setting,
)

if TYPE_CHECKING:
    from fwdesign.sources.grids import Grid

#: A picture shows about this many of a table's rows, from at most this many of its parts.
SHOWN_ROWS, SHOWN_PARTS = 1200, 16
#: A file that must be read in order is read again for them only if it is local, and this short.
SHORT_FILE = 100_000


def scenery_of(job: Job, design: Records, has_sketch: bool = False) -> Scenery:
    """A result that `has_sketch` of the candidates needs no other, unless it would say more."""
    source, factors = job.fitted.source, job.reader.candidates.factors
    scenery = Scenery()
    if source.grid is not None:
        scenery = _of_grid(source.grid, factors)
    elif len(factors) <= MOST_PAIRED:
        scenery = Scenery(candidates=_some_candidates(job, has_sketch))
    if job.earlier is not None:
        earlier = _earlier_runs(job)[:MOST_MAPPED_FACTORS]
        scenery = scenery._replace(earlier=earlier, earlier_count=job.earlier.total or 0)
    if job.fitted.scenarios is not None and not isinstance(design, np.ndarray):
        from fwdesign.models.curves import curves_of

        around = [*scenery.candidates, *scenery.earlier]
        around += [axis for shadow in scenery.shadows for axis in shadow.axes]
        lines = getattr(job.fitted, "lines", job.fitted)
        scenery = scenery._replace(curves=curves_of(lines, design, around))
    return scenery


def _of_grid(grid: "Grid", factors: Sequence[str]) -> Scenery:
    from fwdesign.spaces.shadows import shadows_of

    for axis in grid._axes:
        if len(axis.names) >= CORNERS and set(axis.names) & set(factors):
            return Scenery(shadows=shadows_of(grid, [axis.names[:2]]), parts=axis.names)
    if len(factors) > MOST_PAIRED:
        return Scenery()
    return Scenery(shadows=shadows_of(grid, list(combinations(factors, 2)) or [tuple(factors)]))


def _some_candidates(job: Job, has_sketch: bool) -> tuple[Setting, ...]:
    source, factors = job.fitted.source, job.reader.candidates.factors
    if source.rows_each is not None or (has_sketch and source.dtype is not None):
        return ()
    if isinstance(source, NumpySource):
        positions = spread_positions(source.count, SHOWN_ROWS, np.random.default_rng(0))
        return settings_of(source.array[positions], factors)
    is_short = source.identity is not None and not source.remote and source.count <= SHORT_FILE
    if not (source.in_memory or (is_short and not has_sketch)):
        return ()

    import pyarrow as pa

    from fwdesign.models.glancing import Glance

    parts = source.searched_parts
    chosen = np.linspace(0, len(parts) - 1, SHOWN_PARTS).round().astype(int).tolist()
    items = {k: parts[k] for k in chosen}
    found = job.running_on(job.reader.runner)(Glance(factors, SHOWN_ROWS // len(items)), items)
    if not source.in_memory:
        job.reader.rows_read += sum(part.size for part in items.values())
    if not found:
        return ()
    settings = settings_of(pa.Table.from_batches([rows for _, rows in found]), factors)
    return settings if len(settings) <= MOST_PAIRED else ()


def _earlier_runs(job: Job) -> tuple[Setting, ...]:
    made, candidates = job.earlier, job.reader.candidates
    assert made is not None
    factors = candidates.factors[:MOST_MAPPED_FACTORS]
    if candidates.transparent and candidates.layout.copies == 1:
        columns = made.x[:MOST_MAPPED_RUNS].T
        return tuple(Setting(name, x.copy()) for name, x in zip(factors, columns, strict=False))
    if made.contents is not None:
        from fwdesign.sources.records import whole_table

        tables = [whole_table(each).slice(0, MOST_MAPPED_RUNS) for each in made.contents.tables]
        pieces = zip(*(settings_of(table, factors) for table in tables), strict=False)
        return tuple(_first_of(own) for own in pieces)
    if made.numbers is None or not made.by_number or job.fitted.has_several_lines:
        return ()
    numbers = made.numbers[:MOST_MAPPED_RUNS]
    records = records_of(job, job.fitted.unweighted(), wanted := distinct(numbers))
    places = np.searchsorted(wanted, numbers)
    return tuple(s._replace(values=s.values[places]) for s in settings_of(records, factors))


def _first_of(pieces: Sequence[Setting]) -> Setting:
    """One factor's first values, among those of several tables."""
    pieces = Setting.alike(pieces)
    values = np.concatenate([each.values for each in pieces])
    return pieces[0]._replace(values=values[:MOST_MAPPED_RUNS])
