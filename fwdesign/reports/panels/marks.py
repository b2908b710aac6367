"""The marks and labels that the panels share, and their legend."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fwdesign.reports.panels.scene import Scene
from fwdesign.reports.plots import EARLIER, INK, SHADE
from fwdesign.reports.short_names import short_names
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import count_of, printable
from fwdesign.support.scenery import Shadow

#: Characters in a line of an axis's label, which has at most two, and in a level's label.
LABEL_WIDTH, TICK_WIDTH = 34, 16
#: Levels that are named along an axis, and the characters that fit there without being slanted.
MOST_TICKS, UPRIGHT_CHARACTERS = 12, 32
#: Areas in square points: the least and most for a marker, and the most for all together.
LEAST_AREA, MOST_AREA, TOTAL_AREA = 4, 220, 9000
#: A run's area, unless that would make some marker too large.
RUN_AREA = 55
#: Levels that are drawn one by one. More are shaded.
MOST_DOTTED = 41
#: Inches in a legend: for a key with the gaps around it, and for a character.
KEY_WIDTH, CHARACTER_WIDTH = 0.6, 0.07
REGION = "#e3e6ea"
ALLOWED, SOME_CANDIDATES = "allowed", "some candidates"
#: The attribute in which axes keep what the legend is to show.
_ENTRIES = "fwdesign_legend"

Placing = Callable[[Floats, Floats], tuple[Floats, Floats]]


def short(texts: Iterable[str], width: int) -> list[str]:
    return short_names([printable(text) for text in texts], width)


def axis_label(name: str, among: Iterable[str]) -> str:
    """A long name is broken at the space or underscore that is nearest to its middle."""
    text = short([name, *among], 2 * LABEL_WIDTH)[0]
    if len(text) <= LABEL_WIDTH:
        return text
    middle = len(text) // 2
    breaks = [k + 1 for k, c in enumerate(text) if c in " _" and abs(k - middle) < middle // 3]
    cut = min(breaks, key=lambda k: abs(k - middle), default=middle)
    return f"{text[:cut].rstrip()}\n{text[cut:]}"


def name_axis(axis: Any, scene: Scene, name: str) -> None:
    factor = scene.runs[name]
    axis.set_label_text(axis_label(name, scene.runs))
    if factor.labels is None:
        return
    step = (len(factor.labels) - 1) // MOST_TICKS + 1
    ticks = short(factor.labels[::step], TICK_WIDTH)
    is_crowded = axis.axis_name == "x" and len(ticks) * max(map(len, ticks)) > UPRIGHT_CHARACTERS
    slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axis.set_ticks(range(0, len(factor.labels), step), ticks, **slant)


def totals(columns: list[Floats], amounts: Floats | None = None) -> tuple[Floats, Floats]:
    """Points that coincide in a projection are drawn as one, with their total."""
    points, where = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    return points, np.bincount(where.ravel(), amounts).astype(np.float64)


def draw_runs(axes: Any, scene: Scene, columns: list[Floats], colours: Any = INK) -> None:
    """As discs whose areas show their amounts. `colours` is one, or one for each run."""
    design = scene.design
    points, amounts = totals(columns, design.amounts)
    if not isinstance(colours, str):
        colours = colours[np.unique(np.column_stack(columns), axis=0, return_index=True)[1]]
    largest = min(MOST_AREA, TOTAL_AREA / len(amounts))
    if design.unit == "runs":
        largest = min(largest, RUN_AREA * amounts.max())
    areas = LEAST_AREA + largest * amounts / amounts.max()
    axes.scatter(*points.T, s=areas, c=colours, alpha=0.85, lw=0, zorder=4, clip_on=False)
    in_legend(axes, own_label(scene), marker="o", color=INK)
    most = f"{amounts.max():.3g}" if design.unit == "weight" else f"{amounts.max():,.0f}"
    if design.unit == "weight" or amounts.max() > 1:
        caption(axes, f"area shows {design.unit}; the largest is {most}")


def draw_earlier(axes: Any, scene: Scene, columns: list[Floats]) -> None:
    """As crosses, which show through a disc."""
    points, _ = totals(columns)
    axes.plot(*points.T, "x", color=EARLIER, markersize=6, mew=1.6, zorder=5, clip_on=False)
    in_legend(axes, earlier_label(scene), marker="x", color=EARLIER, mew=1.6)


def own_label(scene: Scene) -> str:
    if scene.design.unit == "weight":
        return "support"
    return "new runs" if scene.design.scenery.earlier_count else "runs"


def earlier_label(scene: Scene) -> str:
    count = scene.design.scenery.earlier_count
    text = count_of(count, "earlier run")
    return text if scene.earlier_shown >= count else f"{scene.earlier_shown:,} of {text}"


def draw_sample(axes: Any, across: Floats, up: Floats) -> None:
    axes.scatter(across, up, s=5, color=SHADE, lw=0, zorder=1)
    in_legend(axes, SOME_CANDIDATES, marker=".", color=SHADE)


def draw_shadow(axes: Any, shadow: Shadow, place: Placing = lambda x, y: (x, y)) -> None:
    """Shaded where both factors are ranges, in lines where one is, and else in dots."""
    allowed, levels = shadow.allowed, [axis.values for axis in shadow.axes]
    x, y = place(*np.meshgrid(*levels, indexing="ij"))
    are_dense = [
        axis.labels is None and (is_dense or len(axis.values) > MOST_DOTTED)
        for axis, is_dense in zip(shadow.axes, shadow.are_dense, strict=True)
    ]
    if not allowed.any():
        return
    if all(are_dense):
        axes.contourf(x, y, allowed.astype(np.float64), [0.5, 1.5], colors=[REGION], zorder=0)
        in_legend(axes, ALLOWED, marker="s", color=REGION, markersize=10)
    elif any(are_dense):
        x, y = (np.where(allowed, each, np.nan) for each in (x, y))
        lines = (x, y) if are_dense[0] else (x.T, y.T)
        axes.plot(*lines, color=REGION, lw=6, solid_capstyle="round", zorder=0)
        in_legend(axes, ALLOWED, marker="s", color=REGION, markersize=10)
    else:
        axes.scatter(x[allowed], y[allowed], s=7, color=SHADE, lw=0, zorder=1)
        in_legend(axes, ALLOWED, marker=".", color=SHADE)


def draw_rug(axes: Any, scene: Scene, name: str) -> None:
    """Along the foot of the axes, the values that one factor may have."""
    style = {"transform": axes.get_xaxis_transform(), "color": SHADE, "zorder": 1}
    if name in scene.candidates:
        values = np.unique(scene.candidates[name].values)
        axes.scatter(values, np.full(len(values), 0.015), marker="|", s=25, lw=0.8, **style)
        in_legend(axes, SOME_CANDIDATES, marker="|", color=SHADE)
    elif view := next((view for view in scene.shadows if name in view), None):
        shadow, k = scene.shadows[view], view.index(name)
        values = shadow.axes[k].values
        allowed = np.moveaxis(shadow.allowed, k, 0).reshape(len(values), -1).max(axis=1)
        if shadow.are_dense[k]:
            ends = np.column_stack([values[:-1], values[1:]])[allowed[:-1] & allowed[1:]]
            axes.hlines(np.full(len(ends), 0.015), *ends.T, lw=4, **style)
        else:
            foot = np.full(np.count_nonzero(allowed), 0.015)
            axes.scatter(values[allowed], foot, marker="|", s=25, lw=0.8, **style)
        in_legend(axes, ALLOWED, marker="s" if shadow.are_dense[k] else "|", color=SHADE)


def caption(axes: Any, text: str) -> None:
    axes.set_title(text, fontsize=8, color="gray")


def in_legend(axes: Any, label: str, **style: Any) -> None:
    vars(axes).setdefault(_ENTRIES, {})[label] = {"linestyle": ""} | style


def add_legend(room: Any, scene: Scene) -> None:
    """One for all the panels, unless it would only say that the discs are the design."""
    from matplotlib.lines import Line2D

    entries = {k: v for axes in room.axes for k, v in vars(axes).pop(_ENTRIES, {}).items()}
    if scene.design.scenery.earlier_count and earlier_label(scene) not in entries:
        entries["the earlier runs are not shown"] = {"linestyle": ""}
    if len(entries) > 1:
        handles = [Line2D([], [], **style) for style in entries.values()]
        widths = sorted(KEY_WIDTH + CHARACTER_WIDTH * len(label) for label in entries)[::-1]
        across = max(1, np.count_nonzero(np.cumsum(widths) < room.bbox.width / room.dpi))
        room.legend(handles, entries, loc="outside lower center", ncols=across, frameon=False)
