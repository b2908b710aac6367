"""Drawing pictures with Matplotlib."""

import io
import itertools
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fwdesign.reports.pictures import BodyPicture, DesignPicture, Diagnostics, Picture
from fwdesign.reports.summary import cell_text
from fwdesign.reports.tables import as_table
from fwdesign.support.arrays import Floats
from fwdesign.support.arrow import is_number, is_number_list, to_floats
from fwdesign.support.errors import InputError, listing
from fwdesign.support.files import check_writable, replacing
from fwdesign.support.history import History
from fwdesign.support.remote import urls

try:
    from matplotlib import rc_context
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
except ImportError:
    raise InputError("Pictures need Matplotlib: pip install matplotlib.") from None

INK, SHADE, LIMIT = "#1f5fa8", "#b8bcc2", "#c2452d"
FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
#: Every pair of this many factors gets a panel.
MOST_FACTORS = 3
#: Characters in an axis's label and in a level's.
LABEL_WIDTH, TICK_WIDTH = 40, 14
#: Levels that are named along an axis, and that fit there without being slanted.
MOST_TICKS, MOST_UPRIGHT_TICKS = 12, 4
#: Areas in square points: the least and most for a marker, and the most for all together.
LEAST_AREA, MOST_AREA, TOTAL_AREA = 4, 260, 9000
#: A history this long is drawn as a bare line.
MANY_RECORDS = 40
#: A gap of zero has no logarithm.
LEAST_GAP = 1e-16
LEGEND_BELOW: dict[str, Any] = {
    "loc": "upper center",
    "bbox_to_anchor": (0.5, -0.18),
    "ncols": 3,
    "frameon": False,
}


class NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show a figure that pyplot did not make only if it can draw itself."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


class Factor(NamedTuple):
    name: str
    values: Floats
    ticks: list[str] | None  # for a category, whose values are then positions among these
    others: Floats | None  # its values on a sample of the candidates


def check_picture_path(path: str | os.PathLike[str]) -> None:
    check_writable(path)
    if Path(path).suffix[1:].lower() not in FORMATS:
        raise InputError(f"The picture {urls.shown(path)!r} must end in one of {listing(FORMATS)}.")


def draw(picture: Picture, path: str | os.PathLike[str] | None) -> Figure:
    if isinstance(picture, BodyPicture):
        return drawn(picture.title, lambda figure: _draw_body(figure, picture), path)
    return drawn(picture.title, lambda figure: _draw_design(figure, picture), path)


def drawn(
    title: str, fill: Callable[[Figure], None], path: str | os.PathLike[str] | None
) -> Figure:
    """A figure in our style, written to `path` if there is one."""
    if path is not None:
        check_picture_path(path)
    # Users' text stays text: a dollar sign starts no formula.
    with rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):
        figure = NotebookFigure(layout="constrained", dpi=120)
        FigureCanvasAgg(figure)
        figure.suptitle(title, fontweight="bold")
        fill(figure)
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
    if path is not None:
        with replacing(path) as scratch, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(scratch)
    return figure


def _draw_design(figure: Figure, design: DesignPicture) -> None:
    factors = _factors(design)
    panels: list[tuple[Factor, ...]] = list(itertools.combinations(factors[:MOST_FACTORS], 2))
    if not panels:
        panels = [(factors[0],)]
    width = 3.6 * len(panels)
    if design.diagnostics is None:
        figure.set_size_inches(max(width, 5), 4)
        (top,) = figure.subfigures(1, 1, squeeze=False).flat
    else:
        figure.set_size_inches(max(width, 9), 7)
        top, bottom = figure.subfigures(2, 1, squeeze=False).flat
    if len(factors) > MOST_FACTORS:
        top.supxlabel("The first three factors", fontsize=9, color="gray")
    for axes, shown in zip(top.subplots(1, len(panels), squeeze=False).flat, panels, strict=True):
        _draw_support(axes, shown, design.amounts, design.unit)
    if design.diagnostics is not None:
        left, right = bottom.subplots(1, 2)
        _draw_sensitivity(left, design.diagnostics, factors[0])
        _draw_convergence(right, design.diagnostics.history, design.diagnostics.tol)


