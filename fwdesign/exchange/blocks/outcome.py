"""The order of work: the bound by runs, a first design, the bound by blocks, and the search."""

import math
from collections.abc import Callable
from typing import NamedTuple

from fwdesign.exchange.blocks.by_blocks import BlockBound, can_enumerate
from fwdesign.exchange.blocks.by_runs import RunBound
from fwdesign.exchange.blocks.held import Held
from fwdesign.exchange.blocks.problem import BlockProblem
from fwdesign.exchange.blocks.relaxed import Relaxation
from fwdesign.exchange.blocks.search import BlockSearch, Plan
from fwdesign.solver.iterate import WarmStart
from fwdesign.solver.monitor import Monitor, Stop
from fwdesign.solver.settings import Settings
from fwdesign.support.errors import InputError


class Outcome(NamedTuple):
    plan: Plan
    efficiency_bound: float
    #: By runs.
    relaxed: Relaxation
    interrupted: bool


def best_design(
    problem: BlockProblem,
    held: Held,
    start: WarmStart | None,
    settings: Settings,
    monitor: Monitor,
) -> Outcome:
    relaxed = RunBound(problem, held, settings, monitor, start).run()
    search = BlockSearch(problem, held, relaxed, settings, monitor)

    def improve() -> None:
        if not search.at_the_bound and held.holds_everything and can_enumerate(problem):
            by_blocks = BlockBound(problem, held.points, relaxed)
            search.log_bound = by_blocks.best.log_bound
            search.run(generations=1)  # A balanced design meets that bound already.
            if not search.at_the_bound:
                by_blocks.tighten(held.points.rows.find(search.best.numbers), settings, monitor)
                search.log_bound = by_blocks.best.log_bound
        search.run()

    return outcome_of(search, relaxed, is_interrupted(search, improve))


def is_interrupted(search: BlockSearch, improve: Callable[[], None]) -> bool:
    """Improve a design. Neither Ctrl-C nor the time limit loses it."""
    search.monitor.latest = search.best.iterate
    try:
        improve()
    except Stop:
        pass
    except KeyboardInterrupt:
        return True
    return False


def outcome_of(search: BlockSearch, relaxed: Relaxation, interrupted: bool) -> Outcome:
    error = search.problem.error(search.best.iterate, search.held.reach)
    return Outcome(search.best, math.exp(-max(search.gap, 0.0) - error), relaxed, interrupted)


def best_relaxation(
    problem: BlockProblem,
    held: Held,
    start: WarmStart | None,
    settings: Settings,
    monitor: Monitor,
) -> Relaxation:
    """The tighter relaxation, if it was solved as closely as the other."""
    relaxed = RunBound(problem, held, settings, monitor, start).run()
    if problem.limits is not None or not (held.holds_everything and can_enumerate(problem)):
        return relaxed
    try:
        first = BlockSearch(problem, held, relaxed, settings, monitor).best
    except InputError:
        return relaxed  # No design in these blocks is regular.
    by_blocks = BlockBound(problem, held.points, relaxed)
    by_blocks.tighten(held.points.rows.find(first.numbers), settings, monitor)
    if by_blocks.latest is None:
        return relaxed
    tighter = by_blocks.latest._replace(log_bound=by_blocks.best.log_bound)
    return tighter if tighter.gap <= max(problem.tol, relaxed.gap) else relaxed
