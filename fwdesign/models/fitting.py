"""Fitting a formula to a table, once, so that every block is then expanded in the same way.

Its categories get the levels of all the rows, and its transforms their statistics.
"""

import ast
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FormulaicError

from fwdesign.arrays import EPS
from fwdesign.arrow import is_number, is_text
from fwdesign.candidates.labels import refuse_lookalikes
from fwdesign.candidates.plain import type_precision
from fwdesign.candidates.table import Source
from fwdesign.errors import InputError, listing
from fwdesign.models import text
from fwdesign.models.expressions import (
    FUNCTIONS,
    SPLINES,
    Scope,
    is_categorical,
    is_numeric,
    refuse_mixing_rows,
    stateful_calls,
)
from fwdesign.models.formula import FormulaEncoder
from fwdesign.models.layout import Layout
from fwdesign.models.profile import MOST_LEVELS, Profile, Summary
from fwdesign.models.tables import Inspector


def fit_formula(
    model: str, inspector: Inspector, default: Sequence[str], coded: bool, skip_missing: bool
) -> FormulaEncoder:
    """`default` holds the columns that `.` and a bare `quadratic` stand for."""
    source = inspector.source
    aliases = text.Aliases(tuple(source.schema.names))
    formula, notes = _parse(model, source, aliases, default)
    factors = {
        f.expr: f for term in formula for f in term.factors if f.eval_method.value != "literal"
    }
    columns = tuple(aliases.used_in(" ".join(factors)))
    if not columns:
        raise InputError(f"The formula {model!r} uses no column of {source.label}.")
    source.require(columns)
    bare = [column for column in columns if aliases.of(column) in factors]
    inspector.refuse_stray_text(
        [c for c in columns if f"C({aliases.of(c)}" not in " ".join(factors)]
    )
    _refuse_odd_types(bare, source)

    head = inspector.head(columns)
    scope, categorical = _sort_factors(list(factors), Scope(aliases, columns), head)

    def profile(scope: Scope, **wanted: Any) -> Summary:
        found = inspector.scan(Profile(scope, source.count, skip_missing, **wanted))
        if not found and not skip_missing:
            raise InputError(f"There are no rows in {source.label}: its filter excludes them all.")
        if not found:
            raise InputError(f"Every row of {source.label} lacks a value in {listing(columns)}.")
        return found[0]

    if coded:
        as_labels = aliases.used_in(" ".join(categorical))
        to_code = [aliases.of(c) for c in columns if c in scope.floats and c not in as_labels]
        found = profile(scope, numeric=dict.fromkeys(to_code, 0)).moments
        ranges = {aliases.restore(k): (v.low, v.high) for k, v in found.items() if v.low < v.high}
        scope = replace(scope, ranges=ranges)
        spans = (f"{name} from [{low:g}, {high:g}]" for name, (low, high) in ranges.items())
        notes += (f"Coded to [-1, 1]: {', '.join(spans) or 'nothing'}.",)
        if "1" not in map(str, formula):
            notes += ("With no intercept, coding can change the model itself, even under D or I.",)

    calls = _learning_calls(list(factors), categorical, aliases)
    summary = Summary({}, {}, {})
    if calls or categorical:
        orders: dict[str, int] = {}
        for call in calls:
            argument = ast.unparse(call.args[0])
            orders[argument] = max(orders.get(argument, 2), 2 * _poly_degree(call, scope))
        sampled = [ast.unparse(c.args[0]) for c in calls if ast.unparse(c.func) in SPLINES]
        summary = profile(scope, categorical=categorical, numeric=orders, sampled=sampled)
    for expression, levels in summary.levels.items():
        if (name := aliases.restore(expression)) in bare:
            notes += refuse_lookalikes(name, {k: row for k, (row, _) in levels.witnesses.items()})
    _refuse_too_many(formula, summary)

    state = {ast.unparse(call): _learn(call, scope, summary) for call in calls}
    with warnings.catch_warnings(action="error", category=DataMismatchWarning):
        try:
            products = Layout(scope, state, summary.levels, head).products(formula)
        except (FormulaicError, DataMismatchWarning, ValueError, KeyError) as error:
            raise InputError(aliases.restore(f"The formula cannot be used: {error}")) from None
    precision = [
        max([EPS, *(type_precision(source.schema.field(c).type) for c in aliases.used_in(name))])
        for name in products
    ]
    names = tuple(map(aliases.restore, products))
    return FormulaEncoder(scope, state, list(products.values()), names, np.array(precision), notes)


