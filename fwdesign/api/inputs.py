"""Functions that make or read inputs."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from fwdesign.api.keywords import public
from fwdesign.sources.choices import Choices
from fwdesign.sources.lakes.paths import Dialect, Found, find_files
from fwdesign.sources.opening import as_paths, open_parquet
from fwdesign.support import options
from fwdesign.support.errors import InputError
from fwdesign.support.options import Input, Path

if TYPE_CHECKING:
    import pyarrow as pa

    from fwdesign.sources.grids import Between, Grid

Where = str | Callable[[Any], Any] | None

MOST_ALTERNATIVES = 100


def grid(*parts: "Grid | Mapping[str, Any]", where: Where = None, **levels: Any) -> "Grid":
    """Every combination of some factors' levels, generated block by block and never stored.

        grid(temp=np.linspace(20, 80, 601), metal=["Pt", "Pd"], where="temp < 70 or metal == 'Pt'")

    Args:
        *parts: Grids to cross, such as a `simplex`, or dicts for names that are not identifiers.
        where: Which combinations are allowed: a condition as text, or a function that takes a
            pandas DataFrame of some combinations and returns True or False for each.
        **levels: Each factor's levels: all numbers, all text, or a range from `between`.
    """
    from fwdesign.sources.grids import product

    return _filtered(product(parts, levels), where)


def between(low: float, high: float) -> "Between":
    """A continuous factor of a `grid`: every number from `low` to `high`."""
    from fwdesign.sources.grids import Between

    low = options.real_number("low", low, "a finite number", math.isfinite)
    return Between(low, options.real_number("high", high, "a finite number", math.isfinite))


@public
def simplex(
    parts: Sequence[str],
    steps: int | None = None,
    *,
    total: float = 1.0,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    where: Where = None,
) -> "Grid":
    """The mixtures of some named parts that sum to `total`. `grid` can cross them with factors.

    Args:
        parts: Two or more names.
        steps: Each part is a multiple of `total / steps`. With none, the parts are continuous.
        total: What the parts add up to.
        bounds: The least and the most of some parts, as in {"wax": (5, 40)}.
        where: As in `grid`.
    """
    from fwdesign.sources.grids import Grid, Mixture, Simplex
    from fwdesign.sources.mixture_bounds import as_conditions, as_ends, tightened

    if not isinstance(parts, list | tuple) or len(parts) < 2:
        raise InputError(f"A mixture needs a list of two or more names, not {parts!r}.")
    total = options.real_number("total", total, "a positive number", lambda v: 0 < v < math.inf)
    names = tuple(map(str, parts))
    ends = as_ends(names, total, bounds)
    if steps is None:
        return _filtered(Grid((Mixture(names, total, *tightened(ends, total)),), ()), where)
    lattice = Grid((Simplex(names, options.whole_number("steps", steps, 1), total),), ())
    return _filtered(_filtered(lattice, as_conditions(ends, total)), where)


@public
def choices(profiles: Input, size: int) -> Choices:
    """Every set of `size` different profiles, as the candidates of a choice experiment.

        exact(choices(profiles, size=3), 12, "D", model="linear", family="multinomial", guess=...)

    Args:
        profiles: One row for each alternative that may be shown: a table, a file or a `grid`.
        size: How many are shown together.
    """
    size = options.whole_number("size", size, 2)
    if size > MOST_ALTERNATIVES:
        raise InputError(
            f"A set of {size:,} alternatives is past the limit of {MOST_ALTERNATIVES}."
        )
    if why_not := getattr(profiles, "_unlistable", None):
        raise InputError(
            "Choice sets need profiles that can be listed, and this grid cannot be, since "
            f"{why_not}. Give each attribute a few levels."
        )
    return Choices(profiles, size)


def _filtered(whole: "Grid", where: Where) -> "Grid":
    if where is None:
        return whole
    if isinstance(where, str):
        from fwdesign.models.formulas.conditions import Condition

        where = Condition(where, whole.columns)
    if not callable(where):
        raise InputError(
            f"where must be a condition or a function, not {where!r}. "
            "For a factor of that name, write grid({'where': levels})."
        )
    return type(whole)(whole._axes, (*whole._filters, where))


@public
def read_table(
    source: Path | Sequence[Path],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> "pa.Table":
    """Read CSV, TSV or spreadsheet files, settling whatever they leave ambiguous.

    Every function takes such a path directly, so this is needed only when an error asks for it.

    Args:
        source: A path, a URL, a glob or a list of them.
        encoding: Such as "cp1252", for a file that is not Unicode.
        delimiter: The character between cells.
        decimal: The decimal mark, "." or ",".
        header: Whether the table's first row holds names.
        sheet: The name of a workbook's sheet.
        storage_options: As in `solve`.
    """
    from fwdesign.sources.sheets.sheet_source import SheetSource

    dialect = Dialect(encoding, delimiter, decimal, header, sheet)
    return SheetSource(_files(source).files, dialect).table


@public
def read_parquet(
    source: Input,
    *,
    columns: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Any:
    """The regressors of Parquet files, or a Delta or Iceberg table, as a lazy float64 Dask array.

    Its chunks have known sizes, and its rows are in the order in which `solve` numbers them.
    """
    from fwdesign.cluster.collections import as_dask_array
    from fwdesign.models.encoder import TableCandidates
    from fwdesign.models.plain import PlainEncoder

    lake = open_parquet(source)
    return as_dask_array(TableCandidates(lake, PlainEncoder(lake, columns)))


@public
def load(path: Path, *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Read a result that was saved to Parquet, with its certificate."""
    from fwdesign.results import loading

    return loading.load(options.path("path", path))


def _files(source: object) -> Found:
    return find_files(as_paths(source) or [options.path("source", source)])
