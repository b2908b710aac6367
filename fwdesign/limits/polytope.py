"""The limits in numbers: lower <= A counts <= upper, and a floor and a cap on each row's count.

A is never stored. A total is one constraint, whose coefficients are one of the rows' traits. A
count is a constraint for each level, and a row's trait is the index of the one that it is in.

A *price* for each constraint turns them into a charge on each row. For any prices y that are
positive only on an upper bound and negative only on a lower, and any counts within the limits,

    sum counts_i score_i <= credit(y) + sum counts_i (score_i - charge_i(y)).
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from fwdesign.limits.rows import traits_of
from fwdesign.limits.statements import Count, Total
from fwdesign.passes.candidates import Batch
from fwdesign.support.arrays import EPS, Floats, Indices, Mask, Rows
from fwdesign.support.lazy import lazy

#: A sum meets its bound if it is within this fraction of its terms' sizes. Only the rounding of
#: decimal fractions is forgiven, so that three runs at 0.1 are within 0.3.
DECIMAL_ROUNDING = 4 * EPS


class Family(NamedTuple):
    """The constraints that one `Total`, or one `Count` of levels, makes."""

    statement: Total | Count
    trait: int
    constraints: slice
    #: For a count, each constraint's level. Empty for a total.
    levels: tuple[Any, ...] = ()
    #: For a total, the least and the greatest coefficient of any candidate, and a typical size.
    least: float = 1.0
    greatest: float = 1.0
    typical: float = 1.0

    @property
    def is_total(self) -> bool:
        return isinstance(self.statement, Total)


class RowBound(NamedTuple):
    """A bound on each row's own count: one of its traits, or else the same `value` for all."""

    label: str
    is_cap: bool
    trait: int | None
    value: float = math.nan
    statement: Count | None = None  # None for max_weight and replicates

    def of(self, traits: Floats) -> Floats | float:
        return self.value if self.trait is None else traits[self.trait]


class Coefficients(NamedTuple):
    """On some rows, in runs: lower <= matrix @ counts <= upper, and floors <= counts <= caps."""

    matrix: Any  # sparse, with a line for each constraint
    lower: Floats
    upper: Floats
    floors: Floats
    caps: Floats


