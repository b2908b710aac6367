"""Choosing the rows most worth a closer look."""

import numpy as np

from fwdesign.arrays import Floats, Indices, distinct


def promising(scores: Floats, count: int) -> Indices:
    """At most `count` ascending positions, the highest score's among them.

    On a fine grid the highest scores are all neighbours of one peak. So they get only part of the
    places; the rest go to the best of each stretch of rows, and to evenly spaced violators.
    """
    if len(scores) <= count:
        return np.arange(len(scores))
    spare = count // 6
    top = highest(scores, count - 2 * spare)
    if spare == 0:
        return np.sort(top)
    length = len(scores) // spare
    leaders = scores[: spare * length].reshape(spare, length).argmax(axis=1)
    parts = [top, leaders + length * np.arange(spare)]
    if scores[top].min() > 1:
        violators = np.flatnonzero(scores > 1)
        parts.append(violators[:: -(-len(violators) // spare)])
    return distinct(*parts)


def highest(scores: Floats, count: int) -> Indices:
    """The positions of the `count` highest scores, in no order."""
    stride = count // 48 | 1
    if stride > 4 and len(scores) > 8 * count:
        # A thin probe gives a cutoff that leaves few scores to partition.
        probe = scores[::stride]
        rank = 3 * count // (2 * stride)
        above = np.flatnonzero(scores >= np.partition(probe, -rank)[-rank])
        if len(above) >= count:
            return above[np.argpartition(scores[above], -count)[-count:]]
    return np.argpartition(scores, -count)[-count:]
