"""A model's mean response under the guess, with the design on it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fwdesign.reports.panels import marks
from fwdesign.reports.panels.scene import Scene
from fwdesign.reports.plots import INK, SHADE
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.scenery import Curves, Setting

COLOURS = np.array([INK, "#2e8b57", "#8e44ad", "#c2452d", "#17a2b8", "#6b4f2a"])
#: Characters in a curve's label, for each factor's name and for its level.
NAME_WIDTH = 20


def draw(scene: Scene, curves: Curves, response: int, axes: Any) -> None:
    along, means = curves.along, curves.means[:, :, response]
    for k, own in enumerate(means):
        colour = str(COLOURS[k])
        if own.shape[1] > 1:
            axes.plot(along.values, own[:, 1:], color=colour, alpha=0.2, lw=0.7, zorder=1)
            marks.in_legend(axes, "other scenarios", linestyle="-", color=SHADE, lw=0.7)
        axes.plot(along.values, own[:, 0], color=colour, lw=1.3, zorder=2)
        marks.in_legend(axes, _label(curves, k), linestyle="-", color=colour)
    homes, points = _on_the_curves(scene.runs, curves, means[:, :, 0])
    marks.draw_runs(axes, scene, list(points.T), COLOURS[homes])
    if scene.earlier:
        homes, points = _on_the_curves(scene.earlier, curves, means[:, :, 0])
        points[homes < 0, 1] = np.nanmin(means)  # No curve has their other settings.
        marks.draw_earlier(axes, scene, list(points.T))
    marks.draw_rug(axes, scene, along.name)
    marks.name_axis(axes.xaxis, scene, along.name)
    which = f" of response {response + 1}" if curves.means.shape[2] > 1 else ""
    axes.set_ylabel(curves.quantity + which)
    set_scale(axes, curves)
    axes.margins(0.05, 0.1)


def set_scale(axes: Any, curves: Curves) -> None:
    low, second = curves.along.values[:2]
    if curves.is_logarithmic and low == 0:
        axes.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(second)), linscale=0.5)
    elif curves.is_logarithmic:
        axes.set_xscale("log")


def _label(curves: Curves, k: int) -> str:
    if not curves.others:
        return "under the guess" if curves.means.shape[3] == 1 else "a middle scenario"
    names = marks.short((each.name for each in curves.others), NAME_WIDTH)
    levels = [marks.short(each.cells(), NAME_WIDTH)[k] for each in curves.others]
    return ", ".join(f"{name} = {level}" for name, level in zip(names, levels, strict=True))


def _on_the_curves(
    rows: Mapping[str, Setting], curves: Curves, means: Floats
) -> tuple[Indices, Floats]:
    """Each row's curve, or -1 if it has none, and its point there."""
    across = rows[curves.along.name].values
    fits = np.ones((len(across), len(means)), bool)
    for other in curves.others:
        own, theirs = Setting.alike([rows[other.name], other])
        fits &= own.values[:, None] == theirs.values
    homes = np.where(fits.any(axis=1), fits.argmax(axis=1), -1)
    heights = np.array([np.interp(across, curves.along.values, mean) for mean in means])
    return homes, np.column_stack([across, heights[homes, np.arange(len(across))]])
