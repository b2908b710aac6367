"""Having formulaic lay out a model, and noting each regressor as a product of factors' columns.

formulaic codes the categories, and decides which columns make a model of full rank. It sees only a
few rows, chosen to hold every level.
"""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from formulaic import Formula, ModelSpec
from formulaic.parser.types import Factor, Term

from fwdesign.models.expressions import FUNCTIONS, Scope
from fwdesign.models.formula import Category, Piece, Product, Quantity, columns_of
from fwdesign.models.profile import Levels

#: A factor's columns by name, each with what computes it and its key there.
Columns = dict[str, tuple[Piece, Any]]


class Layout:
    def __init__(
        self, scope: Scope, state: dict[str, Any], levels: dict[str, Levels], head: pa.Table
    ) -> None:
        self.scope, self.state, self.levels = scope, state, levels
        rows: list[dict[str, Any]] = []
        self.witnesses: dict[str, slice] = {}  # where in the frame a category's levels are, in turn
        for expression, found in levels.items():
            self.witnesses[expression] = slice(len(rows), len(rows) + len(found.witnesses))
            rows += [row for _, row in found.witnesses.values()]
        plain = pa.schema([(f.name, getattr(f.type, "value_type", f.type)) for f in head.schema])
        variables = scope.variables(pa.Table.from_pylist(rows, plain) if rows else head)
        self.frame = pd.DataFrame({k: self._ordered(k, v) for k, v in variables.items()})

    def products(self, formula: Any) -> dict[str, Product]:
        """The regressors by name, in order."""
        spec, products = self._matrix(formula).model_spec, {}
        known: dict[tuple[str, bool], Columns] = {}
        for scoped in (scoped for term in spec.structure for scoped in term.scoped_terms):
            choices = []
            for each in scoped.factors:
                key = each.factor.expr, each.reduced and each.factor.expr in self.levels
                if key not in known:
                    known[key] = self._columns(each.factor.factor, reduced=key[1])
                choices.append(known[key].items())
            for choice in itertools.product(*choices):
                name = ":".join(name for name, _ in choice) or "Intercept"
                products[name] = float(scoped.scale), tuple(part for _, part in choice)
        return {name: products[name] for name in spec.column_names}

    def _ordered(self, alias: str, values: Any) -> Any:
        """A category has the levels that occur, in the order that it declares or else sorted."""
        occurring = set(values)
        for expression, found in self.levels.items():
            if alias in expression and found.declared and occurring <= set(found.declared):
                return pd.Categorical(values, [k for k in found.declared if k in occurring])
        return pd.Categorical(values) if alias in self.levels else values

    def _columns(self, factor: Any, reduced: bool) -> Columns:
        expression = factor.expr
        if expression not in self.levels:
            keys = columns_of(self.scope.evaluate(expression, dict(self.frame.items()), self.state))
            quantity = Quantity(expression)
            return {expression if k is None else f"{expression}[{k}]": (quantity, k) for k in keys}
        intercept = [Term([Factor("1", eval_method="literal")])] * reduced
        matrix = self._matrix(Formula([*intercept, Term([factor])]))
        coding = np.array(matrix, np.float64)[self.witnesses[expression], reduced:]
        labels = pa.array(list(self.levels[expression].witnesses))
        category = Category(expression, labels, np.ascontiguousarray(coding.T))
        return {
            name: (category, k) for k, name in enumerate(matrix.model_spec.column_names[reduced:])
        }

    def _matrix(self, terms: Any) -> Any:
        spec = ModelSpec(
            terms, transform_state=dict(self.state), na_action="ignore", output="numpy"
        )
        with np.errstate(all="ignore"):
            return spec.get_model_matrix(self.frame, context=FUNCTIONS)
