"""Levels that some runs were made at, but that no candidate has."""

import itertools
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from fwdesign.models.formulas.expansion import FormulaEncoder
from fwdesign.models.formulas.expressions import Scope, as_labels, level_array, value_type
from fwdesign.models.formulas.factors import Category, Product
from fwdesign.models.formulas.interpreter import State
from fwdesign.sources.records import whole_table
from fwdesign.sources.sheets.sheet_source import SheetSource
from fwdesign.sources.source import Source
from fwdesign.support.arrow import is_number, is_text

#: A number this near to a level, as a share of the levels' least gap, is that level rounded.
ROUNDED = 0.01


def retired_levels(
    expression: str,
    levels: Sequence[Any],
    scope: Scope,
    state: State,
    schema: pa.Schema,
    runs: Sequence[Source],
) -> list[Any]:
    """The levels of a category that only these runs have. `schema` is the candidates'.

    What looks like a slip is passed over here, to be refused when the runs are encoded.
    """
    scope = scope.narrowed_to(expression)
    found = set()
    for source in runs:
        table = _columns_alike(source, [schema.field(column) for column in scope.columns])
        if table is not None:
            value = scope.evaluate(expression, scope.variables(table.drop_null()), state)
            found.update(as_labels(value).drop_null().to_pylist())
    retired = [level for level in sorted(found.difference(levels)) if not _is_slip(level, levels)]
    if isinstance(levels[0], int):  # Whole numbers may have come back from a file as floats.
        return [level if level % 1 else int(level) for level in retired]
    return retired


def _columns_alike(source: Source, fields: list[pa.Field]) -> pa.Table | None:
    """These columns of the runs, if they hold text and numbers where the candidates do."""
    whole, columns = whole_table(source), {}
    for field in fields:
        if field.name not in whole.column_names:
            return None
        column, ours = whole[field.name], value_type(field.type)
        if is_text(ours) and is_number(column.type) and isinstance(source, SheetSource):
            column = source.text(field.name)
        theirs = value_type(column.type)
        if not ((is_text(theirs) and is_text(ours)) or (is_number(theirs) and is_number(ours))):
            return None
        columns[field.name] = column
    return pa.table(columns)


def _is_slip(level: Any, levels: Sequence[Any]) -> bool:
    """Whether it differs from one of the levels only in case, spacing or rounding."""
    if isinstance(level, str):
        return _folded(level) in {"", *map(_folded, levels)}
    known = np.sort(np.asarray(levels, np.float64))
    gap = np.diff(known).min() if len(known) > 1 else abs(known[0])
    return bool(np.abs(known - float(level)).min() <= ROUNDED * gap)


def _folded(level: Any) -> str:
    text = "".join(unicodedata.normalize("NFKC", str(level)).split()).casefold()
    try:
        return str(float(text))  # A spreadsheet makes 7 of 007.
    except ValueError:
        return text


def with_nuisance_columns(
    encoder: FormulaEncoder, schema: pa.Schema, runs: Source
) -> FormulaEncoder:
    """The same regressors, and after them those that the runs' retired levels would add."""
    widened: dict[Any, Category] = {}
    indicators: dict[Any, list[tuple[Category, int]]] = {}
    for piece in {piece for _, parts in encoder.products for piece, _ in parts}:
        if not isinstance(piece, Category):
            continue
        levels = piece.levels.to_pylist()
        new = retired_levels(piece.expression, levels, encoder.scope, encoder.state, schema, [runs])
        if new:
            width = len(piece.coding)
            coding = np.zeros((width + len(new), len(levels) + len(new)))
            coding[:width, : len(levels)] = piece.coding
            coding[width:, len(levels) :] = np.eye(len(new))
            widened[piece] = Category(piece.expression, level_array(levels + new), coding)
            indicators[piece] = [(widened[piece], width + k) for k in range(len(new))]

    products: list[Product] = []
    nuisance: dict[Product, None] = {}
    for scale, parts in encoder.products:
        choices = []
        for piece, key in parts:
            choices.append([(widened.get(piece, piece), key), *indicators.get(piece, ())])
        own, *others = itertools.product(*choices)
        products.append((scale, own))
        nuisance |= dict.fromkeys((scale, other) for other in others)
    return replace(
        encoder,
        products=[*products, *nuisance],
        names=(*encoder.names, *["a retired level"] * len(nuisance)),
        precision=np.pad(encoder.precision, (0, len(nuisance)), mode="maximum"),
    )
