"""A part of which only some rows are candidates. All keep their numbers."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from fwdesign.sources.source import ADMITTED, Part, spread_positions
from fwdesign.support.arrays import Indices, Mask
from fwdesign.support.arrow import from_numpy

#: One answer for all the rows, or a bit for each, as `np.packbits` packs them.
Admitted = bool | NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class FilteredPart(Part):
    whole: Part
    admitted: Admitted

    @property
    def start(self) -> int:  # type: ignore[override]
        return self.whole.start

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.whole.size

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        mask, first = self._mask(), 0
        for batch in self.whole.read(columns, batch_rows):
            yield batch.append_column(ADMITTED, from_numpy(mask[first : first + len(batch)]))
            first += len(batch)

    def glance(
        self, columns: Sequence[str], count: int, rng: np.random.Generator
    ) -> tuple[Indices, pa.Table, int]:
        """Among the candidates, however few they are."""
        admitted = np.flatnonzero(self._mask())[: self.whole.reach(count)]
        if len(admitted) == 0:
            return super().glance(columns, count, rng)
        offsets = admitted[spread_positions(len(admitted), count, rng)]
        return offsets, *self.for_a_glance().take(columns, offsets)

    def for_a_glance(self) -> Part:
        return FilteredPart(self.whole.for_a_glance(), self.admitted)

    def coded(self, columns: Collection[str]) -> Part:
        return FilteredPart(self.whole.coded(columns), self.admitted)

    def take(self, columns: Sequence[str], offsets: Indices) -> tuple[pa.Table, int]:
        table, read = self.whole.take(columns, offsets)
        return table.append_column(ADMITTED, from_numpy(self._mask()[offsets])), read

    def _mask(self) -> Mask:
        if isinstance(self.admitted, bool):
            return np.full(self.size, self.admitted)
        return np.unpackbits(self.admitted, count=self.size).view(np.bool_)
