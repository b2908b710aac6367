"""With no model, the numeric columns are the regressors as they stand."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fwdesign.models.encoder import Encoder, TableCandidates
from fwdesign.models.fitted import Fitted
from fwdesign.models.inspection import Inspector
from fwdesign.passes.candidates import Batch, Candidates
from fwdesign.passes.runner import Run
from fwdesign.sources.columns import choose_positions, offered_columns
from fwdesign.sources.deferred import Deferred
from fwdesign.sources.faults import BadCellError
from fwdesign.sources.source import Source
from fwdesign.support import tuning
from fwdesign.support.arrays import EPS, Indices
from fwdesign.support.arrow import empty_columns, is_number, is_number_list, to_numpy
from fwdesign.support.errors import InputError, listing

_EXACT_AS_FLOAT64 = (pa.float64(), pa.float32(), pa.int32(), pa.int16(), pa.int8())


class PlainEncoder(Encoder):
    passes_nan = True

    def __init__(self, source: Source, columns: Sequence[str | int] | None) -> None:
        schema = source.schema
        if columns is None:
            source.require(list(source.unusable))
            self.columns = _default_columns(source)
            others = [name for name in schema.names if name not in self.columns]
            self.notes = (f"Not used as regressors: {listing(others)}.",) if others else ()
        else:
            positions = choose_positions(columns, schema.names, source.label)
            self.columns = tuple(schema.names[position] for position in positions)
            source.require(self.columns)

        self.widths: dict[str, int] = {}  # of the list columns
        names: list[str] = []
        precision: list[float] = []
        verbatim = {}
        for column in self.columns:
            kind = schema.field(column).type
            if is_number_list(kind):
                self.widths[column] = width = _list_width(source, column)
                names += [f"{column}[{k}]" for k in range(width)]
                precision += [type_precision(kind.value_type)] * width
            elif is_number(kind):
                if kind in _EXACT_AS_FLOAT64 and column not in source.exact_types:
                    verbatim[column] = len(names)
                names.append(column)
                precision.append(type_precision(kind))
            else:
                raise InputError(
                    f"Column {column!r} of {source.label} holds {kind}, not numbers, so it cannot "
                    "be a regressor as it stands. Give a model, such as 'linear'."
                )
        self.names, self.precision, self.verbatim = tuple(names), np.array(precision), verbatim

    def encode(self, batch: pa.RecordBatch, start: int, offsets: Indices | None = None) -> Batch:
        rows = Batch(empty_columns(len(batch), len(self.names)), start, offsets)
        at = 0
        for column in self.columns:
            values, width = batch[column], self.widths.get(column, 1)
            if column in self.widths:
                _refuse_ragged(values, column, rows, width)
                values = values.flatten()
            matrix = to_numpy(values).reshape(len(batch), width)
            if width == len(self.names) and matrix.dtype in (np.float32, np.float64):
                return Batch(matrix, start, offsets)
            rows.x[:, at : at + width] = matrix
            at += width
        return rows


class Appended(Encoder):
    """One encoder's regressors, and then another's."""

    def __init__(self, first: Encoder, last: Encoder) -> None:
        self.encoders = [first, last]
        self.columns = tuple(dict.fromkeys(c for each in self.encoders for c in each.columns))
        self.names = tuple(name for each in self.encoders for name in each.names)
        self.precision = np.concatenate([each.precision for each in self.encoders])
        self.notes, self.layout = first.notes, first.layout

    @property
    def width(self) -> int:
        return sum(each.width for each in self.encoders)

    def encode(self, batch: pa.RecordBatch, start: int, offsets: Indices | None = None) -> Batch:
        parts = [each.encode(batch, start, offsets).x.T for each in self.encoders]
        return Batch(np.vstack(parts).T, start, offsets)


def type_precision(kind: pa.DataType) -> float:
    return float(np.finfo(f"f{kind.bit_width // 8}").eps) if pa.types.is_floating(kind) else EPS


def _default_columns(source: Source) -> tuple[str, ...]:
    fields = [field for field in source.schema if field.name not in source.labels]
    lists = [field.name for field in fields if is_number_list(field.type)]
    if len(lists) > 1:
        raise InputError(
            f"{source.label} has several columns of lists: {listing(lists)}. "
            "Choose the regressors with columns= (--columns)."
        )
    chosen = lists or [field.name for field in fields if is_number(field.type)]
    if not chosen:
        found = f"its columns are {listing(source.schema.names)}" if fields else "it has no columns"
        raise InputError(f"There is no numeric column in {source.label}: {found}.")
    return tuple(chosen)


def _list_width(source: Source, column: str) -> int:
    """The length of the first list. A null there is reported when the rows are read."""
    for part in source.searched_parts:
        if isinstance(part, Deferred):
            raise InputError(
                f"Column {column!r} of {source.label} holds lists. Pass the Parquet files "
                "themselves, or a Dask array."
            )
        for batch in part.read([column], tuning.FIRST_LIST_ROWS):
            if len(lists := batch[column].drop_null()):
                return len(lists[0])
    raise InputError(f"Column {column!r} of {source.label} is empty or null in every row.")


def _refuse_ragged(lists: pa.Array, column: str, rows: Batch, width: int) -> None:
    if pa.types.is_fixed_size_list(lists.type):
        lengths = np.full(len(lists), lists.type.list_size)
    else:
        lengths = np.diff(to_numpy(lists.offsets))
    if (lengths != width).any():
        position = (lengths != width).argmax()
        found = f"a list of {lengths[position]} numbers, where the first row has {width},"
        raise BadCellError(rows.number(position), column, found)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedTable(Fitted):
    """A model that reads its source through an encoder. Unless it is a subclass, a plain one."""

    encoder: Encoder

    def unweighted(self) -> Candidates:
        return self._encoded_by(self.encoder)

    def _to_be_weighted(self) -> Candidates:
        return self._encoded_by(self._with_precision(self.encoder))

    def _encoded_by(self, encoder: Encoder) -> Candidates:
        return TableCandidates(self.source, encoder, self.skip_missing)

    def _with_precision(self, encoder: Encoder) -> Encoder:
        """A column of precisions travels as one more regressor, for the weighting to take off."""
        if self.weighting is None or not isinstance(self.weighting.precision, str):
            return encoder
        return Appended(encoder, PlainEncoder(self.source, [self.weighting.precision]))

    def applied_to(self, other: Source, run: Run) -> Fitted:
        return on_other_rows(self, self.encoder.columns, other, run, by_name=self.source.named)


def fit_plain(inspector: Inspector, columns: Sequence[str | int] | None, skip: bool) -> Fitted:
    source = inspector.source
    offered = offered_columns(source, columns)
    inspector.refuse_stray_text([name for name in offered if name not in source.unusable])
    encoder = PlainEncoder(source, columns)
    return FittedTable(source=source, names=encoder.names, skip_missing=skip, encoder=encoder)


def on_other_rows(
    fitted: Fitted, needed: Sequence[str], other: Source, run: Run, by_name: bool
) -> Fitted:
    """The `needed` columns of other rows. `by_name` insists on those names, if they have any."""
    named_alike = set(needed) <= set(other.names)
    if not other.named:
        named_alike &= len(other.names) == len(fitted.source.names)
    if named_alike or (by_name and other.named):
        choose_positions(needed, other.names, other.label)
        Inspector(other, run).refuse_stray_text(needed)
        encoder = PlainEncoder(other, needed)
    else:
        encoder = PlainEncoder(other, None)  # One side has no names, so go by position.
        if len(encoder.names) != len(fitted.names):
            raise InputError(
                f"There are {len(encoder.names)} columns, and the candidates have "
                f"{len(fitted.names)}."
            )
    return FittedTable(
        source=other,
        names=fitted.names,
        weighting=fitted.weighting,
        scenarios=fitted.scenarios,
        encoder=encoder,
    )
