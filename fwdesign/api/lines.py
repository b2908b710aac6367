"""A result's table, where a candidate is several lines of the input."""

from typing import Any

import numpy as np

from fwdesign.api.job import Job
from fwdesign.models.derived import DerivedCandidates, Without
from fwdesign.passes.reader import Reader
from fwdesign.sources.source import Records
from fwdesign.support.arrays import Indices, Rows, distinct


def line_fields(
    job: Job, support: Rows, order: Indices, rng: np.random.Generator | None = None
) -> dict[str, Any]:
    """The fields that hold the lines of the candidates at these positions of the support.

    With `rng`, a choice set's alternatives come in a random order, and the sets are numbered on
    from those of the existing runs.
    """
    job.monitor.lift_deadline()
    if job.fitted.source.rows_each is not None:
        return _of_array(job.reader.records(support), order)

    from fwdesign.models.groups.fitted import FittedGroups
    from fwdesign.sources.groups import stretches
    from fwdesign.support.arrow import from_numpy

    fitted = job.fitted
    assert isinstance(fitted, FittedGroups)
    lines, sizes = fitted.groups.lines_of(support.numbers)
    lines, sizes = lines[stretches((np.cumsum(sizes) - sizes)[order], sizes[order])], sizes[order]
    if rng is not None and fitted.column is None:
        lines = rng.permuted(lines.reshape(len(order), -1), axis=1).ravel()
    wanted = distinct(lines)
    records: Any = records_of(job, fitted.lines.unweighted(), wanted)
    return {
        "_records": records.take(from_numpy(np.searchsorted(wanted, lines))),
        "_sizes": sizes,
        "_lines": lines,
        "_group": fitted.column,
        "_first_set": 1 if rng is None else 1 + _last_set(job),
    }


def _last_set(job: Job) -> int:
    """The number after which new sets follow those of the existing runs."""
    if job.earlier is None or not job.earlier.total:
        return 0
    return max(job.last_label, job.earlier.total)


def set_fields(job: Job, support: Rows) -> dict[str, Any]:
    """Where choice sets are too many to have numbers, the support counts the result's own."""
    from fwdesign.models.groups.choice_sets import FittedChoices

    assert isinstance(job.fitted, FittedChoices)
    sets = job.fitted.groups
    if sets.has_numbers:
        return {}
    count = sets.total - job.reader.candidates.withdrawn
    return {"support": np.arange(len(support)), "candidate_count": count}


def _of_array(records: Records, order: Indices) -> dict[str, Any]:
    if not isinstance(records, np.ndarray):  # The look-up was cut short, so they are empty.
        return {"_records": records.take(order)}
    _, rows, columns = records.shape
    return {"_records": records[order].reshape(-1, columns), "_sizes": np.full(len(order), rows)}


def records_of(job: Job, lines: Any, numbers: Indices) -> Records:
    """Derived candidates read every column, and take none from the regressors."""
    every = DerivedCandidates(lines, Without(numbers[:0]), lines.names, lines.precision)
    every.notes = ()
    reader = Reader(every, job.reader.runner, job.reader.observer)
    records = reader.records(Rows(numbers, np.empty((len(numbers), 0))))
    job.reader.candidates.notes += every.notes
    return records
