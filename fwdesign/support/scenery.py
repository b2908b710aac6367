"""What a design's picture shows besides the design, as plain values that a file can hold."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from fwdesign.support.arrays import Floats, Mask

#: Every pair of this many factors gets a panel. With more there is a map of runs by factors,
MOST_PAIRED = 4
#: which has at most this many of each.
MOST_MAPPED_FACTORS, MOST_MAPPED_RUNS = 100, 400
#: A triangle shows a mixture of this many parts, or with the last ones taken together, of more.
CORNERS = 3


class Setting(NamedTuple):
    """One factor, in some rows."""

    name: str
    values: Floats
    #: For a category, whose values are then positions among these.
    labels: tuple[str, ...] | None = None

    @staticmethod
    def alike(settings: Sequence["Setting"]) -> list["Setting"]:
        """One factor in several sets of rows, with the same labels if any of them has some."""
        if all(each.labels is None for each in settings):
            return list(settings)
        cells = [each.cells() for each in settings]
        known = [each.labels or own for each, own in zip(settings, cells, strict=True)]
        labels = sorted(set().union(*known))
        places = {label: float(k) for k, label in enumerate(labels)}
        return [
            Setting(each.name, np.array([places[cell] for cell in own]), tuple(labels))
            for each, own in zip(settings, cells, strict=True)
        ]

    def cells(self) -> list[str]:
        if self.labels is None:
            return [f"{value:.5g}" for value in self.values.tolist()]
        return [self.labels[int(value)] for value in self.values.tolist()]


class Shadow(NamedTuple):
    """The settings of one or two factors that a grid allows, under some setting of the rest."""

    #: Each factor's levels, in order. For a range, evenly spaced values that include its ends.
    axes: tuple[Setting, ...]
    #: For each, whether what lies between those is allowed too.
    are_dense: tuple[bool, ...]
    allowed: Mask


class Curves(NamedTuple):
    """The mean response along one factor, with a curve for each setting that the others have."""

    along: Setting
    #: The other factors, with one row for each curve.
    others: tuple[Setting, ...]
    #: By curve, point, response and scenario. The first scenario is the middle one.
    means: Floats
    #: What the vertical axis shows.
    quantity: str
    is_logarithmic: bool


class Scenery(NamedTuple):
    #: A sample of the candidates, unless they are a grid, which has `shadows`.
    candidates: tuple[Setting, ...] = ()
    shadows: tuple[Shadow, ...] = ()
    #: The first of the runs already made, and the number of them all.
    earlier: tuple[Setting, ...] = ()
    earlier_count: int = 0
    #: The parts of the grid's mixture.
    parts: tuple[str, ...] = ()
    curves: Curves | None = None

    @classmethod
    def restored(cls, stored: Any) -> Self:
        """From the nested tuples that a file holds."""
        candidates, shadows, earlier, earlier_count, parts, curves = stored
        shadows = tuple(Shadow(_settings(axes), *rest) for axes, *rest in shadows)
        if curves is not None:
            curves = Curves(Setting(*curves[0]), _settings(curves[1]), *curves[2:])
        return cls(_settings(candidates), shadows, _settings(earlier), earlier_count, parts, curves)


def _settings(stored: Any) -> tuple[Setting, ...]:
    return tuple(Setting(*each) for each in stored)
