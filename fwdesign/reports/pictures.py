"""What a picture shows, as plain values. Only drawing them needs Matplotlib."""

from dataclasses import dataclass
from typing import NamedTuple

from fwdesign.sources.source import Records
from fwdesign.support.arrays import Floats, Indices, Mask
from fwdesign.support.history import History
from fwdesign.support.scenery import Scenery


@dataclass(frozen=True, eq=False, kw_only=True)
class Diagnostics:
    """The scores of a sample of the candidates, and how the solve converged."""

    #: For each row of the sample: its number, its score, and whether it is in the support.
    numbers: Floats
    scores: Floats
    in_support: Mask
    #: Column k has the sample's values of factor k, or NaN where they are not known.
    factor_values: Floats
    #: Whether no score is above 1 at the optimum.
    bounded: bool
    history: History
    tol: float


class Stretches(NamedTuple):
    """Lines of a run sheet that belong together, such as a block's."""

    noun: str
    sizes: Indices
    first: int = 1  # the number of the first


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignPicture:
    title: str
    #: The input's columns for the chosen rows, and the names of those that the model uses.
    records: Records
    factors: tuple[str, ...]
    #: How much each of those rows has, and of what: "weight" or "runs".
    amounts: Floats
    unit: str
    scenery: Scenery
    stretches: Stretches | None = None
    hard_to_change: tuple[str, ...] = ()
    diagnostics: Diagnostics | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class BodyPicture:
    """An ellipsoid or a ball. In more than two dimensions, its shadow on the first two."""

    title: str
    coordinates: tuple[str, ...]
    center: Floats
    #: A matrix that maps the unit ball onto the shadow.
    shadow: Floats
    is_ball: bool
    #: The first two coordinates of a sample of the points, and which are in the core set.
    points: Floats
    in_core_set: Mask


Picture = DesignPicture | BodyPicture
