"""Joining a result's own columns to the user's, losing none of either, and writing them."""

import csv
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from fwdesign.arrow import from_numpy, matrix_table
from fwdesign.candidates.base import Records
from fwdesign.candidates.matrix import column_labels
from fwdesign.candidates.schemas import LABEL
from fwdesign.errors import InputError
from fwdesign.files import replacing

TEXT_DELIMITERS = {".csv": ",", ".tsv": "\t"}

Part = TypeVar("Part", bound=tuple[Any, Any])


def as_table(records: Records) -> pa.Table:
    if isinstance(records, np.ndarray):
        return matrix_table(records, column_labels(records.shape[1]))
    return records


def clear_of(reserved: Collection[str], names: Sequence[str]) -> list[str]:
    """The names, with `_input` added to any that is reserved until it is unique."""
    taken, renamed = {*reserved, *names}, []
    for name in names:
        if name in reserved:
            while name in taken:
                name += "_input"
            taken.add(name)
        renamed.append(name)
    return renamed


def with_own_columns(own: Mapping[str, NDArray[Any]], records: Records) -> pa.Table:
    table = as_table(records)
    columns = [*map(from_numpy, own.values()), *table.columns]
    names = [*own, *clear_of(own, table.column_names)]
    # Marked as labels, our columns are no regressors if the table is used as candidates.
    fields = [
        pa.field(name, column.type, metadata=LABEL if name in own else None)
        for name, column in zip(names, columns, strict=True)
    ]
    return pa.Table.from_arrays(columns, schema=pa.schema(fields))


def without_own_columns(table: pa.Table, own: Sequence[str]) -> pa.Table:
    """Undo `with_own_columns`."""
    table, restored = table.drop_columns(own), {f"{name}_input": name for name in own}
    return table.rename_columns([restored.get(name, name) for name in table.column_names])


def check_table_path(path: str | os.PathLike[str]) -> None:
    if (suffix := Path(path).suffix.lower()) in (".xlsx", ".xls", ".ods", ".npy", ".json", ".txt"):
        raise InputError(f"Cannot write {suffix} files. End the name in .parquet, .csv or .tsv.")


@contextmanager
def table_writer(path: str | os.PathLike[str]) -> Iterator[Callable[[pa.Table], None]]:
    """Yield a function that appends rows to a file, which appears only if all goes well."""
    check_table_path(path)
    delimiter = TEXT_DELIMITERS.get(Path(path).suffix.lower())
    with replacing(path) as scratch, ExitStack() as stack:
        writer: Any = None

        def write(table: pa.Table) -> None:
            nonlocal writer
            if delimiter is None:
                writer = writer or stack.enter_context(
                    pq.ParquetWriter(scratch, table.schema, write_page_checksum=True)
                )
                writer.write_table(table)
                return
            rows = [[_as_cell(cell) for cell in column.to_pylist()] for column in table.columns]
            if writer is None:
                # Without a byte-order mark, Excel would misread anything but ASCII.
                plain = all(
                    str(c).isascii() for cells in (*rows, table.column_names) for c in cells
                )
                file = scratch.open("w", encoding="utf-8" if plain else "utf-8-sig", newline="")
                writer = csv.writer(stack.enter_context(file), delimiter=delimiter)
                writer.writerow(map(_as_cell, table.column_names))
            writer.writerows(zip(*rows, strict=True))

        yield write


def _as_cell(value: object) -> object:
    """Text gets an apostrophe in front if a spreadsheet would otherwise run it as a formula."""
    risky = isinstance(value, str) and value.lstrip("'").startswith(tuple("=+-@\t\r"))
    return f"'{value}" if risky else value


def written_to(path: str | os.PathLike[str], parts: Iterable[Part]) -> Iterator[Part]:
    """Pass on each (row numbers, records) after writing it. The file appears after the last."""
    with table_writer(path) as write:
        for part in parts:
            write(with_own_columns({"row": part[0]}, part[1]))
            yield part
