"""A condition, as text or as a function, applied to batches of a table's rows."""

import ast
import copy
import itertools
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.models.formulas.aliases import is_alias
from fwdesign.models.formulas.conditions import Condition
from fwdesign.models.formulas.dialect import called
from fwdesign.models.formulas.expressions import TRIAL_ROWS, value_type
from fwdesign.models.formulas.functions import FUNCTIONS
from fwdesign.support.arrays import Mask
from fwdesign.support.arrow import from_numpy, is_text, null_mask
from fwdesign.support.errors import InputError

#: A column, and a label that the condition expects to find in it.
Level = tuple[str, str]

_IN_UTC = ".dt.tz_convert(None)"
_ROWWISE_METHOD = re.compile(
    r"abs|_v\d+_\.((is|not)(na|null)|abs|between|isin|dt\.tz_convert"
    r"|str\.(contains|startswith|endswith))"
)


class Trial(NamedTuple):
    """A few rows of a batch, of either answer, to be asked about again in other company."""

    rows: pa.RecordBatch
    answers: Mask

    @classmethod
    def of(cls, batch: pa.RecordBatch, mask: Mask) -> "Trial":
        alike = np.flatnonzero(mask), np.flatnonzero(~mask)
        picks = np.concatenate([rows[:: len(rows) // TRIAL_ROWS + 1] for rows in alike])
        return cls(batch.take(from_numpy(picks)), mask[picks])


class RowTest(ABC):
    columns: tuple[str, ...]  # that it reads
    levels: frozenset[Level] = frozenset()
    may_mix_rows = True

    @abstractmethod
    def __call__(self, batch: pa.RecordBatch) -> Mask: ...

    def refuse_mixing_rows(self, trials: Sequence[Trial]) -> None:
        """Such as a > a.mean(), which would change with how the rows are split into batches."""
        tables = [pa.Table.from_batches([trial.rows]) for trial in trials]
        expected = np.concatenate([trial.answers for trial in trials])
        apart = [self(rows.slice(k, 1))[0] for rows, _ in trials for k in range(len(rows))]
        together = expected
        if all(table.schema == tables[0].schema for table in tables):
            together = self(pa.concat_tables(tables).combine_chunks().to_batches()[0])
        if not (np.array_equal(expected, apart) and np.array_equal(expected, together)):
            raise InputError(
                "where= does not depend on each row alone. Write any statistic as a number."
            )


class FunctionTest(RowTest):
    def __init__(self, function: Callable[[Any], Any], columns: Sequence[str]) -> None:
        self.function, self.columns = function, tuple(columns)

    def __call__(self, batch: pa.RecordBatch) -> Mask:
        frame = _as_frame(batch.columns, batch.schema.names)
        try:
            answer = self.function(frame)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # The condition is the user's code, and may raise anything.
            raise InputError(f"where= failed with {type(error).__name__}: {error}") from error
        return _as_mask(answer, len(batch))


class TextTest(RowTest):
    """As on a grid. Besides, a missing value compares as NaN does, and a time with its text."""

    def __init__(self, text: str, schema: pa.Schema, label: str) -> None:
        try:
            self.condition = Condition(text, schema.names)
        except InputError as error:
            raise _reworded(error, label) from None
        self.schema, self.label = schema, label
        self.columns = self.condition.scope.columns
        if not self.columns:
            raise InputError(f"The condition {text!r} uses no column of {label}.")
        nodes = list(ast.walk(self.tree))
        self.may_mix_rows = any(map(_may_mix_rows, nodes))
        comparisons = [node for node in nodes if isinstance(node, ast.Compare)]
        for comparison in comparisons:
            self._read_times(comparison)
        self.levels = frozenset(itertools.chain(*map(self._levels_in, comparisons)))

    @property
    def tree(self) -> ast.expr:
        return self.condition.tree

    def column_at(self, node: ast.expr) -> str | None:
        """The column whose values a node is, if it is no more than that."""
        if isinstance(node, ast.Call):
            node = ast.Name(ast.unparse(node).removesuffix(_IN_UTC))
        if isinstance(node, ast.Name) and is_alias(node.id):
            return self.condition.scope.aliases.restore(node.id)
        return None

    def of_clause(self, node: ast.expr) -> "TextTest":
        """The test of whether one clause of the condition is true."""
        test, condition = copy.copy(self), copy.copy(self.condition)
        condition.tree = ast.BoolOp(ast.And(), [node, node])
        condition.scope = condition.scope.narrowed_to(ast.unparse(node))
        test.condition, test.columns = condition, condition.scope.columns
        test.may_mix_rows = any(map(_may_mix_rows, ast.walk(node)))
        return test

    def __call__(self, batch: pa.RecordBatch) -> Mask:
        arrays = [_comparable(batch[name], self.schema.field(name).type) for name in self.columns]
        holed = [array for array in arrays if pa.types.is_integer(array.type) and array.null_count]
        if not holed:
            return self._on(arrays)
        # Beside a null, pandas would round integers to floats. So part the rows by their nulls.
        groups = [np.arange(len(batch))]
        for nulls in map(null_mask, holed):
            parted = (rows[nulls[rows] == is_null] for rows in groups for is_null in (True, False))
            groups = [rows for rows in parted if len(rows)]
        mask = np.empty(len(batch), bool)
        for rows in groups:
            mask[rows] = self._on([array.take(from_numpy(rows)) for array in arrays])
        return mask

    def _on(self, arrays: Sequence[pa.Array]) -> Mask:
        try:
            answer = self.condition(_as_frame(arrays, self.columns))
        except InputError as error:
            raise _reworded(error, self.label) from None
        return _as_mask(answer, len(arrays[0]))

    def _read_times(self, comparison: ast.Compare) -> None:
        """Rewrite day >= '2020-01-31' so that both sides are NumPy's times, in UTC."""
        sides = [comparison.left, *comparison.comparators]
        texts = _texts_among(sides)
        for k, side in enumerate(sides):
            name = self.column_at(side)
            kind = pa.null() if name is None else value_type(self.schema.field(name).type)
            if texts and (pa.types.is_timestamp(kind) or pa.types.is_date(kind)):
                zone = getattr(kind, "tz", None)
                if zone is not None:
                    sides[k] = ast.parse(ast.unparse(side) + _IN_UTC, mode="eval").body
                while texts:
                    text = texts.pop()
                    text.value = _instant(str(text.value), str(name), zone)
        comparison.left, *comparison.comparators = sides

    def _levels_in(self, comparison: ast.Compare) -> Iterator[Level]:
        if all(isinstance(op, ast.Eq | ast.NotEq | ast.In | ast.NotIn) for op in comparison.ops):
            sides = [comparison.left, *comparison.comparators]
            for name in filter(None, map(self.column_at, sides)):
                if is_text(value_type(self.schema.field(name).type)):
                    yield from ((name, str(text.value)) for text in _texts_among(sides))


def _may_mix_rows(node: ast.AST) -> bool:
    """Operators go row by row, as do NumPy's ufuncs and a few methods. Others must be tried."""
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.Subscript)
    name = called(node)
    function = getattr(np, name[3:], None) if name.startswith("np.") else FUNCTIONS.get(name)
    return not (isinstance(function, np.ufunc) or _ROWWISE_METHOD.fullmatch(name))


def _texts_among(sides: Sequence[ast.expr]) -> list[ast.Constant]:
    members = (member for side in sides for member in getattr(side, "elts", [side]))
    return [m for m in members if isinstance(m, ast.Constant) and isinstance(m.value, str)]


def _instant(text: str, column: str, zone: str | None) -> Any:
    """Text without a zone is in the column's own."""
    try:
        time = pd.to_datetime(text, format="ISO8601")
        if zone is not None and time.tz is None:
            time = time.tz_localize(zone)
        if (zone is None) == (time.tz is None) and time is not pd.NaT:
            return time.asm8
    except Exception:  # pandas 2 has pytz's own errors for a time that a zone skips or repeats.
        pass
    example = "2020-01-31 18:30" if zone is None else "2020-01-31 18:30+01:00"
    raise InputError(
        f"where= compares the times in {column!r} with {text!r}. Write it as '2020-01-31' or "
        f"'{example}'."
    )


def _comparable(array: pa.Array, declared: pa.DataType) -> pa.Array:
    """A batch's dictionary may lack levels that others have, so it is kept only for its order."""
    if pa.types.is_dictionary(array.type) and not array.type.ordered:
        array = array.cast(array.type.value_type)
    if pa.types.is_null(array.type):
        array = pa.nulls(len(array), pa.float64() if pa.types.is_null(declared) else declared)
    if pa.types.is_decimal(array.type):
        return array.cast(pa.float64())
    return pc.fill_null(array, False) if pa.types.is_boolean(array.type) else array


def _as_frame(arrays: Sequence[pa.Array], names: Sequence[str]) -> pd.DataFrame:
    columns = {}
    for name, array in zip(names, arrays, strict=True):
        if pa.types.is_dictionary(array.type):  # PyArrow 19 converts no unsigned indices.
            array = array.cast(pa.dictionary(pa.int32(), array.type.value_type, array.type.ordered))
        columns[name] = array.to_pandas(date_as_object=False)
    return pd.DataFrame(columns, copy=False)


def _as_mask(answer: Any, count: int) -> Mask:
    mask = np.asarray(answer)
    if mask.dtype != bool or mask.shape != (count,):
        raise InputError(
            f"where= must give True or False for each row, but gave {mask.dtype} of shape "
            f"{mask.shape} for {count} rows."
        )
    return mask


def _reworded(error: InputError, label: str) -> InputError:
    return InputError(str(error).replace("the grid's condition", f"the condition on {label}"))
