"""The points that the tabu search works on: at each of some settings, a lattice of the others."""

import math
from typing import NamedTuple

import numpy as np

from fwdesign.exchange.blocks.relaxed import Relaxation
from fwdesign.exchange.blocks.searched import tuning
from fwdesign.exchange.blocks.searched.held import Searched
from fwdesign.kernels.programs import UNORDERED
from fwdesign.numerics.rank import dependences, spanning_rows
from fwdesign.spaces import sampling
from fwdesign.spaces.region import Region
from fwdesign.support.arrays import Floats


class Lattice(NamedTuple):
    points: Floats
    #: Whether it has every combination of its levels, and not just a sample.
    is_whole: bool


class Stock(NamedTuple):
    #: The relaxation, with its points moved to the settings that are held.
    guide: Relaxation
    is_whole: bool


def restock(held: Searched, relaxed: Relaxation, taken: Floats) -> Stock:
    """Hold these points in place of those that the relaxation needed, but none that is `taken`."""
    plots, region, rng = held.plots, held.space.region, held.pricing.rng
    order = np.argsort(-relaxed.weights, kind="stable")
    support, weights = held.coordinates(relaxed.numbers[order]), relaxed.weights[order]
    support = _gathered(held, support)
    of_plots = _lattice(region, plots.hard, tuning.MOST_SETTINGS, rng)
    settings = np.vstack([support, _inside(region, *region.repaired(of_plots.points, 0))])
    settings = settings[_firsts(settings[:, plots.hard])[: tuning.MOST_SETTINGS]]

    room = tuning.MOST_POINTS // len(settings)
    within = _lattice(region, plots.easy, room, rng)
    favoured = support[_firsts(support[:, plots.easy])[: min(room, tuning.DRAWN_POINTS)]]
    each = np.vstack([favoured, within.points])
    crossed = plots.at(settings.repeat(len(each), axis=0), np.tile(each, (len(settings), 1)))
    points = np.vstack([support, _inside(region, *crossed)])

    is_free = ~np.isin(held.pricing.points.numbered(points), held.pricing.points.numbered(taken))
    before, held.points = held.points, held.converted(points[is_free])
    lifted = np.column_stack([np.ones(len(before)), before.y])
    if _rank(np.column_stack([np.ones(len(held.points)), held.points.y])) < _rank(lifted):
        held.include(held.pricing.points.of(before.rows.take(spanning_rows(lifted))))

    shares = np.full(len(held.points), tuning.LEAST_SHARE * (not is_free[: len(support)].all()))
    kept = np.flatnonzero(is_free[: len(support)])
    np.add.at(shares, held.points.rows.find(held.include(support[kept])), weights[kept])
    numbers, shares = held.points.rows.numbers[shares > 0], shares[shares > 0]
    guide = relaxed._replace(numbers=numbers, weights=shares / shares.sum())
    return Stock(guide, of_plots.is_whole and within.is_whole)


def _gathered(held: Searched, points: Floats) -> Floats:
    """Each point at the first setting that is all but its own, if the region has it there."""
    plots, coordinates = held.plots, held.space.coordinates
    reach = tuning.SAME_SETTING * (coordinates.highs - coordinates.lows) * coordinates.continuous
    if not reach[plots.hard].any():
        return points
    settings, leaders = points[:, plots.hard], np.full(len(points), -1)
    for k in range(len(points)):
        if leaders[k] < 0:
            is_near = (np.abs(settings - settings[k]) <= reach[plots.hard]).all(axis=1)
            leaders[is_near & (leaders < 0)] = k
    moved, met = plots.at(points[leaders], points)
    return np.where((met & plots.region.admits(moved))[:, None], moved, points)


def _lattice(region: Region, variables: list[int], most: int, rng: np.random.Generator) -> Lattice:
    """Of the box around the region, in these variables. The others are in the middle."""
    coordinates, levels = region.coordinates, tuning.MOST_LEVELS
    while True:
        places = [_places(region, j, levels) for j in variables]
        sizes = [len(each) for each in places]
        if levels == 3 or math.prod(sizes) <= min(most, tuning.FINE_LATTICE):
            break
        levels -= 2
    is_whole = math.prod(sizes) <= most
    if is_whole:
        chosen = np.indices(sizes).reshape(len(sizes), math.prod(sizes))
    else:
        chosen = np.array(
            [rng.integers(size, size=min(most, tuning.DRAWN_POINTS)) for size in sizes]
        )
    unit = np.full((chosen.shape[1], len(coordinates.names)), 0.5)
    for j, own, positions in zip(variables, places, chosen, strict=True):
        unit[:, j] = own[positions]
    points = sampling.from_unit_cube(coordinates, unit)
    return Lattice(np.clip(points, coordinates.lows, coordinates.highs), is_whole)


def _places(region: Region, j: int, levels: int) -> Floats:
    """Between 0 and 1: all of a variable's levels if it has few or they have no order."""
    variable = region.coordinates.variables[j]
    if region.coordinates.continuous[j] or any(
        j in parts for parts, _ in region.coordinates.blends
    ):
        return np.linspace(0, 1, levels)
    if variable.kind == UNORDERED or variable.count <= tuning.MOST_LEVELS:
        return (np.arange(variable.count) + 0.5) / variable.count
    return np.linspace(0, 1, levels)


def _inside(region: Region, points: Floats, met: np.ndarray) -> Floats:
    return points[met & region.admits(points)]


def _firsts(rows: Floats) -> np.ndarray:
    """The position of the first of each distinct row, ascending."""
    if not rows.shape[1]:
        return np.zeros(1, np.int64)
    return np.sort(np.unique(rows, axis=0, return_index=True)[1])


def _rank(rows: Floats) -> int:
    return int(rows.shape[1]) - len(dependences(rows, np.full(rows.shape[1], 1e-6)))
