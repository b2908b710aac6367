"""What a Parquet file's footer says, and opening the file without parsing that again."""

import threading
from collections import OrderedDict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from fwdesign.sources.datatypes.schemas import EXTENSION_NAME
from fwdesign.sources.lakes.files import File, LocalFile, RemoteFile
from fwdesign.sources.lakes.ranges import RangeFile, Spares
from fwdesign.support import tuning
from fwdesign.support.errors import InputError

BYTES_PER_VALUE = 8
#: The first request for a footer takes this many bytes, in the hope that it needs no second.
TAIL_BYTES = 1 << 14
#: Footers are kept up to this many bytes as stored. Parsed, they take about eight times that.
KEPT_BYTES = 16 << 20
#: A file ends with its footer's length, in four bytes, and this.
_MAGIC, _ENDING_BYTES = b"PAR1", 8


class RowGroup(NamedTuple):
    rows: int
    values: int  # that it stores, roughly
    columns: int


class Footer(NamedTuple):
    schema: pa.Schema
    groups: list[RowGroup]
    int96_unit: str
    nested: frozenset[str]  # the columns that hold lists or records

    @property
    def rows(self) -> int:
        return sum(group.rows for group in self.groups)


class _Described(NamedTuple):
    metadata: pq.FileMetaData
    footer: Footer


