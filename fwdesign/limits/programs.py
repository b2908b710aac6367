"""Linear programs over the limits, on every row: HiGHS solves them on some, and passes add more."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from fwdesign.limits.polytope import Limits
from fwdesign.limits.proposals import HeldBlock, Offer, Offers
from fwdesign.limits.rows import LimitedBatch, LimitedRows
from fwdesign.numerics.metric import Scores
from fwdesign.passes.candidates import Batch, Candidates, check_cells
from fwdesign.passes.reader import Reader
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows
from fwdesign.support.errors import InputError

#: HiGHS's tolerance, in units where the design and the coefficients are of size 1.
TOLERANCE = 1e-10
#: Limits that are missed by less than this, in those units, can be met.
NEGLIGIBLE = 1e-9
#: The coordinator holds every row of a program, and these are too many.
MOST_ROWS = 10**6
#: More than any variable needs, for a program that must have an end.
MANY_UNITS = 1e6
#: No row's net worth is to be above this, so that a bound on the runs is within twice their most.
MOST_EXCESS = 0.5
#: To make up for a limit that is just missed, counts may change by these multiples of the miss.
REACHES = (1e1, 1e3, 1e5)
#: SciPy's codes for the end of a program.
SOLVED, INFEASIBLE, UNBOUNDED = 0, 2, 3

Worth = Callable[[Batch], Scores]


@dataclass(frozen=True)
class Alike:
    """Every row is worth the same."""

    value: float

    def __call__(self, batch: Batch) -> Scores:
        check_cells(batch)
        return Scores(np.full(len(batch.x), self.value), 0.0)


class Vertex(NamedTuple):
    """The solution of a program."""

    counts: Floats
    value: float  # of the objective, in the program's units
    prices: Floats
    level: float  # the price of a run, if their number is fixed


class Program:
    """The limits on some rows, scaled for HiGHS. The last constraint is on the number of runs."""

    def __init__(self, limits: Limits, rows: LimitedRows, unit: float | None = None) -> None:
        from scipy import sparse

        self.limits, self.size = limits, len(rows)
        self.unit = unit or _unit(limits)  # the runs that a variable of 1 stands for
        matrix, lower, upper, floors, caps = limits.on(rows)
        self.sizes = np.append(limits.sizes, 1.0)
        whole = sparse.vstack([matrix, np.ones((1, len(rows)))], format="csr")
        self.matrix = sparse.diags_array(1 / self.sizes) @ whole
        fewest, most = (-np.inf, np.inf) if limits.runs is None else (limits.runs, limits.runs)
        self.lower = np.append(lower, fewest) / (self.sizes * self.unit)
        self.upper = np.append(upper, most) / (self.sizes * self.unit)
        self.floors, self.caps = floors / self.unit, caps / self.unit

    @property
    def has_crossed_bounds(self) -> bool:
        return bool((self.lower > self.upper).any() or (self.floors > self.caps).any())

    def nearest(self) -> Vertex:
        """The counts that miss the limits by least. The value is minus that amount."""
        from scipy import sparse

        one = sparse.eye_array(len(self.lower))
        extra = np.full(2 * len(self.lower), -1.0)
        vertex = self._solved(np.zeros(self.size), sparse.hstack([one, -one]), extra)
        if vertex is None:
            raise _trouble()
        return vertex

    def best(self, worth: Floats, most: float = np.inf) -> Vertex | None:
        """The counts of the greatest worth, with no variable above `most`. None if endless."""
        caps = np.minimum(self.caps, most)
        return self._solved(worth, np.empty((len(self.lower), 0)), np.empty(0), caps)

    def sharing(self, favoured: Indices) -> Floats | None:
        """Counts that give the most to every one of some rows, if they can all have some."""
        together = np.zeros(self.size)
        together[favoured] = 1.0
        # Part of each favoured row's room goes to a variable that they share, and the rest to it.
        room = (self.caps - self.floors)[favoured]
        most = min(float(room.min()), 1 / len(favoured))
        caps = self.caps - most * together
        column = (self.matrix @ together)[:, None]
        vertex = self._solved(np.zeros(self.size), column, np.ones(1), caps, most)
        if vertex is None or vertex.value < tuning.LEAST_SHARED / len(favoured):
            return None
        return vertex.counts + vertex.value * self.unit * together

    def _solved(
        self,
        worth: Floats,
        columns: Any,
        their_worth: Floats,
        caps: Floats | None = None,
        their_cap: float = np.inf,
    ) -> Vertex | None:
        """Maximise, with some further variables that are not negative."""
        from scipy import sparse
        from scipy.optimize import linprog

        count, extra = len(self.lower), len(their_worth)
        caps = self.caps if caps is None else caps
        problem = {
            "c": -np.concatenate([worth, their_worth, np.zeros(count)]),
            "A_eq": sparse.hstack(
                [self.matrix, sparse.csr_array(columns), -sparse.eye_array(count)]
            ),
            "b_eq": np.zeros(count),
            "bounds": np.column_stack(
                [
                    np.concatenate([self.floors, np.zeros(extra), self.lower]),
                    np.concatenate([caps, np.full(extra, their_cap), self.upper]),
                ]
            ),
        }
        # With no worth to tell the rows apart, the simplex method wanders among ties.
        first = (
            "highs-ipm" if self.size >= tuning.MANY_TIED_ROWS and not worth.any() else "highs-ds"
        )
        for method, presolve, tolerance in (
            (first, False, TOLERANCE),
            ("highs-ds", True, NEGLIGIBLE),
        ):
            options = dict.fromkeys(
                ("primal_feasibility_tolerance", "dual_feasibility_tolerance"), tolerance
            )
            found = linprog(**problem, method=method, options=options | {"presolve": presolve})
            if found.status in (SOLVED, UNBOUNDED):
                break
        if found.status != SOLVED:
            return None
        counts = np.clip(found.x[: self.size], self.floors, caps) * self.unit
        prices = -found.eqlin.marginals / self.sizes
        return Vertex(counts, -found.fun, self.limits.valid(prices[:-1]), float(prices[-1]))


def reweighted(limits: Limits, rows: Rows, counts: Floats, slack: float) -> Floats | None:
    """Counts near these that meet the limits, after the rows have changed slightly."""
    assert isinstance(rows, LimitedRows)
    if limits.are_met(rows, counts, slack):
        return counts
    # The program is for the change, in units in which HiGHS's tolerance is far below the slack.
    program = Program(limits, rows)
    used, variables = program.matrix @ counts / program.unit, counts / program.unit
    lower, upper = program.lower - used, program.upper - used
    missed = float(np.maximum(lower, -upper).max())
    program.lower, program.upper = lower / missed, upper / missed
    for reach in REACHES:
        program.floors = -np.minimum(variables / missed / 2, reach)
        program.caps = np.full(len(rows), reach)
        moved = counts + missed * program.nearest().counts
        if limits.are_met(rows, moved, slack):
            return moved
    return None


@dataclass(eq=False)
class Master(ABC):
    """Column generation for linear programs. `rows` only grows."""

    limits: Limits
    candidates: Candidates
    rows: LimitedRows

    @abstractmethod
    def priced(
        self, worth: Worth, prices: Floats, level: float, enough: float
    ) -> tuple[float, bool]:
        """Add some rows whose net worth is above `level`, and say whether there were any.

        First comes a bound on that of all rows that were not held. It need not be below `enough`.
        """

    @abstractmethod
    def add_cheapest(self, prices: Floats) -> None:
        """Add the rows that are charged least."""

    @abstractmethod
    def caveat(self) -> str:
        """Words to follow a refusal that rests on `rows` alone."""

    def refusal(self, error: InputError) -> InputError:
        """The error for limits that the programs could not meet, with any doubt that is left."""
        return error

    def place(self, number: int) -> str:
        return f"row {number}"

    def under(self, limits: Limits) -> Self:
        return replace(self, limits=limits)

    def nearest(self) -> Vertex | None:
        """Counts that miss the limits by least. None if some lower bound is above its upper."""
        while not (program := Program(self.limits, self.rows)).has_crossed_bounds:
            vertex = program.nearest()
            if vertex.value > -NEGLIGIBLE or not self._grows(Alike(0.0), vertex, NEGLIGIBLE):
                return vertex
        return None

    def feasible(self) -> Floats | None:
        """Counts on `rows` that meet the limits, if any on the candidates do."""
        vertex = self.nearest()
        return None if vertex is None or vertex.value <= -NEGLIGIBLE else vertex.counts

    def some_worth(self, worth: Worth) -> Floats | None:
        """Feasible counts of a worth above zero, if there are any. `rows` must be feasible."""
        while True:
            values = worth(LimitedBatch.of(self.rows)).values
            vertex = Program(self.limits, self.rows).best(values, most=MANY_UNITS)
            if vertex is None:
                raise _trouble()
            if vertex.value > NEGLIGIBLE:
                return vertex.counts
            if not self._grows(worth, vertex, NEGLIGIBLE):
                return None

    def most_runs(self) -> float:
        """At least the most runs that the limits allow, and at most twice that. May be infinite."""
        while True:
            program = Program(self.limits, self.rows)
            vertex = program.best(np.ones(len(self.rows)))
            if vertex is None:
                return np.inf
            # The runs are at most the credit plus their net worth, of which the caps bound some.
            net = 1 - self.limits.charges(self.rows, vertex.prices)
            floors, caps = self.limits.box(self.rows)
            capped = np.isfinite(caps)
            own = np.where(net > 0, np.where(capped, caps, 0.0), floors) @ net
            others, has_grown = self.priced(Alike(1.0), vertex.prices, 0.0, MOST_EXCESS)
            excess = max(others, net.max(where=~capped, initial=0.0))
            if excess <= MOST_EXCESS:
                return float(self.limits.credit(vertex.prices) + own) / (1 - excess) * (1 + 1e-9)
            if not has_grown:
                raise self._undecided()

    def _grows(self, worth: Worth, vertex: Vertex, margin: float) -> bool:
        level = vertex.level + margin
        return self.priced(worth, vertex.prices, level, level)[1]

    def _undecided(self) -> InputError:
        return _trouble()


@dataclass(eq=False)
class ListMaster(Master):
    """Passes find the rows to add."""

    reader: Reader
    #: Every candidate, if the coordinator holds them.
    everything: LimitedRows | None
    has_glanced: bool = field(default=False, init=False)

    def priced(
        self, worth: Worth, prices: Floats, level: float, enough: float
    ) -> tuple[float, bool]:
        offers = self._offers(worth, prices)
        return float(offers.peaks.max()), self._adds(offers, level)

    def add_cheapest(self, prices: Floats) -> None:
        if self.everything is None:
            self._adds(self._offers(Alike(0.0), prices), -np.inf)

    def caveat(self) -> str:
        if len(self.rows) == self.reader.present:
            return ""
        return f" Only the {len(self.rows):,} most promising rows were tried."

    def _offers(self, worth: Worth, prices: Floats, stride: int = 1) -> Offers:
        capacity = max(tuning.PROGRAM_ROWS, len(self.rows), 4 * len(self.limits))
        task = Offer(worth, self.limits, prices, self.rows.numbers, capacity)
        if self.everything is not None:
            return task(HeldBlock(self.everything), 0)[0]
        return self.reader.scan(
            task, self.reader.all_blocks[::stride], activity="meeting the limits"
        )

    def _grows(self, worth: Worth, vertex: Vertex, margin: float) -> bool:
        """A few blocks often have all that is needed, but only a whole pass may say no."""
        if not self.has_glanced and self.everything is None and len(self.reader.all_blocks) > 1:
            self.has_glanced = True
            offers = self._offers(worth, vertex.prices, tuning.PROGRAM_BLOCK_STRIDE)
            if self._adds(offers, vertex.level + margin):
                return True
        return super()._grows(worth, vertex, margin)

    def _adds(self, offers: Offers, level: float) -> bool:
        wanted = np.flatnonzero(offers.net > level)
        self.rows = LimitedRows.union([self.rows, offers.rows.take(wanted)])
        if len(self.rows) > MOST_ROWS:
            raise InputError(f"The limits take more than {MOST_ROWS:,} distinct rows to meet.")
        return len(wanted) > 0


def _unit(limits: Limits) -> float:
    """About the number of runs."""
    if limits.runs is not None or limits.scale != 1:
        return limits.scale
    bounds = np.abs(np.concatenate([limits.lower, limits.upper])) / np.tile(limits.sizes, 2)
    bounds = bounds[np.isfinite(bounds) & (bounds > 0)]
    return float(np.median(bounds)) if len(bounds) else 1.0


def _trouble() -> InputError:
    return InputError(
        "The limits could not be solved in float64: their numbers differ too widely in size. "
        "Leave out rows whose cost is prohibitive, rather than pricing them so."
    )
