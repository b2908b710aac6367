"""Fitting a formula to a table, once, so that every block is then expanded in the same way.

Its categories get the levels of all the rows, and its transforms their statistics.
"""

import ast
import functools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse
from typing import Any

import numpy as np
import pyarrow as pa

from fwdesign.models.formulas import transforms
from fwdesign.models.formulas.aliases import Aliases, is_alias, with_aliases
from fwdesign.models.formulas.dialect import CATEGORY_MAKERS, called
from fwdesign.models.formulas.expansion import FormulaEncoder
from fwdesign.models.formulas.expressions import (
    Scope,
    is_categorical,
    is_numeric,
    refuse_mixing_rows,
    tree_of,
)
from fwdesign.models.formulas.factors import Product, Quantity, columns_of
from fwdesign.models.formulas.full_rank import Columns, lay_out
from fwdesign.models.formulas.functions import FUNCTIONS
from fwdesign.models.formulas.interpreter import Evaluation, State
from fwdesign.models.formulas.levels import LevelFinder, Settled
from fwdesign.models.formulas.profile import Profile, Summary
from fwdesign.models.formulas.terms import MOST_REGRESSORS, SHORTHAND, Term, expand, too_many
from fwdesign.models.inspection import Earlier, Inspector
from fwdesign.models.plain import type_precision
from fwdesign.sources.labels import refuse_merged_labels
from fwdesign.sources.source import Source
from fwdesign.support.arrays import EPS
from fwdesign.support.arrow import is_number, is_text
from fwdesign.support.errors import InputError, listing


@dataclass(frozen=True, eq=False)
class Fitter:
    inspector: Inspector
    skip_missing: bool
    accidental: frozenset[str]  # columns whose dictionaries declare no order
    earlier: Earlier

    def fit(self, model: str, default: Sequence[str], coded: bool) -> FormulaEncoder:
        """`default` holds the columns that `.` and a bare `quadratic` stand for."""
        source = self.inspector.source
        aliases = Aliases(tuple(source.schema.names))
        terms, notes = _parse(model, source, aliases, default)
        factors = list(dict.fromkeys(factor for term in terms for factor in term.factors))
        _refuse_too_wide(terms, factors)
        columns = tuple(aliases.used_in(" ".join(factors)))
        if not columns:
            raise InputError(f"The formula {model!r} uses no column of {source.label}.")
        self._check_columns(columns, factors, aliases)

        head = self.inspector.head(columns)
        scope = Scope(aliases, columns, ranks=_ranks(factors, aliases, head))
        scope, categorical = _sort_factors(factors, scope, head)
        if coded:
            scope = self._coded(scope, categorical)
            notes += _coding_notes(scope, terms)
        state, summary = self._learn(factors, categorical, scope)

        earlier = [made.source for made in self.earlier.inspectors] if categorical else []
        finder = LevelFinder(scope, state, summary, head.schema, self.accidental, earlier)
        try:
            categories = {expression: finder.settle(expression) for expression in categorical}
            products = _products(terms, categories, scope, state, summary.row or head)
        except InputError:
            raise
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(aliases.restore(f"The formula cannot be used: {error}")) from None
        for category in categories.values():
            notes += category.notes

        stored = {column: type_precision(source.schema.field(column).type) for column in columns}
        precision = [max([EPS, *map(stored.__getitem__, aliases.used_in(n))]) for n in products]
        names = tuple(map(aliases.restore, products))
        return FormulaEncoder(scope, state, [*products.values()], names, np.array(precision), notes)

    def _check_columns(self, columns: Sequence[str], factors: list[str], aliases: Aliases) -> None:
        source = self.inspector.source
        source.require(columns)
        declared_labels: set[str] = set()
        for factor in factors:
            for node in ast.walk(tree_of(factor)):
                if isinstance(node, ast.Call) and called(node) in CATEGORY_MAKERS - {"cut"}:
                    declared_labels.update(ast.unparse(argument) for argument in node.args)
        self.inspector.refuse_stray_text(
            [column for column in columns if aliases.of(column) not in declared_labels]
        )
        for column in columns:
            if aliases.of(column) in declared_labels:
                refuse_merged_labels(source, column)
        for factor in filter(is_alias, factors):
            _refuse_odd_type(aliases.restore(factor), source)

    def _coded(self, scope: Scope, categorical: list[str]) -> Scope:
        aliases = scope.aliases
        as_labels = aliases.used_in(" ".join(categorical))
        to_code = [aliases.of(c) for c in scope.columns if c in scope.floats and c not in as_labels]
        ranges = {}
        for alias, found in self._profile(scope, numeric=dict.fromkeys(to_code, 0)).moments.items():
            if found.low < found.high:
                ranges[aliases.restore(alias)] = found.low, found.high
        return replace(scope, ranges=ranges)

    def _learn(
        self, factors: list[str], categorical: list[str], scope: Scope
    ) -> tuple[State, Summary]:
        """Fit the transforms and find the levels: in one pass, and one more for each nesting."""
        calls: dict[str, ast.Call] = {}
        for factor in factors:
            calls |= {ast.unparse(call): call for call in transforms.fitted_calls(tree_of(factor))}
        state: dict[str, dict[str, Any]] = {}
        whole = Summary({}, {}, {}, {}, None)

        def can_evaluate(tree: ast.expr) -> bool:
            return all(ast.unparse(call) in state for call in transforms.fitted_calls(tree))

        while len(state) < len(calls) or len(whole.levels) < len(categorical):
            ready = [
                c for text, c in calls.items() if text not in state and can_evaluate(c.args[0])
            ]
            labels = [e for e in categorical if e not in whole.levels and can_evaluate(tree_of(e))]
            orders: dict[str, int] = {}
            for call in ready:
                argument = ast.unparse(call.args[0])
                orders[argument] = max(orders.get(argument, 2), 2 * _degree(call))
            sampled = [ast.unparse(c.args[0]) for c in ready if called(c) in transforms.SPLINES]
            summary = self._profile(
                scope, state=dict(state), categorical=labels, numeric=orders, sampled=sampled
            )
            state |= {ast.unparse(call): _learnt(call, scope, summary) for call in ready}
            whole = summary._replace(
                levels=whole.levels | summary.levels, orders=whole.orders | summary.orders
            )
        return state, whole

    def _profile(self, scope: Scope, **wanted: Any) -> Summary:
        source = self.inspector.source
        found = self.inspector.scan(Profile(scope, source.count, self.skip_missing, **wanted))
        if found:
            return found[0]
        if self.skip_missing:
            lacking = listing(scope.columns)
            raise InputError(f"Every row of {source.label} lacks a value in {lacking}.")
        raise InputError(f"There are no rows in {source.label}: its filter excludes them all.")


