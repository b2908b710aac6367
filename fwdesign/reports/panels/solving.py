"""The candidates' scores under an approximate design, and how the solve converged."""

from typing import Any

import numpy as np

from fwdesign.reports.pictures import Diagnostics
from fwdesign.reports.plots import INK, LIMIT, SHADE
from fwdesign.support.arrays import Floats
from fwdesign.support.history import History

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


def draw_sensitivity(axes: Any, sample: Diagnostics, name: str, values: Floats) -> None:
    """Scores against a factor if most of its `values` are known, or else the row number."""
    if np.isfinite(values).mean() > 0.5:
        across, label = values, name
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


def draw_convergence(axes: Any, history: History, tol: float) -> None:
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
