"""Joining a result's own columns to the user's, losing none of either."""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from fwdesign.arrow import from_numpy, matrix_table
from fwdesign.candidates.base import Records
from fwdesign.candidates.matrix import column_labels
from fwdesign.files import replacing

Part = TypeVar("Part", bound=tuple[Any, Any])


def as_table(records: Records) -> pa.Table:
    if isinstance(records, np.ndarray):
        return matrix_table(records, column_labels(records.shape[1]))
    return records


def clear_of(reserved: Collection[str], names: Sequence[str]) -> list[str]:
    """The names, with `_input` added to any that is reserved until it is unique."""
    taken, renamed = {*reserved, *names}, []
    for name in names:
        if name in reserved:
            while name in taken:
                name += "_input"
            taken.add(name)
        renamed.append(name)
    return renamed


def with_own_columns(own: Mapping[str, NDArray[Any]], records: Records) -> pa.Table:
    table = as_table(records)
    columns = [*map(from_numpy, own.values()), *table.columns]
    return pa.Table.from_arrays(columns, [*own, *clear_of(own, table.column_names)])


def written_to(path: str | os.PathLike[str], parts: Iterable[Part]) -> Iterator[Part]:
    """Pass on each (row numbers, records) after writing it. The file appears after the last."""
    with replacing(path) as scratch, ExitStack() as stack:
        writer = None
        for part in parts:
            table = with_own_columns({"row": part[0]}, part[1])
            writer = writer or stack.enter_context(pq.ParquetWriter(scratch, table.schema))
            writer.write_table(table)
            yield part
