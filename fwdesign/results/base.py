"""What all results have in common.

A result is plain data. To be printed, drawn or saved, it hands plain values to `reports/`.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from fwdesign.reports import phrases
from fwdesign.reports.limit_facts import limit_facts
from fwdesign.reports.pictures import Picture
from fwdesign.reports.scenario_facts import scenario_facts
from fwdesign.reports.summary import Facts, Summary
from fwdesign.sources.source import Records
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.history import History
from fwdesign.support.limit_use import LimitUse
from fwdesign.support.remote.urls import using_options
from fwdesign.support.scenario_use import ScenarioUse
from fwdesign.support.scenery import Scenery

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    from matplotlib.figure import Figure

    from fwdesign.reports.workbook import Contents

#: The rows of its table that a summary shows.
MOST_ROWS = 30


class Shown(ABC):
    """Something that prints as a summary, in a terminal or a notebook."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False  # A certificate is for these numbers only.

    @abstractmethod
    def _summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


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

    @abstractmethod
    def _picture(self) -> Picture: ...

    def to_arrow(self) -> "pa.Table":
        """A table of the result's own columns, such as `row`, and then all the input's.

        An input column with the name of one of the former gets the suffix `_input`.
        """
        from fwdesign.reports.tables import result_table

        return result_table(self._own_columns(), self._records)

    def to_pandas(self) -> "pd.DataFrame":
        """The table of `to_arrow`, as a pandas DataFrame. Integers stay so beside a null."""
        from fwdesign.reports.pandas_frame import as_frame

        return as_frame(self.to_arrow())

    def save(
        self, path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Write the table, atomically, to a path or a URL.

        A .csv or .tsv file holds only the table. An .xlsx workbook is for the lab: runs get an
        empty column for the response, and a second sheet has the model, the limits and the bound.
        Any other name gets Parquet, which also holds the certificate, and which `load` reads.
        """
        from fwdesign.reports import storage, tables

        with using_options(storage_options):
            if tables.suffix_of(path) == tables.WORKBOOK:
                from fwdesign.reports import workbook

                workbook.write(path, self.to_arrow(), self._workbook())
                return
            names = [field.name for field in fields(self) if field.name != "_records"]
            values = {stored_name(name): getattr(self, name) for name in names}
            storage.write(path, self._kind, self.to_arrow(), self._records, values)

    def _workbook(self) -> "Contents":
        from fwdesign.reports.workbook import Contents

        summary = self._summary()
        return Contents(facts=[("result", summary.title), *summary.facts])

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        storage_options: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Draw the result with Matplotlib, and write the picture to `path` if one is given."""
        from fwdesign.reports.result_plots import draw

        with using_options(storage_options):
            return draw(self._picture(), path)

    @property
    def _leading(self) -> tuple[str, ...]:
        """The input's columns that a summary shows before the factors."""
        return ()

    def _summarised(
        self, title: str, facts: Facts, shown: Indices, hidden_are: str = ""
    ) -> Summary:
        """A summary with the notes, that shows the factors before the input's other columns."""
        table, own = self.to_arrow(), len(self._own_columns())
        names = table.column_names[own:]
        originals = getattr(self._records, "column_names", names)
        notes = list(self.notes)
        for old, new in zip(originals, names, strict=True):
            if old != new:
                notes.append(f"The input's column {old!r} is called {new!r} here.")
        ranks = dict.fromkeys(self._factors, 1) | dict.fromkeys(self._leading, 0)
        order = sorted(range(len(originals)), key=lambda k: ranks.get(originals[k], 2))
        table = table.select([*range(own), *(own + k for k in order)])
        return Summary(title, facts + [("note", note) for note in notes], table, shown, hidden_are)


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
    #: Under several scenarios, it is their mean.
    information: Floats
    #: The names of the model's columns, in the order of `information`.
    regressors: tuple[str, ...]
    #: None for a continuous space, or one whose conditions tie too many factors together to count.
    candidate_count: int | None
    #: How many rows were left out for missing values.
    skipped: int
    _formula: str
    #: How much of each limit it uses, and each one's price.
    limits: tuple[LimitUse, ...] = ()
    #: How it fares over the scenarios, if the guess has distributions or draws.
    scenarios: ScenarioUse | None = None
    #: If a candidate is several lines of the table: how many each one, or each run, has.
    _sizes: Indices | None = None
    #: Those lines' row numbers in the input, unless it is an array, whose candidates have one each.
    _lines: Indices | None = None
    #: The input's column that tells the groups. Lines without one are the alternatives of sets.
    _group: str | None = None
    #: The number of the first set, which comes after those of any existing runs.
    _first_set: int = 1
    #: The problem as it was stated, in words that are only ever shown.
    _statement: tuple[tuple[str, str], ...] = ()
    #: For pictures: the allowed region, earlier runs and the model's curve.
    _scenery: Scenery = Scenery()  # noqa: RUF009

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self._scenery, Scenery):
            object.__setattr__(self, "_scenery", Scenery.restored(self._scenery))
        if self.limits:
            object.__setattr__(self, "limits", tuple(map(LimitUse.restored, self.limits)))
        if self.scenarios is not None:  # A file holds a list.
            object.__setattr__(self, "scenarios", ScenarioUse(*self.scenarios))

    @property
    def _everything(self) -> str:
        """A space that is searched is never read."""
        if self._sizes is not None:
            return "every set" if self._are_sets else "every candidate"
        return "every row" if self.passes else "the whole space"

    @property
    def _are_sets(self) -> bool:
        return self._lines is not None and self._group is None

    @property
    def _leading(self) -> tuple[str, ...]:
        return () if self._group is None else (self._group,)

    def _by_line(self, values: NDArray[Any]) -> NDArray[Any]:
        """What holds for each candidate or run, for each line of the table."""
        return values if self._sizes is None else values.repeat(self._sizes)

    def _in_lines(self, own: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
        """The own columns, given those of a table with one line for each candidate or run."""
        if self._sizes is None:
            return own
        own, sizes = {name: self._by_line(values) for name, values in own.items()}, self._sizes
        if self._lines is not None:
            own["row"] = self._lines
        if self._are_sets:
            own["set"] = self._by_line(self._first_set + np.arange(len(sizes)))
            own["alternative"] = np.tile(np.arange(1, sizes[0] + 1), len(sizes))
        return own

    def _workbook(self) -> "Contents":
        """Its second sheet says all that the summary does, with no list cut short."""
        from fwdesign.reports.workbook import Contents
        from fwdesign.sources.sheets.own_sheets import FACTORS

        summary, told_in_full = self._summary(), ("regressors", "limit", "note", "work")
        facts: list[tuple[str, str | float]] = [
            ("design", summary.title),
            *self._statement,
            (FACTORS, ", ".join(self._factors)),
            ("regressors", ", ".join(self.regressors)),
            *limit_facts(self.limits, most_levels=len(self.limits)),
            ("criterion", self.criterion),
            *(fact for fact in summary.facts if fact[0] not in told_in_full),
            ("efficiency bound", float(phrases.bound_text(self.efficiency_bound))),
            *(fact for fact in summary.facts if fact[0] == "note"),
        ]
        return Contents("Design", facts)

    def _model_facts(self) -> Facts:
        return [
            ("value", f"{self.value:.8g} = {self._formula}"),
            ("regressors", f"{len(self.regressors):,}: {phrases.names_text(self.regressors)}"),
            *scenario_facts(self.scenarios, self.value),
            *limit_facts(self.limits),
        ]


def heaviest(weights: Floats) -> Indices:
    """The positions, ascending, of as many of the largest weights as a summary shows."""
    return np.sort(np.argsort(-weights, kind="stable")[:MOST_ROWS])


def stored_name(field: str) -> str:
    """What a field is called in a file."""
    return field.lstrip("_")


def public_fields(result: Shown) -> dict[str, Any]:
    """A result's attributes, as plain values that JSON can hold."""
    return {name: plain(value) for name, value in vars(result).items() if not name.startswith("_")}


def plain(value: Any) -> Any:
    if isinstance(value, Shown):
        return public_fields(value)
    if isinstance(value, History):
        return [plain(record._asdict()) for record in value]
    if isinstance(value, LimitUse | ScenarioUse):
        return plain(value._asdict())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else [plain(each) for each in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return value
