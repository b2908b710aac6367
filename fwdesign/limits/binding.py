"""From the limits as stated to their polytope, and to candidates that carry their traits."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fwdesign.limits import traits as kinds
from fwdesign.limits.candidates import LimitedCandidates, paired, with_parts
from fwdesign.limits.levels import Levels
from fwdesign.limits.polytope import Family, Limits, RowBound, whole_above, whole_below
from fwdesign.limits.statements import Count, Total
from fwdesign.limits.survey import Beside, Findings, Survey, Wanted
from fwdesign.limits.traits import Trait, Traits
from fwdesign.models.inspection import Inspector
from fwdesign.passes.candidates import Candidates
from fwdesign.sources.deferred import mapped
from fwdesign.sources.faults import BadCellError, bad_cell_message
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.arrow import is_number
from fwdesign.support.errors import InputError, unknown

#: The levels of all counts but the largest are dense constraints in a Newton step.
MOST_CROSSED_LEVELS = 2000
#: Every row that must be run is held, and is a variable of every step.
MOST_REQUIRED = 100_000


class Bound(NamedTuple):
    limits: Limits
    candidates: LimitedCandidates
    present: int


class Binder:
    """Reads the statements, surveys the source once, and then makes the constraints."""

    def __init__(self, statements: Sequence[Total | Count], inspector: Inspector) -> None:
        self.statements, self.inspector, self.source = statements, inspector, inspector.source
        self.wanted: list[Wanted] = []
        self.groupings: list[tuple[str, ...]] = []
        #: The position in `wanted` of a statement's coefficients, or of one of its bounds.
        self.positions: dict[tuple[int, str | None], int] = {}
        for k, statement in enumerate(statements):
            with blaming(statement):
                self._read(k, statement)

        self.traits: list[Trait] = []
        self.families: list[Family] = []
        self.row_bounds: list[RowBound] = []
        self.lower, self.upper = np.empty(0), np.empty(0)

    def bind(self, inner: Candidates, skip_missing: bool, runs: float | None, whole: bool) -> Bound:
        found = self._survey(inner, skip_missing)
        if found.present == 0:
            raise InputError("The candidates are empty: no row has all that the limits need.")
        tallies = iter(found.tallies)
        for k, statement in enumerate(self.statements):
            with blaming(statement):
                if isinstance(statement, Total):
                    self._add_total(k, statement, found)
                elif statement.columns:
                    levels = Levels.of(statement.columns, next(tallies), len(self.lower))
                    self._add_levels(statement, levels, inner.factors, whole)
                else:
                    self._add_rows(k, statement)
        if found.skipped:  # A block knows such rows by a trait that is NaN.
            self.traits += [w.trait for w in self.wanted if w.grouping is not None]
        limits = Limits(
            tuple(self.families),
            self.lower,
            self.upper,
            tuple(self.row_bounds),
            found.required,
            runs,
            float(runs or 1),
            whole,
        )
        _check_size(limits)
        traits = Traits(tuple(self.traits))
        candidates = LimitedCandidates(inner, self.source, traits, skips=found.skipped > 0)
        return Bound(limits, candidates, found.present)

    def _read(self, k: int, statement: Total | Count) -> None:
        if isinstance(statement, Total):
            self._want(k, Wanted(self._number(statement.of), None, None))
            return
        grouping = len(self.groupings) if statement.columns else None
        if statement.columns:
            for column in statement.columns:
                if pa.types.is_nested(self._type_of(column)):
                    raise InputError(f"column {column!r} holds lists or records, not levels.")
            self.groupings.append(statement.columns)
        for side, bound in statement.sides.items():
            if isinstance(bound, dict) and not statement.columns:
                self._want(k, Wanted(self._by_row_number(bound, side), side, None))
            elif isinstance(bound, str) or not statement.columns:
                self._want(k, Wanted(self._number(bound), side, grouping))

    def _want(self, k: int, wanted: Wanted) -> None:
        self.positions[k, wanted.side] = len(self.wanted)
        self.wanted.append(wanted)

    def _type_of(self, column: str) -> pa.DataType:
        source = self.source
        if column not in source.unusable and column not in source.names:
            raise InputError(unknown("column", column, source.names, source.label))
        source.require([column])
        kind = source.schema.field(column).type
        return kind.value_type if pa.types.is_dictionary(kind) else kind

    def _number(self, given: Any) -> Trait:
        if isinstance(given, Real):
            return kinds.Constant(float(given))
        if not isinstance(given, str):
            return kinds.Listed(self._listed(given))
        if given not in self.source.names and given not in self.source.unusable:
            return self._expression(given)
        kind = self._type_of(given)
        if not is_number(kind):
            self.inspector.refuse_stray_text([given])
            raise InputError(f"column {given!r} holds {kind}, not numbers.")
        return kinds.Column(given)

    def _listed(self, given: Any) -> Floats:
        try:
            values = np.ma.filled(np.ma.asarray(given, np.float64), np.nan)
        except (TypeError, ValueError):
            values = np.empty(())
        if values.ndim != 1:
            raise InputError("give a column, an expression, or one number for each row.")
        if len(values) != self.source.count:
            raise InputError(f"there are {len(values):,} numbers for {self.source.count:,} rows.")
        return values

    def _expression(self, text: str) -> Trait:
        from fwdesign.limits.expressions import as_expression

        return as_expression(text, self.inspector)

    @property
    def _count(self) -> int:
        """The candidates' numbers are below this."""
        return self.source.count

    def _rows_of(self, numbers: Indices) -> Indices:
        """The rows by which a message names some candidates."""
        return numbers

    def _by_row_number(self, given: dict[Any, float], side: str) -> Trait:
        for row in given:
            if not (isinstance(row, Integral) and 0 <= int(row) < self._count):
                raise InputError(
                    f"with no columns, the keys are row numbers below {self._count:,}, "
                    f"and {row!r} is not one."
                )
        otherwise = math.inf if side == "at_most" else 0.0
        if side == "exactly" and len(given) < self._count:
            raise InputError("to fix only some rows, give them in both at_least and at_most.")
        if not given:
            return kinds.Constant(otherwise)
        rows = sorted(given)
        return kinds.ByRowNumber(np.array(rows), np.array([given[row] for row in rows]), otherwise)

    def _survey(self, inner: Candidates, skip_missing: bool) -> Findings:
        pairs = with_parts(inner, self.source)
        if inner.incomplete or inner.withdrawn:
            items = [paired(block, part, Beside) for block, part in pairs]
        else:
            items = [mapped(part, _alone) for _, part in pairs]
        task = Survey(tuple(self.wanted), tuple(self.groupings), skip_missing)
        try:
            return self.inspector.run(task, dict(enumerate(items)))
        except BadCellError as error:
            row, column, found = error.args
            message = bad_cell_message(found, inner.place(row, column), inner.nan_advice)
            raise InputError(self._culprit(column, self.wanted) + message) from None

    def _culprit(self, column: int | str | None, wanted: Sequence[Wanted]) -> str:
        """Words that name the limits which read a column, or those that may have none to name."""
        guilty = {
            k
            for (k, _), at in self.positions.items()
            if column in wanted[at].trait.columns
            or (column is None and not isinstance(wanted[at].trait, kinds.Column))
        }
        names = [
            statement.name
            for k, statement in enumerate(self.statements)
            if k in guilty or column in getattr(statement, "columns", ())
        ]
        return f"In {' or '.join(dict.fromkeys(names))}: " if names else ""

    def _add_total(self, k: int, statement: Total, found: Findings) -> None:
        at, sides = self.positions[k, None], statement.sides
        least, greatest = float(found.least[at]), float(found.greatest[at])
        log_sum, count = found.logs[:, at]
        typical = 2.0 ** round(log_sum / count) if count else max(-least, greatest) or 1.0
        family = Family(statement, len(self.traits), slice(0), (), least, greatest, typical)
        lower = sides.get("exactly", sides.get("at_least", -math.inf))
        upper = sides.get("exactly", sides.get("at_most", math.inf))
        self._add(family, self.wanted[at].trait, np.array([lower]), np.array([upper]))

    def _add_levels(
        self, statement: Count, levels: Levels, modelled: Sequence[str], whole: bool
    ) -> None:
        for column in statement.columns:
            if column not in modelled:
                replace(levels, first_rows=self._rows_of(levels.first_rows)).refuse_lookalikes(
                    column
                )
        size, line = len(levels.values), 0
        lower, upper = np.zeros(size), np.full(size, np.inf)
        for side, given in statement.sides.items():
            if isinstance(given, str):
                bounds, line = levels.from_column(line, given), line + 1
            elif isinstance(given, dict):
                bounds = levels.from_dict(given, math.nan, needs_runs=side != "at_most")
            else:
                bounds = np.full(size, given)
            if side != "at_most":
                lower = np.fmax(lower, bounds)
            if side != "at_least":
                upper = np.fmin(upper, bounds)
        if whole:
            lower, upper = whole_above(lower), whole_below(upper)
        family = Family(statement, len(self.traits), slice(0), levels.names)
        self._add(family, levels.trait, np.where(lower > 0, lower, -np.inf), upper)

    def _add(self, family: Family, trait: Trait, lower: Floats, upper: Floats) -> None:
        first = len(self.lower)
        self.families.append(family._replace(constraints=slice(first, first + len(lower))))
        self.traits.append(trait)
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)

    def _add_rows(self, k: int, statement: Count) -> None:
        for side in statement.sides:
            trait, label = self.wanted[self.positions[k, side]].trait, statement.described(side)
            if isinstance(trait, kinds.Constant):
                cap = RowBound(label, True, None, trait.value, statement)
            else:
                cap = RowBound(label, True, len(self.traits), statement=statement)
                self.traits.append(trait)
            if side != "at_least":
                self.row_bounds.append(cap)
            if side != "at_most":
                self.row_bounds.append(cap._replace(is_cap=False))


