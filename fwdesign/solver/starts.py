"""The first design: one of the paper's starts, an earlier design, or a checkpoint's."""

from dataclasses import replace

import numpy as np

from fwdesign.criteria.determinant import Determinant
from fwdesign.passes.reader import Reader
from fwdesign.solver.block_bounds import Coverage
from fwdesign.solver.checkpoint import Saved
from fwdesign.solver.feasibility import feasible_start
from fwdesign.solver.iterate import Iterate, WarmStart
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.pool import solve_pool
from fwdesign.solver.pricing import Pricing
from fwdesign.solver.problem import Allowed, Problem
from fwdesign.solver.settings import Settings
from fwdesign.solver.steps.methods import AwaySteps, Method
from fwdesign.solver.steps.working_set import WorkingSet
from fwdesign.solver.vertex import independent_products
from fwdesign.support import tuning
from fwdesign.support.arrays import Rows
from fwdesign.support.errors import InputError

NAMES = ("kh", "ky", "mv")


def choose(problem: Problem, reader: Reader, settings: Settings) -> str | WarmStart:
    if problem.allowed.limits is not None and not isinstance(settings.init, WarmStart):
        if settings.init is not None:
            raise InputError(
                f"The start {settings.init!r} does not allow for limits. Leave it out."
            )
        return "ky"
    if settings.init is not None:
        return settings.init
    if settings.method != "auto":
        return "kh" if settings.method == "multiplicative" else "mv"
    # So few rows may all be support points, and a uniform start keeps any symmetry they have.
    m, n = reader.candidates.count, len(reader.candidates.names)
    if m <= min(n * (n + 1) // 2, tuning.SMALL_SET):
        return "kh"
    # Where the working set takes away steps under the criterion itself, MV would only delay them.
    return "ky" if problem.has_closed_form else "mv"


def begin(
    problem: Problem,
    pricing: Pricing,
    init: str | WarmStart | Saved,
    settings: Settings,
    monitor: Monitor,
) -> Iterate:
    if problem.allowed.limits is not None:
        return _within_limits(problem, pricing, init)
    if isinstance(init, Saved):
        start = _resumed(problem, pricing, init)
    elif isinstance(init, WarmStart):
        start = _warm(problem, pricing, init, pricing.reader.pick(init.support))
    elif init == "kh" or (
        settings.init is None and settings.method == "auto" and _is_a_full_layout(problem, pricing)
    ):
        return khachiyan(problem, pricing.pool)
    else:
        rows = pricing.sample if settings.method == "auto" else pricing.pool
        start = cold(problem, rows, init, settings, monitor)
    if settings.method == "multiplicative":
        return blend(start, khachiyan(problem, pricing.pool), tuning.UNIFORM_SHARE)
    return start


def _is_a_full_layout(problem: Problem, pricing: Pricing) -> bool:
    """Whether equal weights on all of many sparse rows are optimal, and no fewer rows would do.

    So it is for two crossed categories, where steps would have to bring in every row.
    """
    x, n = pricing.pool.x, pricing.pool.x.shape[1]
    if not (problem.has_closed_form and tuning.SMALL_SET < len(x) <= n * (n + 1) // 2):
        return False
    if not pricing.holds_everything or np.count_nonzero(x[:n]) > tuning.SPARSE_SHARE * n * n:
        return False
    uniform = khachiyan(problem, pricing.pool)
    is_optimal = uniform.metric.score(x).values.max() <= 1 + problem.tol
    return bool(is_optimal) and independent_products(x) >= len(x)


def cold(problem: Problem, rows: Rows, init: str, settings: Settings, monitor: Monitor) -> Iterate:
    """The start KY, and then MV if that is asked for."""
    start = kumar_yildirim(problem, rows)
    within_cap = spread_out(start, rows)
    if init != "mv" or problem.prior is not None or start.has_scenarios:
        return within_cap
    monitor.latest = monitor.first = within_cap.factorised()  # in case the time runs out
    kind = WorkingSet if settings.method == "auto" else AwaySteps
    return spread_out(minimum_volume(start, rows, kind(monitor.aside(), settings.threads)), rows)


def khachiyan(problem: Problem, rows: Rows) -> Iterate:
    """Equal weights on every row."""
    return Iterate.at(problem, rows, np.ones(len(rows)))


def kumar_yildirim(problem: Problem, rows: Rows) -> Iterate:
    """Equal weights on n rows that reach far in independent directions, whatever the cap."""
    chosen = rows.take(problem.layout.spanning(rows.x))
    return Iterate(problem, chosen, np.full(len(chosen), 1 / len(chosen)), None)


def minimum_volume(start: Iterate, rows: Rows, method: Method) -> Iterate:
    """From a start, D-optimal steps until no score exceeds 2: the paper's epsilon = 1."""
    rough = start.posed_as(replace(start.problem, criterion=Determinant(), allowed=Allowed()))
    return solve_pool(rough, rows, 1.0, method, eliminate=False).iterate.posed_as(start.problem)


def spread_out(start: Iterate, rows: Rows) -> Iterate:
    """A start that respects the cap: its support and the best other rows, each filled in turn."""
    problem, allowed = start.problem, start.problem.allowed
    least = allowed.least_support
    if not allowed.capped:
        return start
    if least <= len(start.support):
        return khachiyan(problem, start.support)
    omega, weights = start.omega_metric.score(rows.x).values, np.zeros(len(rows))
    omega[rows.find(start.support.numbers)] = np.inf
    best = np.argpartition(omega, -least)[-least:]
    weights[best] = allowed.cap
    weights[best[omega[best].argmin()]] = 1 - (least - 1) * allowed.cap
    return Iterate.at(problem, rows, weights)


def blend(first: Iterate, second: Iterate, share: float) -> Iterate:
    """Move a share of the weight from the first design to the second."""
    rows = Rows.union([first.support, second.support])
    weights = (1 - share) * first.weights_on(rows) + share * second.weights_on(rows)
    return Iterate.at(first.problem, rows, weights)


def _within_limits(problem: Problem, pricing: Pricing, init: str | WarmStart | Saved) -> Iterate:
    """An earlier design's rows join the pool, and its weights are the start if they are allowed."""
    limits, candidates = problem.allowed.limits, pricing.reader.candidates
    assert limits is not None
    if isinstance(init, str):
        return feasible_start(problem, pricing)
    numbers, weights = init.design if isinstance(init, Saved) else init
    rows = pricing.reader.pick(numbers)
    if isinstance(init, Saved) and not np.array_equal(rows.x, init.support.x):
        assert pricing.settings.checkpoint
        raise pricing.settings.checkpoint.refusal("belongs to other data: the rows differ")
    if not pricing.holds_everything:
        pricing.coverage = Coverage(rows.union([pricing.pool, rows]), pricing.coverage.outside)
    spans = not problem.unestimated(rows.x, candidates.precision)
    if spans and limits.are_met(rows, weights * limits.scale, slack=1e-11):
        return Iterate.at(problem, rows, weights)
    return feasible_start(problem, pricing)


def _resumed(problem: Problem, pricing: Pricing, saved: Saved) -> Iterate:
    """The design of a checkpoint, with what was known of the rows if the input vouches for it."""
    if saved.coverage is not None:
        pool = Rows.union([saved.coverage.pool, pricing.sample])
        pricing.coverage = Coverage(pool, saved.coverage.outside)
    elif not np.array_equal(pricing.reader.pick(saved.support.numbers).x, saved.support.x):
        assert pricing.settings.checkpoint
        raise pricing.settings.checkpoint.refusal("belongs to other data: the rows differ")
    return _warm(problem, pricing, saved.design, saved.support)


def _warm(problem: Problem, pricing: Pricing, earlier: WarmStart, rows: Rows) -> Iterate:
    cap, precision = problem.allowed.cap, pricing.reader.candidates.precision
    if not pricing.holds_everything:
        pricing.coverage = Coverage(Rows.union([pricing.pool, rows]), pricing.coverage.outside)
    if earlier.weights.max() > cap * (1 + 1e-9):
        raise InputError(f"The starting design has a weight above the cap of {cap:g}.")
    iterate = Iterate.at(problem, rows, earlier.weights)
    if not problem.unestimated(rows.x, precision):
        return iterate
    # It suited a smaller model, or another criterion.
    fresh = spread_out(kumar_yildirim(problem, pricing.sample), pricing.sample)
    return blend(iterate, fresh, tuning.FRESH_SHARE)
