"""Pictures of results. They draw only what a result remembers, so their cost ignores m."""

import itertools
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fwdesign.reports.report import cell_text
from fwdesign.reports.tables import as_table
from fwdesign.results.base import DesignResult, Result
from fwdesign.results.design import Design
from fwdesign.results.ellipsoid import Ball, Ellipsoid
from fwdesign.support.arrays import Floats
from fwdesign.support.arrow import is_number, is_number_list, to_floats
from fwdesign.support.errors import InputError, listing
from fwdesign.support.files import check_writable, replacing

try:
    from matplotlib import rc_context
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
except ImportError:
    raise InputError("Pictures need Matplotlib: pip install matplotlib.") from None

INK, SHADE, LIMIT = "#1f5fa8", "#b8bcc2", "#c2452d"
FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")


class Picture(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show a figure that pyplot did not make only if it can draw itself."""
        import io

        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


class Factor(NamedTuple):
    name: str
    values: Floats
    ticks: list[str] | None  # for a category, whose values are then positions among these
    others: Floats | None  # its values on the sketch's rows


def check_picture_path(path: str | os.PathLike[str]) -> None:
    check_writable(path)
    if Path(path).suffix[1:].lower() not in FORMATS:
        raise InputError(f"The picture {os.fspath(path)!r} must end in one of {listing(FORMATS)}.")


def draw(result: Result, path: str | os.PathLike[str] | None) -> Figure:
    if path is not None:
        check_picture_path(path)
    # Users' text stays text: a dollar sign starts no formula.
    with rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):
        figure = Picture(layout="constrained", dpi=120)
        FigureCanvasAgg(figure)
        figure.suptitle(result._report().title, fontweight="bold")
        if isinstance(result, Ellipsoid | Ball):
            _draw_body(figure, result)
        else:
            assert isinstance(result, DesignResult)
            _draw_design(figure, result)
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
    if path is not None:
        with replacing(path) as scratch, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(scratch)
    return figure


def _draw_design(figure: Figure, design: DesignResult) -> None:
    factors = _factors(design)
    pairs: list[tuple[Factor, ...]] = list(itertools.combinations(factors[:3], 2))
    approximate = isinstance(design, Design)
    figure.set_size_inches(max(len(pairs) * 3.6, 9 if approximate else 5), 7 if approximate else 4)
    top, *bottom = np.ravel(np.array(figure.subfigures(1 + approximate, 1)))
    weights = design._own_columns().get("weight", np.ones(len(factors[0].values)))
    if len(factors) > 3:
        top.supxlabel("The first three factors", fontsize=9, color="gray")
    panels = top.subplots(1, max(len(pairs), 1), squeeze=False)[0]
    for axes, pair in zip(panels, pairs or [(factors[0],)], strict=True):
        _draw_support(axes, pair, weights, "weight" if approximate else "runs")
    if isinstance(design, Design):
        left, right = bottom[0].subplots(1, 2)
        _draw_sensitivity(left, design, factors)
        _draw_convergence(right, design)


def _factors(result: Result) -> list[Factor]:
    table, sketch = as_table(result._records), getattr(result, "_sketch", None)
    factors = []
    for k, name in enumerate(result._factors[:4]):
        column, label = table[name].combine_chunks(), cell_text(name, 40)
        others = None if sketch is None else sketch[:, 2 + k]
        if is_number(column.type):
            factors.append(Factor(label, to_floats(column), None, others))
        elif is_number_list(column.type):
            matrix = to_floats(column.flatten()).reshape(len(column), -1)
            factors += [Factor(f"{label}[{j}]", v, None, None) for j, v in enumerate(matrix.T[:4])]
        else:
            levels, codes = np.unique(
                [str(cell) for cell in column.to_pylist()], return_inverse=True
            )
            factors.append(
                Factor(
                    label, codes.astype(np.float64), [cell_text(str(v), 14) for v in levels], None
                )
            )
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
            step = len(factor.ticks) // 12 + 1
            axis.set_ticks(range(0, len(factor.ticks), step), factor.ticks[::step])
    if factors[0].ticks and len(factors[0].ticks) > 4:
        axes.tick_params("x", labelrotation=45)
    if len(factors) == 1:
        axes.vlines(points[:, 0], 0, totals, color=INK)
        axes.plot(points[:, 0], totals, "o", color=INK)
        axes.set(ylabel=unit, ylim=(0, None))
        return
    if all(factor.others is not None for factor in factors):
        axes.plot(*(factor.others for factor in factors), ".", color=SHADE, markersize=2, zorder=0)
    largest = min(260, 9000 / len(totals))
    axes.scatter(*points.T, s=4 + largest * totals / totals.max(), color=INK, alpha=0.75, lw=0)
    axes.margins(0.12)
    axes.set_title(
        f"area shows {unit}; the largest is {totals.max():.3g}", fontsize=8, color="gray"
    )


def _draw_sensitivity(axes: Any, design: Design, factors: list[Factor]) -> None:
    numbers, scores = design._sketch[:, 0], design._sketch[:, 1]
    first = factors[0]
    by_factor = first.others is not None and np.isfinite(first.others).mean() > 0.5
    across = first.others if by_factor and first.others is not None else numbers
    support = np.isin(numbers, design.support)
    axes.plot(
        across[~support], scores[~support], ".", color=SHADE, markersize=3, label="some candidates"
    )
    axes.plot(across[support], scores[support], "o", color=INK, markersize=4, label="support")
    if design._dual is not None:
        axes.axhline(1, color=LIMIT, linewidth=1, label="bound")
    axes.set(title="Sensitivity", xlabel=first.name if by_factor else "row", ylabel="score")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=3, frameon=False)


def _draw_convergence(axes: Any, design: Design) -> None:
    history = design.history
    steps = [record.iteration for record in history]
    gaps = [np.log10(max(record.gap, 1e-16)) for record in history]
    style = "o-" if len(history) < 40 else "-"
    axes.plot(steps, gaps, style, color=INK, markersize=3, label="gap")
    axes.axhline(np.log10(design.tol), color=LIMIT, linewidth=1, label="tolerance")
    axes.set(title="Convergence", xlabel="iteration", ylabel="log10 of the gap")
    rows, swept = axes.twinx(), history[:-1] or history
    counts = np.log10([max(record.rows, 1) for record in swept])
    rows.step(
        steps[: len(swept)], counts, color="gray", linewidth=1, where="pre", label="rows still in"
    )
    rows.set(ylabel="log10 of the rows", ylim=(0, None))
    axes.xaxis.get_major_locator().set_params(integer=True)
    handles = [*axes.get_lines(), *rows.get_lines()]
    axes.legend(
        handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=3, frameon=False
    )


def _draw_body(figure: Figure, body: Ellipsoid | Ball) -> None:
    """In more than two dimensions, this is the shadow on the first two."""
    if len(body.center) < 2:
        raise InputError("A picture needs at least two dimensions.")
    figure.set_size_inches(6, 5.5)
    axes, angles = figure.subplots(), np.linspace(0, 2 * np.pi, 361)
    directions, lengths, _ = np.linalg.svd(body._shadow(), full_matrices=False)
    outline = body.center[:2, None] + (directions * lengths) @ [np.cos(angles), np.sin(angles)]
    core = np.isin(body._sketch[:, 0], body.core_set)
    axes.plot(*body._sketch[~core, 1:3].T, ".", color=SHADE, markersize=3, label="some points")
    axes.plot(*outline, color=LIMIT, linewidth=1.2)
    axes.plot(*body._sketch[core, 1:3].T, "o", color=INK, markersize=5, label="core set")
    axes.plot(*body.center[:2], "+", color=LIMIT, label="centre")
    axes.set(xlabel=cell_text(body.coordinates[0], 40), ylabel=cell_text(body.coordinates[1], 40))
    if isinstance(body, Ball):
        axes.set_aspect("equal")
    if len(body.center) > 2:
        axes.set_title("Its shadow on the first two coordinates", fontsize=9, color="gray")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
