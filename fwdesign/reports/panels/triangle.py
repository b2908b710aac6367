"""A mixture in its triangle. Any parts beyond the second share the third corner."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fwdesign.reports.panels import marks
from fwdesign.reports.panels.scene import Scene
from fwdesign.reports.plots import SHADE
from fwdesign.support.arrays import Floats
from fwdesign.support.scenery import CORNERS, Setting

#: Of the first part, at the top, the second and the third.
PLACES = np.array([[0.5, math.sqrt(3) / 2], [0.0, 0.0], [1.0, 0.0]])
#: For each part: the direction in which its grid lines leave the triangle, and how its numbers and
#: its name are aligned there.
OUTWARDS = np.array([[1.0, 0.0], [-0.5, math.sqrt(3) / 2], [-0.5, -math.sqrt(3) / 2]])
NUMBERS_AT = ("left", "center"), ("right", "bottom"), ("right", "top")
NAMES_AT = ((0, 0.05), "bottom"), ((0, -0.09), "top"), ((0, -0.09), "top")
TICK_LENGTH, MOST_TICKS = 0.02, 6
#: The triangle is cut down to the region if that makes its side less than this share of the whole.
WORTH_CUTTING = 0.8


def draw(scene: Scene, axes: Any) -> None:
    runs = _amounts(scene, scene.runs)
    total = float(np.median(runs.sum(axis=1)))
    shadow = scene.shadows.get(scene.parts[:2])
    earlier, sample = (_amounts(scene, each, total) for each in (scene.earlier, scene.candidates))
    seen = [runs, earlier, sample]
    if shadow is not None:
        first, second = np.meshgrid(*(axis.values for axis in shadow.axes), indexing="ij")
        seen.append(np.stack([first, second, total - first - second], -1)[shadow.allowed])
    lows = np.vstack(seen).min(axis=0).clip(0)
    if not 0 < total - lows.sum() < WORTH_CUTTING * total:
        lows = np.zeros(CORNERS)

    def place(first: Floats, second: Floats) -> tuple[Floats, Floats]:
        amounts = np.stack([first, second, total - first - second], -1)
        points = (amounts - lows) / (total - lows.sum()) @ PLACES
        return points[..., 0], points[..., 1]

    _draw_frame(axes, scene.parts, lows, total)
    if shadow is not None:
        marks.draw_shadow(axes, shadow, place)
    elif len(sample):
        marks.draw_sample(axes, *place(*sample.T[:2]))
    marks.draw_runs(axes, scene, list(place(*runs.T[:2])))
    if len(earlier):
        marks.draw_earlier(axes, scene, list(place(*earlier.T[:2])))
    axes.set(aspect="equal", xlim=(-0.25, 1.25), ylim=(-0.2, 1.04))
    axes.set_axis_off()


def _amounts(scene: Scene, rows: Mapping[str, Setting], total: float | None = None) -> Floats:
    """At the three corners. If a model has no need of one part, it is what the others leave."""
    lacking = [name for name in scene.parts if name not in rows]
    if len(lacking) > 1:
        return np.empty((0, CORNERS))
    parts = {name: rows[name].values for name in scene.parts if name in rows}
    if lacking:
        parts[lacking[0]] = total - np.sum(list(parts.values()), axis=0)
    first, second, *rest = (parts[name] for name in scene.parts)
    return np.column_stack([first, second, np.sum(rest, axis=0)])


def _draw_frame(axes: Any, parts: tuple[str, ...], lows: Floats, total: float) -> None:
    from matplotlib.ticker import MaxNLocator

    axes.fill(*PLACES.T, fill=False, color="black", lw=0.8, zorder=2)
    names, side = [*parts[:2], " + ".join(parts[2:])], total - lows.sum()
    if len(parts) > CORNERS and len(names[2]) > marks.LABEL_WIDTH:
        names[2] = f"the other {len(parts) - 2} parts"
    for k, name in enumerate(names):
        shift, align = NAMES_AT[k]
        label = marks.axis_label(name, names)
        axes.text(*PLACES[k] + shift, label, ha="center", va=align, fontweight="bold")
        for amount in MaxNLocator(MOST_TICKS).tick_values(lows[k], lows[k] + side):
            if 0.01 < (share := (amount - lows[k]) / side) < 0.99:
                start, end = (
                    share * PLACES[k] + (1 - share) * PLACES[(k + turn) % CORNERS]
                    for turn in (1, 2)
                )
                end = end + TICK_LENGTH * OUTWARDS[k]
                axes.plot(*np.transpose([start, end]), color=SHADE, lw=0.5, zorder=1)
                across, up = NUMBERS_AT[k]
                axes.text(*end, f"{amount:.6g}", ha=across, va=up, fontsize=8, color="dimgray")
