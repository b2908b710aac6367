"""The argument `subject_to`: laying the limits on a job, and reporting what a design uses."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from fwdesign.api.job import Job
from fwdesign.limits.marginal import marginal_prices
from fwdesign.limits.polytope import Limits
from fwdesign.limits.programs import Master
from fwdesign.limits.statements import Count, Total, as_limits
from fwdesign.solver.coordinator import Solution
from fwdesign.solver.feasibility import master_of, most_runs
from fwdesign.solver.problem import Allowed
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows
from fwdesign.support.errors import InputError
from fwdesign.support.limit_use import LimitUse, storable
from fwdesign.support.options import Input

SubjectTo: TypeAlias = Sequence[Total | Count] | Total | Count | None

#: A price that is worth less than this many times the tolerance, over the whole design, is noise.
NOISE = 0.1


class Stated(NamedTuple):
    statements: tuple[Total | Count, ...]
    #: Whether the runs are whole, as in an exact design.
    whole: bool = False

    @classmethod
    def of(cls, subject_to: SubjectTo, candidates: Input, whole: bool = False) -> Self:
        return cls(tuple(each.aligned(candidates) for each in as_limits(subject_to)), whole)

    def for_lists(self, has_caps: bool = False) -> dict[str, bool]:
        """Whether each limit singles out rows, and so needs a list.

        A search that `has_caps` supports a cap that is the same for every row.
        """
        needs = {}
        for each in self.statements:
            if isinstance(each, Total):
                needs[repr(each)] = not isinstance(each.of, str | Real)
            elif not each.columns:
                is_cap = list(each.sides) == ["at_most"] and isinstance(each.sides["at_most"], Real)
                needs[repr(each)] = not (has_caps and is_cap)
        return needs

    @property
    def caps(self) -> list[Count]:
        """Those on the runs of each row."""
        return [each for each in self.statements if isinstance(each, Count) and not each.columns]

    @property
    def texts(self) -> list[str]:
        """The columns and expressions that they read."""
        given: list[object] = []
        for each in self.statements:
            given += [each.of] if isinstance(each, Total) else [*each.columns, *each.sides.values()]
        return [text for text in given if isinstance(text, str)]


NO_LIMITS = Stated(())


def allowed_under(
    job: Job, stated: Stated, runs: float | None, cap: float, replicates: bool
) -> Allowed:
    """From here on the job reads rows that carry their traits, if there are limits."""
    if not stated.statements:
        return Allowed(cap)
    from fwdesign.limits.binding import Binder, with_cap
    from fwdesign.models.inspection import Inspector

    if runs is None and cap < 1:
        raise InputError(
            "max_weight is a share of the runs, so it needs runs= (--runs). Where the limits "
            "decide how many there are, limit each row's runs by Count(at_most=...)."
        )
    inspector = Inspector(job.fitted.source, job.running_on(job.reader.runner))
    if (groups := getattr(job.fitted, "groups", None)) is None:
        binder = Binder(stated.statements, inspector)
    else:
        from fwdesign.limits.grouped import GroupBinder

        binder = GroupBinder(stated.statements, inspector, groups)
    bound = binder.bind(job.reader.candidates, job.fitted.skip_missing, runs, stated.whole)
    job.read_instead(bound.candidates)
    job.reader.present, limits = bound.present, bound.limits
    if stated.whole:
        job.reader.candidates.notes += _notes_on_shares(stated.statements)
    if not replicates:
        limits = with_cap(limits, "replicates=False", 1.0)
    elif runs is not None and cap < 1:
        limits = with_cap(limits, f"max_weight={cap:g}", cap * runs)
    if runs is None:
        sample = job.reader.sample(tuning.PROGRAM_ROWS, job.settings.seed)
        limits = scaled_to_most_runs(master_of(limits, job.reader, sample))
    return Allowed(limits=limits)


def scaled_to_most_runs(master: Master) -> Limits:
    """The scale is a power of two, so that weights and counts differ by no rounding."""
    return replace(master.limits, scale=2.0 ** math.ceil(math.log2(most_runs(master))))


def net_scores(relaxed: Solution, rows: Rows) -> Floats:
    """What one more unit of weight on each row would gain, after all that it is charged."""
    optimum, pool = relaxed.iterate, relaxed.pricing.pool
    level = optimum.tangent(optimum.metric.score(pool.x), pool).level
    charges = optimum.limits.charges(rows, optimum.prices)
    return optimum.metric.score(rows.x).values - charges - level


def usage(relaxed: Solution, rows: Rows, amounts: Floats | Indices) -> tuple[LimitUse, ...]:
    """What a design uses of each limit, with the prices of the approximate optimum."""
    optimum, limits, counts = relaxed.iterate, relaxed.iterate.limits, amounts.astype(np.float64)
    pool, noise = relaxed.pricing.pool, NOISE * optimum.problem.tol / optimum.runs
    at_optimum, net = optimum.weights_on(pool) * limits.scale, net_scores(relaxed, pool)
    prices = marginal_prices(limits, pool, at_optimum, optimum.prices, net) / limits.scale
    prices[np.abs(prices) * limits.sizes < noise] = 0.0
    uses = uses_of(limits, rows, counts, prices)
    bounded = [use for use in uses if (use.at_least, use.at_most) != (None, None)]
    return (*bounded, *_of_rows(limits, rows, counts, relaxed, noise))


def uses_of(limits: Limits, rows: Rows, counts: Floats, prices: Floats) -> list[LimitUse]:
    """One for each constraint."""
    used, uses = limits.used(rows, counts), []
    for family in limits.families:
        name, levels = family.statement.name, [*map(storable, family.levels)] or [None]
        for k, level in enumerate(levels, family.constraints.start):
            bounds = _finite(limits.lower[k]), _finite(limits.upper[k])
            uses.append(LimitUse(name, level, float(used[k]), *bounds, float(prices[k])))
    return uses


def _of_rows(
    limits: Limits, rows: Rows, counts: Floats, relaxed: Solution, noise: float
) -> list[LimitUse]:
    """For a count without columns, the design's own rows. A price is what the row nets."""
    own = tuple(bound for bound in limits.row_bounds if bound.statement is not None)
    if not own:
        return []
    prices = net_scores(relaxed, rows) / limits.scale
    floors, caps = replace(limits, row_bounds=own).box(rows)
    binds = np.where(prices > 0, caps <= limits.box(rows)[1], floors > 0) & (np.abs(prices) > noise)
    columns = rows.numbers, counts, floors, caps, np.where(binds, prices, 0.0)
    return [
        LimitUse("Count()", row, used, floor or None, _finite(cap), price)
        for row, used, floor, cap, price in zip(*(each.tolist() for each in columns), strict=True)
        if floor > 0 or cap < math.inf
    ]


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None


def _notes_on_shares(statements: Sequence[Total | Count]) -> tuple[str, ...]:
    """A count below one run was probably meant as a share."""
    for count in (each for each in statements if isinstance(each, Count)):
        for given in count.sides.values():
            for bound in given.values() if isinstance(given, dict) else [given]:
                if isinstance(bound, float) and 0 < bound < 1:
                    return (
                        f"{count.name} counts whole runs, so {bound:g} is not a share. For that, "
                        "multiply it by the number of runs.",
                    )
    return ()
