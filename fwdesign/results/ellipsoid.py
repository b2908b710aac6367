"""Enclosing ellipsoids and balls."""

import os
import re
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fwdesign.geometry.ellipsoids import Outline
from fwdesign.reports import phrases
from fwdesign.reports.pictures import BodyPicture
from fwdesign.reports.summary import Summary
from fwdesign.results.base import Result, heaviest
from fwdesign.sources.matrix import as_matrix
from fwdesign.support.arrays import Floats, Indices, Mask
from fwdesign.support.errors import InputError, count_of, listing
from fwdesign.support.history import Status

#: The points that `contains` tests at once, to bound the memory that it takes.
POINTS_AT_ONCE = 1 << 14


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Body(Result):
    """The set (x - center)' shape (x - center) <= 1, which holds every input point."""

    center: Floats
    shape: Floats
    #: Their lengths, the longest first. A cylinder has infinite ones.
    semi_axes: Floats
    #: The natural logarithm of the volume. For a cylinder, that of its base.
    log_volume: float
    #: Row numbers of the few points that hold it in place, and their weights in the dual.
    core_set: Indices
    weights: Floats
    #: A proven lower bound on its quality over the optimum's: phi_q(shape), or 1 / radius.
    efficiency_bound: float
    status: Status
    tol: float
    #: The names of the coordinates.
    coordinates: tuple[str, ...]
    #: None if they are a continuous space.
    point_count: int | None
    #: For pictures: some points' row numbers and first two coordinates.
    _sketch: Floats

    def contains(self, points: Any) -> Mask:
        """Whether each row of an array or DataFrame is inside. A single point gives one answer."""
        if isinstance(points, str | os.PathLike):
            raise InputError("contains takes an array or a table in memory, and not a path.")
        named = self._named_coordinates(points)
        if named is not None:
            single, x = False, as_matrix(named, "The points")
        else:
            single = np.ndim(points) == 1
            x = self._numbered_coordinates(as_matrix([points] if single else points, "The points"))
        if x.shape[1] != len(self.center):
            raise InputError(f"The points have {x.shape[1]} coordinates, not {len(self.center)}.")
        parts = np.split(x, range(POINTS_AT_ONCE, len(x), POINTS_AT_ONCE))
        inside = np.concatenate([self._inside(part - self.center) for part in parts])
        return inside[0] if single else inside

    def _positions(self) -> list[int] | None:
        """Which of an array's columns the coordinates were, if they are called x0, x1, ..."""
        if all(re.fullmatch(r"x\d+", name) for name in self.coordinates):
            return [int(name[1:]) for name in self.coordinates]
        return None

    def _named_coordinates(self, points: Any) -> NDArray[Any] | None:
        """A table's columns with the coordinates' names. None if they must go by position."""
        labels = getattr(points, "column_names", getattr(points, "columns", ()))
        by_name = {str(label): label for label in labels}
        absent = [name for name in self.coordinates if name not in by_name]
        if not absent:
            return np.column_stack([points[by_name[name]] for name in self.coordinates])
        if by_name and self._positions() is None:
            raise InputError(
                f"The points lack the coordinate {absent[0]!r}, one of {listing(self.coordinates)}."
            )
        return None

    def _numbered_coordinates(self, x: NDArray[Any]) -> NDArray[Any]:
        """The columns that were chosen from the input, if `x` is wide enough to have them."""
        chosen, width = self._positions(), x.shape[1]
        if chosen is None or max(chosen) >= width or chosen == list(range(width)):
            return x
        return x[:, chosen]

    @abstractmethod
    def _inside(self, offsets: Floats) -> Mask: ...

    @abstractmethod
    def _shadow(self) -> Floats:
        """A matrix that maps the unit ball onto the projection on the first two coordinates."""

    def _own_columns(self) -> dict[str, NDArray[Any]]:
        return {"row": self.core_set, "weight": self.weights}

    @abstractmethod
    def _noun(self) -> str: ...

    @abstractmethod
    def _size_fact(self) -> tuple[str, str]: ...

    def _title(self) -> str:
        points = "a space" if self.point_count is None else count_of(self.point_count, "point")
        return f"{self._noun()} around {points}, held by {len(self.core_set):,}"

    def _summary(self) -> Summary:
        bound = phrases.bound_text(self.efficiency_bound)
        facts = [
            ("status", phrases.outcome(self.status, self.tol)),
            ("efficiency", f"at least {bound}, proven over every point"),
            ("coordinates", phrases.names_text(self.coordinates)),
            ("center", phrases.numbers_text(self.center, digits=12)),
            self._size_fact(),
            ("log volume", f"{self.log_volume:.8g}"),
        ]
        return self._summarised(self._title(), facts, heaviest(self.weights), "of smaller weight")

    def _picture(self) -> BodyPicture:
        return BodyPicture(
            title=self._title(),
            coordinates=self.coordinates,
            center=self.center,
            shadow=self._shadow(),
            is_ball=isinstance(self, Ball),
            points=self._sketch[:, 1:3],
            in_core_set=np.isin(self._sketch[:, 0], self.core_set),
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ellipsoid(Body):
    _kind = "ellipsoid"

    _root: Floats  # shape = root' root

    def _inside(self, offsets: Floats) -> Mask:
        return np.einsum("ij,ij->i", offsets @ self.shape, offsets) <= 1

    def _shadow(self) -> Floats:
        if np.isinf(self.semi_axes[0]):
            raise InputError("A cylinder has no outline to draw.")
        return np.asarray(np.linalg.inv(self._root)[:2], np.float64)

    def _noun(self) -> str:
        return "Cylinder" if np.isinf(self.semi_axes[0]) else "Ellipsoid"

    def _size_fact(self) -> tuple[str, str]:
        return "semi-axes", phrases.numbers_text(self.semi_axes, digits=6)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ball(Body):
    _kind = "ball"

    radius: float

    def _inside(self, offsets: Floats) -> Mask:
        return np.linalg.norm(offsets, axis=1) <= self.radius

    def _shadow(self) -> Floats:
        return self.radius * np.eye(2)

    def _noun(self) -> str:
        return "Ball"

    def _size_fact(self) -> tuple[str, str]:
        return "radius", f"{self.radius:.10g}"


def outline_fields(outline: Outline) -> dict[str, Any]:
    names = "center", "shape", "semi_axes", "log_volume"
    return {name: getattr(outline, name) for name in names}


def verdict(bound: float, tol: float, of_the_solve: Status) -> Status:
    """Storing a body may lose what its solve proved, and a solve cut short may prove enough."""
    if bound * (1 + tol) >= 1:
        return Status.optimal
    return Status.precision_limit if of_the_solve is Status.optimal else of_the_solve
