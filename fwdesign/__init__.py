"""Certified optimal experimental design on very large candidate sets."""

# ruff: noqa: F405

from typing import TYPE_CHECKING

from fwdesign.version import __version__

__all__ = [
    "Ball",
    "ClusterError",
    "ConvergenceWarning",
    "Count",
    "Design",
    "Ds",
    "Ellipsoid",
    "Evaluation",
    "ExactDesign",
    "InputError",
    "Linear",
    "Nonlinear",
    "Phi",
    "Status",
    "Total",
    "__version__",
    "between",
    "choices",
    "compare",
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

if TYPE_CHECKING:
    from fwdesign.api.public import *  # noqa: F403
else:
    # NumPy, SciPy and Numba are imported on first use, so that the command can catch Ctrl-C first.

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'fwdesign' has no attribute {name!r}")
        from fwdesign.api import public

        globals()[name] = getattr(public, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
