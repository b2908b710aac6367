"""Joining a result's own columns to the user's, losing none of either, and writing them."""

import csv
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from fwdesign.reports.csv_cells import as_cells, guarded
from fwdesign.sources.columns import clear_of
from fwdesign.sources.datatypes.schemas import LABEL
from fwdesign.sources.matrix import column_labels
from fwdesign.sources.source import Records
from fwdesign.support.arrow import from_numpy, matrix_table
from fwdesign.support.errors import InputError
from fwdesign.support.files import replacing
from fwdesign.support.remote.urls import shown

TEXT_DELIMITERS = {".csv": ",", ".tsv": "\t"}
WORKBOOK = ".xlsx"
#: Names that promise a format which we do not write.
UNWRITTEN_SUFFIXES = (".xls", ".xlsm", ".xlsb", ".ods", ".npy", ".json", ".txt")

Part = TypeVar("Part", bound=tuple[Any, Any])


def as_table(records: Records) -> pa.Table:
    if isinstance(records, np.ndarray):
        return matrix_table(records, column_labels(records.shape[1]))
    return records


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


def result_table(own: Mapping[str, NDArray[Any]], records: Records) -> pa.Table:
    """`with_own_columns`, keeping what the records' fields say, such as an extension type."""
    table = with_own_columns(own, records)
    if isinstance(records, np.ndarray):
        return table
    for k, field in enumerate(records.schema, start=len(own)):
        if field.metadata:
            table = table.set_column(k, table.field(k).with_metadata(field.metadata), table[k])
    return table


def suffix_of(path: str | os.PathLike[str]) -> str:
    return Path(shown(path)).suffix.lower()


def check_table_path(path: str | os.PathLike[str]) -> None:
    if (suffix := suffix_of(path)) in UNWRITTEN_SUFFIXES:
        raise InputError(
            f"Cannot write {suffix} files. End the name in .parquet, .xlsx, .csv or .tsv."
        )


@contextmanager
def table_writer(path: str | os.PathLike[str]) -> Iterator[Callable[[pa.Table], None]]:
    """Yield a function that appends rows to a file, which appears only if all goes well."""
    check_table_path(path)
    delimiter = TEXT_DELIMITERS.get(suffix_of(path))
    with replacing(path) as scratch, ExitStack() as stack:
        writer: Any = None

        def write_parquet(table: pa.Table) -> None:
            nonlocal writer
            if writer is None:
                writer = pq.ParquetWriter(scratch, table.schema, write_page_checksum=True)
                stack.enter_context(writer)
            writer.write_table(table)

        def write_text(table: pa.Table) -> None:
            nonlocal writer
            columns = [as_cells(column) for column in table.columns]
            if writer is None:
                names = [guarded(name) for name in table.column_names]
                # Without a byte-order mark, Excel would misread anything but ASCII.
                plain = all(cell.isascii() for cells in (names, *columns) for cell in cells)
                file = scratch.open("w", encoding="utf-8" if plain else "utf-8-sig", newline="")
                writer = csv.writer(stack.enter_context(file), delimiter=delimiter or ",")
                writer.writerow(names)
            writer.writerows(zip(*columns, strict=True))

        yield write_parquet if delimiter is None else write_text


@contextmanager
def _workbook_writer(path: str | os.PathLike[str]) -> Iterator[Callable[[pa.Table], None]]:
    from fwdesign.reports import workbook

    tables: list[pa.Table] = []

    def append(table: pa.Table) -> None:
        tables.append(table)
        workbook.check_size(sum(map(len, tables)), table.num_columns)

    yield append
    workbook.write(path, pa.concat_tables(tables), workbook.Contents())


def written_to(path: str | os.PathLike[str], parts: Iterable[Part]) -> Iterator[Part]:
    """Pass on each (row numbers, records) after writing it. The file appears after the last."""
    writer = _workbook_writer if suffix_of(path) == WORKBOOK else table_writer
    with writer(path) as write:
        for part in parts:
            write(with_own_columns({"row": part[0]}, part[1]))
            yield part
