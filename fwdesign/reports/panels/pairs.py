"""A design on the axes of two factors, or of its only one."""

from typing import Any

from fwdesign.reports.panels import marks
from fwdesign.reports.panels.scene import Scene
from fwdesign.reports.plots import EARLIER, INK


def draw(scene: Scene, across: str, up: str, axes: Any) -> None:
    pair = across, up
    if pair in scene.shadows:
        marks.draw_shadow(axes, scene.shadows[pair])
    elif scene.candidates:
        marks.draw_sample(axes, *(scene.candidates[name].values for name in pair))
    marks.draw_runs(axes, scene, [scene.runs[name].values for name in pair])
    if scene.earlier.keys() >= set(pair):
        marks.draw_earlier(axes, scene, [scene.earlier[name].values for name in pair])
    marks.name_axis(axes.xaxis, scene, across)
    marks.name_axis(axes.yaxis, scene, up)
    axes.use_sticky_edges = False
    axes.margins(*(0.08 if scene.runs[name].labels is None else 0.2 for name in pair))


def draw_stems(scene: Scene, name: str, axes: Any) -> None:
    design = scene.design
    points, totals = marks.totals([scene.runs[name].values], design.amounts)
    axes.vlines(points[:, 0], 0, totals, color=INK)
    axes.plot(points[:, 0], totals, "o", color=INK)
    marks.in_legend(axes, marks.own_label(scene), marker="o", color=INK)
    marks.draw_rug(axes, scene, name)
    if name in scene.earlier:
        points, counts = marks.totals([scene.earlier[name].values])
        if design.unit == "runs":
            axes.vlines(points[:, 0], 0, counts, color=EARLIER, linestyles=":")
        else:  # They have no share in the weights.
            counts[:] = 0
        marks.draw_earlier(axes, scene, [points[:, 0], counts])
    marks.name_axis(axes.xaxis, scene, name)
    axes.set(ylabel=design.unit, ylim=(0, None))
    axes.yaxis.get_major_locator().set_params(integer=design.unit == "runs")
