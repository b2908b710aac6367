"""The pass that tells a formula about all the rows: levels, ranges, moments and quantiles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.arrays import Floats
from fwdesign.arrow import from_numpy
from fwdesign.candidates.base import NULL, BadCellError
from fwdesign.candidates.table import Part, complete_rows
from fwdesign.errors import InputError
from fwdesign.models.expressions import Scope, as_labels, unwrapped
from fwdesign.models.moments import Moments
from fwdesign.passes.runner import Task

MOST_LEVELS = 2000
#: Quantiles, for the knots of splines, come from this many rows at most.
QUANTILE_ROWS = 1 << 18


class Levels(NamedTuple):
    #: Each level that occurs, with the number of its first row and that row itself.
    witnesses: dict[Any, tuple[int, dict[str, Any]]]
    #: The order that the column declares, if it declares the same one throughout.
    declared: list[Any] | None


class Summary(NamedTuple):
    levels: dict[str, Levels]
    moments: dict[str, Moments]
    samples: dict[str, Floats]


@dataclass(frozen=True)
class Profile(Task[list[Summary]]):
    """Its result is one summary, or none if no row is complete."""

    scope: Scope
    count: int  # of rows in the whole table
    skip_missing: bool
    categorical: Sequence[str] = ()
    #: Numeric expressions, each with the highest moment wanted.
    numeric: Mapping[str, int] | None = None
    sampled: Sequence[str] = ()

    def __call__(self, part: Part, index: int) -> tuple[list[Summary], None]:
        summaries: list[Summary] = []
        start = part.start
        for whole in part.read(self.scope.columns, 1 << 18):
            batch, offsets = complete_rows(whole, start, None, self.skip_missing, nan_too=True)
            numbers = start + (np.arange(len(batch)) if offsets is None else offsets)
            if len(batch):
                summaries = self.merge([summaries, [self._summarise(batch, numbers, summaries)]])
            start += len(whole)
        return summaries, None

    def _summarise(self, batch: pa.RecordBatch, numbers: Any, earlier: list[Summary]) -> Summary:
        variables, summary = self.scope.variables(batch), Summary({}, {}, {})
        for expression in self.categorical:
            labels = as_labels(self.scope.evaluate(expression, variables))
            known = earlier[0].levels[expression].witnesses if earlier else {}
            summary.levels[expression] = self._levels(expression, labels, batch, numbers, known)
        for expression, order in (self.numeric or {}).items():
            values = np.asarray(unwrapped(self.scope.evaluate(expression, variables)), np.float64)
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
    ) -> Levels:
        if labels.null_count:
            row = int(numbers[pc.index(labels.is_null(), True).as_py()])
            raise BadCellError(row, self.scope.aliases.restore(expression), NULL)
        declared = labels.dictionary.to_pylist() if pa.types.is_dictionary(labels.type) else None
        occurring = labels.unique()
        self._limit(expression, len(occurring))
        levels = occurring.to_pylist()
        if all(level in known for level in levels):
            return Levels({}, declared)
        firsts = pc.index_in(_plain(occurring), _plain(labels)).to_numpy()
        rows = batch.take(from_numpy(firsts)).to_pylist()
        witnesses = zip(numbers[firsts].tolist(), rows, strict=True)
        return Levels(dict(zip(levels, witnesses, strict=True)), declared)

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
        levels = {}
        for expression, first in parts[0].levels.items():
            each = [part.levels[expression] for part in parts]
            witnesses = {k: v for one in reversed(each) for k, v in one.witnesses.items()}
            self._limit(expression, len(witnesses))
            agreed = all(one.declared == first.declared for one in each)
            levels[expression] = Levels(witnesses, first.declared if agreed else None)
        moments = {e: Moments.merged([part.moments[e] for part in parts]) for e in parts[0].moments}
        samples = {e: np.concatenate([part.samples[e] for part in parts]) for e in parts[0].samples}
        return [Summary(levels, moments, samples)]

    def _limit(self, expression: str, count: int) -> None:
        if count > MOST_LEVELS:
            raise InputError(
                f"{self.scope.aliases.restore(expression)!r} has more than {MOST_LEVELS:,} levels, "
                "the limit for a category. Is it an identifier, or numbers stored as text?"
            )


def _plain(labels: pa.Array) -> pa.Array:
    return labels.dictionary_decode() if pa.types.is_dictionary(labels.type) else labels
