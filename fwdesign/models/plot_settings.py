"""Telling which rows share a setting of the hard-to-change factors, wherever they are read."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from fwdesign.models.encoder import Encoder, TableCandidates
from fwdesign.models.fitted import Fitted
from fwdesign.models.plain import Appended, FittedTable, PlainEncoder
from fwdesign.passes.candidates import Batch, Candidates
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.errors import InputError

#: A key has as many bits of a hash as a float holds exactly.
KEY_BITS = 53


def setting_keys(table: pa.RecordBatch | pa.Table, columns: Sequence[str]) -> Floats:
    """A number for each row, which is the same where these columns are."""
    from pandas.util import hash_array

    keys = np.zeros(len(table), np.uint64)
    for name in columns:
        column = table[name]
        if isinstance(column, pa.ChunkedArray):
            column = column.combine_chunks()
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if pa.types.is_nested(column.type):
            raise InputError(f"Column {name!r} holds {column.type}, and so has no levels.")
        if pa.types.is_floating(column.type):
            values = column.to_numpy(zero_copy_only=False).astype(np.float64) + 0.0  # not -0.0
        else:
            values = column.to_numpy(zero_copy_only=False)
        keys = hash_array(keys) ^ hash_array(values)
    return (keys >> np.uint64(64 - KEY_BITS)).astype(np.float64)


class _KeyEncoder(Encoder):
    def __init__(self, columns: Sequence[str]) -> None:
        self.columns, self.names, self.precision = tuple(columns), ("setting",), np.zeros(1)

    def encode(self, batch: pa.RecordBatch, start: int, offsets: Indices | None = None) -> Batch:
        return Batch(setting_keys(batch, self.columns)[:, None], start, offsets)


def with_keys(fitted: Fitted, columns: Sequence[str]) -> Candidates:
    """The candidates' regressors, and then the key of each one's setting of these columns."""
    fitted.source.require(columns)
    encoder = Appended(_encoder_of(fitted), _KeyEncoder(columns))
    return TableCandidates(fitted.source, encoder, fitted.skip_missing)


def decided_by(fitted: Fitted, columns: Sequence[str]) -> Indices:
    """The positions of the regressors that read no other column."""
    encoder = _encoder_of(fitted)
    if isinstance(encoder, PlainEncoder):
        return np.flatnonzero([name in columns for name in encoder.names])

    from fwdesign.models.formulas.expansion import FormulaEncoder

    assert isinstance(encoder, FormulaEncoder)
    used_in = encoder.scope.aliases.used_in
    reads = [
        {c for piece, _ in parts for c in used_in(piece.expression)}
        for _, parts in encoder.products
    ]
    return np.flatnonzero([each <= set(columns) for each in reads])


def _encoder_of(fitted: Fitted) -> Encoder:
    if isinstance(fitted, FittedTable):
        return fitted.encoder
    return PlainEncoder(fitted.source, fitted.names)
