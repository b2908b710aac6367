"""A map with a row for each factor and a column for each run, shaded by the factor's setting."""

from typing import Any

import numpy as np

from fwdesign.reports.panels import marks
from fwdesign.reports.panels.scene import Scene
from fwdesign.reports.pictures import Stretches
from fwdesign.reports.plots import EARLIER, INK
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.errors import count_of
from fwdesign.support.scenery import MOST_MAPPED_FACTORS, MOST_MAPPED_RUNS, Setting

#: Characters in a factor's name, and in the list of its levels.
NAME_WIDTH, LEVELS_WIDTH = 44, 52
#: With more settings, a number has only its range given.
MOST_LISTED = 3
#: Inches: a cell's least and most height and its most width, and the map's least and most width.
LEAST_HEIGHT, MOST_HEIGHT, CELL_WIDTH, LEAST_WIDTH, MOST_WIDTH = 0.135, 0.3, 0.3, 4.5, 9.0
#: The height that the rows share, that of the labels above and below, and a character's width.
USUAL_HEIGHT, LABELS_HEIGHT, CHARACTER_WIDTH = 4.0, 1.2, 0.062
#: With more columns there are no lines between them, and with more blocks not all are numbered.
MOST_RULED, MOST_NUMBERED = 130, 30
LIGHTEST = {INK: "#e6eef8", EARLIER: "#fbeedd"}


def size(scene: Scene) -> tuple[float, float]:
    names = _names(scene)
    columns = min(len(scene.design.amounts), MOST_MAPPED_RUNS) + scene.earlier_shown
    row = np.clip(USUAL_HEIGHT / len(names), LEAST_HEIGHT, MOST_HEIGHT)
    margins = min(max(map(len, names)), NAME_WIDTH) + max(len(_levels(scene, n)) for n in names)
    width = np.clip(CELL_WIDTH * columns, LEAST_WIDTH, MOST_WIDTH) + CHARACTER_WIDTH * margins
    return float(width + 0.5), float(row * len(names) + LABELS_HEIGHT)


def draw(scene: Scene, room: Any) -> None:
    design, names, shown = scene.design, _names(scene), _shown(scene)
    earlier = scene.earlier_shown
    widths = [np.clip(earlier, len(shown) / 4, 2 * len(shown)), len(shown)][not earlier :]
    *before, axes = room.subplots(1, len(widths), squeeze=False, width_ratios=widths).flat
    edges = _edges(len(shown))
    if design.unit == "weight":
        edges = np.append(0, design.amounts[shown].cumsum())
    _shade(axes, edges, _shades(scene, scene.runs)[:, shown], INK)
    for own in before:
        _shade(own, _edges(earlier), _shades(scene, scene.earlier), EARLIER)
        own.set_xlabel(marks.earlier_label(scene))
    rows = np.arange(len(names)) + 0.5
    (before or [axes])[0].set_yticks(rows, marks.short(names, NAME_WIDTH), fontsize=8)
    right = axes.secondary_yaxis("right")
    right.set_ticks(rows, [_levels(scene, name) for name in names], fontsize=8, color="dimgray")
    right.tick_params(length=0)
    right.spines[:].set_visible(False)
    axes.set_xlabel("weight, in the order of the rows" if design.unit == "weight" else "run")
    if design.stretches is not None:
        _divide(axes, design.stretches, len(shown))
    marks.caption(axes, _caption(scene, len(shown)))


def _edges(runs: int) -> Floats:
    return np.linspace(0.5, runs + 0.5, runs + 1, dtype=np.float64)


def _names(scene: Scene) -> list[str]:
    return list(scene.runs)[:MOST_MAPPED_FACTORS]


def _shown(scene: Scene) -> Indices:
    """The first runs, or the heaviest rows."""
    return np.sort(np.argsort(-scene.design.amounts, kind="stable")[:MOST_MAPPED_RUNS])


def _seen(scene: Scene, name: str) -> Setting:
    """The values that a factor has in any run, ascending."""
    values = [group[name].values for group in (scene.runs, scene.earlier) if name in group]
    known = np.unique(np.concatenate(values))
    return scene.runs[name]._replace(values=known[np.isfinite(known)])


def _shades(scene: Scene, rows: dict[str, Setting]) -> Floats:
    """From 0 for a factor's lowest setting to 1 for its highest."""
    shades = np.full((len(_names(scene)), len(next(iter(rows.values())).values)), np.nan)
    for k, name in enumerate(_names(scene)):
        if name in rows and len(seen := _seen(scene, name).values):
            shades[k] = (rows[name].values - seen[0]) / (np.ptp(seen) or 1.0)
    return shades


def _levels(scene: Scene, name: str) -> str:
    """In the order from light to dark."""
    seen = _seen(scene, name)
    cells = marks.short(seen.cells(), marks.TICK_WIDTH)
    text = ", ".join(cells)
    if seen.labels is None and len(cells) > MOST_LISTED:
        text = f"{cells[0]} to {cells[-1]}"
    elif len(text) > LEVELS_WIDTH:
        text = f"{len(cells):,} levels, by name"
    return f"{text}; hard to change" if name in scene.design.hard_to_change else text


def _shade(axes: Any, edges: Floats, shades: Floats, darkest: str) -> None:
    from matplotlib.colors import LinearSegmentedColormap

    tones = LinearSegmentedColormap.from_list("", [LIGHTEST[darkest], darkest])
    rules = {"edgecolors": "white", "lw": 0.4} if len(edges) <= MOST_RULED else {}
    axes.pcolormesh(edges, np.arange(len(shades) + 1), shades, cmap=tones, vmin=0, vmax=1, **rules)
    axes.set(ylim=(len(shades), 0), yticks=[])
    axes.tick_params("y", length=0)
    axes.spines[:].set_visible(False)
    axes.xaxis.get_major_locator().set_params(integer=edges[0] > 0, min_n_ticks=1)


def _divide(axes: Any, stretches: Stretches, shown: int) -> None:
    """Rule off the blocks, and number them in place of the runs."""
    ends = stretches.sizes.cumsum()
    starts = (ends - stretches.sizes)[ends - stretches.sizes < shown]
    middles = (starts + ends[: len(starts)].clip(0, shown) + 1) / 2
    is_crowded = len(starts) > MOST_NUMBERED
    for start in starts[1:]:
        axes.axvline(start + 0.5, color="black", lw=0.5 if is_crowded else 1.6)
    step = (len(starts) - 1) // MOST_NUMBERED + 1
    numbers = range(stretches.first, stretches.first + len(starts), step)
    axes.set_xticks(middles[::step], map(str, numbers))
    axes.tick_params("x", length=0)
    axes.set_xlabel(stretches.noun)


def _caption(scene: Scene, shown: int) -> str:
    design, remarks = scene.design, ["light to dark, as listed on the right"]
    if len(scene.runs) > MOST_MAPPED_FACTORS:
        remarks.append(f"the first {MOST_MAPPED_FACTORS} of {len(scene.runs):,} factors")
    if shown < len(design.amounts):
        which = "heaviest" if design.unit == "weight" else "first"
        remarks.append(f"the {which} {shown} of {count_of(len(design.amounts), 'line')}")
    if design.scenery.earlier_count and not scene.earlier:
        remarks.append("the earlier runs are not shown")
    return "; ".join(remarks)
