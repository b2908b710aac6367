"""A mean that is written as text, and so has exact derivatives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from fwdesign.models.formulas.aliases import is_alias
from fwdesign.models.formulas.expressions import Scope, is_numeric, refuse_mixing_rows
from fwdesign.models.formulas.functions import as_number
from fwdesign.models.inspection import Inspector
from fwdesign.models.nonlinear.encoding import Mean, UndefinedError
from fwdesign.models.nonlinear.graph import NUMPY, Graph
from fwdesign.models.nonlinear.removable import in_many_digits, take_limits
from fwdesign.models.nonlinear.rounding import Doubts
from fwdesign.models.nonlinear.symbolic import differentiated
from fwdesign.models.scenarios import Scenarios
from fwdesign.sources.faults import LARGEST
from fwdesign.support.arrays import Floats
from fwdesign.support.arrow import is_number, to_floats
from fwdesign.support.errors import InputError, listing

#: Rows times scenarios in one array of the graph, so that several stay in the cache.
CASES_AT_ONCE = 1 << 15
#: Rounding errors are sought in about this many, but on at least this many rows.
TRIAL_CASES, LEAST_TRIAL_ROWS = 1 << 13, 12


class TextMean(Mean):
    def __init__(
        self,
        texts: Sequence[str],
        inspector: Inspector,
        offered: Sequence[str],
        names: Sequence[str],
    ) -> None:
        source, found = inspector.source, differentiated(texts, offered, names, "the model")
        if found.unused:
            raise InputError(
                f"The guess has {listing(found.unused)}, which the model does not use. Its names "
                "are the parameters, so leave out any others."
            )
        self.texts, self.responses = tuple(texts), len(texts)
        self.graph, self.inputs = found.graph, found.inputs
        self.columns = tuple(found.aliases.used_in(" ".join(found.inputs)))
        if not self.columns:
            raise InputError(
                f"The model uses no column, so all runs are alike. Use some of {listing(offered)}."
            )
        source.require(self.columns)
        inspector.refuse_stray_text(self.columns)
        floats = frozenset(c for c in self.columns if is_numeric(source.schema.field(c).type))
        self.scope = Scope(found.aliases, self.columns, floats)
        for expression in self.inputs:
            if not is_alias(expression) and found.aliases.used_in(expression):
                refuse_mixing_rows(expression, self.scope, inspector.head(self.columns))
        if hidden := [name for name in names if name in offered]:
            self.notes = (f"Taken for parameters, and not for columns: {listing(hidden)}.",)

    def calibrate(self, batch: pa.RecordBatch, scenarios: Scenarios) -> None:
        self._trial = np.array([self.input_values(batch, each) for each in self.inputs])
        self._doubts = scenarios, self._find_doubts(scenarios)

    def _find_doubts(self, scenarios: Scenarios) -> Doubts:
        rows = self._trial.shape[1]
        count = min(rows, max(TRIAL_CASES // len(scenarios), LEAST_TRIAL_ROWS))
        inputs = self._trial[:, np.linspace(0, rows - 1, count).round().astype(int)]
        return Doubts.on(self.graph, inputs, scenarios.values, max(TRIAL_CASES // count, 1))

    def _doubts_under(self, scenarios: Scenarios) -> Doubts:
        """Calls come in long runs under the same scenarios, so the last answer is kept."""
        known = self._doubts
        if known[0] is not scenarios:
            self._doubts = known = scenarios, self._find_doubts(scenarios)
        return known[1]

    def fingerprint(self) -> bytes:
        return repr(self.texts).encode()

    def input_values(self, batch: pa.RecordBatch | pa.Table, expression: str) -> Floats:
        scope = self.scope.narrowed_to(expression)
        if is_alias(expression) and is_number((column := batch[scope.columns[0]]).type):
            return to_floats(column.combine_chunks() if isinstance(batch, pa.Table) else column)
        value = scope.evaluate(expression, scope.variables(batch))
        with scope.blaming(f"{expression!r} in the model"):
            return np.broadcast_to(np.asarray(as_number(value), np.float64), len(batch))

    def fill(
        self, batch: pa.RecordBatch, scenarios: Scenarios, gradients: Floats, means: Floats | None
    ) -> None:
        inputs = np.array([self.input_values(batch, each) for each in self.inputs])
        n, step = len(scenarios.names), max(CASES_AT_ONCE // len(scenarios), 1)
        doubts = self._doubts_under(scenarios)
        for first in range(0, len(batch), step):
            rows = slice(first, first + step)
            outputs = outputs_of(self.graph, inputs[:, rows], scenarios, first, doubts)
            for k, values in enumerate(outputs):
                response, column = divmod(k, n + 1)
                if column:
                    gradients[rows, response, column - 1] = values
                elif means is not None:
                    means[rows, response] = values


def outputs_of(
    graph: Graph, inputs: Floats, scenarios: Scenarios, first: int = 0, doubts: Doubts | None = None
) -> Sequence[Any]:
    """Arrays that broadcast to rows by scenarios. `first` is the position of the first row."""
    outputs = graph.evaluate(NUMPY, list(inputs[:, :, None]), list(scenarios.values))
    lost_rows = lost_ks = np.empty(0, np.int64)
    if doubts is not None and len(doubts.scenarios):
        lost_rows, lost_ks = doubts.cases(graph, inputs, scenarios.values)
    if not len(lost_rows) and all(np.vdot(values, values) < LARGEST**2 for values in outputs):
        return outputs
    shape = inputs.shape[1], len(scenarios)
    mended = np.array([np.broadcast_to(values, shape) for values in outputs])
    if len(lost_rows):
        exactly = in_many_digits(graph, inputs[:, lost_rows], scenarios.values[:, lost_ks])
        mended[:, lost_rows, lost_ks] = exactly
    rows, ks = np.nonzero(~(np.abs(mended) < LARGEST).all(axis=0))
    cases = mended[:, rows, ks]
    if (case := take_limits(graph, inputs[:, rows], scenarios.values[:, ks], cases)) is not None:
        own = cases[:, case].reshape(-1, len(scenarios.names) + 1)
        raise UndefinedError.among(own, first + int(rows[case]), scenarios, int(ks[case]))
    mended[:, rows, ks] = cases
    return list(mended)
