"""An approximate design with its certificate."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from fwdesign.arrays import Floats, Indices
from fwdesign.candidates.base import Records
from fwdesign.history import History, Status
from fwdesign.results import report

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design:
    """Which candidates to run and in what proportion, and how close to optimal that is."""

    #: Row numbers in the input, ascending, from 0.
    support: Indices
    #: One for each support row: positive, and summing to 1.
    weights: Floats
    criterion: str
    #: The criterion at these weights. Larger is better, and a ratio of values is an efficiency.
    value: float
    #: A proven lower bound on value / optimum, over all the candidates.
    efficiency_bound: float
    status: Status
    tol: float
    iterations: int
    #: Rows read from the input, over the number that it has.
    passes: float
    #: M, the weighted sum of x x' over the support.
    information: Floats
    history: History
    #: The names of the model's columns, in the order of `information`.
    regressors: tuple[str, ...]
    candidate_count: int
    #: Remarks on how the input was read, which the summary shows.
    notes: tuple[str, ...]
    _formula: str
    _records: Records = field(repr=False)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False  # The certificate is for these numbers only.

    def to_arrow(self) -> "pa.Table":
        """The support as a table: `row`, `weight`, and then the input's own columns.

        An input column called `row` or `weight` gets the suffix `_input`.
        """
        from fwdesign.results.tables import with_own_columns

        return with_own_columns({"row": self.support, "weight": self.weights}, self._records)

    def to_pandas(self) -> "pd.DataFrame":
        """The table of `to_arrow`, as a pandas DataFrame."""
        return self.to_arrow().to_pandas()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table and the certificate to a Parquet file, atomically. `load` reads it."""
        from fwdesign.results.storage import save

        save(self, path)

    def __repr__(self) -> str:
        return report.summary(self)


def public_fields(result: Any) -> dict[str, Any]:
    """A result's attributes, as plain values that JSON can hold."""
    return {name: _plain(value) for name, value in vars(result).items() if name[0] != "_"}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, History):
        return [{k: _plain(v) for k, v in record._asdict().items()} for record in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
