"""What a Parquet file's footer says."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from fwdesign.sources.datatypes.schemas import EXTENSION_NAME
from fwdesign.sources.lakes.paths import starts_with
from fwdesign.support.errors import InputError

BYTES_PER_VALUE = 8


class RowGroup(NamedTuple):
    rows: int
    values: int  # that it stores, roughly


class Footer(NamedTuple):
    schema: pa.Schema
    groups: list[RowGroup]
    int96_unit: str

    @property
    def rows(self) -> int:
        return sum(group.rows for group in self.groups)


def open_parquet(path: Path, int96_unit: str = "ns") -> pq.ParquetFile:
    """Open a file, or say in plain words what is wrong with it."""
    name = repr(str(path))
    if not starts_with(path, b"PAR"):
        empty = path.stat().st_size == 0
        raise InputError(f"{name} is empty." if empty else f"{name} is not a Parquet file.")
    try:
        return pq.ParquetFile(path, coerce_int96_timestamp_unit=int96_unit)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"{name} is truncated or corrupt: its Parquet footer cannot be read. Was it still "
            f"being written or copied? ({' '.join(str(error).split())})"
        ) from None


def read_footer(path: Path) -> Footer:
    with open_parquet(path) as reader:
        schema, groups = reader.schema_arrow, []
        for k in range(reader.num_row_groups):
            group = reader.metadata.row_group(k)
            cells = group.num_rows * group.num_columns
            values = max(cells, group.total_byte_size // BYTES_PER_VALUE)
            groups.append(RowGroup(group.num_rows, values))
        int96_unit = _int96_unit(reader)
    if awaits_pandas := any(map(_awaits_pandas, schema)):
        _register_pandas_types()
    if awaits_pandas or int96_unit != "ns":
        with open_parquet(path, int96_unit) as reader:
            schema = reader.schema_arrow
    return Footer(schema, groups, int96_unit)


def _int96_unit(reader: pq.ParquetFile) -> str:
    """Spark's timestamps are microseconds. As nanoseconds, one like 9999-12-31 wraps around."""
    if not any(key.startswith(b"org.apache.spark") for key in reader.metadata.metadata or ()):
        return "ns"
    leaves = (reader.schema.column(k) for k in range(len(reader.schema)))
    return "us" if any(leaf.physical_type == "INT96" for leaf in leaves) else "ns"


def integer_span(paths: Sequence[Path], column: str) -> tuple[int, int]:
    """Bounds on a column of integers, from the statistics or, failing those, from the values."""
    bounds = [0]
    for path in paths:
        with open_parquet(path) as reader:
            leaves = [reader.schema.column(k).path for k in range(len(reader.schema))]
            for k in range(reader.num_row_groups):
                statistics = reader.metadata.row_group(k).column(leaves.index(column)).statistics
                if statistics is not None and statistics.has_min_max:
                    bounds += [statistics.min, statistics.max]
                else:
                    bounds += _extremes(reader, k, column)
    return min(bounds), max(bounds)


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
