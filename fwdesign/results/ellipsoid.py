"""Enclosing ellipsoids and balls."""

import math
import os
import re
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fwdesign.reports import report
from fwdesign.results.base import Result
from fwdesign.sources.matrix import as_matrix
from fwdesign.support.arrays import Floats, Indices, Mask
from fwdesign.support.errors import InputError, count_of, listing
from fwdesign.support.history import Status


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
    point_count: int
    #: For pictures: some points' row numbers and first two coordinates.
    _sketch: Floats

    def contains(self, points: Any) -> Mask:
        """Whether each row of an array or DataFrame is inside. A single point gives one answer."""
        names = [
            str(name) for name in getattr(points, "column_names", getattr(points, "columns", ()))
        ]
        positional = all(re.fullmatch(r"x\d+", name) for name in self.coordinates)
        if set(self.coordinates) <= set(names):
            table = dict(
                zip(names, getattr(points, "column_names", None) or points.columns, strict=True)
            )
            points, positional = (
                np.column_stack([points[table[name]] for name in self.coordinates]),
                False,
            )
        elif names and not positional:
            absent = next(name for name in self.coordinates if name not in names)
            raise InputError(
                f"The points lack the coordinate {absent!r}, one of {listing(self.coordinates)}."
            )
        if isinstance(points, str | os.PathLike):
            raise InputError("contains takes an array or a table in memory, and not a path.")
        single = np.ndim(points) == 1
        x = as_matrix([points] if single else points, "The points")
        if (
            positional
            and max(chosen := [int(name[1:]) for name in self.coordinates]) < x.shape[1]
            and chosen != list(range(x.shape[1]))
        ):
            x = x[:, chosen]  # as they were chosen from the input
        if x.shape[1] != len(self.center):
            raise InputError(f"The points have {x.shape[1]} coordinates, not {len(self.center)}.")
        step = 1 << 14
        inside = np.concatenate(
            [self._inside(x[k : k + step] - self.center) for k in range(0, len(x) + 1, step)]
        )
        return inside[0] if single else inside

    @abstractmethod
    def _inside(self, offsets: Floats) -> Mask: ...

    @abstractmethod
    def _shadow(self) -> Floats:
        """A matrix that maps the unit ball onto the projection on the first two coordinates."""

    def _own_columns(self) -> dict[str, NDArray[Any]]:
        return {"row": self.core_set, "weight": self.weights}

    def _described(self, what: str, sizes: report.Facts) -> report.Report:
        facts = [
            ("status", report.outcome(self.status, self.tol)),
            (
                "efficiency",
                f"at least {report.bound_text(self.efficiency_bound)}, proven over every point",
            ),
            ("coordinates", listing(self.coordinates, 30)),
            ("center", _numbers(self.center, 12)),
            *sizes,
            ("log volume", f"{self.log_volume:.8g}"),
        ]
        title = (
            f"{what} around {count_of(self.point_count, 'point')}, held by {len(self.core_set):,}"
        )
        shown = np.sort(np.argsort(-self.weights, kind="stable")[: report.MOST_ROWS])
        return report.of_result(self, title, facts, shown, "of smaller weight")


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

    def _report(self) -> report.Report:
        what = "Cylinder" if np.isinf(self.semi_axes[0]) else "Ellipsoid"
        return self._described(what, [("semi-axes", _numbers(self.semi_axes, 6))])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ball(Body):
    _kind = "ball"

    radius: float

    def _inside(self, offsets: Floats) -> Mask:
        return np.linalg.norm(offsets, axis=1) <= self.radius

    def _shadow(self) -> Floats:
        return self.radius * np.eye(2)

    def _report(self) -> report.Report:
        return self._described("Ball", [("radius", f"{self.radius:.10g}")])


def _numbers(values: Floats, digits: int) -> str:
    return ", ".join(f"{value:.{digits}g}" for value in values[:30]) + ", ..." * (len(values) > 30)


def log_unit_ball(dimension: int) -> float:
    return dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2 + 1)


def ellipsoid_fields(
    center: Floats, root: Floats, shape: Floats, base: Any = None
) -> dict[str, Any]:
    """The fields that follow from a root of the shape. `base` picks a cylinder's coordinates."""
    rank, n = root.shape
    with np.errstate(divide="ignore"):
        semi_axes = np.append(
            np.full(n - rank, np.inf), 1 / np.linalg.svd(root, compute_uv=False)[::-1]
        )
    square = root if rank == n else None if base is None else root[:, base]
    log_volume = (
        math.inf if square is None else log_unit_ball(rank) - float(np.linalg.slogdet(square)[1])
    )
    return {
        "center": center,
        "shape": shape,
        "semi_axes": semi_axes,
        "log_volume": log_volume,
        "_root": root,
    }
