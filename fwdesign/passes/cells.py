"""Finding the cell that spoils a batch."""

import numpy as np

from fwdesign.sources.base import LARGEST, BadCellError, Batch


def check_cells(batch: Batch) -> None:
    x = batch.x
    if x.size and not -LARGEST < float(x.min()) <= float(x.max()) < LARGEST:
        bad = ~(np.abs(x, dtype=np.float64) < LARGEST)
        row, column = np.unravel_index(bad.argmax(), x.shape)
        raise BadCellError(batch.number(row), int(column), float(x[row, column]))
