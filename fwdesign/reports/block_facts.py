"""What summaries and messages say of blocks."""

from collections.abc import Sequence

import numpy as np

from fwdesign.support.arrays import Indices
from fwdesign.support.errors import count_of, listing


def described(sizes: Indices, noun: str = "block") -> str:
    """Such as "7 blocks of 4 runs", or "3 blocks of 4 to 6 runs"."""
    least, most = int(np.min(sizes)), int(np.max(sizes))
    span = "" if least == most else f"{least:,} to "
    return f"{count_of(len(sizes), noun)} of {span}{count_of(most, 'run')}"


def block_fact(
    sizes: Indices, variance: float | None, hard_to_change: Sequence[str]
) -> tuple[str, str]:
    if variance is None:
        return "blocks", described(sizes, "fixed block")
    noun = "whole plot" if hard_to_change else "random block"
    constant = f", each at one setting of {listing(hard_to_change)}" if hard_to_change else ""
    return "blocks", f"{described(sizes, noun)}{constant}, with a variance ratio of {variance:g}"
