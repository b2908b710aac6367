"""Agreeing on the columns of a table that comes in several files."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from fwdesign.support.errors import InputError

#: The metadata of a field that labels the rows.
LABEL = {b"fwdesign": b"label"}
EXTENSION_NAME = b"ARROW:extension:name"


def label_columns(schema: pa.Schema) -> set[str]:
    """The columns that we have marked, or in which pandas or Dask stored an index."""
    names = {n for n in schema.names if re.fullmatch(r"__(index_level_\d+|null_dask_index)__", n)}
    names |= {field.name for field in schema if field.metadata == LABEL}
    try:
        stored = json.loads((schema.metadata or {})[b"pandas"])["index_columns"]
    except (KeyError, ValueError, TypeError):
        return names
    return names | {name for name in stored if isinstance(name, str) and name in schema.names}


def refuse_repeated_names(names: Sequence[str], label: str) -> None:
    for name, times in Counter(names).items():
        if times > 1:
            raise InputError(
                f"There are {times} columns called {name!r} in {label}. Rename all but one."
            )


def common_schema(schemas: Mapping[str, pa.Schema]) -> tuple[pa.Schema, dict[str, str]]:
    """A schema that holds every file's columns, and what is wrong with any that differ.

    Order may differ, and so may the width of a type: integers in one file and floats in the next
    are usual. A column that some files lack, or hold as something else, cannot be a regressor.
    """
    distinct: list[tuple[str, pa.Schema]] = []
    for file, schema in schemas.items():
        if not any(schema.equals(seen) for _, seen in distinct):
            refuse_repeated_names(schema.names, file)
            distinct.append((file, schema))
    types: dict[str, tuple[pa.DataType, str]] = {}
    unusable: dict[str, str] = {}
    for file, schema in distinct:
        for field in schema:
            kind, origin = types.setdefault(field.name, (field.type, file))
            wider = _wider(kind, field.type)
            if wider is None:
                unusable.setdefault(
                    field.name,
                    f"The schemas differ: column {field.name!r} holds {kind} in {origin}, "
                    f"but {field.type} in {file}.",
                )
            types[field.name] = pa.string() if wider is None else wider, origin
    indexes = set().union(*(label_columns(schema) for _, schema in distinct))
    for file, schema in distinct:
        for name in types.keys() - set(schema.names) - indexes:
            message = f"The schemas differ: {file} lacks column {name!r} of {types[name][1]}."
            unusable.setdefault(name, message)
    fields = [pa.field(name, kind) for name, (kind, _) in types.items()]
    if distinct:
        fields = [_with_extension(field, distinct[0][1]) for field in fields]
    return pa.schema(fields), unusable


def _with_extension(field: pa.Field, origin: pa.Schema) -> pa.Field:
    """An extension type whose library has not been imported lives on in a field's metadata."""
    position = origin.get_field_index(field.name)
    if position < 0 or origin.field(position).type != field.type:
        return field
    metadata = origin.field(position).metadata or {}
    return field.with_metadata(metadata) if EXTENSION_NAME in metadata else field


def _wider(first: pa.DataType, second: pa.DataType) -> pa.DataType | None:
    if pa.types.is_null(second):
        return first
    if pa.types.is_null(first):
        return second
    if pa.types.is_dictionary(first) and pa.types.is_dictionary(second):
        values = _wider(first.value_type, second.value_type)
        ordered = first.ordered and second.ordered
        return None if values is None else pa.dictionary(pa.int32(), values, ordered)
    if first == second:
        return first
    plain = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in (first, second)]
    try:
        alone = [pa.schema([("column", kind)]) for kind in plain]
        return pa.unify_schemas(alone, promote_options="permissive").types[0]
    except pa.ArrowException:
        return None


def unordered_dictionaries(schema: pa.Schema) -> frozenset[str]:
    dictionaries = (field for field in schema if pa.types.is_dictionary(field.type))
    return frozenset(field.name for field in dictionaries if not field.type.ordered)


def with_declared_levels(stored: pa.Schema, columns: frozenset[str]) -> frozenset[str]:
    """Those columns whose dictionaries, by their writer's metadata, are in the user's order."""
    if b"pandas" in (stored.metadata or {}):
        return columns
    return columns & {field.name for field in stored if is_polars_enum(field)}


def is_polars_enum(field: pa.Field) -> bool:
    return any(key.startswith(b"_PL_ENUM") for key in field.metadata or ())


def is_position(index: Any) -> bool:
    """Whether a pandas index may be no more than a count of the rows."""
    return index.name is None and index.dtype.kind == "i"
