"""How a solve begins: the first pool, and the first design on it."""

import numpy as np

from fwdesign.numerics.rank import dependences, spanning_rows
from fwdesign.passes.reader import Reader
from fwdesign.solver import starts
from fwdesign.solver.block_bounds import BlockBounds
from fwdesign.solver.checkpoint import Saved
from fwdesign.solver.estimability import with_full_rank
from fwdesign.solver.iterate import Iterate, Problem
from fwdesign.solver.pricing import Coverage, Pricing
from fwdesign.solver.settings import Settings
from fwdesign.solver.steps.working_set import WorkingSet
from fwdesign.support.arrays import Rows
from fwdesign.support.errors import InputError

#: A pass adds at most this many rows to the pool, and at most this many matrix entries.
POOL_ROWS, POOL_ENTRIES = 1 << 15, 1 << 21
#: Under a cap the coordinator holds several times the support, which may have this many entries.
MOST_CAPPED_ENTRIES = 2 * 10**7


def choose_start(problem: Problem, reader: Reader, settings: Settings) -> str | starts.Earlier:
    if settings.init is not None:
        return settings.init
    # So few rows may all be support points, and a uniform start keeps any symmetry they have.
    m, n = reader.candidates.count, len(reader.candidates.names)
    few = settings.method == "auto" and m <= min(n * (n + 1) // 2, WorkingSet.SMALL)
    if few or settings.method == "multiplicative":
        return "kh"
    # Where the working set takes away steps under the criterion itself, MV would only delay them.
    direct = settings.method == "auto" and problem.has_closed_form
    return "ky" if direct else "mv"


def first_pricing(problem: Problem, reader: Reader, settings: Settings, uniform: bool) -> Pricing:
    """Take all the rows, or a sample that spans them. A `uniform` start needs them all."""
    candidates, least = reader.candidates, problem.least_support
    m, n = candidates.count, len(candidates.names)
    _check_cap(problem, reader.present, n)
    capacity = _capacity(m, n, least, candidates.in_memory)
    sample_size = max(capacity // 4, 2 * n)
    # Reading is dear enough that a streamed input is best taken whole, if the pool can hold it.
    whole = reader.present <= max(capacity, 0 if candidates.in_memory else POOL_ENTRIES // n)
    if uniform and not (whole or candidates.in_memory):
        _check_room(m, n, settings)
    whole = whole or uniform or (candidates.in_memory and settings.method != "auto")

    if whole:
        pool = reader.everything()
        sample = pool.take(np.arange(0, len(pool), max(1, len(pool) // sample_size)))
    else:
        sample = reader.sample(sample_size, settings.seed, at_least=least)

    def spanning() -> Rows:
        return pool.take(spanning_rows(pool.x)) if whole else reader.spanning()

    sample = with_full_rank(sample, spanning, candidates, problem.fixed_rows)
    known = Coverage(
        pool if whole else sample, BlockBounds(np.full(len(reader.all_blocks), not whole))
    )
    return Pricing(reader, known, sample, capacity, settings.eliminate, settings.memory_limit)


def _capacity(m: int, n: int, least_support: int, in_memory: bool) -> int:
    """How many rows a pass may add to the pool."""
    capacity = min(POOL_ROWS, POOL_ENTRIES // n)
    if in_memory:  # Another pass then costs less than a large pool does.
        capacity = min(capacity, max(m // 32, 100 * n, 4096))
    if m <= 30 * n and m * n <= 4 * POOL_ENTRIES:  # Much of the input will be in the support.
        capacity = max(capacity, m)
    return max(capacity, 2 * n, 8 * least_support)


def _check_cap(problem: Problem, m: int, n: int) -> None:
    least = problem.least_support
    if least > m:
        raise InputError(
            f"With no weight above {problem.cap:g}, a design needs {least:,} rows, and there are "
            f"only {m:,}. The least max_weight that would do is {1 / m:.6g}."
        )
    if least * n > MOST_CAPPED_ENTRIES:
        raise InputError(
            f"The design would have {least:,} distinct rows, past the limit of "
            f"{MOST_CAPPED_ENTRIES // n:,} for {n:,} regressors."
        )


def _check_room(m: int, n: int, settings: Settings) -> None:
    if (needed := 8 * m * (n + 1)) > settings.memory_limit:
        what = "multiplicative method" if settings.method == "multiplicative" else "start 'kh'"
        raise InputError(
            f"The {what} puts a weight on each of the {m:,} rows, so all must be held at once: "
            f"{needed / 1e6:,.0f} MB, which is more than the memory limit. Raise the limit, or use "
            "a Frank-Wolfe method with the start 'ky' or 'mv'."
        )


def resumed(problem: Problem, pricing: Pricing, saved: Saved, settings: Settings) -> Iterate:
    """The design of a checkpoint, with what was known of the rows if the input vouches for it."""
    if saved.known is not None:
        pricing.known = Coverage(
            Rows.union([saved.known.pool, pricing.sample]), saved.known.outside
        )
    elif not np.array_equal(pricing.reader.pick(saved.support.numbers).x, saved.support.x):
        assert settings.checkpoint
        raise settings.checkpoint.refusal("belongs to other data: the rows differ")
    return from_earlier(problem, pricing, saved.design, saved.support)


def from_earlier(
    problem: Problem, pricing: Pricing, earlier: starts.Earlier, rows: Rows
) -> Iterate:
    if not pricing.holds_everything:
        pricing.known = Coverage(Rows.union([pricing.pool, rows]), pricing.known.outside)
    if earlier.weights.max() > problem.cap * (1 + 1e-9):
        raise InputError(f"The starting design has a weight above the cap of {problem.cap:g}.")
    iterate = problem.at(rows, earlier.weights)
    if dependences(np.vstack([rows.x, *problem.fixed_rows]), pricing.reader.candidates.precision):
        fresh = starts.spread_out(starts.kumar_yildirim(problem, pricing.sample), pricing.sample)
        return starts.blend(iterate, fresh, 0.5)  # It suited a smaller model, or another criterion.
    return iterate
