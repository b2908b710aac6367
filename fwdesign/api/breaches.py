"""Whether the design that `evaluate` was given keeps to the limits."""

from typing import Any

import numpy as np

from fwdesign.api.job import Job
from fwdesign.api.limits import uses_of
from fwdesign.api.tracing import rows_of_design
from fwdesign.limits.polytope import Limits
from fwdesign.limits.rows import LimitedRows
from fwdesign.models.runs.made import Runs
from fwdesign.reports.limit_facts import bounds_text, place_text
from fwdesign.results.design import Design
from fwdesign.sources.opening import computed, open_input
from fwdesign.support.arrays import Floats, Rows, distinct
from fwdesign.support.errors import InputError, count_of, listing
from fwdesign.support.options import Input

#: A design of weights meets a limit if it misses by less than this fraction.
SLACK = 1e-9
#: The broken limits that a note lists.
MOST_NAMED = 5


def runs_in(design: Input, weights: Any, mine: Runs) -> float:
    """How many the limits are to count. Weights alone are shares of one."""
    if isinstance(design, Design) and weights is None:
        return design.runs or 1
    return mine.total or 1


def notes_on_limits(job: Job, limits: Limits, design: Input, mine: Runs) -> tuple[str, ...]:
    counts, notes = mine.weights * limits.scale, []
    if mine.numbers is not None and (found := rows_of_design(job, mine)) is not None:
        numbers, rows = found
        counts = np.bincount(rows.find(numbers), counts, len(rows)).astype(np.float64)
        outside = rows.numbers[limits.breaches(rows, counts, SLACK)[1]]
        if len(outside := distinct(outside, np.setdiff1d(limits.required, rows.numbers))):
            rows_text = listing(outside.tolist())
            notes.append(f"The design breaks the limit on a row's own runs at row {rows_text}.")
    elif (traits := _traits_from_columns(job, limits, design, len(counts))) is not None:
        rows = LimitedRows(np.arange(len(counts)), mine.x, traits)
        if limits.row_bounds:
            notes.append("The design has no row numbers, so each row's own runs were not checked.")
    else:
        return (
            "The design was not checked against the limits, since it has neither the candidates' "
            "row numbers nor their values in the limits' columns.",
        )
    return (*_broken(limits, rows, counts), *notes)


def _broken(limits: Limits, rows: Rows, counts: Floats) -> list[str]:
    uses = uses_of(limits, rows, counts, np.zeros(len(limits)))
    broken = [uses[k] for k in np.flatnonzero(limits.breaches(rows, counts, SLACK)[0]).tolist()]
    if not broken:
        totals = [uses[family.constraints.start] for family in limits.totals]
        return [
            f"The design uses {use.used:,.8g} of {use.limit}, which is to be "
            f"{bounds_text(use.at_least, use.at_most)}."
            for use in totals
        ]
    texts = [
        f"{place_text(use)} is {use.used:,.8g}, and not {bounds_text(use.at_least, use.at_most)}"
        for use in broken[:MOST_NAMED]
    ]
    more = ["and others"] if len(broken) > MOST_NAMED else []
    return [
        f"The design breaks {count_of(len(broken), 'limit')}, and so may beat the optimum: "
        f"{'; '.join(texts + more)}."
    ]


def _traits_from_columns(job: Job, limits: Limits, design: Input, count: int) -> Floats | None:
    """From the design's own table, if it has all that the limits read. Those of rows are left 0."""
    import pyarrow as pa

    from fwdesign.limits.candidates import LimitedCandidates
    from fwdesign.limits.traits import Constant, Traits
    from fwdesign.sources.records import whole_table

    candidates = job.reader.candidates
    assert isinstance(candidates, LimitedCandidates)
    families = [family.trait for family in limits.families]
    each = [own if k in families else Constant(0.0) for k, own in enumerate(candidates.traits.each)]
    traits, schema = Traits(tuple(each)), job.fitted.source.schema
    if not all(each[k].columns for k in families):
        return None
    try:
        table = whole_table(open_input(computed(getattr(design, "_records", design))))
        table = table.select(traits.columns).cast(pa.schema(map(schema.field, traits.columns)))
        values = traits.of(table, np.arange(len(table)))
    except (InputError, KeyError, pa.ArrowException):
        return None
    return values if len(table) == count and np.isfinite(values).all() else None
