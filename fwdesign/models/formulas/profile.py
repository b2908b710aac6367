"""The pass that tells a formula about all the rows: levels, ranges, moments and quantiles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.models.formulas.expressions import Scope, unwrapped
from fwdesign.models.formulas.factors import Variables
from fwdesign.models.formulas.functions import as_number
from fwdesign.models.formulas.interpreter import State
from fwdesign.models.formulas.moments import Moments
from fwdesign.models.missing import complete_rows
from fwdesign.passes.runner import Task
from fwdesign.sources.faults import BadCellError
from fwdesign.sources.source import Part
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats
from fwdesign.support.arrow import from_numpy
from fwdesign.support.errors import InputError

MOST_LEVELS = 2000
#: Quantiles, for the knots of splines, come from this many rows at most.
QUANTILE_ROWS = 1 << 18
#: So many rows of a batch usually hold all its levels.
EARLY_ROWS = 2048


class Witness(NamedTuple):
    """The first row at some level."""

    number: int
    among: pa.RecordBatch
    position: int

    @property
    def row(self) -> dict[str, Any]:
        return dict(self.among.slice(self.position, 1).to_pylist()[0])


#: For each level that occurs.
Witnesses = dict[Any, Witness]


class Summary(NamedTuple):
    levels: dict[str, Witnesses]
    #: For each column that a category is made of, the different dictionaries that it came with.
    orders: dict[str, list[tuple[Any, ...]]]
    moments: dict[str, Moments]
    samples: dict[str, Floats]
    row: pa.RecordBatch | None  # the first that is a candidate


@dataclass(frozen=True)
class Profile(Task[list[Summary]]):
    """Its result is one summary, or none if no row is complete."""

    scope: Scope
    count: int  # of rows in the whole table
    skip_missing: bool
    state: State | None = None  # of the transforms that are fitted already
    categorical: Sequence[str] = ()
    #: Numeric expressions, each with the highest moment wanted.
    numeric: Mapping[str, int] | None = None
    sampled: Sequence[str] = ()

    def __call__(self, part: Part, index: int) -> tuple[list[Summary], None]:
        summaries: list[Summary] = []
        start = part.start
        for whole in part.coded(self.scope.labels).read(self.scope.columns, tuning.INSPECTION_ROWS):
            batch, offsets = complete_rows(whole, start, None, self.skip_missing, nan_too=True)
            numbers = start + (np.arange(len(batch)) if offsets is None else offsets)
            if len(batch):
                summaries = self.merge([summaries, [self._summarise(batch, numbers, summaries)]])
            start += len(whole)
        return summaries, None

    def _summarise(self, batch: pa.RecordBatch, numbers: Any, earlier: list[Summary]) -> Summary:
        variables = Variables(self.scope, self.state, batch)
        summary = Summary({}, {}, {}, {}, batch.take(from_numpy(np.zeros(1, np.int64))))
        for expression in self.categorical:
            labels = variables.labels(expression)
            known = earlier[0].levels[expression] if earlier else {}
            summary.levels[expression] = self._levels(expression, labels, batch, numbers, known)
            for column in self.scope.aliases.used_in(expression):
                if column not in self.scope.labels and pa.types.is_dictionary(batch[column].type):
                    summary.orders[column] = [tuple(batch[column].dictionary.to_pylist())]
        for expression, order in (self.numeric or {}).items():
            with self.scope.blaming(f"{expression!r} in the formula"):
                value = as_number(self.scope.evaluate(expression, variables, self.state))
                values = np.asarray(unwrapped(value), np.float64).reshape(len(batch))
            if not np.isfinite(values).all():
                k = int(np.isfinite(values).argmin())
                raise BadCellError(
                    int(numbers[k]), self.scope.aliases.restore(expression), values[k]
                )
            summary.moments[expression] = Moments.of(values, order)
            if expression in self.sampled:
                summary.samples[expression] = values[self._in_sample(numbers)]
        return summary

    def _levels(
        self, expression: str, labels: pa.Array, batch: pa.RecordBatch, numbers: Any, known: Any
    ) -> Witnesses:
        if labels.null_count:
            row = int(numbers[pc.index(labels.is_null(), True).as_py()])
            raise BadCellError(row, self.scope.aliases.restore(expression), "a value with no level")
        labels, occurring = _until_all_occur(labels)
        self._limit(expression, len(occurring))
        levels = _plain(occurring).to_pylist()
        if all(level in known for level in levels):
            return {}
        firsts = pc.index_in(_keys(occurring), _keys(labels)).to_numpy()
        columns = self.scope.aliases.used_in(expression)
        rows = batch.select(columns).take(from_numpy(firsts))
        witnesses = (Witness(number, rows, k) for k, number in enumerate(numbers[firsts].tolist()))
        return dict(zip(levels, witnesses, strict=True))

    def _in_sample(self, numbers: Any) -> Any:
        """Rows chosen by a hash of their numbers, so that the chunking cannot matter."""
        if self.count <= QUANTILE_ROWS:
            return slice(None)
        golden = np.uint64(0x9E3779B97F4A7C15)
        return numbers.astype(np.uint64) * golden < np.uint64(2**64 * QUANTILE_ROWS // self.count)

    def merge(self, results: Sequence[list[Summary]]) -> list[Summary]:
        parts = [summary for result in results for summary in result]
        if len(parts) < 2:
            return parts
        levels: dict[str, Witnesses] = {}
        for expression in parts[0].levels:
            levels[expression] = {}
            for part in reversed(parts):  # so that the first witness stays
                levels[expression] |= part.levels[expression]
            self._limit(expression, len(levels[expression]))
        orders: dict[str, list[tuple[Any, ...]]] = {}
        for part in parts:
            for column, found in part.orders.items():
                orders[column] = list(dict.fromkeys([*orders.get(column, ()), *found]))
        moments = {e: Moments.merged([part.moments[e] for part in parts]) for e in parts[0].moments}
        samples = {e: np.concatenate([part.samples[e] for part in parts]) for e in parts[0].samples}
        return [Summary(levels, orders, moments, samples, parts[0].row)]

    def _limit(self, expression: str, count: int) -> None:
        if count > MOST_LEVELS:
            raise InputError(
                f"{self.scope.aliases.restore(expression)!r} has more than {MOST_LEVELS:,} levels, "
                "the limit for a category. Is it an identifier, or numbers stored as text?"
            )


def _until_all_occur(labels: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The first labels, or all if those lack a level, and the levels."""
    early = labels[:EARLY_ROWS]
    occurring = early.unique()
    if pa.types.is_dictionary(labels.type) and len(occurring) == len(labels.dictionary):
        return early, occurring
    everywhere = labels.unique()
    return early if len(everywhere) == len(occurring) else labels, everywhere


def _keys(labels: pa.Array) -> pa.Array:
    return labels.indices if pa.types.is_dictionary(labels.type) else labels


def _plain(labels: pa.Array) -> pa.Array:
    return labels.dictionary_decode() if pa.types.is_dictionary(labels.type) else labels
