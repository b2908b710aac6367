"""Functions that make or read inputs."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from fwdesign.api.keywords import public
from fwdesign.sources.lakes.paths import Dialect, Found, find_files
from fwdesign.sources.opening import as_paths, open_parquet
from fwdesign.support import options
from fwdesign.support.errors import InputError
from fwdesign.support.options import Input, Path

if TYPE_CHECKING:
    import pyarrow as pa

    from fwdesign.sources.grids import Grid

Where = str | Callable[[Any], Any] | None


def grid(*parts: "Grid | Mapping[str, Any]", where: Where = None, **levels: Any) -> "Grid":
    """Every combination of some factors' levels, generated block by block and never stored.

        grid(temp=np.linspace(20, 80, 601), metal=["Pt", "Pd"], where="temp < 70 or metal == 'Pt'")

    Args:
        *parts: Grids to cross, such as a `simplex`, or dicts for names that are not identifiers.
        where: Which combinations are allowed: a condition as text, or a function that takes a
            pandas DataFrame of some combinations and returns True or False for each.
        **levels: Each factor's levels: all numbers, or all text.
    """
    from fwdesign.sources.grids import product

    return _filtered(product(parts, levels), where)


@public
def simplex(parts: Sequence[str], steps: int, *, total: float = 1.0, where: Where = None) -> "Grid":
    """The mixtures of some named parts, each a multiple of `total / steps`, that sum to `total`.

    `where` is as in `grid`, which can also cross the result with other factors.
    """
    from fwdesign.sources.grids import Grid, Simplex

    if not isinstance(parts, list | tuple) or len(parts) < 2:
        raise InputError(f"A mixture needs a list of two or more names, not {parts!r}.")
    total = options.real_number("total", total, "a positive number", lambda v: 0 < v < math.inf)
    axis = Simplex(tuple(map(str, parts)), options.whole_number("steps", steps, 1), total)
    return _filtered(Grid((axis,), ()), where)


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
