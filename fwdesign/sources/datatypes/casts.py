"""Changing a column's type without changing a value."""

from collections.abc import Callable, Collection
from typing import Any

import pyarrow as pa

from fwdesign.sources.datatypes.objects import ObjectType, object_array
from fwdesign.support.errors import InputError

#: For each width of float, the bits of its significand.
_SIGNIFICANT_BITS = {16: 11, 32: 24, 64: 53}


def exact_type(
    kinds: Collection[pa.DataType], common: pa.DataType, span: Callable[[], tuple[int, int]]
) -> pa.DataType:
    """A type that holds the values of all these types exactly: `common`, if that does.

    `span` gives bounds on the values that are stored as integers.
    """
    kinds = [kind for kind in kinds if not pa.types.is_null(kind)]
    if all(holds(common, kind) for kind in kinds):
        return common
    others = [kind for kind in kinds if not pa.types.is_integer(kind)]
    if not pa.types.is_decimal(common) and all(holds(common, kind) for kind in others):
        bounds = span()
        for kind in [common] if others else [common, pa.uint64()]:
            if all(bound in _whole_numbers(kind) for bound in bounds):
                return kind
    return ObjectType()


def holds(wide: pa.DataType, kind: pa.DataType) -> bool:
    """Whether a cast to the type in which some types were unified keeps every value of one."""
    types = pa.types
    if wide == kind or types.is_null(kind):
        return True
    if types.is_dictionary(wide) or types.is_dictionary(kind):
        return holds(_decoded(wide), _decoded(kind))
    if types.is_integer(kind):
        needed, held = _whole_numbers(kind), _whole_numbers(wide)
        return needed[0] in held and needed[-1] in held
    if _is_list(kind):
        return _is_list(wide) and holds(wide.value_type, kind.value_type)
    if types.is_struct(kind):
        if not types.is_struct(wide) or [f.name for f in wide] != [f.name for f in kind]:
            return False
        return all(holds(outer.type, inner.type) for outer, inner in zip(wide, kind, strict=True))
    families = (
        [types.is_floating],
        [types.is_decimal],
        [types.is_string, types.is_large_string],
        [types.is_binary, types.is_large_binary, types.is_fixed_size_binary],
        [types.is_timestamp],
        [types.is_duration],
        [types.is_time],
        [types.is_date],
    )
    return any(_is_among(wide, family) and _is_among(kind, family) for family in families)


def converted(column: pa.ChunkedArray | pa.Array, field: pa.Field) -> pa.ChunkedArray | pa.Array:
    """The column in the field's type, or an InputError if a value would not survive."""
    kind = field.type
    if column.type == kind:
        return column
    if column.null_count == len(column):
        return pa.nulls(len(column), kind)
    if isinstance(kind, ObjectType):
        return object_array(column.to_pylist(), kind)
    if isinstance(kind, pa.BaseExtensionType) and column.type == kind.storage_type:
        return kind.wrap_array(column)
    try:
        return column.cast(kind)
    except pa.ArrowException as error:
        raise InputError(
            f"Column {field.name!r} holds {column.type} in one part of the input, and its values "
            f"would change as the {kind} that the other parts need ({error}). Store it in one type."
        ) from None


def _whole_numbers(kind: pa.DataType) -> range:
    """The unbroken run of integers that a type holds exactly."""
    if pa.types.is_unsigned_integer(kind):
        return range(2**kind.bit_width)
    if pa.types.is_signed_integer(kind):
        return range(-(2 ** (kind.bit_width - 1)), 2 ** (kind.bit_width - 1))
    if pa.types.is_floating(kind):
        limit = 2 ** _SIGNIFICANT_BITS[kind.bit_width]
    elif pa.types.is_decimal(kind) and 0 <= kind.scale <= kind.precision:
        limit = 10 ** (kind.precision - kind.scale) - 1
    else:
        return range(0)
    return range(-limit, limit + 1)


def _decoded(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _is_list(kind: pa.DataType) -> bool:
    return _is_among(kind, [pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list])


def _is_among(kind: pa.DataType, tests: Collection[Callable[[Any], bool]]) -> bool:
    return any(test(kind) for test in tests)
