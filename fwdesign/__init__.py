"""Certified optimal experimental design on very large candidate sets."""

from fwdesign.api.approximate import evaluate, prune, solve
from fwdesign.api.exact import exact
from fwdesign.api.geometry import enclosing_ball, enclosing_ellipsoid
from fwdesign.api.inputs import grid, load, read_parquet, read_table, simplex
from fwdesign.criteria.phi import Phi
from fwdesign.criteria.subset import Ds
from fwdesign.criteria.trace import Linear
from fwdesign.errors import ClusterError, ConvergenceWarning, InputError
from fwdesign.history import Status
from fwdesign.results.design import Design
from fwdesign.results.ellipsoid import Ball, Ellipsoid
from fwdesign.results.evaluation import Evaluation
from fwdesign.results.exact import ExactDesign
from fwdesign.version import __version__

__all__ = [
    "Ball",
    "ClusterError",
    "ConvergenceWarning",
    "Design",
    "Ds",
    "Ellipsoid",
    "Evaluation",
    "ExactDesign",
    "InputError",
    "Linear",
    "Phi",
    "Status",
    "__version__",
    "enclosing_ball",
    "enclosing_ellipsoid",
    "evaluate",
    "exact",
    "grid",
    "load",
    "prune",
    "read_parquet",
    "read_table",
    "simplex",
    "solve",
]
