"""A first design that meets the limits and estimates the model, or the reason why none does."""

from dataclasses import dataclass

import numpy as np

from fwdesign.limits.conflicts import conflict
from fwdesign.limits.polytope import Limits
from fwdesign.limits.programs import NEGLIGIBLE, Alike, ListMaster, Master, Program
from fwdesign.limits.rows import LimitedRows
from fwdesign.numerics.metric import Scores
from fwdesign.numerics.rank import Dependence
from fwdesign.passes.candidates import Batch, check_cells
from fwdesign.passes.reader import Reader
from fwdesign.solver.block_bounds import Coverage
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.pricing import Pricing
from fwdesign.solver.problem import Problem
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Rows
from fwdesign.support.errors import InputError

#: A row lies outside a subspace if an equation of it fails by this fraction of its terms.
OUTSIDE = 1e-7
#: Fewer runs than this are only rounding.
NO_RUNS = 1e-12


@dataclass(frozen=True, eq=False)
class Outside:
    """Worth 1 for a row that breaks one of the dependences, and so adds to the rank."""

    equations: Floats  # a column for each

    @classmethod
    def of(cls, found: list[Dependence], scenarios: int = 1, scenario: int = 0) -> "Outside":
        equations = np.array([dependence.coefficients for dependence in found]).T
        equations[[dependence.column for dependence in found], np.arange(len(found))] = -1.0
        on_single_rows = np.zeros((len(equations) * scenarios, len(found)))
        on_single_rows[scenario::scenarios] = equations
        return cls(on_single_rows)

    def __call__(self, batch: Batch) -> Scores:
        check_cells(batch)
        x = batch.x.reshape(-1, len(self.equations))
        breaks = np.abs(x @ self.equations) > OUTSIDE * (np.abs(x) @ np.abs(self.equations))
        width = batch.x.shape[1] // len(self.equations) * self.equations.shape[1]
        return Scores(breaks.reshape(len(batch.x), width).any(axis=1).astype(np.float64), 0.0)


def master_of(limits: Limits, reader: Reader, rows: Rows) -> ListMaster:
    """Linear programs that begin with these rows, and those that the limits require."""
    assert isinstance(rows, LimitedRows)
    everything = rows if len(rows) == reader.present else None
    if len(absent := np.setdiff1d(limits.required, rows.numbers)):
        rows = rows.union([rows, reader.pick(absent)])  # type: ignore[list-item]
    return ListMaster(limits, reader.candidates, rows, reader, everything)


def feasible_counts(master: Master) -> Floats:
    counts = master.feasible()
    if counts is None:
        error = conflict(master.limits, lambda limits: master.under(limits).feasible() is not None)
        raise master.refusal(error)
    return counts


def most_runs(master: Master) -> float:
    """A number of runs that no design within the limits exceeds."""
    feasible_counts(master)
    most = master.most_runs()
    if most == np.inf:
        raise InputError(_unbounded(master))
    if most < NO_RUNS:

        def allows_a_run(some: Limits) -> bool:
            other = master.under(some)
            return other.feasible() is not None and other.some_worth(Alike(1.0)) is not None

        raise master.refusal(conflict(master.limits, allows_a_run, " with any runs at all"))
    return most


def _unbounded(master: Master) -> str:
    limits, rows = master.limits, master.rows
    is_free = np.isinf(limits.box(rows)[1])
    matrix, lower, upper, *_ = limits.on(rows)
    matrix = matrix.multiply(1 / limits.sizes[:, None]).tocsr()
    for sign, bounds in (1, upper), (-1, lower):
        bounded = sign * matrix[np.flatnonzero(np.isfinite(bounds))]
        is_free &= (bounded > NEGLIGIBLE).sum(axis=0) == 0  # HiGHS takes less than this for zero.
    cause = "some rows' costs cancel, so that together they can be run without end"
    if is_free.any():
        place = master.place(int(rows.numbers[is_free.argmax()]))
        cause = f"none of them keeps {place} from being run without end"
    return (
        f"The limits leave the number of runs unbounded: {cause}. Give runs= (--runs), or add a "
        "limit that every run counts towards."
    )


def feasible_start(problem: Problem, pricing: Pricing) -> Iterate:
    """The rows that this takes join the pool."""
    limits = problem.allowed.limits
    assert limits is not None
    master = master_of(limits, pricing.reader, pricing.sample)
    if pricing.holds_everything:
        assert isinstance(pricing.pool, LimitedRows)
        master.everything = pricing.pool
    start = first_design(problem, master)
    if not pricing.holds_everything:
        pool = master.rows.union([pricing.pool, master.rows])  # type: ignore[list-item]
        pricing.coverage = Coverage(pool, pricing.coverage.outside)
    return start


def first_design(problem: Problem, master: Master) -> Iterate:
    counts: Floats | None = feasible_counts(master)
    assert counts is not None
    is_ample = np.count_nonzero(counts) >= tuning.AMPLE_SUPPORT * len(master.candidates.names)
    if not is_ample or _unestimated(problem, master, counts):
        counts = _on_spanning_rows(problem, master)
    if counts is None:
        counts = _spanning_counts(problem, master)
    if counts is None:
        raise master.refusal(_inestimable(problem, master))
    return Iterate.at(problem, master.rows, counts / master.limits.scale)


def _on_spanning_rows(problem: Problem, master: Master) -> Floats | None:
    """As near to Kumar and Yildirim's start as the limits allow. This seldom fails."""
    rows, program = master.rows, Program(master.limits, master.rows)
    has_room = np.flatnonzero(program.caps > program.floors)
    if not len(has_room):
        return None
    counts = program.sharing(has_room[problem.layout.spanning(rows.x[has_room])])
    return None if counts is None or _unestimated(problem, master, counts) else counts


def _unestimated(problem: Problem, master: Master, counts: Floats) -> list[Dependence]:
    return _scenario_unestimated(problem, master, counts)[1]


def _scenario_unestimated(
    problem: Problem, master: Master, counts: Floats
) -> tuple[int, list[Dependence]]:
    x = problem.with_prior_rows(problem.single_rows(master.rows.x[counts > 1e-10 * counts.sum()]))
    return problem.layout.dependences(x, master.candidates.precision)


def _spanning_counts(problem: Problem, master: Master) -> Floats | None:
    """The mean of feasible designs, each of which adds to the rank. None if that stays short."""
    counts = master.feasible()
    assert counts is not None
    for designs in range(1, len(master.candidates.names) + 2):
        scenario, found = _scenario_unestimated(problem, master, counts)
        if not found:
            return counts / designs
        numbers = master.rows.numbers
        if (
            more := master.some_worth(Outside.of(found, problem.layout.scenarios, scenario))
        ) is None:
            break
        more[master.rows.find(numbers)] += counts
        counts = more
    return None


def _inestimable(problem: Problem, master: Master) -> InputError:
    """Name the limits that keep out the rows which the model needs."""

    def can_estimate(limits: Limits) -> bool:
        other = master.under(limits)
        return other.feasible() is not None and _spanning_counts(problem, other) is not None

    return conflict(master.limits, can_estimate, " by a design that estimates the model")
