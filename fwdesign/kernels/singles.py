"""A vector of float32 lanes, one for each row of a tile, for use inside kernels.

As in `simd.py` the type is LLVM's generic one, and a row's result does not depend on its width.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_jitable, register_model
from numpy.typing import NDArray

from fwdesign.kernels.grades import DROPPED_SINGLE_BITS, LOWEST_SINGLE
from fwdesign.kernels.simd import CACHE_LINE, cell_address, prefetch_address


def _has_wide_registers() -> bool:
    features = numba.config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return "+avx512f" in features


#: Two registers of AVX-512 or AVX2, or four of NEON.
TILE_ROWS = 32 if _has_wide_registers() else 16
#: `turn` works on squares of this many rows and columns, and on so many rows in all.
SQUARE, TURNED = 4, 16

_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), TILE_ROWS)


class _Singles(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="fwdesign.singles")


_singles = _Singles()


@register_model(_Singles)
class _SinglesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


@register_jitable
def empty_tile(columns: int) -> NDArray[np.float32]:
    """Room for a vector for each column, from the start of a cache line."""
    padded = np.empty(columns * TILE_ROWS + 16, np.float32)
    first = (16 - int(padded.ctypes.data) // 4 % 16) % 16
    return padded[first : first + columns * TILE_ROWS]


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


def _vector_at(context: Any, builder: Any, kind: Any, array: Any, offset: Any, count: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_value_type(kind.dtype), count)
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _run_from(
    context: Any, builder: Any, kind: Any, matrix: Any, row: Any, column: Any, count: int
) -> Any:
    """The cells that lie in memory from `matrix[row, column]` on."""
    address = cell_address(context, builder, kind, matrix, row, column)
    stored = ir.VectorType(context.get_value_type(kind.dtype), count)
    return builder.load(builder.bitcast(address, stored.as_pointer()), align=4)


def _rounded(builder: Any, cells: Any) -> Any:
    singles = ir.VectorType(ir.FloatType(), cells.type.count)
    return cells if cells.type == singles else builder.fptrunc(cells, singles)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """The same number, rounded to float32, in every lane."""

    def generate(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        one = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), args[0], _INT(0))
        return _shuffle(builder, one, one, [0] * TILE_ROWS)

    return _singles(types.float32), generate


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """A vector of a contiguous float32 array, from `array.flat[offset]` on."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(
            _vector_at(context, builder, array, args[0], args[1], TILE_ROWS), align=4
        )

    return _singles(array, types.intp), generate


@intrinsic
def broadcast(_: Any, array: Any, offset: Any) -> Any:
    """`array.flat[offset]` in every lane."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        one = builder.load(_vector_at(context, builder, array, args[0], args[1], 1), align=4)
        return _shuffle(builder, one, one, [0] * TILE_ROWS)

    return _singles(array, types.intp), generate


def _grades(builder: Any, scores: Any) -> Any:
    """As `grades_of` gives them, for scores that are not negative."""
    kind = ir.VectorType(_INT, TILE_ROWS)

    def every(number: int) -> Any:
        return ir.Constant(kind, [number] * TILE_ROWS)

    leading = builder.lshr(builder.bitcast(scores, kind), every(DROPPED_SINGLE_BITS))
    grades = builder.sub(leading, every(LOWEST_SINGLE))
    grades = builder.select(builder.icmp_signed("<", grades, every(0)), every(0), grades)
    grades = builder.select(builder.icmp_signed(">", grades, every(255)), every(255), grades)
    return builder.trunc(grades, ir.VectorType(ir.IntType(8), TILE_ROWS))


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector to a contiguous array of floats or grades, from `array.flat[offset]` on."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        lanes = args[2]
        if array.dtype == types.float64:
            lanes = builder.fpext(lanes, ir.VectorType(ir.DoubleType(), TILE_ROWS))
        elif array.dtype == types.uint8:
            lanes = _grades(builder, lanes)
        place = _vector_at(context, builder, array, args[0], args[1], TILE_ROWS)
        builder.store(lanes, place, align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _singles), generate


@intrinsic
def down_column(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`matrix[row : row + TILE_ROWS, column]`, of a matrix whose columns are contiguous."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        array, row, column = args
        return _rounded(builder, _run_from(context, builder, matrix, array, row, column, TILE_ROWS))

    return _singles(matrix, types.intp, types.intp), generate


@intrinsic
def prefetch_run(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Ask the cache for the `TILE_ROWS` cells that lie in memory from `matrix[row, column]` on."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        first = cell_address(context, builder, matrix, *args)
        for k in range(0, TILE_ROWS, 8 * CACHE_LINE // matrix.dtype.bitwidth):
            prefetch_address(builder, builder.gep(first, [_INT(k)]))
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp), generate


@intrinsic
def turn(_: Any, matrix: Any, row: Any, column: Any, tile: Any, lane: Any) -> Any:
    """Put 16 rows of 4 columns in the tile's vectors for those columns, from a lane on.

    The matrix's rows must be contiguous. Four squares are transposed side by side.
    """

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        array, row, column, out, lane = args

        def joined(a: Any, b: Any) -> Any:
            return _shuffle(builder, a, b, list(range(2 * a.type.count)))

        def line(k: int) -> Any:
            """Row k of each square."""
            rows = (builder.add(row, row.type(first + k)) for first in range(0, TURNED, SQUARE))
            a, b, c, d = (
                _run_from(context, builder, matrix, array, r, column, SQUARE) for r in rows
            )
            return _rounded(builder, joined(joined(a, b), joined(c, d)))

        def woven(a: Any, b: Any, *patterns: tuple[int, ...]) -> list[Any]:
            firsts = range(0, TURNED, SQUARE)
            return [_shuffle(builder, a, b, [f + k for f in firsts for k in p]) for p in patterns]

        singly = (0, TURNED, 1, TURNED + 1), (2, TURNED + 2, 3, TURNED + 3)
        in_pairs = (0, 1, TURNED, TURNED + 1), (2, 3, TURNED + 2, TURNED + 3)
        upper, lower = woven(line(0), line(1), *singly), woven(line(2), line(3), *singly)
        columns = woven(upper[0], lower[0], *in_pairs) + woven(upper[1], lower[1], *in_pairs)
        for k, cells in enumerate(columns):
            at = builder.mul(builder.add(column, column.type(k)), column.type(TILE_ROWS))
            place = _vector_at(context, builder, tile, out, builder.add(at, lane), TURNED)
            builder.store(cells, place, align=4)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, tile, types.intp), generate


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    """`a + b`."""
    return _singles(_singles, _singles), lambda _c, builder, _s, args: builder.fadd(*args)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, fused where the processor can."""

    def generate(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        signature = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        name = f"llvm.fmuladd.v{TILE_ROWS}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)

    return _singles(_singles, _singles, _singles), generate


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    """The larger of lanes that are not negative. Their bits are compared, so a NaN beats all."""

    def generate(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        a, b = (builder.bitcast(each, ir.VectorType(_INT, TILE_ROWS)) for each in args)
        return builder.bitcast(builder.select(builder.icmp_unsigned(">", a, b), a, b), _VECTOR)

    return _singles(_singles, _singles), generate


@intrinsic
def least_from(_: Any, least: Any, value: Any, floor: Any) -> Any:
    """`min(least, value) if value >= floor else least`, lane by lane."""

    def generate(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        least, value, floor = args
        is_lower = builder.and_(
            builder.fcmp_ordered("<", value, least), builder.fcmp_ordered(">=", value, floor)
        )
        return builder.select(is_lower, value, least)

    return _singles(_singles, _singles, _singles), generate
