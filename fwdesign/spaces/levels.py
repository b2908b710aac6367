"""Which settings of some discrete factors a region has: a point of each, or a proof of none."""

from typing import NamedTuple

import numpy as np

from fwdesign.spaces import tuning
from fwdesign.spaces.boxes import Boxes, Expander
from fwdesign.spaces.region import Region
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.errors import UnsupportedError


class Settings(NamedTuple):
    #: A point of the region for each setting that it has.
    present: Floats
    #: A point outside it for each of the others.
    absent: Floats


def settings_in(region: Region, sample: Floats, used: list[int]) -> Settings:
    coordinates = region.coordinates
    settings, counts = (
        coordinates.every_setting(used),
        [coordinates.variables[j].count for j in used],
    )
    examples, is_found = settings.copy(), np.zeros(len(settings), bool)

    def setting_of(points: Floats) -> Indices:
        return np.asarray(np.ravel_multi_index(tuple(points[:, used].astype(np.int64).T), counts))

    def enter(points: Floats) -> None:
        points = points[region.admits(points)]
        examples[setting_of(points)], is_found[setting_of(points)] = points, True

    enter(sample)
    borrowed = sample[:: len(sample) // tuning.TRIES_FOR_A_LEVEL + 1]
    points = np.tile(borrowed, (len(settings[~is_found]), 1))
    points[:, used] = settings[~is_found][:, used].repeat(len(borrowed), axis=0)
    enter(points)

    expander = Expander(region, region.builder, [], used)
    is_tied = np.zeros(len(coordinates.names), bool)
    for group in region.groups:
        is_tied[group.variables] = not set(used).isdisjoint(group.variables)
    boxes, work = expander.whole.take(np.zeros(np.count_nonzero(~is_found), np.int64)), 0
    boxes.lows[:, used] = boxes.highs[:, used] = settings[~is_found][:, used]
    while (boxes := _not_empty(expander, boxes)).number:
        centres = np.clip(expander.centres(boxes), coordinates.lows, coordinates.highs)
        centres = np.where(is_tied, centres, sample[0])
        enter(np.vstack([centres, region.nearly_repaired(centres, 0)[0]]))
        boxes = boxes.take(~is_found[setting_of(boxes.lows)])
        widths, work = expander.widths(boxes) * is_tied, work + boxes.number
        if work > tuning.BOXES_FOR_LEVELS or not widths.any(axis=1).all():
            names, worst = [coordinates.names[j] for j in used], widths.max(axis=1).argmin()
            raise UnsupportedError(
                f"no point of the region was found with "
                f"{coordinates.describe(boxes.lows[worst], names)}, nor could one be ruled out. "
                "Leave that level out of the grid, or rule it out by a where= in text."
            )
        boxes = expander.halves(boxes, widths.argmax(axis=1))
    return Settings(examples[is_found], examples[~is_found])


def _not_empty(expander: Expander, boxes: Boxes) -> Boxes:
    return boxes.take(~expander.expand(boxes)[2]) if boxes.number else boxes
