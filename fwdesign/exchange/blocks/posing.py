"""From the candidates to a problem in blocks, and refusing one that no design could estimate."""

import numpy as np

from fwdesign.exchange.blocks import tuning
from fwdesign.exchange.blocks.basis import Basis, constant_in
from fwdesign.exchange.blocks.held import Converter, Held
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.exchange.blocks.problem import BlockProblem, Known
from fwdesign.models.derived import Derivation, DerivedCandidates
from fwdesign.numerics.rank import dependences
from fwdesign.passes.candidates import Batch, Candidates
from fwdesign.passes.reader import Reader
from fwdesign.solver.estimability import with_full_rank
from fwdesign.support import tuning as shared_tuning
from fwdesign.support.arrays import Floats, Indices, Rows
from fwdesign.support.errors import InputError, TooFewRunsError, count_of, listing

#: Coordinates are whitened, so what is left of one after cancellation is rounding below this.
CANCELLED = 1e-9


class _WithOne(Derivation):
    def __call__(self, batch: Batch) -> Batch:
        return Batch(np.column_stack([np.ones(len(batch.x)), batch.x]), batch.start, batch.offsets)


def held_rows(reader: Reader, layout: Layout, known: Known, least: int, seed: int) -> Rows:
    """All the rows, or else a sample that spans them and has at `least` so many."""
    candidates = reader.candidates
    capacity = capacity_for(len(candidates.names), least)
    if reader.present <= capacity:
        rows = reader.everything()
    else:
        rows = reader.sample(capacity // tuning.POOL_DIVISOR, seed, at_least=max(least, 2))
        # A sample can miss a direction, or hold a constant that the candidates do not.
        may_be_chance = layout.is_fixed and "Intercept" not in candidates.names
        if dependences(rows.x, candidates.precision) or (
            may_be_chance and constant_in(rows.x, candidates.precision) is not None
        ):
            rows = rows.union([rows, reader.pick(_spanning(reader))])
    return with_full_rank(rows, lambda: rows, candidates, [known.rows] if len(known.rows) else [])


def capacity_for(n: int, least: int) -> int:
    return max(min(shared_tuning.POOL_ROWS, shared_tuning.POOL_ENTRIES // n), 8 * n, 8 * least)


def basis_for(
    x: Floats, candidates: Candidates, layout: Layout, known: Known, whole: Indices
) -> Basis:
    """`x` spans the candidates. The regressors at the positions `whole` are constant in a plot."""
    constant = constant_in(x, candidates.precision) if layout.is_fixed else None
    return Basis.of(x, known.rows / layout.runs**0.5, layout.is_fixed, constant, whole)


def hold(
    reader: Reader,
    rows: Rows,
    layout: Layout,
    known: Known,
    factors: tuple[str, ...],
    whole: Indices,
    least: int,
) -> Held:
    """The regressors at the positions `whole` depend only on the hard-to-change `factors`."""
    convert = Converter(basis_for(rows.x, reader.candidates, layout, known, whole), factors)
    capacity = capacity_for(convert.basis.regressors, least)
    others = None if len(rows) == reader.present else reader
    return Held(convert, convert(rows), others, capacity // tuning.POOL_DIVISOR)


def _spanning(reader: Reader) -> Indices:
    """The numbers of rows that span all the rows, each with a 1 before it."""
    inner = reader.candidates
    names, precision = ("1", *inner.names), np.append(0, inner.precision)
    other = Reader(
        DerivedCandidates(inner, _WithOne(), names, precision), reader.runner, reader.observer
    )
    numbers = other.spanning().numbers
    reader.rows_read += other.rows_read - inner.rows_read_opening
    return numbers


def check_enough_rows(layout: Layout, rows: int) -> None:
    """For a design without replicates."""
    if layout.runs > rows:
        raise InputError(
            f"Without replicates, {layout.runs:,} runs need as many rows, and there are only "
            f"{rows:,}."
        )


def check_estimable(problem: BlockProblem, held: Held, names: tuple[str, ...]) -> None:
    """Refuse too few runs for the blocks, or too few whole plots for what is constant in them."""
    layout, n = problem.layout, problem.basis.n
    blocks, known = len(layout.sizes), ", with what is known already" * (problem.unknown < n)
    least = problem.unknown + (blocks if layout.is_fixed else 0)
    if layout.runs < least:
        effects = f" besides the effects of {count_of(blocks, 'fixed block')}" * layout.is_fixed
        raise TooFewRunsError(
            f"{count_of(layout.runs, 'run')} cannot estimate {count_of(n, 'parameter')}{effects}"
            f"{known}. The least number of runs that would do is {least:,}."
        )
    if layout.is_fixed:
        return
    points, basis = held.points, problem.basis
    if held.holds_everything:
        order, edges = points.by_setting
        within = points.y - points.y[order[edges[:-1]]][points.settings]
    else:  # A sample may miss what varies within a setting, so go by the formula.
        within = np.eye(n)[basis.whole :]
    rows = np.vstack([within / len(within) ** 0.5, problem.prior_rows])
    least = n - int(np.linalg.matrix_rank(rows, tol=CANCELLED)) if len(rows) else n
    if blocks < least:
        terms = listing([names[k] for k in basis.columns[: basis.whole]])
        among = f": {terms}" if basis.whole >= least else ""
        raise TooFewRunsError(
            f"{count_of(blocks, 'whole plot')} cannot estimate the terms that are constant within "
            f"a plot{known}{among}. The least number of plots that would do is {least:,}."
        )
