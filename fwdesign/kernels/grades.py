"""A score in a byte: the leading bits of its exponent and mantissa, rounded up."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from fwdesign.kernels.jit import INDICES, kernel

#: A float64 is cut after the fifth bit of its mantissa, which leaves 32 grades to a doubling.
DROPPED_BITS = 47
#: Grade 0 is for all up to about 1/32, and the last for all from about 8.
LOWEST = int(np.float64(1 / 32).view(np.int64)) >> DROPPED_BITS
#: The same for a float32.
DROPPED_SINGLE_BITS = 18
LOWEST_SINGLE = int(np.float32(1 / 32).view(np.int32)) >> DROPPED_SINGLE_BITS
#: So many grades are compared at once.
CHUNK = 64
#: Every score of grade g is under CEILINGS[g].
CEILINGS = np.append(((LOWEST + np.arange(1, 256)) << DROPPED_BITS).view(np.float64), np.inf)


def grades_of(
    scores: NDArray[np.float64], out: NDArray[np.uint8] | None = None
) -> NDArray[np.uint8]:
    """A NaN gets the last grade."""
    grades = np.empty(len(scores), np.uint8) if out is None else out
    _grade(scores.view(np.int64), grades)
    return grades


@kernel((INDICES, types.uint8[::1]))
def _grade(bits: NDArray[np.int64], grades: NDArray[np.uint8]) -> None:
    for i in range(len(bits)):
        leading = (bits[i] >> DROPPED_BITS) & 0xFFFF  # without the sign
        grades[i] = min(max(leading - LOWEST, 0), 255)


def listed_above(
    grades: NDArray[np.uint8], cleared: int, most: int, start: int = 0
) -> NDArray[np.int64] | None:
    """`start` plus the position of each higher grade. None if there are more than `most`."""
    out = np.empty(most + CHUNK, np.int64)
    count = _list_above(grades, cleared, start, out)
    return out[:count] if count <= most else None


@intrinsic
def _marks_above(_: Any, grades: Any, first: Any, cleared: Any) -> Any:
    """Bit k tells whether `grades[first + k] > cleared`, for a `CHUNK` of them."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = ir.VectorType(ir.IntType(8), CHUNK)
        address = builder.gep(context.make_array(grades)(context, builder, args[0]).data, [args[1]])
        chunk = builder.load(builder.bitcast(address, kind.as_pointer()), align=1)
        one = builder.insert_element(kind(ir.Undefined), args[2], ir.IntType(32)(0))
        bar = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), CHUNK)(None))
        return builder.bitcast(builder.icmp_unsigned(">", chunk, bar), ir.IntType(CHUNK))

    return types.int64(grades, types.intp, types.uint8), generate


@intrinsic
def _lowest_mark(_: Any, marks: Any) -> Any:
    signature = types.int64(types.int64)
    return signature, lambda _c, builder, _s, args: builder.cttz(args[0], ir.IntType(1)(1))


@kernel((types.uint8[::1], types.int64, types.int64, INDICES))
def _list_above(grades: NDArray[np.uint8], cleared: int, start: int, out: NDArray[np.int64]) -> int:
    count, whole = 0, len(grades) // CHUNK * CHUNK
    for first in range(0, whole, CHUNK):
        marks = _marks_above(grades, first, cleared)
        while marks:
            out[count] = start + first + _lowest_mark(marks)
            count, marks = count + 1, marks & (marks - 1)
        if count + CHUNK > len(out):
            return count
    for i in range(whole, len(grades)):
        if grades[i] > cleared:
            out[count], count = start + i, count + 1
    return count
