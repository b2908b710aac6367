"""A vector of eight float64 lanes, for use inside kernels.

Kernels give each lane one candidate row, so sums run down the lanes and never across them. The
type is LLVM's generic `<8 x double>`, which becomes one AVX-512 register, two of AVX2 or four of
NEON. Nothing depends on the auto-vectoriser, and nothing needs `fastmath`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_jitable, register_model
from numpy.typing import NDArray

LANES = 8
CACHE_LINE = 64

_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="fwdesign.lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


@register_jitable
def aligned_zeros(size: int) -> NDArray[np.float64]:
    """An array that starts a cache line, so no vector straddles two. Python may call it too."""
    padded = np.zeros(size + LANES)
    first = (LANES - int(padded.ctypes.data) // 8 % LANES) % LANES
    return padded[first : first + size]


def _build(builder: Any, values: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(values[0].type, LANES), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INT(lane))
    return vector


def _call(builder: Any, name: str, operands: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, signature, f"{name}.v{LANES}f64")
    return builder.call(function, operands)


def _vector_at(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def cell_address(
    context: Any, builder: Any, array_type: Any, array: Any, row: Any, column: Any
) -> Any:
    view = context.make_array(array_type)(context, builder, array)
    row_stride, column_stride = cgutils.unpack_tuple(builder, view.strides)
    offset = builder.add(builder.mul(row, row_stride), builder.mul(column, column_stride))
    address = builder.gep(builder.bitcast(view.data, cgutils.voidptr_t), [offset])
    return builder.bitcast(address, view.data.type)


def prefetch_address(builder: Any, address: Any) -> None:
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    read, keep_near, data = _INT(0), _INT(3), _INT(1)
    builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), read, keep_near, data])


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _lanes(types.float64), lambda _c, builder, _s, args: _build(builder, [args[0]] * LANES)


@intrinsic
def lane_numbers(_: Any) -> Any:
    """0, 1, ..., 7."""
    return _lanes(), lambda *_: ir.Constant(_VECTOR, [float(lane) for lane in range(LANES)])


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    """One lane of a vector."""
    signature = types.float64(_lanes, types.intp)
    return signature, lambda _c, builder, _s, args: builder.extract_element(*args)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """`array.flat[offset : offset + 8]` of a contiguous float64 array."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_vector_at(context, builder, array, *args), align=8)

    return _lanes(array, types.intp), generate


@intrinsic
def load_ahead(_: Any, array: Any, offset: Any) -> Any:
    """`load`, from an array that is streamed: it also asks the cache for what comes soon."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = _vector_at(context, builder, array, *args)
        prefetch_address(builder, builder.gep(address, [_INT(32)]))
        return builder.load(address, align=8)

    return _lanes(array, types.intp), generate


@intrinsic
def broadcast(_: Any, array: Any, offset: Any) -> Any:
    """`array.flat[offset]` in every lane, with no test for a negative index."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return _build(builder, [builder.load(builder.gep(data, [args[1]]))] * LANES)

    return _lanes(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """`array.flat[offset : offset + 8] = vector`."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        builder.store(args[2], _vector_at(context, builder, array, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _lanes), generate


@intrinsic
def gather(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`matrix[row : row + 8, column]` as float64, from any layout."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        array, row, column = args
        cells = [
            cell_address(
                context, builder, matrix, array, builder.add(row, row.type(offset)), column
            )
            for offset in range(LANES)
        ]
        stored = ir.VectorType(context.get_value_type(matrix.dtype), LANES)
        result = cgutils.alloca_once(builder, stored)
        stride = builder.extract_value(
            context.make_array(matrix)(context, builder, array).strides, 0
        )
        adjacent = builder.icmp_signed("==", stride, stride.type(matrix.dtype.bitwidth // 8))
        with builder.if_else(adjacent) as (in_a_column, scattered):
            with in_a_column:
                address = builder.bitcast(cells[0], stored.as_pointer())
                builder.store(builder.load(address, align=4), result)
            with scattered:
                builder.store(_build(builder, [builder.load(cell) for cell in cells]), result)
        vector = builder.load(result)
        return vector if stored == _VECTOR else builder.fpext(vector, _VECTOR)

    return _lanes(matrix, types.intp, types.intp), generate


@intrinsic
def prefetch(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Ask the cache for `matrix[row, column]`. A cell past the end is harmless."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        prefetch_address(builder, cell_address(context, builder, matrix, *args))
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp), generate


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, fused where the processor can."""
    signature = _lanes(_lanes, _lanes, _lanes)
    return signature, lambda _c, builder, _s, args: _call(builder, "llvm.fmuladd", args)


@intrinsic
def product_error(_: Any, a: Any, b: Any, product: Any) -> Any:
    """`a * b - product`, rounded once on every processor: exact if `product` is `a * b` rounded."""

    def generate(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        return _call(builder, "llvm.fma", [args[0], args[1], builder.fneg(args[2])])

    return _lanes(_lanes, _lanes, _lanes), generate


@intrinsic
def larger_magnitude(_: Any, size: Any, value: Any) -> Any:
    """`max(size, abs(value))`. The bits are compared as integers, so a NaN beats all else."""

    def generate(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        both = args[0], _call(builder, "llvm.fabs", [args[1]])
        a, b = (builder.bitcast(each, ir.VectorType(ir.IntType(64), LANES)) for each in both)
        return builder.bitcast(builder.select(builder.icmp_signed(">", a, b), a, b), _VECTOR)

    return _lanes(_lanes, _lanes), generate


@intrinsic
def if_greater(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then if a > b else otherwise`, lane by lane."""

    def generate(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], args[1]), args[2], args[3])

    return _lanes(_lanes, _lanes, _lanes, _lanes), generate


@intrinsic
def any_greater(_: Any, a: Any, b: Any) -> Any:
    """`any(a > b)`."""

    def generate(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *args), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_lanes, _lanes), generate


def _define_operator(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        signature = _lanes(_lanes, _lanes)
        return signature, lambda _c, builder, _s, args: getattr(builder, instruction)(*args)

    @overload(symbol)
    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba compares the two signatures.
        return (lambda a, b: apply(a, b)) if a == b == _lanes else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
