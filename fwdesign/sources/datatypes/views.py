"""Arrow's compact layouts, rewritten as plain ones that hold the same values.

Few of Arrow's functions accept views, which Polars writes, or runs. Arrow's own casts do not reach
them all, and the cast from a list view gives a corrupt array.
"""

import numpy as np
import pyarrow as pa

from fwdesign.support.arrow import from_numpy, null_mask, to_floats, to_numpy


def plain_type(kind: pa.DataType) -> pa.DataType:
    types = pa.types
    if types.is_string_view(kind):
        return pa.large_string()
    if types.is_binary_view(kind):
        return pa.large_binary()
    if types.is_run_end_encoded(kind):
        return plain_type(kind.value_type)
    if types.is_dictionary(kind):
        # Narrow indices overflow when chunks are joined, and older PyArrow refuses unsigned ones.
        return pa.dictionary(pa.int32(), plain_type(kind.value_type), kind.ordered)
    if types.is_list(kind):
        return pa.list_(plain_field(kind.value_field))
    if types.is_large_list(kind) or types.is_list_view(kind) or types.is_large_list_view(kind):
        return pa.large_list(plain_field(kind.value_field))
    if types.is_fixed_size_list(kind):
        return pa.list_(plain_field(kind.value_field), kind.list_size)
    if types.is_map(kind):
        return pa.map_(plain_field(kind.key_field), plain_field(kind.item_field), kind.keys_sorted)
    if types.is_struct(kind):
        return pa.struct(map(plain_field, kind))
    if isinstance(kind, pa.BaseExtensionType):
        storage = plain_type(kind.storage_type)
        if storage != kind.storage_type:  # An extension type is tied to its storage.
            return pa.json_(storage) if isinstance(kind, pa.JsonType) else storage
    return kind


def plain_field(field: pa.Field) -> pa.Field:
    return field.with_type(plain_type(field.type))


def plain_schema(schema: pa.Schema) -> pa.Schema:
    return pa.schema(map(plain_field, schema), schema.metadata)


def plain_table(table: pa.Table) -> pa.Table:
    schema = plain_schema(table.schema)
    columns = [
        pa.chunked_array([plain_array(chunk) for chunk in column.chunks if len(chunk)], kind)
        for column, kind in zip(table.columns, schema.types, strict=True)
    ]
    return pa.Table.from_arrays(columns, schema=schema) if columns else table


def plain_array(array: pa.Array) -> pa.Array:
    """The same values as `plain_type(array.type)`. An array that is plain already is not copied."""
    kind, types = plain_type(array.type), pa.types
    if types.is_dictionary(array.type) and array.dictionary.null_count:
        return _with_null_indices(array, kind)
    if kind == array.type:
        return array
    if isinstance(array, pa.ExtensionArray):
        storage = plain_array(array.storage)
        return storage if storage.type == kind else kind.wrap_array(storage)
    if types.is_run_end_encoded(array.type):
        positions = array.offset + np.arange(len(array))
        runs = np.searchsorted(to_numpy(array.run_ends), positions, side="right")
        return plain_array(array.values).take(from_numpy(runs))
    if types.is_dictionary(kind):
        indices, levels = array.indices.cast(kind.index_type), plain_array(array.dictionary)
        return pa.DictionaryArray.from_arrays(indices, levels, ordered=kind.ordered, safe=False)
    if types.is_list(kind) or types.is_large_list(kind):
        return _plain_lists(array, kind)
    if types.is_fixed_size_list(kind):
        size = kind.list_size
        values = plain_array(array.values.slice(array.offset * size, len(array) * size))
        return pa.FixedSizeListArray.from_arrays(values, type=kind, mask=array.is_null())
    if types.is_struct(kind):
        members = [plain_array(array.field(k)) for k in range(kind.num_fields)]
        return pa.StructArray.from_arrays(members, fields=list(kind), mask=array.is_null())
    if types.is_map(kind):
        offsets = from_numpy(to_numpy(array.offsets))  # A slice of them cannot go with a mask.
        keys, items = plain_array(array.keys), plain_array(array.items)
        return pa.MapArray.from_arrays(offsets, keys, items, kind, mask=array.is_null())
    return array.cast(kind)


def _with_null_indices(array: pa.DictionaryArray, kind: pa.DataType) -> pa.Array:
    """A null among the levels is not counted as missing, and stops chunks from being joined."""
    levels, missing = plain_array(array.dictionary), null_mask(array.dictionary)
    renumbered = pa.array(np.cumsum(~missing) - 1, kind.index_type, mask=missing)
    indices = renumbered.take(array.indices)
    return pa.DictionaryArray.from_arrays(indices, levels.drop_null(), ordered=kind.ordered)


def _plain_lists(lists: pa.Array, kind: pa.DataType) -> pa.Array:
    lengths = np.nan_to_num(to_floats(lists.value_lengths())).astype(np.int64)
    offsets = from_numpy(np.concatenate([[0], np.cumsum(lengths)]))
    values = plain_array(lists.flatten())
    if pa.types.is_list(kind):
        return pa.ListArray.from_arrays(
            offsets.cast(pa.int32()), values, kind, mask=lists.is_null()
        )
    return pa.LargeListArray.from_arrays(offsets, values, kind, mask=lists.is_null())
