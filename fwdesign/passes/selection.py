"""Choosing the rows most worth a closer look."""

import numpy as np

from fwdesign.kernels.simd import LANES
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
    stride = _probe_stride(len(scores), wanted, spare)
    probe = scores[::stride]

    # Skimming puts the positions above the cutoff first, and the stretches' leaders last.
    found = np.empty(tuning.SKIM_ROOM * count + tuning.SKIM_EXTRA, np.int64)
    stretch = len(scores) // (LANES * max(spare, 1)) + 1
    above, leaders = skim(scores, _cutoff(probe, stride, wanted), stretch, found)
    leaders = min(max(leaders, 0), spare)
    near = found[:above] if above > wanted else np.arange(len(scores))  # Ties can defeat the probe.

    order = np.argpartition(scores[near], -wanted - 1)[-wanted - 1 :]
    bound = float(scores[near[order[0]]])  # the highest score that is not wanted
    parts = [near[order[1:]], found[len(found) - leaders :]]
    if bound > 1 and spare:
        violators = stride * np.flatnonzero(probe > 1)
        parts.append(violators[:: len(violators) // spare + 1])
    return distinct(*parts), bound


def _probe_stride(size: int, wanted: int, spare: int) -> int:
    """An odd one, so as not to fall in step with the factors of a two-level grid."""
    return min(wanted // tuning.PROBED_WANTED, size // (tuning.PROBED_PER_SPARE * spare + 1)) | 1


def _cutoff(probe: Floats, stride: int, wanted: int) -> float:
    """A score that a few more than `wanted` should exceed, which leaves few to partition."""
    rank = tuning.CUTOFF_QUARTERS * wanted // (4 * stride) + tuning.CUTOFF_RANKS
    rank = min(rank, len(probe))
    return float(np.partition(probe, -rank)[-rank])
