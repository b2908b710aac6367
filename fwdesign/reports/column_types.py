"""Parquet alters some of Arrow's types: seconds, dates, categories. A saved result undoes that."""

import base64
import io

import pyarrow as pa
import pyarrow.parquet as pq

from fwdesign.support.arrow import is_text
from fwdesign.support.errors import InputError


def describe_types(table: pa.Table) -> str:
    """An Arrow stream of no rows, with the types and any levels that Parquet will not keep."""
    columns = [
        column.combine_chunks()[:0] if _loses_levels(column.type) else pa.nulls(0, column.type)
        for column in table.columns
    ]
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_batch(pa.RecordBatch.from_arrays(columns, schema=table.schema))
    return base64.b64encode(sink.getvalue()).decode()


def restore_types(table: pa.Table, description: str) -> pa.Table:
    empty = pa.ipc.open_stream(base64.b64decode(description)).read_next_batch()
    columns = [_like(*pair) for pair in zip(table.columns, empty.columns, strict=True)]
    fields = [f.with_type(column.type) for f, column in zip(empty.schema, columns, strict=True)]
    return pa.Table.from_arrays(columns, schema=pa.schema(fields))


def refuse_unstorable(table: pa.Table) -> None:
    """Name the first column, if there is one, of a type that Parquet lacks."""
    for k, field in enumerate(table.schema):
        try:
            pq.write_table(table.select([k]), io.BytesIO())
        except pa.ArrowNotImplementedError:
            raise InputError(
                f"Column {field.name!r} holds {field.type}, which Parquet cannot store. "
                "Save to a .csv file, or cast or drop the column."
            ) from None


def _loses_levels(kind: pa.DataType) -> bool:
    return bool(pa.types.is_dictionary(kind)) and not is_text(kind.value_type)


def _like(column: pa.ChunkedArray, empty: pa.Array) -> pa.ChunkedArray | pa.Array:
    kind = empty.type
    if _loses_levels(kind):
        import pyarrow.compute as pc

        values = column.cast(kind.value_type).combine_chunks()
        indices = pc.index_in(values, empty.dictionary).cast(kind.index_type)
        return pa.DictionaryArray.from_arrays(indices, empty.dictionary, ordered=kind.ordered)
    try:
        return column if column.type == kind else column.cast(kind)
    except pa.ArrowNotImplementedError:  # Only a nested category. Its values are all there.
        return column
