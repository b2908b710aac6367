"""Some rows' factors as numbers that can be drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fwdesign.sources.source import Records
from fwdesign.support.scenery import Setting

if TYPE_CHECKING:
    import pyarrow as pa


def settings_of(records: Records, factors: Sequence[str]) -> tuple[Setting, ...]:
    """A column of lists gives a factor for each place in them."""
    if isinstance(records, np.ndarray):
        return tuple(
            Setting(name, records[:, int(name.removeprefix("x"))].astype(np.float64))
            for name in factors
        )
    return tuple(each for name in factors for each in _of_column(name, records[name]))


def _of_column(name: str, chunks: "pa.ChunkedArray") -> list[Setting]:
    import pyarrow as pa

    from fwdesign.sources.datatypes.python_values import as_text
    from fwdesign.support.arrow import is_number, is_number_list, to_floats

    column = chunks.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if is_number(column.type):
        return [Setting(name, to_floats(column))]
    if is_number_list(column.type):
        matrix = to_floats(column.flatten()).reshape(len(column), -1)
        return [Setting(f"{name}[{j}]", values) for j, values in enumerate(matrix.T)]
    labels, codes = np.unique(as_text(column), return_inverse=True)
    return [Setting(name, codes.astype(np.float64), tuple(labels.tolist()))]
