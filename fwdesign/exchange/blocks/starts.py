"""First designs in blocks: the relaxation's weights, rounded at random and dealt out."""

import numpy as np

from fwdesign.exchange.blocks import tuning
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.exchange.blocks.points import Points
from fwdesign.exchange.rounding import heaviest
from fwdesign.support.arrays import Floats, Indices


def drawn(
    layout: Layout, points: Points, weights: Floats, replicates: bool, rng: np.random.Generator
) -> Indices | None:
    """Each run's position among the points, or None if the settings drawn have too few rows."""
    even = tuning.EVEN_SHARE * min(1.0, tuning.WINDOW / layout.runs) ** 2
    weights = (1 - even) * weights / weights.sum() + even / len(weights)
    settings = _systematic(points.sums(weights), len(layout.sizes), rng)
    if not replicates and not _make_room(layout.sizes, settings, points, weights, rng):
        return None
    runs, of_runs = np.empty(layout.runs, np.int64), settings[layout.homes]
    for setting in np.unique(settings):
        members, places = points.members(setting), np.flatnonzero(of_runs == setting)
        if replicates:
            chosen = _systematic(weights[members], len(places), rng)
        else:  # Keys of Efraimidis and Spirakis: the largest are a sample without replacement.
            keys = weights[members] / rng.exponential(size=len(members))
            chosen = rng.permutation(np.flatnonzero(heaviest(keys, len(places))))
        runs[places] = members[chosen]
    return runs


def _systematic(weights: Floats, count: int, rng: np.random.Generator) -> Indices:
    """Positions in a random order, each as often as its weight says, to within one."""
    order = rng.permutation(len(weights))
    ends = np.cumsum(weights[order])
    marks = (rng.random() + np.arange(count)) / count * ends[-1]
    return rng.permutation(order[np.minimum(np.searchsorted(ends, marks), len(ends) - 1)])


def _make_room(
    sizes: Indices, settings: Indices, points: Points, weights: Floats, rng: np.random.Generator
) -> bool:
    """Move any block whose setting has run out of rows, the largest first."""
    room, appeal = np.diff(points.by_setting[1]), points.sums(weights)
    for b in np.argsort(-sizes, kind="stable"):
        if room[settings[b]] < sizes[b]:
            chances = appeal * (room >= sizes[b])
            if not chances.any():
                return False
            settings[b] = rng.choice(len(room), p=chances / chances.sum())
        room[settings[b]] -= sizes[b]
    return True