def _factors(design: DesignPicture) -> list[Factor]:
    """The first few factors: one more than are drawn, to tell whether any is left out."""
    table, wanted = as_table(design.records), MOST_FACTORS + 1
    factors = []
    for k, name in enumerate(design.factors[:wanted]):
        column, label = table[name].combine_chunks(), cell_text(name, LABEL_WIDTH)
        if is_number(column.type):
            others = None if design.diagnostics is None else design.diagnostics.factor_values[:, k]
            factors.append(Factor(label, to_floats(column), None, others))
        elif is_number_list(column.type):
            matrix = to_floats(column.flatten()).reshape(len(column), -1)
            for j, values in enumerate(matrix.T[:wanted]):
                factors.append(Factor(f"{label}[{j}]", values, None, None))
        else:
            cells = [str(cell) for cell in column.to_pylist()]
            levels, codes = np.unique(cells, return_inverse=True)
            ticks = [cell_text(str(level), TICK_WIDTH) for level in levels]
            factors.append(Factor(label, codes.astype(np.float64), ticks, None))
    return factors


def _draw_support(axes: Any, factors: tuple[Factor, ...], weights: Floats, unit: str) -> None:
    """Points that coincide in this projection are drawn as one, with their total."""
    points, where = np.unique(
        np.column_stack([f.values for f in factors]), axis=0, return_inverse=True
    )
    totals = np.bincount(where.ravel(), weights)
    for factor, axis in zip(factors, (axes.xaxis, axes.yaxis), strict=False):
        axis.set_label_text(factor.name)
        if factor.ticks:
            step = len(factor.ticks) // MOST_TICKS + 1
            axis.set_ticks(range(0, len(factor.ticks), step), factor.ticks[::step])
    if factors[0].ticks and len(factors[0].ticks) > MOST_UPRIGHT_TICKS:
        axes.tick_params("x", labelrotation=45)
    if len(factors) == 1:
        axes.vlines(points[:, 0], 0, totals, color=INK)
        axes.plot(points[:, 0], totals, "o", color=INK)
        axes.set(ylabel=unit, ylim=(0, None))
        return
    if all(factor.others is not None for factor in factors):
        axes.plot(*(factor.others for factor in factors), ".", color=SHADE, markersize=2, zorder=0)
    largest = min(MOST_AREA, TOTAL_AREA / len(totals))
    areas = LEAST_AREA + largest * totals / totals.max()
    axes.scatter(*points.T, s=areas, color=INK, alpha=0.75, lw=0)
    axes.margins(0.12)
    axes.set_title(
        f"area shows {unit}; the largest is {totals.max():.3g}", fontsize=8, color="gray"
    )


def _draw_sensitivity(axes: Any, sample: Diagnostics, first: Factor) -> None:
    """Scores against the first factor if most of its values are known, or else the row number."""
    if first.others is not None and np.isfinite(first.others).mean() > 0.5:
        across, label = first.others, first.name
    else:
        across, label = sample.numbers, "row"
    scores, support = sample.scores, sample.in_support
    axes.plot(
        across[~support], scores[~support], ".", color=SHADE, markersize=3, label="some candidates"
    )
    axes.plot(across[support], scores[support], "o", color=INK, markersize=4, label="support")
    if sample.bounded:
        axes.axhline(1, color=LIMIT, linewidth=1, label="bound")
    axes.set(title="Sensitivity", xlabel=label, ylabel="score")
    axes.legend(**LEGEND_BELOW)


def _draw_convergence(axes: Any, history: History, tol: float) -> None:
    steps = [record.iteration for record in history]
    gaps = [np.log10(max(record.gap, LEAST_GAP)) for record in history]
    style = "o-" if len(history) < MANY_RECORDS else "-"
    axes.plot(steps, gaps, style, color=INK, markersize=3, label="gap")
    axes.axhline(np.log10(tol), color=LIMIT, linewidth=1, label="tolerance")
    axes.set(title="Convergence", xlabel="iteration", ylabel="log10 of the gap")
    rows = axes.twinx()
    swept = history[:-1] or history  # The last record is the certificate, on every row.
    counts = np.log10([max(record.rows, 1) for record in swept])
    rows.step(
        steps[: len(swept)], counts, color="gray", linewidth=1, where="pre", label="rows still in"
    )
    rows.set(ylabel="log10 of the rows", ylim=(0, None))
    axes.xaxis.get_major_locator().set_params(integer=True)
    handles = [*axes.get_lines(), *rows.get_lines()]
    axes.legend(handles=handles, **LEGEND_BELOW)


def _draw_body(figure: Figure, body: BodyPicture) -> None:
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
    across, up = (cell_text(name, LABEL_WIDTH) for name in body.coordinates[:2])
    axes.set(xlabel=across, ylabel=up)
    if body.is_ball:
        axes.set_aspect("equal")
    if len(body.center) > 2:
        axes.set_title("Its shadow on the first two coordinates", fontsize=9, color="gray")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
