"""The fewest runs at which a design reaches some power. Each try is dear, so each is aimed."""

from bisect import bisect_left
from collections.abc import Callable
from typing import TypeVar

from fwdesign.diagnostics.power import Tests
from fwdesign.support.errors import InputError

Plan = TypeVar("Plan")

#: The first try has at most so many runs, and no try has more than the second number.
FIRST_RUNS, MOST_RUNS = 200, 100_000
#: After so many tries the aim is evidently poor, and the interval is halved instead.
AIMED_TRIES = 6
#: Designs of different sizes are not nested, so power may dip as runs are added. The search ends
#: when this many sizes in a row, just below the best, all fall short.
SHORT_IN_A_ROW = 3
#: Past so many times the runs, more are taken to be of no use.
HOPELESS = 10**12


def fewest(
    attempt: Callable[[int], tuple[Plan, Tests] | None],
    target: float,
    known: Tests,
    runs: int,
    step: int,
) -> Plan:
    """`attempt` gives the design of so many steps of `step` runs, or None if those are too few.

    The `known` tests are those of some design of `runs` runs.
    """
    reached: dict[int, Plan] = {}
    short: set[int] = {0}
    aim = _needed(known, runs / step, target) or 2 * runs // step
    count = max(min(aim, FIRST_RUNS // step), 1)
    while True:
        found = attempt(count)
        if found is not None and found[1].powers().min() >= target:
            reached[count] = found[0]
        else:
            short.add(count)
        aimed = None if found is None else _needed(found[1], count, target)
        if not reached:
            if found is not None:
                _refuse_too_many(found[1], target, max(aimed or HOPELESS, count + 1) * step)
            is_aimed = aimed is not None and len(short) <= AIMED_TRIES
            count = max(aimed or 0, count + 1) if is_aimed else 2 * count
            continue
        best = min(reached)
        below = max(each for each in short if each < best)
        if best - below > 1:
            if aimed is None or len(short) + len(reached) > AIMED_TRIES:
                aimed = (below + best) // 2
            count = min(max(aimed, below + 1), best - 1)
            continue
        untried = set(range(max(best - SHORT_IN_A_ROW, 1), best)) - short
        if not untried:
            return reached[best]
        count = max(untried)


def _needed(tests: Tests, count: float, target: float) -> int | None:
    """The steps at which a design like this one of `count` steps would reach the target."""

    def reaches(steps: int) -> bool:
        return bool(tests.scaled(steps / count).powers().min() >= target)

    most = 1
    while not reaches(most):
        most *= 4
        if most > HOPELESS:
            return None
    return bisect_left(range(most), True, lo=max(most // 4, 1), key=reaches)


def _refuse_too_many(tests: Tests, target: float, runs: int) -> None:
    if runs <= MOST_RUNS:
        return
    weakest = tests.names[int(tests.powers().argmin())]
    need = (
        "No number of runs gives" if runs >= HOPELESS else f"It takes about {runs:,} runs to give"
    )
    raise InputError(
        f"{need} {weakest!r} a power of {target:g}, and the search stops at {MOST_RUNS:,}. "
        "Are the coefficients and sigma in the model's units?"
    )