def _parse(
    model: str, source: Source, aliases: Aliases, default: Sequence[str]
) -> tuple[list[Term], tuple[str, ...]]:
    response, text = split_response(model)
    notes = (f"The response, {response!r}, plays no part in a design.",) if response else ()
    responses = {response, *re.findall(r"(?<=`)[^`]+(?=`)|[\w.]+(?![\w.(])", response)}
    default_aliases = [aliases.of(column) for column in default if column not in responses]
    numeric = {aliases.of(field.name) for field in source.schema if is_numeric(field.type)}
    text = with_aliases(text, aliases, FUNCTIONS.keys() | SHORTHAND.keys(), source.label)
    try:
        return expand(text, aliases, default_aliases, numeric), notes
    except (SyntaxError, RecursionError) as error:
        reason = aliases.restore(error.args[0])
        raise InputError(f"The formula {model!r} cannot be parsed: {reason}.") from None


def split_response(model: str) -> tuple[str, str]:
    """At the first ~ that is neither quoted nor, as a negation is, inside brackets."""
    depth = 0
    for match in re.finditer(r"""`[^`]*`|'[^']*'|"[^"]*"|[(){}~]""", model):
        if match[0] in ("(", "{"):
            depth += 1
        elif match[0] in (")", "}"):
            depth -= 1
        elif match[0] == "~" and depth == 0:
            return model[: match.start()].strip().strip("`"), model[match.end() :]
    return "", model


def _refuse_too_wide(terms: list[Term], factors: list[str]) -> None:
    """Before any pass, so far as the text tells."""
    widths = {factor: transforms.least_width(tree_of(factor)) for factor in factors}
    least = sum(math.prod(widths[factor] for factor in term.factors) for term in terms)
    if least > MOST_REGRESSORS:
        raise too_many(least)


def _refuse_odd_type(column: str, source: Source) -> None:
    kind = source.schema.field(column).type
    if pa.types.is_null(kind):
        raise InputError(f"Column {column!r} of {source.label} is empty.")
    if not (is_number(kind) or is_text(kind) or pa.types.is_dictionary(kind)):
        raise InputError(
            f"Column {column!r} holds {kind}, which is neither numbers nor labels. "
            f"For one level for each value, write C({column})."
        )


