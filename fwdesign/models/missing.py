"""Rows that are no candidates: those filtered out, and those with a missing value."""

import numpy as np
import pyarrow as pa

from fwdesign.sources.faults import NULL, BadCellError
from fwdesign.sources.source import ADMITTED
from fwdesign.support.arrays import Indices, Mask
from fwdesign.support.arrow import from_numpy, is_number_list, null_mask, to_floats, to_numpy


def complete_rows(
    batch: pa.RecordBatch, start: int, offsets: Indices | None, skip: bool, nan_too: bool
) -> tuple[pa.RecordBatch, Indices | None]:
    """The rows that are candidates, and their offsets. A missing value is skipped or refused."""
    keep = admitted = None
    if ADMITTED in batch.schema.names:
        if batch[ADMITTED].true_count < len(batch):
            keep = admitted = to_numpy(batch[ADMITTED]) > 0
        batch = batch.drop_columns([ADMITTED])
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        missing = _missing(column, nan_too)
        if missing is None:
            continue
        if admitted is not None:
            missing = missing & admitted
        if skip:
            keep = ~missing if keep is None else keep & ~missing
        elif missing.any():
            k = int(missing.argmax())
            found = "NaN" if pa.types.is_floating(column.type) and column[k].is_valid else NULL
            raise BadCellError(start + int(k if offsets is None else offsets[k]), name, found)
    if keep is None:
        return batch, offsets
    positions = np.flatnonzero(keep)
    return batch.take(from_numpy(positions)), positions if offsets is None else offsets[positions]


def _missing(column: pa.Array, nan_too: bool) -> Mask | None:
    missing = null_mask(column) if column.null_count else None
    if nan_too and pa.types.is_floating(column.type) and (nan := np.isnan(to_numpy(column))).any():
        missing = nan if missing is None else missing | nan
    if is_number_list(column.type) and (inner := _missing(column.flatten(), nan_too)) is not None:
        lengths = np.nan_to_num(to_floats(column.value_lengths())).astype(np.int64)
        missing = null_mask(column).copy()
        missing[np.repeat(np.arange(len(column)), lengths)[inner]] = True
    return missing
