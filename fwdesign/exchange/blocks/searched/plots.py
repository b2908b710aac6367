"""Keeping the hard-to-change factors of points as they are, while the others move."""

import copy
from collections.abc import Collection

import numpy as np

from fwdesign.kernels import programs as ops
from fwdesign.kernels.programs import Program
from fwdesign.spaces.region import Region
from fwdesign.support.arrays import Floats, Indices, Mask


def holding(program: Program, variables: Collection[int]) -> Program:
    """The same program, in which these variables have no levels to try, and are no one's mates."""
    held, lists = list(variables), program.lists.tolist()
    kinds, ranges, spans = program.kinds.copy(), program.ranges.copy(), program.spans.copy()
    for span in spans[:, ops.MATES]:
        mates = [j for j in lists[span[0] : span[1]] if j not in variables]
        span[:] = len(lists), len(lists) + len(mates)
        lists += mates
    kinds[held], ranges[held], spans[held] = ops.UNORDERED, (0, -1), 0
    return program._replace(
        kinds=kinds, ranges=ranges, spans=spans, lists=np.array(lists, np.int64)
    )


class Plots:
    """A region, of which the variables `hard` are constant within a plot."""

    def __init__(self, region: Region, hard: list[int]) -> None:
        self.region, self.hard = region, hard
        self.easy = [j for j in range(len(region.coordinates.names)) if j not in hard]
        #: The same region, whose repairs leave the settings alone.
        self.within = copy.copy(region)
        self.within.program = holding(region.program, hard)

    def at(self, settings: Floats, points: Floats) -> tuple[Floats, Mask]:
        """The points at the settings of some others, and which then meet the compiled conditions.

        Their other factors give way as little as need be.
        """
        points = points.copy()
        points[:, self.hard] = settings[:, self.hard]
        return self.within.nearly_repaired(points, 0)

    def are_whole(self, points: Floats, firsts: Indices) -> bool:
        """Whether each point has the setting of the first of its plot."""
        return bool((points[:, self.hard] == points[firsts][:, self.hard]).all())
