"""Points spread over a region. They start searches and fit formulas, and prove nothing."""

from collections.abc import Callable, Sequence

import numpy as np

from fwdesign.kernels.programs import CONTINUOUS, UNORDERED
from fwdesign.kernels.repair import FEW_LEVELS
from fwdesign.spaces import tuning
from fwdesign.spaces.boxes import Boxes, Expander
from fwdesign.spaces.region import Region
from fwdesign.spaces.variables import Coordinates
from fwdesign.support.arrays import Floats, Mask
from fwdesign.support.errors import InputError

#: A dive follows this many boxes at a time, through at most this many splits.
DIVERS, DEEPEST = 64, 400
#: Halvings of the way from a point of the region to one outside it, to find the boundary.
BISECTIONS = 30


def from_unit_cube(coordinates: Coordinates, places: Floats) -> Floats:
    """Evenly spread places give evenly spread points, in a mixture's simplex too."""
    lows, highs = coordinates.lows, coordinates.highs
    levels = np.minimum(np.floor(places * (highs + 1)), highs)
    points = np.where(coordinates.continuous, lows * (1 - places) + highs * places, levels)
    points = np.clip(points, lows, highs)
    for parts, total in coordinates.blends:
        own = list(parts)
        cuts = np.sort(places[:, own[1:]], axis=1) * (total - lows[own].sum())
        if not coordinates.continuous[own[0]]:
            cuts = cuts.round()
        points[:, own] = lows[own] + np.diff(cuts, prepend=0.0, append=total - lows[own].sum())
    return points


def stratified(coordinates: Coordinates, count: int, rng: np.random.Generator) -> Floats:
    """A Latin hypercube that reaches both ends of every range."""
    places = np.tile(np.linspace(0, 1, count)[:, None], len(coordinates.names))
    return from_unit_cube(coordinates, rng.permuted(places, axis=0))


def cornered(region: Region, count: int, rng: np.random.Generator) -> Floats:
    """Points of the region with each number at an end or in the middle, or as near as can be."""
    coordinates = region.coordinates
    places = rng.choice([0.0, 0.5, 1.0], (count, len(coordinates.names)), p=[0.4, 0.2, 0.4])
    unordered = region.program.kinds == UNORDERED
    places[:, unordered] = rng.random((count, np.count_nonzero(unordered)))
    points = np.clip(from_unit_cube(coordinates, places), coordinates.lows, coordinates.highs)
    points, inside = region.repaired(points, int(rng.integers(2**62)))
    return points[inside]


def sample(region: Region) -> Floats:
    """Even over the region if it is not too thin, and then its extremes. No seed changes it."""
    coordinates, rng = region.coordinates, np.random.default_rng(0)
    points = stratified(coordinates, tuning.SAMPLE, rng)
    inside = region.admits(points)
    if inside.mean() < tuning.LEAST_ACCEPTED:
        points, inside = region.repaired(np.clip(points, coordinates.lows, coordinates.highs), 0)
        points = _with_inner(region, points[inside], rng)
    else:
        points = points[inside]
    if len(points) < tuning.SAMPLE * tuning.LEAST_ACCEPTED:
        points = np.vstack([points, _hunt(region, points, rng)])
    if region.margins or region.opaque:
        points = np.vstack([points, _extremes(region, points)])
    return points


def _with_inner(region: Region, edge: Floats, rng: np.random.Generator) -> Floats:
    """A repair ends on the boundary, so every other point moves towards one of the rest."""
    shares = rng.random((len(edge), 1)) * region.coordinates.continuous
    inner = edge + shares * (rng.permutation(edge) - edge)
    moves = region.admits(inner) & (np.arange(len(edge)) % 2 == 0)
    return np.where(moves[:, None], inner, edge)