def _parse(
    model: str, source: Source, aliases: text.Aliases, default: Sequence[str]
) -> tuple[Any, tuple[str, ...]]:
    response, tilde, terms = model.partition("~")
    if not tilde or (any(mark in response for mark in "`{") and response.count("`") % 2):
        response, terms = "", model
    response = response.strip().strip("`")
    notes = (f"The response, {response!r}, plays no part in a design.",) if response else ()
    numeric = [aliases.of(f.name) for f in source.schema if is_numeric(f.type)]
    known = FUNCTIONS.keys() | {"linear", "quadratic"}
    terms = text.with_aliases(terms, aliases, known, source.label)
    terms = text.without_shorthand(
        terms, [aliases.of(c) for c in default if c != response], numeric
    )
    try:
        text.refuse_arithmetic(terms, aliases, numeric)
        formula = Formula(text.with_explicit_powers(terms, aliases))
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, TypeError) as error:
        reason = aliases.restore(str(error).split("\n")[0])
        raise InputError(f"The formula {model!r} cannot be parsed: {reason}") from None
    if not hasattr(formula, "append"):
        raise InputError(f"The formula {model!r} has several parts. Give one sum of terms.")
    return formula, notes


def _refuse_odd_types(columns: Sequence[str], source: Source) -> None:
    for column in columns:
        kind = source.schema.field(column).type
        if pa.types.is_null(kind):
            raise InputError(f"Column {column!r} of {source.label} is empty.")
        if not (is_number(kind) or is_text(kind) or pa.types.is_dictionary(kind)):
            raise InputError(
                f"Column {column!r} holds {kind}, which is neither numbers nor labels. "
                f"For one level for each value, write C({column})."
            )


def _sort_factors(expressions: list[str], scope: Scope, head: pa.Table) -> tuple[Scope, list[str]]:
    """Find which factors are categories, and so which columns are quantities."""
    numbers = frozenset(c for c in scope.columns if is_numeric(head.schema.field(c).type))
    trial = replace(scope, floats=numbers)
    variables, categorical = trial.variables(head), []
    for expression in expressions:
        if expression not in variables:
            refuse_mixing_rows(expression, trial, head)
        if not stateful_calls(expression) and is_categorical(trial.evaluate(expression, variables)):
            categorical.append(expression)
    quantities = scope.aliases.used_in(" ".join(set(expressions) - set(categorical)))
    return replace(scope, floats=numbers.intersection(quantities)), categorical


def _learning_calls(
    expressions: list[str], categorical: list[str], aliases: text.Aliases
) -> list[ast.Call]:
    calls = {}
    for expression in expressions:
        for call in stateful_calls(expression):
            if stateful_calls(ast.unparse(call.args[0])) or expression.startswith("C("):
                raise InputError(
                    f"{aliases.restore(expression)!r} in the formula applies one fitted transform "
                    "to the result of another, which is not supported. Leave out the inner one."
                )
            calls[ast.unparse(call)] = call
    return list(calls.values())


def _poly_degree(call: ast.Call, scope: Scope) -> int:
    if ast.unparse(call.func) != "poly":
        return 0
    given = [*call.args[1:2], *(k.value for k in call.keywords if k.arg == "degree")]
    degree = scope.evaluate(ast.unparse(given[0]), {}) if given else 1
    if not isinstance(degree, int) or not 1 <= degree <= 12:
        raise InputError(f"The degree of poly() must be a whole number from 1 to 12, not {degree}.")
    return degree


def _learn(call: ast.Call, scope: Scope, summary: Summary) -> dict[str, Any]:
    """The state that formulaic's transform would have, had it seen every row."""
    function, argument = ast.unparse(call.func), ast.unparse(call.args[0])
    moments = summary.moments[argument]
    sample = summary.samples.get(argument, np.linspace(moments.low, moments.high, 20))
    if len(sample) < moments.sums[0]:
        sample = np.append(sample, [moments.low, moments.high])
    on_sample = ast.unparse(ast.Call(call.func, [ast.Name("_x"), *call.args[1:]], call.keywords))
    states: dict[str, Any] = {}
    scope.evaluate(on_sample, {"_x": sample}, states)
    (state,) = states.values()
    if "alpha" in state:
        try:
            state["alpha"], state["norms2"] = moments.recurrence(_poly_degree(call, scope))
        except ValueError as error:
            name = scope.aliases.restore(ast.unparse(call))
            raise InputError(f"{name} cannot be fitted: {error}.") from None
    elif function not in SPLINES and state:
        if isinstance(state["center"], np.floating):  # One that the user gave is an array.
            state["center"] = moments.centre
        if isinstance(state["scale"], np.floating):
            squares = moments.about(float(state["center"] or 0.0))[2]
            state["scale"] = math.sqrt(squares / max(moments.sums[0] - state["ddof"], 1))
    return dict(state)


def _refuse_too_many(formula: Any, summary: Summary) -> None:
    sizes = {expression: len(levels.witnesses) - 1 for expression, levels in summary.levels.items()}
    least = sum(math.prod(sizes.get(f.expr, 1) for f in term.factors) for term in formula)
    if least > MOST_LEVELS:
        raise InputError(
            f"The formula has at least {least:,} regressors, past the limit of {MOST_LEVELS:,}."
        )
