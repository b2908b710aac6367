"""A figure in our style, and writing it to a file."""

import io
import os
import warnings
from collections.abc import Callable
from pathlib import Path

from fwdesign.support.errors import InputError, listing
from fwdesign.support.files import check_writable, replacing
from fwdesign.support.remote import urls

try:
    from matplotlib import rc_context
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
except ImportError:
    raise InputError("Pictures need Matplotlib: pip install matplotlib.") from None

INK, SHADE, LIMIT, EARLIER = "#1f5fa8", "#b8bcc2", "#c2452d", "#d9822b"
FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")


class NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show a figure that pyplot did not make only if it can draw itself."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def check_picture_path(path: str | os.PathLike[str]) -> None:
    check_writable(path)
    if Path(path).suffix[1:].lower() not in FORMATS:
        raise InputError(f"The picture {urls.shown(path)!r} must end in one of {listing(FORMATS)}.")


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
