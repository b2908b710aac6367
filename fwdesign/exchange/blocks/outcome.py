"""The order of work: the bound by runs, a first design, the bound by blocks, and the search."""

import math
from typing import NamedTuple

from fwdesign.exchange.blocks.by_blocks import BlockBound, can_enumerate
from fwdesign.exchange.blocks.by_runs import RunBound
from fwdesign.exchange.blocks.problem import BlockProblem
from fwdesign.exchange.blocks.relaxed import Relaxed
from fwdesign.exchange.blocks.search import BlockSearch, Plan
from fwdesign.exchange.blocks.space import Space
from fwdesign.solver.iterate import WarmStart
from fwdesign.solver.monitor import Monitor, Stop
from fwdesign.solver.settings import Settings
from fwdesign.support.errors import InputError


class Outcome(NamedTuple):
    plan: Plan
    efficiency_bound: float
    #: By runs.
    relaxed: Relaxed
    interrupted: bool


def best_design(
    problem: BlockProblem,
    space: Space,
    start: WarmStart | None,
    settings: Settings,
    monitor: Monitor,
) -> Outcome:
    """Once there is a design, neither Ctrl-C nor the time limit loses it."""
    relaxed = RunBound(problem, space, settings, monitor, start).run()
    search = BlockSearch(problem, space, relaxed, settings, monitor)
    monitor.latest, interrupted = search.best.iterate, False
    try:
        if not search.at_the_bound and space.holds_everything and can_enumerate(problem):
            by_blocks = BlockBound(problem, space.points, relaxed)
            search.log_bound = by_blocks.best.log_bound
            search.run(generations=1)  # A balanced design meets that bound already.
            if not search.at_the_bound:
                by_blocks.tighten(space.points.rows.find(search.best.numbers), settings, monitor)
                search.log_bound = by_blocks.best.log_bound
        search.run()
    except Stop:
        pass
    except KeyboardInterrupt:
        interrupted = True
    error = problem.error(search.best.iterate, space.reach)
    bound = math.exp(-max(search.gap, 0.0) - error)
    return Outcome(search.best, bound, relaxed, interrupted)


def best_relaxation(
    problem: BlockProblem,
    space: Space,
    start: WarmStart | None,
    settings: Settings,
    monitor: Monitor,
) -> Relaxed:
    """The tighter relaxation, if it was solved as closely as the other."""
    relaxed = RunBound(problem, space, settings, monitor, start).run()
    if problem.limits is not None or not (space.holds_everything and can_enumerate(problem)):
        return relaxed
    try:
        first = BlockSearch(problem, space, relaxed, settings, monitor).best
    except InputError:
        return relaxed  # No design in these blocks is regular.
    by_blocks = BlockBound(problem, space.points, relaxed)
    by_blocks.tighten(space.points.rows.find(first.numbers), settings, monitor)
    if by_blocks.latest is None:
        return relaxed
    tighter = by_blocks.latest._replace(log_bound=by_blocks.best.log_bound)
    return tighter if tighter.gap <= max(problem.tol, relaxed.gap) else relaxed
