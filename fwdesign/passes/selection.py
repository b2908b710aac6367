"""Choosing the rows most worth a closer look."""

import math

import numpy as np

from fwdesign.kernels.skim import skim
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, distinct


def promising(scores: Floats, count: int) -> Indices:
    """At most `count` ascending positions, the highest scores' among them."""
    return shortlist(scores, count)[0]


def shortlist(scores: Floats, count: int) -> tuple[Indices, float]:
    """`promising`, and a bound on the scores at all other positions.

    On a fine grid the highest scores are all neighbours of one peak. So they get only part of the
    places; the rest go to the best of each stretch of rows, and to evenly spaced violators.
    """
    if len(scores) <= count:
        return np.arange(len(scores)), 0.0
    spare = count // tuning.SPREAD_DIVISOR
    wanted = count - 2 * spare
    guess = _guess(scores, wanted)
    highest, leaders, bound = skim(scores, guess, wanted, spare)
    if not bound >= guess:
        highest, leaders, bound = skim(scores, -math.inf, wanted, spare)
    parts = [highest, leaders]
    if bound > 1 and spare:
        stride = _probe_stride(len(scores), wanted, spare)
        violators = stride * (scores[::stride] > 1).nonzero()[0]
        parts.append(violators[:: len(violators) // spare + 1])
    return distinct(*parts), bound


def _probe_stride(size: int, wanted: int, spare: int) -> int:
    """An odd one, so as not to fall in step with the factors of a two-level grid."""
    return min(wanted // tuning.PROBED_WANTED, size // (tuning.PROBED_PER_SPARE * spare + 1)) | 1


def _guess(scores: Floats, wanted: int) -> float:
    """A score that more than `wanted` should exceed. Rising scores are slow to skim without one."""
    stride = len(scores) // tuning.GUESS_PROBE | 1
    rank = 2 * wanted // stride + tuning.GUESS_RANKS
    if stride < tuning.GUESS_RANKS or 4 * rank > tuning.GUESS_PROBE:
        return -math.inf
    return math.nextafter(np.partition(scores[::stride], -rank)[-rank], -math.inf)