def _hunt(region: Region, found: Floats, rng: np.random.Generator) -> Floats:
    """More points of a region that random ones seldom hit."""
    coordinates = region.coordinates
    if not len(found) and region.margins:
        expander = Expander(region, region.builder, [])
        centres = dive(expander, lambda boxes: ~expander.expand(boxes)[2], keep_trail=True)
        found, inside = region.repaired(np.clip(centres, coordinates.lows, coordinates.highs), 0)
        found = found[inside]
    for _ in range(tuning.BLIND_BATCHES if region.opaque else 0):
        if len(found):
            break
        points = from_unit_cube(coordinates, rng.random((tuning.SAMPLE, len(coordinates.names))))
        found = points[region.admits(points)]
    if not len(found):
        tied = [group for group in region.groups if group.conditions]
        names = [repr(coordinates.names[j]) for group in tied for j in group.variables]
        raise InputError(
            f"The region is empty: no setting of {', '.join(names[:12])} was found that meets the "
            "grid's conditions. Check them against the factors' ranges."
        )
    for _ in range(4):
        moved = moves_from(region, found[rng.integers(len(found), size=tuning.SAMPLE // 4)], rng)
        found = np.vstack([found, moved])
    return found


def _extremes(region: Region, points: Floats) -> Floats:
    """For each number, points of the region where it is about as low and as high as it can be."""
    coordinates, found = region.coordinates, [points[:0]]
    tied = [j for group in region.groups for j in group.variables
            if group.conditions or len(group.variables) > 1]  # fmt: skip
    for j in tied:
        order = np.argsort(points[:, j])
        nearest = points[np.append(order[:4], order[-4:])]
        pushed = nearest.copy()
        pushed[:, j] = np.where(np.arange(len(pushed)) < len(pushed) / 2, *region.program.ranges[j])
        pushed, inside = region.repaired(pushed, 0, held=j)
        found.append(pushed[inside])
        if coordinates.continuous[j] and not inside.all():
            found.append(toward(region, nearest[~inside], pushed[~inside]))
    return np.vstack(found)


def toward(region: Region, inside: Floats, outside: Floats) -> Floats:
    """Points of the region on its boundary, on the way from some in it to some that are not."""
    continuous = region.coordinates.continuous
    inside, outside = inside.copy(), np.where(continuous, outside, inside)
    for _ in range(BISECTIONS if continuous.any() and len(inside) else 0):
        middle = (inside + outside) / 2
        met = region.admits(middle)
        inside[met], outside[~met] = middle[met], middle[~met]
    return inside


def moves_from(
    region: Region, starts: Floats, rng: np.random.Generator, still: Sequence[int] = ()
) -> Floats:
    """A random move from each point, in a factor or two and on any scale, within the region."""
    coordinates, shape = region.coordinates, starts.shape
    moving = rng.random(shape) < 1 / shape[1]
    moving[np.arange(len(starts)), rng.integers(shape[1], size=len(starts))] = True
    moving[:, list(still)] = False
    scales = 10 ** rng.uniform(-4, 0, (len(starts), 1)) * (coordinates.highs - coordinates.lows)
    steps = rng.normal(size=shape) * scales
    steps = np.where(coordinates.continuous, steps, np.sign(steps) * np.ceil(np.abs(steps)))
    moved = np.clip(starts + moving * steps, coordinates.lows, coordinates.highs)
    moved, inside = region.repaired(moved, int(rng.integers(2**62)))
    if not region.opaque:
        return moved[inside]
    return np.vstack([moved[inside], toward(region, starts[~inside], moved[~inside])])


def neighbours(region: Region, points: Floats, most: int, rng: np.random.Generator) -> Floats:
    """Up to so many points of the region, each being one of these with one factor moved."""
    coordinates, found = region.coordinates, []
    most_each = most // len(coordinates.names) + 1
    for j, variable in enumerate(coordinates.variables):
        if variable.kind != CONTINUOUS and variable.count <= FEW_LEVELS:
            shifts = np.arange(1, variable.count)
            numbers = (points[:, [j]] + shifts) % variable.count
        else:
            low, high = variable.low, variable.high
            fixed = np.tile([low, (low + high) / 2, high], (len(points), 1))
            steps = (high - low) * 10 ** rng.uniform(-2, 0, (len(points), 6)) * ([-1, 1] * 3)
            if variable.kind != CONTINUOUS:
                fixed, steps = np.floor(fixed), np.sign(steps) * np.ceil(np.abs(steps))
            numbers = np.clip(np.hstack([fixed, points[:, [j]] + steps]), low, high)
        point, move = np.nonzero(numbers != points[:, [j]])
        chosen = rng.permutation(len(point))[:most_each]
        moved = points[point[chosen]]
        moved[:, j] = numbers[point[chosen], move[chosen]]
        found.append(region.nearly_repaired(moved, int(rng.integers(2**62)), held=j)[0])
    near = np.vstack(found)
    return near[region.admits(near)]


def dive(expander: Expander, wanted: Callable[[Boxes], Mask], keep_trail: bool = False) -> Floats:
    """The centres of the smallest boxes that are `wanted`, or of all those on the way to them."""
    boxes, rng = expander.whole, np.random.default_rng(0)
    centres = [boxes.lows[:0]]
    for _ in range(DEEPEST):
        boxes = boxes.take(np.broadcast_to(wanted(boxes), boxes.number))
        boxes = boxes.take(np.sort(rng.permutation(boxes.number)[:DIVERS]))
        widths = expander.widths(boxes)
        can_split = widths.max(axis=1) > 0
        centres.append(expander.centres(boxes if keep_trail else boxes.take(~can_split)))
        if not can_split.any():
            break
        boxes = expander.halves(boxes.take(can_split), widths[can_split].argmax(axis=1))
    return np.vstack(centres)
