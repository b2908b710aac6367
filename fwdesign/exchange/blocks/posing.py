"""From the candidates to a problem in blocks, and refusing one that no design could estimate."""

import numpy as np

from fwdesign.exchange.blocks import tuning
from fwdesign.exchange.blocks.basis import Basis, constant_in
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.exchange.blocks.problem import BlockProblem, Known
from fwdesign.exchange.blocks.space import Space, as_points
from fwdesign.models.derived import Derivation, DerivedCandidates
from fwdesign.numerics.rank import dependences
from fwdesign.passes.candidates import Batch, Candidates
from fwdesign.passes.reader import Reader
from fwdesign.solver.estimability import with_full_rank
from fwdesign.support import tuning as shared_tuning
from fwdesign.support.arrays import Indices, Rows
from fwdesign.support.errors import InputError, count_of, listing

#: Coordinates are whitened, so what is left of one after cancellation is rounding below this.
CANCELLED = 1e-9


class _WithOne(Derivation):
    def __call__(self, batch: Batch) -> Batch:
        return Batch(np.column_stack([np.ones(len(batch.x)), batch.x]), batch.start, batch.offsets)


def open_space(
    reader: Reader,
    candidates: Candidates,
    layout: Layout,
    known: Known,
    whole: Indices,
    least: int,
    seed: int,
) -> Space:
    """Hold all the rows, or a sample that spans them and has at `least` so many.

    The reader's rows are the candidates' regressors, and then any key. The regressors at the
    positions `whole` depend only on the hard-to-change factors.
    """
    n = len(candidates.names)
    capacity = max(min(shared_tuning.POOL_ROWS, shared_tuning.POOL_ENTRIES // n), 8 * n, 8 * least)
    holds_everything = reader.present <= capacity
    if holds_everything:
        rows = reader.everything()
    else:
        rows = reader.sample(capacity // tuning.POOL_DIVISOR, seed, at_least=least)
        x = rows.x[:, :n]
        # A sample can miss a direction, or hold a constant that the candidates do not.
        is_doubtful = layout.is_fixed and "Intercept" not in candidates.names
        is_doubtful = (
            is_doubtful and len(x) > 0 and constant_in(x, candidates.precision) is not None
        )
        if is_doubtful or dependences(x, candidates.precision):
            rows = Rows.union([rows, _spanning(reader)])
    plain = Rows(rows.numbers, rows.x[:, :n])
    with_full_rank(plain, lambda: plain, candidates, [known.rows] if len(known.rows) else [])

    constant = constant_in(plain.x, candidates.precision) if layout.is_fixed else None
    basis = Basis.of(plain.x, known.rows / layout.runs**0.5, layout.is_fixed, constant, whole)
    points = as_points(basis, rows)
    return Space(
        basis, points, None if holds_everything else reader, capacity // tuning.POOL_DIVISOR
    )


def _spanning(reader: Reader) -> Rows:
    """Rows that span all the rows, each with a 1 before it."""
    inner = reader.candidates
    lifted = DerivedCandidates(
        inner, _WithOne(), ("1", *inner.names), np.append(0, inner.precision)
    )
    other = Reader(lifted, reader.runner, reader.observer)
    rows = other.spanning()
    reader.rows_read += other.rows_read - lifted.rows_read_opening
    return Rows(rows.numbers, rows.x[:, 1:])


def check_estimable(problem: BlockProblem, space: Space, names: tuple[str, ...]) -> None:
    """Refuse too few runs for the blocks, or too few whole plots for what is constant in them."""
    layout, n = problem.layout, problem.basis.n
    blocks, known = len(layout.sizes), ", with what is known already" * (problem.unknown < n)
    least = problem.unknown + (blocks if layout.is_fixed else 0)
    if layout.runs < least:
        effects = f" besides the effects of {count_of(blocks, 'fixed block')}" * layout.is_fixed
        raise InputError(
            f"{count_of(layout.runs, 'run')} cannot estimate {count_of(n, 'parameter')}{effects}"
            f"{known}. The least number of runs that would do is {least:,}."
        )
    if layout.is_fixed:
        return
    points, basis = space.points, problem.basis
    if space.holds_everything:
        order, edges = points.by_setting
        within = points.y - points.y[order[edges[:-1]]][points.settings]
    else:  # A sample may miss what varies within a setting, so go by the formula.
        within = np.eye(n)[basis.whole :]
    rows = np.vstack([within / len(within) ** 0.5, problem.prior_rows])
    least = n - int(np.linalg.matrix_rank(rows, tol=CANCELLED)) if len(rows) else n
    if blocks < least:
        terms = listing([names[k] for k in basis.columns[: basis.whole]])
        among = f": {terms}" if basis.whole >= least else ""
        raise InputError(
            f"{count_of(blocks, 'whole plot')} cannot estimate the terms that are constant within "
            f"a plot{known}{among}. The least number of plots that would do is {least:,}."
        )