def with_cap(limits: Limits, label: str, runs_each: float) -> Limits:
    """With a cap that another argument asks for."""
    return replace(limits, row_bounds=(*limits.row_bounds, RowBound(label, True, None, runs_each)))


def _alone(part: Any) -> Beside:
    return Beside(None, part)


def _check_size(limits: Limits) -> None:
    bounded = np.isfinite(limits.lower) | np.isfinite(limits.upper)
    crossed = sum(int(bounded[family.constraints].sum()) for family in limits.counts[1:])
    if crossed > MOST_CROSSED_LEVELS:
        raise InputError(
            f"Besides {limits.counts[0].statement.name}, the counts bound {crossed:,} levels, past "
            f"the limit of {MOST_CROSSED_LEVELS:,}. Give all bounds on one column in one Count."
        )
    if len(limits.required) > MOST_REQUIRED:
        raise InputError(
            f"The limits require a run of each of {len(limits.required):,} rows, past the limit of "
            f"{MOST_REQUIRED:,}. Give runs that are already decided as existing= (--existing)."
        )


@contextmanager
def blaming(statement: Total | Count) -> Iterator[None]:
    """Say which limit an error is in."""
    try:
        yield
    except InputError as error:
        message = str(error)
        raise type(error)(f"In {statement.name}: {message[:1].upper()}{message[1:]}") from None
