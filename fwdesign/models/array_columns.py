"""With no model, an array's columns are the regressors, and are read where they lie."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fwdesign.kernels.gather import gather_rows
from fwdesign.models.derived import Complete, DerivedCandidates
from fwdesign.models.fitted import Fitted
from fwdesign.models.shortening import shortened
from fwdesign.numerics.layout import Layout
from fwdesign.passes.candidates import Batch, Block, Candidates
from fwdesign.passes.runner import Run
from fwdesign.sources.columns import choose_positions
from fwdesign.sources.deferred import mapped
from fwdesign.sources.faults import cell_place
from fwdesign.sources.matrix import MatrixPart, array_place
from fwdesign.sources.source import Records, Source, block_rows, spread_positions
from fwdesign.support import tuning
from fwdesign.support.arrays import EPS, Floats, Indices, Matrix, Rows, rows_at
from fwdesign.support.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedArray(Fitted):
    chosen: tuple[int, ...] | None  # the positions of the regressors, unless they are all columns

    @classmethod
    def of(cls, source: Source, columns: Sequence[str | int] | None) -> Self:
        if columns is None:
            return cls(source=source, names=tuple(source.names), chosen=None)
        chosen = choose_positions(columns, source.names)
        return cls(source=source, names=tuple(source.names[j] for j in chosen), chosen=chosen)

    @property
    def has_several_lines(self) -> bool:
        return self.source.rows_each is not None

    def unweighted(self) -> Candidates:
        candidates = ArrayCandidates(self.source, self.names, self.chosen)
        if not self.skip_missing:
            return candidates
        complete = DerivedCandidates(candidates, Complete(), self.names, candidates.precision)
        complete.incomplete = "skipped"
        return complete

    def candidates(self) -> Candidates:
        return shortened(super().candidates())

    def applied_to(self, other: Source, run: Run) -> Fitted:
        if not self.has_several_lines or other.dtype is None:
            from fwdesign.models.plain import on_other_rows

            return on_other_rows(self, self.names, other, run, by_name=False)
        if len(other.names) == len(self.source.names):
            return replace(self, source=other, skip_missing=False)
        if len(other.names) != len(self.names):
            raise InputError(
                f"There are {len(other.names)} columns, and the candidates have {len(self.names)}."
            )
        return replace(self, source=other, skip_missing=False, chosen=None)


class ArrayCandidates(Candidates):
    def __init__(
        self, source: Source, names: tuple[str, ...], chosen: tuple[int, ...] | None
    ) -> None:
        assert source.dtype is not None
        self.source, self.dtype, self.chosen = source, source.dtype, chosen
        self.names = self.factors = names
        self.layout, self.transparent = Layout(source.rows_each or 1), source.rows_each is None
        self.precision = np.full(len(names), stored_precision(source.dtype))
        self.count, self.notes = source.count, source.notes
        self.in_memory, self.random_access = source.in_memory, source.random_access
        self.rows_read_opening = source.rows_read_opening
        self.blocks = [mapped(part, partial(_as_block, chosen)) for part in source.parts]

    def place(self, row: int, column: int | str | None) -> str:
        if not isinstance(column, int):
            return cell_place(row, column) if self.transparent else f"candidate {row}"
        line, column = divmod(column, len(self.names))
        column = column if self.chosen is None else self.chosen[column]
        return cell_place(row, column) if self.transparent else array_place(row, line, column)

    def as_it_lies(self) -> Floats | None:
        array = self.source.in_one_piece()
        if array is None or self.chosen is not None or self.count == 0:
            return None
        ready = array.dtype == np.float64 and array.flags.c_contiguous and array.flags.aligned
        return array.reshape(self.count, -1) if ready else None

    def known_records(self, rows: Rows) -> "Records | None":
        if self.in_memory or self.chosen is not None or self.dtype not in (np.float64, np.float32):
            return None
        records = rows.x.astype(self.dtype)
        return records if self.transparent else records.reshape(len(rows), -1, len(self.names))


@dataclass(frozen=True, eq=False)
class MatrixBlock(Block):
    array: NDArray[Any]
    start: int
    columns: tuple[int, ...] | None = None

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.array)

    def batches(self) -> Iterator[Batch]:
        step = block_rows(math.prod(self.array.shape[1:]))
        for first in range(0, self.size, step):
            yield Batch(self._regressors(self.array[first : first + step]), self.start + first)

    def to_score(self) -> Iterator[Batch]:
        """A long block at once, if that takes no copy. A Dask chunk may be longer still."""
        is_short = self.size <= tuning.LONGEST_BLOCK * block_rows(self.array.shape[1])
        if self._is_ready and is_short and self.array.shape[1] < tuning.WIDE:
            return iter([Batch(self.array, self.start)])
        return self.batches()

    @property
    def _is_ready(self) -> bool:
        """Whether kernels can read the regressors where they lie."""
        return self.array.ndim == 2 and self.columns is None and _suits_kernels(self.array)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Rows, int]:
        return self.pick(self.start + spread_positions(self.size, count, rng))

    def pick(self, numbers: Indices) -> tuple[Rows, int]:
        array, positions = self.array, numbers - self.start
        if self._is_ready and len(positions) >= tuning.WORTH_GATHERING:
            x: Matrix = np.empty((len(positions), array.shape[1]))
            gather_rows(array, positions, x)
        else:
            x = self._regressors(rows_at(array, positions))
        return Rows(numbers, np.asarray(x, np.float64)), len(numbers)

    def records(self, numbers: Indices, x: Floats | None) -> tuple[Records, int]:
        return np.asarray(self.array[numbers - self.start]), len(numbers)

    def _regressors(self, part: NDArray[Any]) -> Matrix:
        if self.columns is not None:
            part = part[..., self.columns]
        if part.ndim == 3:
            part = part.reshape(len(part), part.shape[1] * part.shape[2])
        if _suits_kernels(part):
            return part
        with np.errstate(over="ignore"):  # An overflow is then reported as the infinity it makes.
            return part.astype(np.float64)


def _suits_kernels(array: NDArray[Any]) -> bool:
    return array.dtype in (np.float64, np.float32) and array.flags.aligned


def _as_block(columns: tuple[int, ...] | None, part: MatrixPart) -> MatrixBlock:
    return MatrixBlock(part.array, part.start, columns)


def stored_precision(dtype: np.dtype[Any]) -> float:
    return max(float(np.finfo(dtype).eps), EPS) if dtype.kind == "f" else EPS
