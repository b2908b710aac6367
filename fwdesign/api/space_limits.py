"""The argument `subject_to` on a searched space: what it may hold, and binding it to the region."""

import math

import numpy as np

from fwdesign.api.job import Job
from fwdesign.api.limits import Stated
from fwdesign.limits.binding import Binder, blaming
from fwdesign.limits.statements import Count
from fwdesign.models.derived import DerivedCandidates, Without
from fwdesign.models.inspection import Inspector
from fwdesign.spaces import tuning
from fwdesign.spaces.charges import Terms
from fwdesign.spaces.levels import Settings, settings_in
from fwdesign.spaces.space import PointSource, Space
from fwdesign.support.errors import InputError, UnsupportedError, listing, unknown


class _Points(DerivedCandidates):
    """The first rows of a source. The rest only name the levels that the region lacks."""

    def __init__(self, space: Space, source: PointSource, present: int) -> None:
        points, absent = source.points.copy(), np.arange(present, source.count)
        points[absent] = points[0]  # The model may be undefined outside the region.
        rows = space.candidates(points)
        super().__init__(rows, Without(absent), rows.names, rows.precision)
        self.source, self.withdrawn = source, len(absent)

    def place(self, row: int, column: int | str | None) -> str:
        return self.source.place(row, column)


def bound_to(space: Space, job: Job, stated: Stated, runs: float | None) -> Terms:
    """The limits are bound as to a list: of the sample, and of a point for each level.

    From here on the job reads those rows, with their traits.
    """
    present, absent = [space.sample[:0]], [space.sample[:0]]
    for statement in stated.statements:
        if isinstance(statement, Count) and statement.columns:
            with blaming(statement):
                settings = _settings_of(statement, space)
            present.append(settings.present)
            absent.append(settings.absent)
    source = PointSource(space.coordinates, np.vstack([space.sample, *present, *absent]))
    binder = Binder(stated.statements, Inspector(source, job.running_on(job.reader.runner)))
    _check_bounds(binder)

    candidates = _Points(space, source, source.count - sum(map(len, absent)))
    candidates.notes = job.reader.candidates.notes
    bound = binder.bind(candidates, False, runs, stated.whole)
    job.read_instead(bound.candidates)
    return Terms(bound.limits, bound.candidates.traits, np.vstack(present))


def _settings_of(count: Count, space: Space) -> Settings:
    coordinates, used = space.coordinates, []
    for column in count.columns:
        if column not in coordinates.names:
            raise InputError(unknown("column", column, coordinates.names, "the grid"))
        used.append(coordinates.names.index(column))
        if coordinates.continuous[used[-1]]:
            middle = (coordinates.lows[used[-1]] + coordinates.highs[used[-1]]) / 2
            raise InputError(
                f"{column!r} is continuous, and so has no levels to count. Give it a few, or count "
                f"the runs in a part of its range, as Total('{column} > {middle:g}', ...) does."
            )
    if (size := math.prod(coordinates.variables[j].count for j in used)) > tuning.MOST_COUNTED:
        raise UnsupportedError(
            f"there are {size:,} levels, past the limit of {tuning.MOST_COUNTED:,} for a grid that "
            "is searched."
        )
    return settings_in(space.region, space.sample, used)


def _check_bounds(binder: Binder) -> None:
    """A sample cannot show that a bound is the same at every point of a level."""
    for wanted in binder.wanted:
        if wanted.grouping is not None:
            own = binder.groupings[wanted.grouping]
            if others := [column for column in wanted.trait.columns if column not in own]:
                raise UnsupportedError(
                    f"On a grid that is searched, {wanted.side} in a Count of {listing(own)} may "
                    f"depend only on that, and not on {listing(others)}."
                )
