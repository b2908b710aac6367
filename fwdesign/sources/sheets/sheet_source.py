"""Text and spreadsheet files as a table in memory."""

import gzip
import io
import zlib
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.sources.datatypes.schemas import LABEL, common_schema, label_columns
from fwdesign.sources.frames.arrow_source import ArrowSource
from fwdesign.sources.lakes.files import File
from fwdesign.sources.lakes.paths import Dialect
from fwdesign.sources.sheets.delimited import read_delimited
from fwdesign.sources.sheets.layout import Layout
from fwdesign.sources.sheets.numbers import tell_their_text
from fwdesign.sources.sheets.readings import Values
from fwdesign.sources.sheets.units import standard_spelling
from fwdesign.support.errors import InputError
from fwdesign.support.watching import watched

#: These formats must be read whole to be understood, and take several times their size to do so.
MOST_BYTES = 10**9
_WORKBOOK_MARKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_GZIP_MARK = b"\x1f\x8b"


class _Sheet:
    def __init__(self, path: File, dialect: Dialect) -> None:
        self.name = name = repr(str(path))
        content = _content(path, name)
        if content.startswith(_WORKBOOK_MARKS):
            from fwdesign.sources.sheets.workbook import read_workbook

            cells = read_workbook(content, name, dialect.sheet)
        else:
            cells = read_delimited(content, name, dialect.encoding, dialect.delimiter)
        self.layout = Layout(cells, name, dialect.header)
        values = Values(self.layout, dialect.decimal)
        self.count, self.notes = len(self.layout.rows), self.layout.notes + values.notes
        self.readings = {reading.name: reading for reading in values.readings}
        self.schema = pa.schema(
            pa.field(column.name, reading.values.type, metadata=LABEL if column.is_label else None)
            for column, reading in zip(self.layout.columns, values.readings, strict=True)
        )

    def text(self, name: str) -> pa.Array:
        if name not in self.readings:
            return pa.nulls(self.count, pa.string())
        return self.readings[name].text

    def values(self, field: pa.Field) -> pa.Array:
        """A column, in the type that it has among all the files."""
        reading = self.readings.get(field.name)
        if reading is None:
            return pa.nulls(self.count, field.type)
        if pa.types.is_string(field.type) and reading.values.type != field.type:
            return reading.text
        return reading.values.cast(field.type, safe=False)

    def text_with_points(self, name: str) -> pa.Array:
        """2,5 is a plain number where the comma is the decimal mark, and 2.500 is not."""
        text, reading = self.text(name), self.readings.get(name)
        if reading is None or reading.mark != "," or self.layout.cells.delimiter == ",":
            return text
        return pc.replace_substring(pc.replace_substring(text, ".", " "), ",", ".")


def _content(path: File, name: str) -> bytes:
    try:
        content = b"" if path.size > MOST_BYTES else path.content()
        if content.startswith(_GZIP_MARK):
            with gzip.open(io.BytesIO(content)) as file:
                content = file.read(MOST_BYTES + 1)
        if max(len(content), path.size) <= MOST_BYTES:
            return content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {name}: {getattr(error, 'strerror', 0) or error}.") from None
    raise InputError(
        f"{name} is past the limit of {MOST_BYTES / 1e9:g} GB for text and spreadsheets. Convert "
        "it to Parquet, which is streamed, or pass dask.dataframe.read_csv(path)."
    )


class SheetSource(ArrowSource):
    strays: dict[str, str]
    #: The unit of each column that states one.
    units: dict[str, str]

    def __init__(self, paths: Sequence[File], dialect: Dialect) -> None:
        self.sheets = sheets = [_Sheet(path, dialect) for path in watched("reading files", paths)]
        schema, unusable = common_schema({sheet.name: sheet.schema for sheet in sheets})
        labels = set().union(*(label_columns(sheet.schema) for sheet in sheets))
        self._table = pa.Table.from_arrays(
            [pa.chunked_array([sheet.values(f) for sheet in sheets], f.type) for f in schema],
            schema=pa.schema(f.with_metadata(LABEL) if f.name in labels else f for f in schema),
        )
        lossy = [name for name in schema.names if self._loses_text(name)]
        label = sheets[0].name if len(sheets) == 1 else f"{sheets[0].name} and the other files"
        super().__init__(self._table, label, {name: self.text(name) for name in lossy})
        self.notes = tuple(note for sheet in sheets for note in sheet.notes)
        self.has_header = all(sheet.layout.has_header for sheet in sheets)
        self.strays, self.units = {}, {}
        self._doubts: dict[str, str] = {}
        for sheet in sheets:
            self._gather_faults(sheet)
        self.unusable = {k: v for k, v in unusable.items() if k not in self.strays} | self._doubts

    def require_one_table(self) -> None:
        for sheet in self.sheets:
            if sheet.layout.cells.rivals is not None:
                raise InputError(sheet.layout.cells.rivals)

    def _loses_text(self, name: str) -> bool:
        """Whether a column's values say less than was typed."""
        values, text = self.column(name), self.text(name)
        if text.null_count == len(text):
            return False
        if pa.types.is_string(values.type):
            return not values.equals(text)
        if pa.types.is_boolean(values.type):
            return not pc.utf8_capitalize(values.cast(pa.string())).equals(text)
        text = pa.chunked_array([sheet.text_with_points(name) for sheet in self.sheets])
        return not tell_their_text(values, text)

    def _gather_faults(self, sheet: _Sheet) -> None:
        for name, reading in sheet.readings.items():
            if reading.stray:
                self.strays.setdefault(name, reading.stray)
            if reading.doubt:
                self._doubts.setdefault(name, reading.doubt)
            if reading.unit:
                before = self.units.setdefault(name, reading.unit)
                if standard_spelling(before) != standard_spelling(reading.unit):
                    self._doubts.setdefault(
                        name,
                        f"Column {name!r} is in {reading.unit} in {sheet.name}, but in {before} in "
                        "an earlier file. Convert one of them.",
                    )

    @property
    def table(self) -> pa.Table:
        """The whole table, which can carry no doubts, since any of its columns may be used."""
        self.require(list(self._doubts))
        return self._table

    def column(self, name: str) -> pa.ChunkedArray:
        return self._table[name]

    def text(self, name: str) -> pa.ChunkedArray:
        """A column as it was typed."""
        return pa.chunked_array([sheet.text(name) for sheet in self.sheets], pa.string())

    def locate(self, row: int) -> str:
        for sheet in self.sheets:
            if row < sheet.count:
                break
            row -= sheet.count
        return f" ({sheet.layout.locate(row)})"
