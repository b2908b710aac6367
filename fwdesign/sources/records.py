"""A source's rows as an Arrow table, in the types that the user gave them."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from fwdesign.sources.datatypes.casts import converted
from fwdesign.sources.source import Part, Source
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats
from fwdesign.support.arrow import from_numpy


def whole_table(source: Source) -> pa.Table:
    """All of a small table."""
    stored = {
        name: kind for name, kind in source.exact_types.items() if name not in source.as_typed
    }
    schema, tables = _retyped(source.schema, stored), []
    for part in source.parts:
        assert isinstance(part, Part), "A lazy table is computed first."
        for batch in part.read(schema.names, tuning.WHOLE_BATCH_ROWS):
            table = pa.Table.from_batches([batch])
            tables.append(table if source.filtered else assemble(schema, {}, table))
    return pa.concat_tables(tables)


def record_schema(source: Source, used: Sequence[str]) -> pa.Schema:
    """The columns of a result, when the model uses these."""
    types = {name: kind for name, kind in source.as_typed.items() if name not in used}
    return _retyped(source.schema, {**types, **source.exact_types})


def assemble(schema: pa.Schema, known: Mapping[str, Floats], others: Any) -> pa.Table:
    """Records, from the columns that are `known` from the regressors and a table of the others."""
    columns = []
    for field in schema:
        column = from_numpy(known[field.name]) if field.name in known else others[field.name]
        columns.append(converted(column, field))
    return pa.Table.from_arrays(columns, schema=schema)


def _retyped(schema: pa.Schema, types: Mapping[str, pa.DataType]) -> pa.Schema:
    return pa.schema(field.with_type(types.get(field.name, field.type)) for field in schema)
