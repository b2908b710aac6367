"""Drawing a verdict: the fraction-of-design-space curve, the map of correlations, and power."""

import math
import os
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fwdesign.reports.plots import INK, LIMIT, SHADE, drawn
from fwdesign.reports.short_names import short_names
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Characters in a name, and in a line of a caption.
NAME_WIDTH, CAPTION_WIDTH = 34, 56
#: Names along an axis. With more, the map names every few, and the bars show the weakest.
MOST_NAMES = 64
#: With up to this many coefficients, each cell of the map holds its number.
MOST_NUMBERED = 12
#: Inches: for each name along an axis, for a character of one, and the least side of a panel.
NAME_HEIGHT, CHARACTER_WIDTH, LEAST_SIDE = 0.125, 0.062, 3.3
USUAL_POWER = 0.8


class Curve(NamedTuple):
    """The variance of a prediction that each fraction of the region is within."""

    fractions: Floats
    variances: Floats
    mean: float
    is_for_one_run: bool


class Bars(NamedTuple):
    names: tuple[str, ...]
    powers: Floats
    #: Of which tests, and for which effects.
    caption: str


@dataclass(frozen=True, eq=False, kw_only=True)
class VerdictPicture:
    """In place of a panel that has no meaning for this design, text says why."""

    title: str
    curve: Curve | str
    names: tuple[str, ...]
    correlations: Floats
    bars: Bars | str
    note: str


def draw_verdict(picture: VerdictPicture, path: str | os.PathLike[str] | None) -> "Figure":
    return drawn(picture.title, lambda figure: _fill(figure, picture), path)


def _fill(figure: "Figure", picture: VerdictPicture) -> None:
    """Three panels in a row, each as tall as its names need."""
    names = _labels(picture.names)
    side = max(LEAST_SIDE, NAME_HEIGHT * min(len(names), MOST_NAMES))
    margin = CHARACTER_WIDTH * max(map(len, names))
    widths = [LEAST_SIDE + 0.8, side + margin + 1.0, LEAST_SIDE + margin + 0.4]
    figure.set_size_inches(sum(widths), side + margin + 1.3)
    panels = figure.subfigures(1, 3, squeeze=False, width_ratios=widths).flat
    left, middle, right = (panel.subplots() for panel in panels)
    left.set_title("Variance of a prediction")
    middle.set_title("Correlation of the estimates")
    right.set_title("Power")
    if isinstance(picture.curve, Curve):
        _draw_curve(left, picture.curve)
    else:
        _say(left, picture.curve)
    _draw_map(middle, names, picture.correlations)
    if isinstance(picture.bars, Bars):
        _draw_bars(right, picture.bars)
    else:
        _say(right, picture.bars)
    if picture.note:
        figure.supxlabel(textwrap.fill(printable(picture.note), 160), fontsize=8, color="gray")


def _say(axes: Any, reason: str) -> None:
    axes.set_axis_off()
    text = textwrap.fill(printable(reason), 44)
    axes.text(0.5, 0.6, text, ha="center", va="center", color="gray", transform=axes.transAxes)


def _draw_curve(axes: Any, curve: Curve) -> None:
    fractions, variances, mean, is_for_one_run = curve
    axes.plot(fractions, variances, color=INK, clip_on=False)
    axes.axhline(mean, color=LIMIT, linewidth=1, label=f"mean {mean:.3g}")
    axes.plot(1, variances[-1], "o", color=INK, clip_on=False, label=f"largest {variances[-1]:.3g}")
    axes.set(xlim=(0, 1), ylim=(0, 1.08 * variances[-1]), xlabel="fraction of the design space")
    axes.set_ylabel("in units of the error variance" + ", for one run" * is_for_one_run)
    axes.set_box_aspect(1)
    axes.set_anchor("N")
    axes.grid(color=SHADE, linewidth=0.4)
    axes.legend(loc="best", framealpha=1, edgecolor=SHADE)


def _draw_map(axes: Any, names: list[str], correlations: Floats) -> None:
    axes.set_facecolor(SHADE)  # It shows through where a coefficient is lost.
    image = axes.imshow(correlations, cmap="RdBu_r", vmin=-1, vmax=1)
    axes.set_anchor("N")
    step, size = math.ceil(len(names) / MOST_NAMES), _font_size(len(names))
    ticks = range(0, len(names), step)
    axes.set_xticks(ticks, names[::step], rotation=90, fontsize=size)
    axes.set_yticks(ticks, names[::step], fontsize=size)
    axes.tick_params(length=2)
    axes.figure.colorbar(image, cax=axes.inset_axes([1.03, 0, 0.03, 1]))
    remarks = [f"one name in {step} is shown"] * (step > 1)
    remarks += ["grey: cannot be estimated"] * bool(np.isnan(correlations).any())
    axes.set_xlabel("; ".join(remarks), fontsize=8, color="gray")
    if len(names) > MOST_NUMBERED:
        return
    digits = min(9, 6.5 * MOST_NUMBERED / len(names))
    for (row, column), value in np.ndenumerate(correlations):
        if row != column and abs(value) >= 0.005:
            colour = "white" if abs(value) > 0.6 else "black"
            text = f"{value:.2f}".replace("0.", ".")
            axes.text(column, row, text, ha="center", va="center", fontsize=digits, color=colour)


def _draw_bars(axes: Any, bars: Bars) -> None:
    shown = np.sort(np.argsort(bars.powers, kind="stable")[:MOST_NAMES])
    powers, places, size = bars.powers[shown], np.arange(len(shown)), _font_size(len(shown))
    axes.barh(places, powers, 0.7, color=np.where(powers >= USUAL_POWER, INK, SHADE))
    axes.axvline(USUAL_POWER, color=LIMIT, linewidth=1)
    for place, power in zip(places, powers, strict=True):
        axes.text(1.02, place, f"{power:.2f}", va="center", fontsize=size)
    axes.set_yticks(places, _labels([bars.names[k] for k in shown]), fontsize=size)
    axes.set(xlim=(0, 1), ylim=(max(len(shown), 4) - 0.4, -0.6))
    caption = bars.caption
    if len(shown) < len(bars.names):
        caption += f". The {len(shown)} lowest of {len(bars.names):,} are shown"
    axes.set_xlabel(textwrap.fill(caption, CAPTION_WIDTH), fontsize=8, color="gray")


def _font_size(count: int) -> float:
    return 9 if count <= 20 else 7


def _labels(names: Sequence[str]) -> list[str]:
    return short_names([printable(name) for name in names], NAME_WIDTH)
