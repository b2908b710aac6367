"""With no model, an array's columns are the regressors, and are read where they lie."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fwdesign.models.fitted import Fitted
from fwdesign.passes.candidates import Batch, Block, Candidates
from fwdesign.passes.runner import Run
from fwdesign.sources.columns import choose_positions
from fwdesign.sources.deferred import mapped
from fwdesign.sources.faults import cell_place
from fwdesign.sources.matrix import MatrixPart
from fwdesign.sources.source import Records, Source, block_rows, spread_positions
from fwdesign.support.arrays import EPS, Floats, Indices, Matrix, Rows


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedArray(Fitted):
    chosen: tuple[int, ...] | None  # the positions of the regressors, unless they are all columns

    @classmethod
    def of(cls, source: Source, columns: Sequence[str | int] | None) -> Self:
        if columns is None:
            return cls(source=source, names=tuple(source.names), chosen=None)
        chosen = choose_positions(columns, source.names)
        return cls(source=source, names=tuple(source.names[j] for j in chosen), chosen=chosen)

    def unweighted(self) -> Candidates:
        return ArrayCandidates(self.source, self.names, self.chosen)

    def applied_to(self, other: Source, run: Run) -> Fitted:
        from fwdesign.models.plain import on_other_rows

        return on_other_rows(self, self.names, other, run, by_name=False)


class ArrayCandidates(Candidates):
    transparent = True

    def __init__(
        self, source: Source, names: tuple[str, ...], chosen: tuple[int, ...] | None
    ) -> None:
        assert source.dtype is not None
        self.source, self.dtype, self.chosen = source, source.dtype, chosen
        self.names = self.factors = names
        self.precision = np.full(len(names), stored_precision(source.dtype))
        self.count, self.notes = source.count, source.notes
        self.in_memory, self.random_access = source.in_memory, source.random_access
        self.rows_read_opening = source.rows_read_opening
        self.blocks = [mapped(part, partial(_as_block, chosen)) for part in source.parts]

    def place(self, row: int, column: int | str | None) -> str:
        if self.chosen is not None and isinstance(column, int):
            column = self.chosen[column]
        return cell_place(row, column)

    def as_it_lies(self) -> Floats | None:
        array = self.source.in_one_piece()
        if array is None or self.chosen is not None or self.count == 0:
            return None
        ready = array.dtype == np.float64 and array.flags.c_contiguous and array.flags.aligned
        return array if ready else None

    def known_records(self, rows: Rows) -> "Records | None":
        if self.in_memory or self.chosen is not None or self.dtype not in (np.float64, np.float32):
            return None
        return rows.x.astype(self.dtype)


@dataclass(frozen=True, eq=False)
class MatrixBlock(Block):
    array: NDArray[Any]
    start: int
    columns: tuple[int, ...] | None = None

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.array)

    def batches(self) -> Iterator[Batch]:
        step = block_rows(self.array.shape[1])
        for first in range(0, self.size, step):
            yield Batch(self._regressors(self.array[first : first + step]), self.start + first)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Rows, int]:
        return self.pick(self.start + spread_positions(self.size, count, rng))

    def pick(self, numbers: Indices) -> tuple[Rows, int]:
        x = self._regressors(self.array[numbers - self.start])
        return Rows(numbers, np.asarray(x, np.float64)), len(numbers)

    def records(self, numbers: Indices, x: Floats | None) -> tuple[Records, int]:
        return np.asarray(self.array[numbers - self.start]), len(numbers)

    def _regressors(self, part: NDArray[Any]) -> Matrix:
        if self.columns is not None:
            part = part[:, self.columns]
        if part.dtype in (np.float64, np.float32) and part.flags.aligned:
            return part
        with np.errstate(over="ignore"):  # An overflow is then reported as the infinity it makes.
            return part.astype(np.float64)


def _as_block(columns: tuple[int, ...] | None, part: MatrixPart) -> MatrixBlock:
    return MatrixBlock(part.array, part.start, columns)


def stored_precision(dtype: np.dtype[Any]) -> float:
    return max(float(np.finfo(dtype).eps), EPS) if dtype.kind == "f" else EPS
