"""The number of runs in an exact design."""

from fwdesign.solver.coordinator import Solution
from fwdesign.support.errors import InputError

#: A run sheet has a line for each.
MOST_RUNS = 10**7


def checked_size(runs: int) -> int:
    if runs > MOST_RUNS:
        raise InputError(
            f"{runs:,} runs are past the limit of {MOST_RUNS:,}. Round solve()'s weights."
        )
    return runs


def whole_runs(relaxed: Solution) -> int:
    """About how many there will be, where the limits decide."""
    return checked_size(max(int(relaxed.iterate.runs + 1e-6), 1))
