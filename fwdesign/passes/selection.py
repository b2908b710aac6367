"""Choosing the rows most worth a closer look."""

import math

import numpy as np
from numpy.typing import NDArray

from fwdesign.kernels.grades import CEILINGS, listed_above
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


def shortlist_by_grades(
    grades: NDArray[np.uint8], count: int, floor: float
) -> tuple[Indices, int] | None:
    """About `count` positions or fewer, and the highest grade at any other. None if many tie.

    Scores under the `floor` are not wanted.
    """
    spare = count // tuning.SPREAD_DIVISOR + 1
    wanted = count - 2 * spare
    stride = wanted // tuning.PROBED_GRADES | 1
    probe = grades[::stride]
    from_the_top = stride * np.cumsum(np.bincount(probe, minlength=len(CEILINGS))[::-1])
    lowest = int(np.searchsorted(CEILINGS, floor, side="right")) - 1
    cleared = max(len(CEILINGS) - 1 - int(np.searchsorted(from_the_top, wanted, "right")), 0)
    highest = listed_above(grades, max(cleared, lowest), 2 * count)
    if highest is None or (cleared > lowest and len(highest) < wanted // tuning.FEWEST_DIVISOR):
        return None
    if cleared <= lowest:
        return highest, lowest
    stretches = grades[: len(grades) // spare * spare].reshape(spare, -1)
    leaders = stretches.argmax(axis=1) + stretches.shape[1] * np.arange(spare)
    violators = stride * (probe > np.searchsorted(CEILINGS, 1.0)).nonzero()[0]
    return distinct(highest, leaders, violators[:: len(violators) // spare + 1]), cleared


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
