"""What all results have in common."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from fwdesign.reports.report import Report
from fwdesign.sources.base import Records
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.history import History

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    from matplotlib.figure import Figure


class Shown(ABC):
    """Something that prints as a report, in a terminal or a notebook."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False  # A certificate is for these numbers only.

    @abstractmethod
    def _report(self) -> Report: ...

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Shown):
    """Some rows of the input, with a certificate. It can be saved and drawn."""

    #: The name of this kind of result in a file.
    _kind: ClassVar[str]
    #: Remarks on how the input was read, which the summary shows.
    notes: tuple[str, ...]
    #: The input's columns that the model uses.
    _factors: tuple[str, ...]
    #: The input's own columns, one row for each row of `to_arrow`.
    _records: Records

    @abstractmethod
    def _own_columns(self) -> dict[str, NDArray[Any]]: ...

    def to_arrow(self) -> "pa.Table":
        """A table of the result's own columns, such as `row`, and then all the input's.

        An input column with the name of one of the former gets the suffix `_input`.
        """
        from fwdesign.reports.tables import with_own_columns

        table = with_own_columns(self._own_columns(), self._records)
        return table if isinstance(self._records, np.ndarray) else _described(table, self._records)

    def to_pandas(self) -> "pd.DataFrame":
        """The table of `to_arrow`, as a pandas DataFrame. Integers stay so beside a null."""
        import pandas as pd

        from fwdesign.sources.datatypes.series import as_series

        table = self.to_arrow()
        return pd.DataFrame({name: as_series(table[name]) for name in table.column_names})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table, atomically.

        A .csv or .tsv file holds only the table. Any other name gets Parquet, which also holds
        the certificate, and which `load` reads.
        """
        from fwdesign.results.storage import save

        save(self, path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the result with Matplotlib, and write the picture to `path` if one is given."""
        from fwdesign.reports.plots import draw

        return draw(self, path)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DesignResult(Result):
    """What approximate and exact designs have in common."""

    #: Row numbers in the input, ascending, from 0.
    support: Indices
    criterion: str
    #: The criterion at this design. Larger is better, and a ratio of values is an efficiency.
    value: float
    #: A proven lower bound on value / optimum, over all the candidates.
    efficiency_bound: float
    #: Rows read from the input, over the number that it has.
    passes: float
    #: M, the information for each run: the weighted sum of x x', with any known beforehand.
    information: Floats
    #: The names of the model's columns, in the order of `information`.
    regressors: tuple[str, ...]
    candidate_count: int
    #: How many rows were left out for missing values.
    skipped: int
    _formula: str


def _described(table: "pa.Table", records: "pa.Table") -> "pa.Table":
    """The table, with what the records' fields say of their columns, such as an extension type."""
    own = table.num_columns - records.num_columns
    for k, field in enumerate(records.schema, start=own):
        if field.metadata:
            table = table.set_column(k, table.field(k).with_metadata(field.metadata), table[k])
    return table


def public_fields(result: Shown) -> dict[str, Any]:
    """A result's attributes, as plain values that JSON can hold."""
    return {name: plain(value) for name, value in vars(result).items() if name[0] != "_"}


def plain(value: Any) -> Any:
    if isinstance(value, Shown):
        return public_fields(value)
    if isinstance(value, History):
        return [plain(record._asdict()) for record in value]
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else [plain(each) for each in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
