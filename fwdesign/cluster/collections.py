"""Dask arrays and DataFrames as sources, and a Parquet lake as a Dask array."""

import math
import uuid
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from dask._task_spec import Task as GraphTask
from dask.base import tokenize

from fwdesign.cluster.chunks import SHUFFLED, Describe, chunks_of
from fwdesign.cluster.lowering import Lower
from fwdesign.cluster.payload import call, pack
from fwdesign.models.encoder import TableCandidates
from fwdesign.passes.runner import Run
from fwdesign.sources.faults import BadCellError
from fwdesign.sources.matrix import MatrixPart, MatrixSource, as_matrix, check_matrix
from fwdesign.sources.source import Source
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError

if TYPE_CHECKING:
    from fwdesign.cluster.frames import Uses


def open_collection(collection: Any, run: Run, uses: "Uses | None" = None) -> Source:
    if hasattr(collection, "chunks"):
        return DaskArraySource(collection, run)

    from fwdesign.cluster.frames import DaskFrameSource  # An array needs no pandas.

    return DaskFrameSource(collection, run, uses)


class DaskArraySource(MatrixSource):
    def __init__(self, array: Any, run: Run) -> None:
        check_matrix(array.shape, array.dtype, "The candidates")
        lowered = run(Lower(), {0: array})
        if any(map(math.isnan, array.shape[1:])):
            self.rows_read_opening += lowered.collection.shape[0]
        array, chunks = lowered.collection, chunks_of(lowered)
        super().__init__(array.shape, array.dtype)
        if lowered.shuffled:
            self.notes += (SHUFFLED,)
        sizes = array.chunks[0]
        if math.isnan(array.shape[0]):
            sizes = run(Describe(len), dict(enumerate(chunks)))
            self.rows_read_opening += sum(sizes)
        starts = np.cumsum([0, *sizes]).tolist()
        self.count = starts[-1]
        self.parts = [
            chunk.placed(start, size, partial(_as_matrix_part, start, (size, *array.shape[1:])))
            for chunk, start, size in zip(chunks, starts, sizes, strict=False)
            if size
        ]


def _as_matrix_part(start: int, shape: tuple[int, ...], chunk: Any) -> MatrixPart:
    matrix = as_matrix(chunk, f"The rows from {start} on", start, several_rows=len(shape) == 3)
    if matrix.shape != shape:
        raise InputError(
            f"The Dask chunk at row {start} has shape {matrix.shape}, but the array declares "
            f"{shape}. Correct its chunks=, or call compute_chunk_sizes()."
        )
    return MatrixPart(matrix, start)


def as_dask_array(candidates: TableCandidates) -> Any:
    """The regressors, lazily, with one chunk for each block."""
    import dask.array as da

    name = f"read-parquet-{tokenize(candidates.identity or uuid.uuid4(), candidates.names)}"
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
