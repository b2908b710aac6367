"""Choosing the rows most worth a closer look."""

import numpy as np

from fwdesign.kernels.simd import LANES
from fwdesign.kernels.skim import skim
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
    spare = count // 6
    wanted = count - 2 * spare
    stride = min(wanted // 16, len(scores) // (8 * spare + 1)) | 1
    probe = scores[::stride]
    # A thin probe gives a cutoff that leaves few scores to partition.
    rank = min(5 * wanted // (4 * stride) + 12, len(probe))
    cutoff, found = np.partition(probe, -rank)[-rank], np.empty(4 * count + 256, np.int64)
    above, leaders = skim(scores, cutoff, len(scores) // (LANES * max(spare, 1)) + 1, found)
    near = found[:above] if above > wanted else np.arange(len(scores))  # Ties can defeat the probe.
    order = np.argpartition(scores[near], -wanted - 1)[-wanted - 1 :]
    bound = float(scores[near[order[0]]])
    parts = [near[order[1:]], found[len(found) - min(max(leaders, 0), spare) :]]
    if bound > 1 and spare:
        violators = stride * np.flatnonzero(probe > 1)
        parts.append(violators[:: len(violators) // spare + 1])
    return distinct(*parts), bound
