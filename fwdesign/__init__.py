"""Certified optimal experimental design on very large candidate sets."""

from fwdesign.api import load, prune, read_parquet, solve
from fwdesign.errors import ClusterError, ConvergenceWarning, InputError
from fwdesign.history import Status
from fwdesign.results.design import Design
from fwdesign.version import __version__

__all__ = [
    "ClusterError",
    "ConvergenceWarning",
    "Design",
    "InputError",
    "Status",
    "__version__",
    "load",
    "prune",
    "read_parquet",
    "solve",
]
