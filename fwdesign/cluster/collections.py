"""Dask arrays and DataFrames as sources, and a Parquet lake as a Dask array."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from dask._task_spec import Task as GraphTask
from dask.base import tokenize

from fwdesign.cluster.graph import CHANGED
from fwdesign.cluster.lowering import Lower, Lowered
from fwdesign.cluster.payload import call, pack
from fwdesign.models.encoder import TableCandidates
from fwdesign.passes.runner import Run, Task
from fwdesign.sources.datatypes.schemas import common_schema, is_position, label_columns
from fwdesign.sources.deferred import Deferred
from fwdesign.sources.faults import BadCellError
from fwdesign.sources.frames.arrow_source import ArrowPart
from fwdesign.sources.matrix import MatrixPart, MatrixSource, as_matrix, check_matrix
from fwdesign.sources.source import Source
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError

SHUFFLED = (
    "The Dask input is shuffled, so its rows may come in another order when it is next computed. "
    "Identify them by their columns, and not by their numbers."
)


def open_collection(collection: Any, run: Run) -> Source:
    if hasattr(collection, "chunks"):
        return DaskArraySource(collection, run)
    return DaskFrameSource(collection, run)


class DaskArraySource(MatrixSource):
    def __init__(self, array: Any, run: Run) -> None:
        check_matrix(array.shape, array.dtype, "The candidates")
        lowered = run(Lower(), {0: array})
        if math.isnan(array.shape[1]):
            self.rows_read_opening += lowered.collection.shape[0]
        array, chunks = lowered.collection, _chunks(lowered)
        super().__init__(array.shape[1], array.dtype)
        if lowered.shuffled:
            self.notes += (SHUFFLED,)
        sizes = array.chunks[0]
        if math.isnan(array.shape[0]):
            sizes = run(_Describe(len), dict(enumerate(chunks)))
            self.rows_read_opening += sum(sizes)
        starts = np.cumsum([0, *sizes]).tolist()
        self.count = starts[-1]
        self.parts = [
            chunk.placed(start, size, partial(_as_matrix_part, start, (size, array.shape[1])))
            for chunk, start, size in zip(chunks, starts, sizes, strict=False)
            if size
        ]


def _as_matrix_part(start: int, shape: tuple[int, int], chunk: Any) -> MatrixPart:
    matrix = as_matrix(chunk, f"The rows from {start} on", start)
    if matrix.shape != shape:
        raise InputError(
            f"The Dask chunk at row {start} has shape {matrix.shape}, but the array declares "
            f"{shape}. Correct its chunks=, or call compute_chunk_sizes()."
        )
    return MatrixPart(matrix, start)


class DaskFrameSource(Source):
    """One pass learns each partition's length and types, which a DataFrame does not declare."""

    label = "the Dask DataFrame"

    def __init__(self, frame: Any, run: Run) -> None:
        if not hasattr(frame, "columns") or frame.ndim != 2:
            kind = type(frame).__name__
            raise InputError(f"The candidates are a Dask {kind}. Pass a Dask array or DataFrame.")
        lowered = run(Lower(), {0: frame})
        chunks = _chunks(lowered)
        if lowered.shuffled:
            self.notes += (SHUFFLED,)
        with_index = not is_position(frame.index)  # Those often restart in each part.
        describe = _Describe(partial(_size_and_schema, with_index))
        described = run(describe, dict(enumerate(chunks)))
        schemas = {f"partition {k}": schema for k, (size, schema) in enumerate(described) if size}
        if not schemas:
            raise InputError(f"The candidates are empty: there are no rows in {self.label}.")
        self.schema, self.unusable = common_schema(schemas)
        self.labels = frozenset().union(*map(label_columns, schemas.values()))
        starts = np.cumsum([0, *(size for size, _ in described)]).tolist()
        self.count = self.rows_read_opening = starts[-1]
        self.parts = [
            chunk.placed(start, size, partial(_as_part, with_index, start, size))
            for chunk, start, (size, _) in zip(chunks, starts, described, strict=False)
            if size
        ]


def _as_part(with_index: bool, start: int, size: int, partition: Any) -> ArrowPart:
    if len(partition) != size:
        raise InputError(f"The partition at row {start} {CHANGED}")
    return ArrowPart(_as_table(partition, with_index), start)


def _as_table(partition: Any, with_index: bool) -> pa.Table:
    from fwdesign.sources.frames.pandas_frames import from_pandas  # An array needs no pandas.

    return from_pandas(partition, with_index)


def _size_and_schema(with_index: bool, partition: Any) -> tuple[int, pa.Schema]:
    return len(partition), _as_table(partition, with_index).schema


@dataclass(frozen=True)
class _Describe(Task[list[Any]]):
    describe: Callable[[Any], Any]

    def __call__(self, block: Any, index: int) -> tuple[list[Any], None]:
        return [self.describe(block)], None

    def merge(self, results: Sequence[list[Any]]) -> list[Any]:
        return [description for result in results for description in result]


def _chunks(lowered: Lowered) -> list[Deferred]:
    return [Deferred(lowered.graph, key, _itself) for key in lowered.keys]


def _itself(chunk: Any) -> Any:
    return chunk


def as_dask_array(candidates: TableCandidates) -> Any:
    """The regressors, lazily, with one chunk for each block."""
    import dask.array as da

    name = f"read-parquet-{tokenize(candidates.identity, candidates.names)}"
    graph = {
        (name, k, 0): GraphTask((name, k, 0), call, pack(partial(_load, block, candidates.names)))
        for k, block in enumerate(candidates.blocks)
    }
    chunks = tuple(block.size for block in candidates.blocks), (len(candidates.names),)
    return da.Array(graph, name, chunks, meta=np.empty((0, 0)))


def _load(block: Any, names: Sequence[str]) -> Floats:
    matrix = np.empty((block.size, len(names)), order="F")
    try:
        for batch in block.batches():
            matrix[batch.start - block.start :][: len(batch.x)] = batch.x
    except BadCellError as error:
        row, column, found = error.args
        raise InputError(f"There is {found} at row {row}, column {column!r}.") from None
    return matrix
