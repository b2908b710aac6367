"""A vector of float32 or float64 that fills two registers, for kernels that serve both precisions.

Four sums of strips are eight chains of multiply-adds, which is what keeps a core's units busy.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_jitable, register_model

from fwdesign.kernels.singles import TILE_ROWS

STRIP_BYTES = 4 * TILE_ROWS

_INT = ir.IntType(32)


class _Strip(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        super().__init__(name=f"fwdesign.strip({dtype})")
        self.dtype, self.count = dtype, 8 * STRIP_BYTES // dtype.bitwidth

    @property
    def vector(self) -> Any:
        return ir.VectorType(
            ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType(), self.count
        )


@register_model(_Strip)
class _StripModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


@register_jitable
def aligned_zeros(size: int, dtype: Any) -> Any:
    """An array that starts at a multiple of a strip's size."""
    padded = np.zeros(size + STRIP_BYTES, dtype)
    first = -int(padded.ctypes.data) % STRIP_BYTES // padded.itemsize
    return padded[first : first + size]


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INT, len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, mask)


def _everywhere(builder: Any, strip: _Strip, value: Any) -> Any:
    one = builder.insert_element(ir.Constant(strip.vector, ir.Undefined), value, _INT(0))
    return _shuffled(builder, one, [0] * strip.count)


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """The same number in every lane, in the precision of an array."""
    strip = _Strip(like.dtype)
    return strip(like, like.dtype), lambda _c, builder, _s, args: _everywhere(
        builder, strip, args[1]
    )


@intrinsic
def broadcast(_: Any, array: Any, offset: Any) -> Any:
    """`array.flat[offset]` in every lane."""
    strip = _Strip(array.dtype)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _everywhere(builder, strip, builder.load(_address(context, builder, array, *args)))

    return strip(array, types.intp), generate


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """A strip of a contiguous array, from `array.flat[offset]` on."""
    strip = _Strip(array.dtype)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args)
        return builder.load(builder.bitcast(address, strip.vector.as_pointer()), align=4)

    return strip(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, strip: Any) -> Any:
    """Write a strip to a contiguous array, from `array.flat[offset]` on."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args[:2])
        builder.store(args[2], builder.bitcast(address, strip.vector.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _Strip(array.dtype)), generate


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    """`a + b`."""
    return a(a, a), lambda _c, builder, _s, args: builder.fadd(*args)


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    """`a * b`."""
    return a(a, a), lambda _c, builder, _s, args: builder.fmul(*args)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, fused where the processor can."""

    def generate(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        signature = ir.FunctionType(a.vector, [a.vector] * 3)
        name = f"llvm.fmuladd.v{a.count}f{a.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)

    return a(a, a, a), generate


@intrinsic
def total(_: Any, strip: Any) -> Any:
    """The sum of the lanes, by halves, as a float64."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        sums, half = args[0], strip.count // 2
        while half:
            halves = (_shuffled(builder, sums, list(range(k, k + half))) for k in (0, half))
            sums, half = builder.fadd(*halves), half // 2
        first = builder.extract_element(sums, _INT(0))
        return context.cast(builder, first, strip.dtype, types.float64)

    return types.float64(strip), generate
