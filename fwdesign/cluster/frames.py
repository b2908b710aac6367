"""A Dask DataFrame as a source. Of a wide one, passes compute only the columns that they use."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pyarrow as pa

from fwdesign.cluster.chunks import SHUFFLED, Describe, chunks_of
from fwdesign.cluster.graph import CHANGED, LacksColumnsError
from fwdesign.cluster.lowering import TUNING, Lower
from fwdesign.passes.runner import Run
from fwdesign.sources.datatypes.schemas import common_schema, is_position, label_columns
from fwdesign.sources.deferred import Deferred, Wider
from fwdesign.sources.frames.arrow_source import ArrowPart
from fwdesign.sources.frames.pandas_frames import from_pandas
from fwdesign.sources.source import Source
from fwdesign.support.arrays import Indices
from fwdesign.support.errors import InputError

#: A frame is wide if it has at least this many columns that are not used, and no fewer than are.
LEAST_UNUSED = 8

#: Given a table's columns, those that a solve will probably use. None stands for all.
Uses = Callable[[Sequence[str]], Collection[str] | None]


class DaskFrameSource(Source):
    """One pass learns each partition's length and types, which a DataFrame does not declare."""

    label = "the Dask DataFrame"

    def __init__(self, frame: Any, run: Run, uses: Uses | None) -> None:
        if not hasattr(frame, "columns") or frame.ndim != 2:
            kind = type(frame).__name__
            raise InputError(f"The candidates are a Dask {kind}. Pass a Dask array or DataFrame.")
        used = None if uses is None else _worth_selecting(frame, uses)
        chunks = self._chunks(frame, run) if used is None else _narrow_chunks(frame, used, run)
        with_index = not is_position(frame.index)  # Those often restart in each part.
        described = run(Describe(partial(_size_and_schema, with_index)), dict(enumerate(chunks)))
        schemas = {f"partition {k}": schema for k, (size, schema) in enumerate(described) if size}
        if not schemas:
            raise InputError(f"The candidates are empty: there are no rows in {self.label}.")
        self.schema, self.unusable = common_schema(schemas)
        self.labels = frozenset().union(*map(label_columns, schemas.values()))
        integers: list[str] = []
        if used is not None:
            self.schema = _with_declared_columns(self.schema, frame, with_index)
            unseen = (field for field in self.schema if field.name not in used)
            integers = [field.name for field in unseen if pa.types.is_integer(field.type)]
        starts = np.cumsum([0, *(size for size, _ in described)]).tolist()
        self.count = self.rows_read_opening = starts[-1]
        self.parts = [
            chunk.placed(start, size, partial(_as_part, with_index, integers, start, size))
            for chunk, start, (size, _) in zip(chunks, starts, described, strict=False)
            if size
        ]

    def _chunks(self, frame: Any, run: Run) -> list[Deferred]:
        lowered = run(Lower(), {0: frame})
        if lowered.shuffled:
            self.notes += (SHUFFLED,)
        return chunks_of(lowered)


def _worth_selecting(frame: Any, uses: Uses) -> list[str] | None:
    """The columns to compute in each pass, if the others can be had later for the same rows."""
    from dask.dataframe.dask_expr._expr import Blockwise

    names = list(frame.columns)
    if len(set(names)) < len(names) or not all(isinstance(name, str) for name in names):
        return None
    if (wanted := uses(names)) is None:
        return None
    # Only its cells tell what a column of objects holds.
    used = [name for name in names if name in wanted or frame.dtypes[name] == np.object_]
    if not used or len(names) - len(used) < max(len(used), LEAST_UNUSED):
        return None
    # A shuffle or a repartition may place rows by their size, and tuning joins narrow partitions.
    steps = (step for step in frame.expr.walk() if step.dependencies())
    can_stop_tuning = dask.config.get(TUNING, None) is not None
    return used if can_stop_tuning and all(isinstance(step, Blockwise) for step in steps) else None


def _narrow_chunks(frame: Any, used: list[str], run: Run) -> list[Deferred]:
    narrow, whole = (run(Lower(tuned=False), {0: each}) for each in (frame[used], frame))
    if len(narrow.keys) != len(whole.keys):
        return chunks_of(whole)
    return [
        replace(chunk, wider=Wider(whole.graph, key, tuple(used)))
        for chunk, key in zip(chunks_of(narrow), whole.keys, strict=True)
    ]


def _with_declared_columns(seen: pa.Schema, frame: Any, with_index: bool) -> pa.Schema:
    """All the columns. Those that were not computed have the types that the frame declares."""
    fields = []
    for field in from_pandas(frame._meta_nonempty, with_index).schema:
        kind = field.type
        if pa.types.is_dictionary(kind):  # It may have more levels than it declares.
            kind = pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
        fields.append(seen.field(field.name) if field.name in seen.names else field.with_type(kind))
    return pa.schema(fields)


@dataclass(frozen=True, eq=False)
class _Partition(ArrowPart):
    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        self._require(columns)
        return super().read(columns, batch_rows)

    def take(self, columns: Sequence[str], offsets: Indices) -> tuple[pa.Table, int]:
        self._require(columns)
        return super().take(columns, offsets)

    def _require(self, columns: Sequence[str]) -> None:
        if lacking := sorted(set(columns).difference(self.table.column_names)):
            raise LacksColumnsError(f"The partition at row {self.start} lacks {lacking[0]!r}.")


def _as_part(
    with_index: bool, integers: Sequence[str], start: int, size: int, partition: Any
) -> ArrowPart:
    """Where declared `integers` have a gap, pandas makes floats of them."""
    if len(partition) != size:
        raise InputError(f"The partition at row {start} {CHANGED}")
    table = from_pandas(partition, with_index)
    for k, name in enumerate(table.column_names):
        if name in integers and pa.types.is_floating(table[k].type):
            table = table.set_column(k, name, pa.array(table[k].to_numpy(), from_pandas=True))
    return _Partition(table, start)


def _size_and_schema(with_index: bool, partition: Any) -> tuple[int, pa.Schema]:
    return len(partition), from_pandas(partition, with_index).schema