def _ranks(factors: list[str], aliases: Aliases, head: pa.Table) -> dict[str, list[Any]]:
    """The levels of each ordered column that the formula compares by < or its like."""
    compared = set()
    for factor in factors:
        for node in ast.walk(tree_of(factor)):
            operators = node.ops if isinstance(node, ast.Compare) else []
            if any(isinstance(each, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for each in operators):
                compared.update(aliases.used_in(ast.unparse(node)))
    ranks = {}
    for column in sorted(compared):
        kind = head[column].type
        if pa.types.is_dictionary(kind) and kind.ordered:
            ranks[column] = head[column].chunk(0).dictionary.to_pylist()
    return ranks


def _sort_factors(factors: list[str], scope: Scope, head: pa.Table) -> tuple[Scope, list[str]]:
    """Find which factors are categories, and so which columns are quantities."""
    numbers = frozenset(c for c in scope.columns if is_numeric(head.schema.field(c).type))
    trial = replace(scope, floats=numbers)
    if len(complete := head.drop_null()):
        head = complete
    variables, categorical = trial.variables(head), []
    for factor in factors:
        if not scope.aliases.used_in(factor):
            raise InputError(f"{factor!r} in the formula uses no column.")
        if not is_alias(factor):
            refuse_mixing_rows(factor, trial, head)
        if is_categorical(trial.evaluate(factor, variables)):
            categorical.append(factor)
    quantities = scope.aliases.used_in(" ".join(set(factors) - set(categorical)))
    texts = {column for column in scope.columns if is_text(head.schema.field(column).type)}
    inside = scope.aliases.used_in(" ".join(filterfalse(is_alias, factors)))
    floats, labels = numbers.intersection(quantities), frozenset(texts.difference(inside))
    return replace(scope, floats=floats, labels=labels), categorical


def _coding_notes(scope: Scope, terms: list[Term]) -> tuple[str, ...]:
    spans = [f"{name} from [{low:g}, {high:g}]" for name, (low, high) in scope.ranges.items()]
    note = f"Coded to [-1, 1]: {', '.join(spans) or 'nothing'}."
    if all(term.factors for term in terms):
        return note, "With no intercept, coding can change the model itself, even under D or I."
    return (note,)


def _degree(call: ast.Call) -> int:
    return transforms.Polynomial(call).degree if called(call) == "poly" else 0


def _learnt(call: ast.Call, scope: Scope, summary: Summary) -> dict[str, Any]:
    """The state that a transform would have, had it seen every row."""
    argument = ast.unparse(call.args[0])
    moments = summary.moments[argument]
    sample = summary.samples.get(argument, np.linspace(moments.low, moments.high, 20))
    if len(sample) < moments.sums[0]:
        sample = np.append(sample, [moments.low, moments.high])
    state: dict[str, Any] = {}
    with scope.blaming(f"{ast.unparse(call)!r} in the formula"):
        Evaluation({}).apply(call, sample, state)
    if "alpha" in state:
        try:
            state["alpha"], state["norms2"] = moments.recurrence(_degree(call))
        except ValueError as error:
            name = scope.aliases.restore(ast.unparse(call))
            raise InputError(f"{name} cannot be fitted: {error}.") from None
    elif "center" in state:
        if isinstance(state["center"], np.floating):  # One that the user gave is an array.
            state["center"] = moments.centre
        if isinstance(state["scale"], np.floating):
            squares = moments.about(float(state["center"] or 0.0))[2]
            state["scale"] = math.sqrt(squares / max(moments.sums[0] - state["ddof"], 1))
    return state


def _products(
    terms: list[Term], categories: dict[str, Settled], scope: Scope, state: State, rows: Any
) -> dict[str, Product]:
    """The regressors by name. A few `rows` show which columns each quantity has."""
    variables = scope.variables(rows)
    spanning = {name for name, category in categories.items() if category.labels.spans_intercept}
    for term in terms:
        spanning.update(f for f in term.factors if transforms.sums_to_one(tree_of(f)))

    @functools.cache
    def columns(factor: str, reduced: bool) -> Columns:
        if factor in categories:
            return categories[factor].columns(reduced)
        keys = list(columns_of(scope.evaluate(factor, variables, state)))
        if reduced:
            keys = keys[1:]
        return {factor if k is None else f"{factor}[{k}]": (Quantity(factor), k) for k in keys}

    return lay_out(terms, spanning, columns)