@dataclass(frozen=True, eq=False)
class Limits:
    families: tuple[Family, ...]
    #: For each constraint, in runs. Either may be infinite.
    lower: Floats
    upper: Floats
    row_bounds: tuple[RowBound, ...]
    #: The rows whose floor is above zero.
    required: Indices
    #: None if the limits decide.
    runs: float | None
    #: The runs that a weight of 1 stands for: `runs`, or else a number that no design exceeds.
    scale: float
    #: Whether runs are whole, and so the bounds on their numbers.
    whole: bool = False

    def __len__(self) -> int:
        return len(self.lower)

    @lazy
    def totals(self) -> tuple[Family, ...]:
        return tuple(family for family in self.families if family.is_total)

    @lazy
    def counts(self) -> tuple[Family, ...]:
        """Those with the most levels come first."""
        counts = (family for family in self.families if not family.is_total)
        return tuple(sorted(counts, key=lambda family: -len(family.levels)))

    @lazy
    def sizes(self) -> Floats:
        """The typical size of each constraint's coefficients."""
        sizes = np.ones(len(self))
        for family in self.totals:
            sizes[family.constraints] = family.typical
        return sizes

    @property
    def spread(self) -> int:
        """About how many rows a design may need: one for each level, or as many as a cap takes."""
        caps = [b.value for b in self.row_bounds if b.is_cap and b.trait is None and b.value > 0]
        return max(len(self), int(self.scale / min(caps, default=math.inf)))

    def with_bounds(self, lower: Mask, upper: Mask, row_bounds: tuple[RowBound, ...]) -> Self:
        """With only these of the constraints' bounds, and of those on rows."""
        return replace(
            self,
            lower=np.where(lower, self.lower, -np.inf),
            upper=np.where(upper, self.upper, np.inf),
            row_bounds=row_bounds,
        )

    def box(self, rows: Rows | Batch) -> tuple[Floats, Floats]:
        """Each row's floor and cap, in runs."""
        traits = traits_of(rows)
        floors, caps = np.zeros(traits.shape[1]), np.full(traits.shape[1], np.inf)
        for bound in self.row_bounds:
            if bound.is_cap:
                np.minimum(caps, bound.of(traits), out=caps)
            else:
                np.maximum(floors, bound.of(traits), out=floors)
        return (whole_above(floors), whole_below(caps)) if self.whole else (floors, caps)

    def levels_of(self, rows: Rows | Batch, family: Family) -> Indices:
        """The index, among all the constraints, of the one in this count that each row is in."""
        return traits_of(rows)[family.trait].astype(np.int64)

    def on(self, rows: Rows) -> Coefficients:
        from scipy import sparse

        traits, size = traits_of(rows), len(rows)
        lines, values = np.empty((size, len(self.families)), np.int64), []
        for k, family in enumerate(self.families):
            lines[:, k] = family.constraints.start if family.is_total else traits[family.trait]
            values.append(traits[family.trait] if family.is_total else np.ones(size))
        starts = len(self.families) * np.arange(size + 1)
        entries = np.array(values).T.ravel(), lines.ravel(), starts
        matrix = sparse.csc_array(entries, shape=(len(self), size)).tocsr()
        return Coefficients(matrix, self.lower, self.upper, *self.box(rows))

    def used(self, rows: Rows, counts: Floats | Indices) -> Floats:
        """A @ counts. A total is rounded only in its products, and once more."""
        traits, used = traits_of(rows), np.zeros(len(self))
        present = np.flatnonzero(counts)
        for family in self.totals:
            used[family.constraints] = math.fsum(traits[family.trait, present] * counts[present])
        for family in self.counts:
            used += np.bincount(self.levels_of(rows, family), counts, len(self))
        return used

    def breaches(self, rows: Rows, counts: Floats | Indices, slack: float) -> tuple[Mask, Mask]:
        """The constraints, and the rows, that are out of bounds by more than a fraction `slack`."""
        used, sizes = self.used(rows, counts), np.full(len(self), float(counts.sum()))
        for family in self.totals:
            sizes[family.constraints] = np.abs(traits_of(rows)[family.trait]) @ counts
        floors, caps = self.box(rows)
        return (
            (used < self.lower - slack * sizes) | (used > self.upper + slack * sizes),
            (counts < floors * (1 - slack)) | (counts > caps * (1 + slack)),
        )

    def are_met(
        self, rows: Rows, counts: Floats | Indices, slack: float = DECIMAL_ROUNDING
    ) -> bool:
        """Whether a design meets every limit, its number of runs and the required rows included."""
        if self.runs is not None and abs(counts.sum() - self.runs) > slack * self.runs:
            return False
        constraints, own = self.breaches(rows, counts, slack)
        has_required = np.isin(self.required, rows.numbers).all()
        return bool(has_required and not constraints.any() and not own.any())

    def valid(self, prices: Floats) -> Floats:
        """Without any price on a bound that does not exist."""
        bounds = np.where(prices > 0, self.upper, self.lower)
        return np.where(np.isfinite(bounds), prices, 0.0)

    @property
    def _rounding(self) -> float:
        """Of a charge or the credit, relative to its terms, with what whole runs are forgiven.

        It has no slack to spare, since prices are vast where the limits keep out a row that would
        tell much, and this times them is lost from the bound.
        """
        return (len(self.families) + 5) * EPS / 2 + (DECIMAL_ROUNDING if self.whole else 0.0)

    def charges(self, rows: Rows | Batch, prices: Floats) -> Floats:
        """A' prices, rounded down."""
        traits = traits_of(rows)
        charges = np.zeros(traits.shape[1])
        for family in self.totals:
            own = traits[family.trait] * prices[family.constraints.start]
            charges += own - self._rounding * np.abs(own)
        if self.counts:
            lowered = prices - self._rounding * np.abs(prices)
            for family in self.counts:
                charges += lowered[self.levels_of(rows, family)]
        return charges

    def least_charge(self, prices: Floats) -> float:
        """No candidate is charged less."""
        terms = []
        for family in self.families:
            own = prices[family.constraints]
            terms.append(min((own * family.least).min(), (own * family.greatest).min()))
        return math.fsum(terms) - self._rounding * sum(map(abs, terms))

    def credit(self, prices: Floats) -> float:
        """The most that a design within the limits is charged, in runs, rounded up."""
        priced = np.flatnonzero(prices)
        terms = prices[priced] * np.where(prices > 0, self.upper, self.lower)[priced]
        return math.fsum(terms) + self._rounding * float(np.abs(terms).sum())

    def fingerprint(self) -> bytes:
        names = [family.statement.name for family in self.families]
        names += [bound.label for bound in self.row_bounds]
        ranges = [(family.least, family.greatest) for family in self.totals]
        return (
            repr((names, ranges, self.runs)).encode() + self.lower.tobytes() + self.upper.tobytes()
        )


def whole_below(bounds: Floats) -> Floats:
    """A bound such as 0.29 * 100 is not to lose a run by its rounding."""
    return np.floor(bounds * (1 + DECIMAL_ROUNDING))


def whole_above(bounds: Floats) -> Floats:
    return np.ceil(bounds * (1 - DECIMAL_ROUNDING))
