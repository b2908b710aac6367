"""Certified optimal experimental design on very large candidate sets."""

from fwdesign.api import load, prune, solve
from fwdesign.errors import ConvergenceWarning, InputError
from fwdesign.history import Status
from fwdesign.results.design import Design
from fwdesign.version import __version__

__all__ = [
    "ConvergenceWarning",
    "Design",
    "InputError",
    "Status",
    "__version__",
    "load",
    "prune",
    "solve",
]