class Footers:
    """Parses each file's footer once, so long as they fit in memory. A worker has its own.

    Those of S3's objects are kept by the process, for the next solve: an ETag vouches for them.
    """

    def __init__(self, spares: Spares | None = None) -> None:
        self._spares = spares
        self._kept: OrderedDict[File, pq.FileMetaData] = OrderedDict()
        self._bytes, self._lock = 0, threading.Lock()
        self._last: _Described | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _of_the_process, ()

    def metadata(self, file: File) -> pq.FileMetaData:
        if self is not _OF_THE_PROCESS and isinstance(file, RemoteFile) and file.has_etag:
            return _OF_THE_PROCESS.metadata(file)
        with self._lock:
            if file in self._kept:
                self._kept.move_to_end(file)
                return self._kept[file]
        metadata = _parsed_footer(file)
        with self._lock:
            if file not in self._kept:
                self._kept[file] = metadata
                self._bytes += metadata.serialized_size
            while self._bytes > KEPT_BYTES and len(self._kept) > 1:
                self._bytes -= self._kept.popitem(last=False)[1].serialized_size
        return metadata

    def summary(self, file: File) -> Footer:
        metadata, groups = self.metadata(file), []
        for k in range(metadata.num_row_groups):
            group = metadata.row_group(k)
            cells = group.num_rows * group.num_columns
            values = max(cells, group.total_byte_size // BYTES_PER_VALUE)
            groups.append(RowGroup(group.num_rows, values, group.num_columns))
        last = self._last
        with _blaming_the_footer(file):
            is_new = last is None or not _declare_the_same(last.metadata, metadata)
        if last is None or is_new:
            last = self._last = _Described(metadata, _columns_of(file, metadata))
        return last.footer._replace(groups=groups)

    @contextmanager
    def reader(
        self,
        file: File,
        groups: Sequence[int],
        columns: Collection[str],
        int96_unit: str = "ns",
        coded: Collection[str] = (),
        is_glance: bool = False,
    ) -> Iterator[pq.ParquetFile]:
        """For these columns of these row groups, in this order.

        Text in `coded` columns comes as dictionaries. What a glance fetches is kept for the pass.
        """
        with ExitStack() as stack:
            # Unbuffered, a reader holds whole column chunks; with pre_buffer it never lets go.
            buffer_size = tuning.PARQUET_BUFFER_BYTES
            source: str | RangeFile
            if isinstance(file, LocalFile):
                file.verify()
                source, metadata = file.path, self.metadata(file)
                largest = max((metadata.row_group(k).total_byte_size for k in groups), default=0)
                if largest <= buffer_size * metadata.num_columns:  # A buffer would only be a copy.
                    buffer_size = 0
            else:
                metadata = self.metadata(file)
                ranges = _ranges(metadata, groups, columns)
                source = stack.enter_context(RangeFile(file, ranges, self._spares, is_glance))
                buffer_size = buffer_size if source.is_streamed else 0
            reader = pq.ParquetFile(
                source,
                metadata=metadata,
                read_dictionary=_positions(metadata, coded),
                pre_buffer=False,
                buffer_size=buffer_size,
                page_checksum_verification=True,
                coerce_int96_timestamp_unit=int96_unit,
            )
            yield stack.enter_context(reader)
        if isinstance(file, LocalFile):
            file.verify()

    def integer_span(self, files: Sequence[File], column: str) -> tuple[int, int]:
        """Bounds on a column of integers, from the statistics or, failing those, the values."""
        bounds = [0]
        for file in files:
            metadata = self.metadata(file)
            leaf = leaves_of(metadata)[column]
            for k in range(metadata.num_row_groups):
                statistics = metadata.row_group(k).column(leaf).statistics
                if statistics is not None and statistics.has_min_max:
                    bounds += [statistics.min, statistics.max]
                else:
                    with self.reader(file, [k], [column]) as reader:
                        bounds += _extremes(reader, k, column)
        return min(bounds), max(bounds)


_OF_THE_PROCESS = Footers()


def _of_the_process() -> Footers:
    return _OF_THE_PROCESS


def forget_footers() -> None:
    """So that the next solve is as a process's first."""
    global _OF_THE_PROCESS
    _OF_THE_PROCESS = Footers()


def _parsed_footer(file: File) -> pq.FileMetaData:
    """Or else say in plain words what is wrong with the file."""
    tail = file.read(max(file.size - TAIL_BYTES, 0), file.size)
    if tail.endswith(_MAGIC):
        length = int.from_bytes(tail[-_ENDING_BYTES : -len(_MAGIC)], "little") + _ENDING_BYTES
        if len(tail) < length <= file.size:
            tail = file.read(file.size - length, file.size - len(tail)) + tail
    elif not file.starts_with(b"PAR"):
        raise InputError(f"{str(file)!r} is {'not a Parquet file' if file.size else 'empty'}.")
    with _blaming_the_footer(file):
        return pq.read_metadata(pa.BufferReader(tail))


def _declare_the_same(first: pq.FileMetaData, second: pq.FileMetaData) -> bool:
    """A lake's files mostly do, and then they share one Arrow schema, which is dear to make."""
    # Only as text does a Parquet schema show its field ids and all of its groups.
    columns = [repr(each.schema).partition("\n")[2] for each in (first, second)]
    return columns[0] == columns[1] and first.metadata == second.metadata


def _columns_of(file: File, metadata: pq.FileMetaData) -> Footer:
    """All but the row groups."""
    int96_unit = _int96_unit(metadata)
    schema = _schema(file, metadata, int96_unit)
    if any(map(_awaits_pandas, schema)):
        _register_pandas_types()
        schema = _schema(file, metadata, int96_unit)
    with _blaming_the_footer(file):
        nested = frozenset(schema.names).difference(leaves_of(metadata))
    return Footer(schema, [], int96_unit, nested)


def _schema(file: File, metadata: pq.FileMetaData, int96_unit: str) -> pa.Schema:
    with _blaming_the_footer(file):
        nothing = pa.BufferReader(b"")
        reader = pq.ParquetFile(nothing, metadata=metadata, coerce_int96_timestamp_unit=int96_unit)
        return reader.schema_arrow


@contextmanager
def _blaming_the_footer(file: File) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        file.verify()
        raise InputError(
            f"{str(file)!r} is truncated or corrupt: its Parquet footer cannot be read. Was it "
            f"still being written or copied? ({' '.join(str(error).split())})"
        ) from None


def _leaf_paths(metadata: pq.FileMetaData) -> list[str]:
    schema = metadata.schema
    return [schema.column(k).path for k in range(metadata.num_columns)]


def leaves_of(metadata: pq.FileMetaData) -> Mapping[str, int]:
    """The position of each column that is not nested."""
    schema = metadata.schema
    leaves = (schema.column(k) for k in range(metadata.num_columns))
    return {leaf.path: k for k, leaf in enumerate(leaves) if leaf.path == leaf.name}


def _positions(metadata: pq.FileMetaData, columns: Collection[str]) -> list[int]:
    leaves = leaves_of(metadata) if columns else {}
    return [leaves[name] for name in columns if name in leaves]


def _ranges(
    metadata: pq.FileMetaData, groups: Sequence[int], columns: Collection[str]
) -> list[list[range]]:
    """For each leaf of these columns, where its chunks lie."""
    wanted = tuple(f"{column}." for column in columns)
    leaves = [k for k, path in enumerate(_leaf_paths(metadata)) if f"{path}.".startswith(wanted)]
    row_groups = [metadata.row_group(k) for k in groups]
    return [[_chunk_range(group.column(leaf)) for group in row_groups] for leaf in leaves]


def _chunk_range(chunk: pq.ColumnChunkMetaData) -> range:
    start = chunk.data_page_offset
    if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < start:
        start = chunk.dictionary_page_offset
    return range(start, start + chunk.total_compressed_size)


def _int96_unit(metadata: pq.FileMetaData) -> str:
    """Spark's timestamps are microseconds. As nanoseconds, one like 9999-12-31 wraps around."""
    if not any(key.startswith(b"org.apache.spark") for key in metadata.metadata or ()):
        return "ns"
    leaves = (metadata.schema.column(k) for k in range(metadata.num_columns))
    return "us" if any(leaf.physical_type == "INT96" for leaf in leaves) else "ns"


def _extremes(reader: pq.ParquetFile, group: int, column: str) -> list[int]:
    import pyarrow.compute as pc

    extremes: list[int | None] = []
    try:
        for batch in reader.iter_batches(row_groups=[group], columns=[column], use_threads=False):
            extremes += pc.min_max(batch[column]).as_py().values()
    except (pa.ArrowException, OSError):
        pass  # Whoever reads these rows will say where the damage is.
    return [value for value in extremes if value is not None]


def _awaits_pandas(field: pa.Field) -> bool:
    """Until pandas has told Arrow of its types, a period looks like a number, and a regressor."""
    return (field.metadata or {}).get(EXTENSION_NAME) in (b"pandas.period", b"pandas.interval")


def _register_pandas_types() -> None:
    import pandas as pd

    pa.array(pd.PeriodIndex([], freq="D"))  # Its first conversion registers both.
