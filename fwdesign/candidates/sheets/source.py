"""Text and spreadsheet files as a table in memory."""

import gzip
import itertools
import re
import zlib
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from fwdesign.candidates.frames import ArrowSource
from fwdesign.candidates.matrix import column_labels
from fwdesign.candidates.paths import Dialect
from fwdesign.candidates.schemas import LABEL, common_schema, label_columns
from fwdesign.candidates.sheets.delimited import read_delimited
from fwdesign.candidates.sheets.layout import find_table
from fwdesign.candidates.sheets.numbers import typed
from fwdesign.errors import InputError, count_of, listing

#: These formats must be read whole to be understood, and take several times their size to do so.
MOST_BYTES = 10**9


class _Sheet:
    def __init__(self, path: Path, dialect: Dialect) -> None:
        self.name = name = repr(str(path))
        content = _content(path, name)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            from fwdesign.candidates.sheets.workbook import read_workbook

            self.cells = read_workbook(content, name, dialect.sheet)
        else:
            self.cells = read_delimited(content, name, dialect.encoding, dialect.delimiter)
        layout = find_table(self.cells, name, dialect.header)
        self.skipped = layout.rows_skipped
        names = layout.names or list(column_labels(len(layout.columns)))
        names = [re.sub(r"^'('*[-=+@])", r"\1", each) or "index" for each in names]

        def place(row: int, column: int) -> str:
            return f"row {row}, column {names[column]!r} ({self.locate(row)})"

        columns, faults = typed(layout.columns, dialect.decimal, self.cells.delimiter, place)
        self.faults = {names[k]: fault for k, fault in faults.items()}
        fields = [pa.field(each, column.type) for each, column in zip(names, columns, strict=True)]
        if layout.names and layout.names[0] in ("", "Unnamed: 0"):  # pandas' or R's row labels
            fields[0] = fields[0].with_metadata(LABEL)
        self.table = pa.Table.from_arrays(columns, schema=pa.schema(fields))
        self.notes = []
        if layout.titles:
            self.notes.append(f"Above the table in {name}: {listing(layout.titles, 3)}.")
        if not layout.names:
            self.notes.append(f"{name} has no header, so its columns are x0, x1, ...")
        if layout.columns_skipped:
            self.notes.append(
                f"Passed over {count_of(layout.columns_skipped, 'empty column')} of {name}."
            )

    def locate(self, row: int) -> str:
        place = next(itertools.islice(self.cells.places(), self.skipped + row, None))
        return f"{place} of {self.name}"


def _content(path: Path, name: str) -> bytes:
    try:
        content = b"" if path.stat().st_size > MOST_BYTES else path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            with gzip.open(path) as file:
                content = file.read(MOST_BYTES + 1)
        if max(len(content), path.stat().st_size) <= MOST_BYTES:
            return content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {name}: {getattr(error, 'strerror', 0) or error}.") from None
    raise InputError(
        f"{name} is past the limit of {MOST_BYTES / 1e9:g} GB for text and spreadsheets. Convert "
        "it to Parquet, which is streamed, or pass dask.dataframe.read_csv(path)."
    )


class SheetSource(ArrowSource):
    def __init__(self, paths: Sequence[Path], dialect: Dialect) -> None:
        self.sheets = sheets = [_Sheet(path, dialect) for path in paths]
        schema, unusable = common_schema({sheet.name: sheet.table.schema for sheet in sheets})
        table = sheets[0].table
        if len(sheets) > 1:
            table = pa.concat_tables([_conformed(sheet.table, schema) for sheet in sheets])
        super().__init__(table, sheets[0].name + " and the other files" * (len(sheets) > 1))
        self.strays = {name: fault for s in reversed(sheets) for name, fault in s.faults.items()}
        self.unusable = {k: reason for k, reason in unusable.items() if k not in self.strays}
        self.labels = self.labels.union(*(label_columns(s.table.schema) for s in sheets))
        self.notes = tuple(note for sheet in sheets for note in sheet.notes)
        self.table = table

    def locate(self, row: int) -> str:
        for sheet in self.sheets:
            if row < len(sheet.table):
                break
            row -= len(sheet.table)
        return f" ({sheet.locate(row)})"


def _conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    held = {name: table[name] for name in table.column_names}
    columns = [held.get(f.name, pa.nulls(len(table))).cast(f.type, safe=False) for f in schema]
    return pa.Table.from_arrays(columns, schema=schema)
