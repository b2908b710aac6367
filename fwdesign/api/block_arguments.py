"""Checking the arguments that describe blocks."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fwdesign.api.job import Job, blaming
from fwdesign.sources.columns import choose_positions
from fwdesign.support import options
from fwdesign.support.arrays import Indices
from fwdesign.support.errors import InputError, count_of

#: The search holds every run, and visits each several times.
MOST_RUNS = 100_000
#: Past this, the blocks' means tell less than the rounding of what is within them.
MOST_VARIANCE = 1e6


class Blocking(NamedTuple):
    """The arguments that describe blocks, as the user gave them."""

    blocks: Any
    block_variance: Any
    hard_to_change: Any

    @property
    def is_given(self) -> bool:
        return any(argument is not None for argument in self)

    def variance(self) -> float:
        """Infinite for fixed blocks."""
        if self.block_variance is not None:
            wanted = (
                f"a ratio of variances from 0 to {MOST_VARIANCE:g} (for fixed blocks, leave it out)"
            )
            given = self.block_variance
            return options.real_number(
                "block_variance", given, wanted, lambda v: 0 <= v <= MOST_VARIANCE
            )
        if self._factors():
            raise InputError(
                "A hard-to-change factor is constant within each block, so fixed blocks would "
                "absorb its effect. Make them random with block_variance= (--block-variance): the "
                "variance between blocks over that within them, for which 1 is the usual guess."
            )
        return math.inf

    def _factors(self) -> list[Any]:
        given = self.hard_to_change
        if given is None or isinstance(given, str | int | np.integer):
            return [] if given is None else [given]
        if not hasattr(given, "__iter__"):
            raise InputError(f"hard_to_change must be a list of columns, not {given!r}.")
        return list(given)

    def factors(self, job: Job) -> tuple[str, ...]:
        """The names of the hard-to-change columns."""
        given, source = self._factors(), job.fitted.source
        if not given:
            return ()
        with blaming("hard_to_change"):
            return tuple(
                source.names[k] for k in choose_positions(given, source.names, source.label)
            )

    def sizes(self, runs: Any) -> Indices:
        """Of the blocks. A list of them decides the number of runs, if that is None."""
        blocks = self.blocks
        if blocks is None:
            raise InputError(
                "block_variance and hard_to_change describe blocks, so give blocks= (--blocks) "
                "too: how many there are, or their sizes."
            )
        is_listed = isinstance(blocks, Sequence) and not isinstance(blocks, str | bytes)
        if is_listed or np.ndim(blocks) == 1:
            sizes = [options.whole_number("A block's size", size, 1) for size in blocks]
            runs = checked_runs(sum(sizes) if runs is None else runs)
            if sum(sizes) != runs:
                raise InputError(
                    f"The blocks' sizes add up to {sum(sizes):,}, but there are {runs:,} runs."
                )
            return np.array(sizes, np.int64)
        if isinstance(blocks, str):
            raise InputError(
                f"blocks must be a number of blocks or a list of their sizes, not {blocks!r}. Only "
                "evaluate takes the name of a column."
            )
        if runs is None:
            raise InputError("Blocks need runs= (--runs), or else a list of their sizes.")
        runs, count = checked_runs(runs), options.whole_number("blocks", blocks, 1)
        size, left = divmod(runs, count)
        if size == 0:
            raise InputError(f"{count_of(runs, 'run')} cannot fill {count:,} blocks.")
        if left:
            raise InputError(
                f"{runs:,} runs do not divide into {count:,} equal blocks. Use {runs - left:,} or "
                f"{runs - left + count:,} runs, or list the sizes, such as {left:,} of "
                f"{size + 1:,} and {count - left:,} of {size:,}."
            )
        return np.full(count, size, np.int64)


def checked_runs(runs: Any) -> int:
    if (count := options.whole_number("runs", runs, 1)) > MOST_RUNS:
        raise InputError(f"{count:,} runs are past the limit of {MOST_RUNS:,} for blocks.")
    return count
