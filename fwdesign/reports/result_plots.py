"""Drawing a result: which panels a design gets and where, or the outline of a body."""

import itertools
import math
import os
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fwdesign.reports.panels import curve, marks, pairs, run_map, solving, triangle
from fwdesign.reports.panels.scene import Scene, scene_of
from fwdesign.reports.pictures import BodyPicture, DesignPicture, Diagnostics, Picture
from fwdesign.reports.plots import INK, LIMIT, SHADE, drawn
from fwdesign.support.errors import InputError
from fwdesign.support.scenery import CORNERS, MOST_PAIRED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Inches: the width and height of a panel among others, and of one alone.
PANEL, LONE_PANEL = (3.6, 3.3), (6.4, 4.2)
TRIANGLE, SOLVING = (6.4, 5.4), (9.0, 3.4)
#: The height of a title, and of a legend.
LINE = 0.4
PANELS_ACROSS = 3


class Band(NamedTuple):
    """Some panels side by side. A picture is one or more of these, from top to bottom."""

    width: float
    height: float
    fill: Callable[[Any], None]


def draw(picture: Picture, path: str | os.PathLike[str] | None) -> "Figure":
    if isinstance(picture, BodyPicture):
        return drawn(picture.title, lambda figure: _draw_body(figure, picture), path)
    return drawn(picture.title, lambda figure: _draw_design(figure, picture), path)


def _draw_design(figure: "Figure", design: DesignPicture) -> None:
    scene = scene_of(design)
    bands = _bands(scene)
    if design.diagnostics is not None:
        bands.append(Band(*SOLVING, partial(_draw_solving, scene, design.diagnostics)))
    heights = [band.height for band in bands]
    figure.set_size_inches(max(band.width for band in bands), sum(heights) + LINE)
    rooms = figure.subfigures(len(bands), 1, squeeze=False, height_ratios=heights)
    for room, band in zip(rooms.flat, bands, strict=True):
        band.fill(room)


def _bands(scene: Scene) -> list[Band]:
    """The map of runs is added wherever the other panels leave out a factor, or the stretches."""
    design, names = scene.design, list(scene.runs)
    the_map = Band(*run_map.size(scene), partial(run_map.draw, scene))
    needs_map = design.stretches is not None
    panels: list[Callable[[Any], None]]
    if (curves := design.scenery.curves) is not None:
        panels = [partial(curve.draw, scene, curves, k) for k in range(curves.means.shape[2])]
    elif scene.parts:
        panels = [partial(triangle.draw, scene)]
        needs_map |= len(names) > CORNERS
    elif len(names) <= MOST_PAIRED:
        panels = [partial(pairs.draw, scene, *pair) for pair in itertools.combinations(names, 2)]
        panels = panels or [partial(pairs.draw_stems, scene, names[0])]
    else:
        return [the_map]
    across = min(len(panels), PANELS_ACROSS)
    down = math.ceil(len(panels) / across)
    width, height = PANEL if len(panels) > 1 else LONE_PANEL
    if scene.parts and curves is None:
        width, height = TRIANGLE

    def fill(room: Any) -> None:
        for k, panel in enumerate(panels, start=1):
            panel(room.add_subplot(down, across, k))
        marks.add_legend(room, scene)

    band = Band(across * width, down * height + LINE, fill)
    return [band, the_map] if needs_map else [band]


def _draw_solving(scene: Scene, sample: Diagnostics, room: Any) -> None:
    left, right = room.subplots(1, 2)
    design = scene.design
    sketched = dict(zip(design.factors, sample.factor_values.T, strict=False))
    name = design.factors[0] if design.scenery.curves is None else design.scenery.curves.along.name
    label = marks.axis_label(name, design.factors[:MOST_PAIRED])
    solving.draw_sensitivity(left, sample, label, sketched.get(name, np.full(1, np.nan)))
    if design.scenery.curves is not None and left.get_xlabel() == label:
        curve.set_scale(left, design.scenery.curves)
    solving.draw_convergence(right, sample.history, sample.tol)


def _draw_body(figure: "Figure", body: BodyPicture) -> None:
    if len(body.center) < 2:
        raise InputError("A picture needs at least two dimensions.")
    figure.set_size_inches(6, 5.5)
    axes, angles = figure.subplots(), np.linspace(0, 2 * np.pi, 361)
    directions, lengths, _ = np.linalg.svd(body.shadow, full_matrices=False)
    outline = body.center[:2, None] + (directions * lengths) @ [np.cos(angles), np.sin(angles)]
    core = body.in_core_set
    axes.plot(*body.points[~core].T, ".", color=SHADE, markersize=3, label="some points")
    axes.plot(*outline, color=LIMIT, linewidth=1.2)
    axes.plot(*body.points[core].T, "o", color=INK, markersize=5, label="core set")
    axes.plot(*body.center[:2], "+", color=LIMIT, label="centre")
    across, up = (marks.axis_label(name, body.coordinates[:2]) for name in body.coordinates[:2])
    axes.set(xlabel=across, ylabel=up)
    if body.is_ball:
        axes.set_aspect("equal")
    if len(body.center) > 2:
        axes.set_title("Its shadow on the first two coordinates", fontsize=9, color="gray")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
