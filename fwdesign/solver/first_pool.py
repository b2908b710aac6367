"""The rows that a solve begins with: all of them, or a sample that spans them."""

import numpy as np

from fwdesign.passes.candidates import Candidates
from fwdesign.passes.reader import Reader
from fwdesign.solver.block_bounds import BlockBounds, Coverage
from fwdesign.solver.estimability import with_full_rank
from fwdesign.solver.limited_pricing import LimitedPricing
from fwdesign.solver.pricing import Pricing
from fwdesign.solver.problem import Allowed, Problem
from fwdesign.solver.settings import Settings
from fwdesign.support import tuning
from fwdesign.support.arrays import Rows, distinct
from fwdesign.support.errors import InputError

#: Under a cap the coordinator holds several times the support, which may have this many entries.
MOST_CAPPED_ENTRIES = 2 * 10**7


def first_pricing(problem: Problem, reader: Reader, settings: Settings, uniform: bool) -> Pricing:
    """A `uniform` start needs all the rows."""
    candidates, least = reader.candidates, problem.allowed.least_support
    n, width = len(candidates.names), candidates.width
    check_cap(problem.allowed, reader.present, width)
    capacity = _capacity(candidates, least)
    sample_size = max(capacity // tuning.SAMPLE_DIVISOR, 2 * n)
    whole = _takes_every_row(reader, capacity, settings, uniform)
    if (limits := problem.allowed.limits) is not None:
        spread = limits.spread
        _check_support(spread, width)
        capacity = max(capacity, tuning.POOL_PER_LIMITED_ROW * spread)
        sample_size = max(sample_size, tuning.SAMPLE_PER_LIMITED_ROW * spread)
        whole = reader.present <= max(capacity, _most_held(candidates))

    if whole:
        pool = reader.everything()
        if limits is None:  # Then the sample only gives a start, and rows for the pictures.
            sample_size = min(sample_size, max(tuning.STARTING_SAMPLE, 8 * n, 2 * least))
        sample = pool.take(np.arange(0, len(pool), max(1, len(pool) // sample_size)))
    else:
        sample = reader.sample(sample_size, settings.seed, at_least=least)

    def spanning() -> Rows:
        return pool.take(problem.layout.spanning(pool.x)) if whole else reader.spanning()

    known = [] if problem.prior is None else [problem.prior.rows]
    sample = with_full_rank(sample, spanning, candidates, known)
    unread = np.full(len(reader.all_blocks), not whole)
    if not whole:
        pool = sample
        if settings.promising is not None:
            pool = sample.union([sample, reader.pick(distinct(settings.promising[:capacity]))])
    coverage = Coverage(pool, BlockBounds(unread))
    kind = Pricing if limits is None else LimitedPricing
    return kind(reader, coverage, sample, capacity, settings)


def _most_held(candidates: Candidates) -> int:
    """Under scenarios a pass costs so much more than a pool that it is worth more memory."""
    most = min(tuning.POOL_ROWS, tuning.POOL_ENTRIES // candidates.width)
    if candidates.layout.copies == 1 and (n := candidates.width) >= tuning.WIDE:
        return max(most, min(tuning.WIDE_POOL_PER_REGRESSOR * n, tuning.WIDE_POOL_ENTRIES // n))
    if candidates.layout.scenarios == 1:
        return most
    affordable = tuning.SCENARIO_POOLS * tuning.POOL_ENTRIES // candidates.width
    return max(most, min(affordable, tuning.LEAST_POOL, tuning.POOL_ROWS))


def _capacity(candidates: Candidates, least_support: int) -> int:
    """How many rows a pass may add to the pool."""
    m, n, capacity = candidates.count, len(candidates.names), _most_held(candidates)
    if candidates.in_memory and not candidates.is_sparse:
        least = max(tuning.LEAST_POOL_PER_REGRESSOR * n, tuning.LEAST_POOL)
        divisor = tuning.MEMORY_POOL_DIVISOR * (2 if n >= tuning.HALF_POOL_REGRESSORS else 1)
        capacity = min(capacity, max(m // divisor, least))
    fits = m * candidates.width <= tuning.NEARLY_SQUARE_POOLS * tuning.POOL_ENTRIES
    if m <= tuning.NEARLY_SQUARE * n and fits:
        capacity = max(capacity, m)
    return max(capacity, 2 * n, tuning.POOL_PER_CAPPED_ROW * least_support)


def _takes_every_row(reader: Reader, capacity: int, settings: Settings, uniform: bool) -> bool:
    candidates, n = reader.candidates, reader.candidates.width
    if reader.present <= capacity:
        return True
    if candidates.in_memory:
        return uniform or settings.method != "auto"
    # Reading is dear enough that a streamed input is best taken whole, if the pool can hold it.
    if reader.present <= tuning.POOL_ENTRIES // n:
        return True
    if uniform:
        _check_room(candidates.count, n, settings)
    return uniform


def check_cap(allowed: Allowed, m: float, n: int) -> None:
    least = allowed.least_support
    if least > m:
        raise InputError(
            f"With no weight above {allowed.cap:g}, a design needs {least:,} rows, and there are "
            f"only {m:,}. The least max_weight that would do is {1 / m:.6g}."
        )
    _check_support(least, n)


def _check_support(least: int, n: int) -> None:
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
