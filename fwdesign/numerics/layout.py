"""How a candidate's rows, under every scenario, lie in its one line of `Rows.x`."""

from typing import NamedTuple

import numpy as np

from fwdesign.numerics.rank import Dependence, dependences, spanning_rows
from fwdesign.numerics.stacks import triangular_factors
from fwdesign.support.arrays import Floats, Indices, Matrix, distinct

#: A scenario needs a closer look if a column is this near, in sine, to the span of those before it.
SUSPECT = 1e-5
#: This near, its information matrix cannot be factorised.
DROWNED = 1e-12
#: Spanning rows should have in every scenario at least the mean row's information over this. Up to
#: so many scenarios in which they have not add their own.
AMPLE, SPANNING_ROUNDS = 3, 16


class Layout(NamedTuple):
    """A line is an array of rows by regressors by scenarios, flattened.

    The candidate brings to each scenario the sum of its rows' outer products, and its score is a
    sum over rows and scenarios. A *single row* is one of its rows, under all the scenarios.
    """

    rows: int = 1
    scenarios: int = 1

    @property
    def copies(self) -> int:
        """The numbers in a line for each regressor."""
        return self.rows * self.scenarios

    def single_rows(self, x: Matrix) -> Floats:
        return x if self.rows == 1 else x.reshape(-1, x.shape[1] // self.rows)  # type: ignore[return-value]

    def in_scenario(self, x: Floats, k: int) -> Floats:
        """Lines, or single rows, as they are under one scenario alone."""
        return x if self.scenarios == 1 else np.ascontiguousarray(x[:, k :: self.scenarios])

    def spanning(self, x: Matrix) -> Indices:
        """Ascending positions of a few lines that span what all of them do, in every scenario."""
        if self.copies == 1:
            return spanning_rows(x)
        rows = self.single_rows(x)
        chosen = distinct(spanning_rows(self.in_scenario(rows, 0)) // self.rows)
        if self.scenarios == 1:
            return chosen
        of_all = self._factors(rows).diagonal(axis1=1, axis2=2)
        for _ in range(SPANNING_ROUNDS):
            of_chosen = self._factors(self.single_rows(x[chosen])).diagonal(axis1=1, axis2=2)
            shortfalls = (of_all / np.maximum(of_chosen, 1e-150 * of_all + 1e-300)).max(axis=1)
            worst = int(shortfalls.argmax())
            more = spanning_rows(self.in_scenario(rows, worst)) // self.rows
            if shortfalls[worst] ** 2 <= AMPLE * len(x) or np.isin(more, chosen).all():
                break
            chosen = distinct(chosen, more)
        return chosen

    def dependences(self, rows: Floats, precision: Floats) -> tuple[int, list[Dependence]]:
        """A scenario in which the columns of some single rows depend on one another, and how."""
        for k in (
            self._suspects(rows, max(SUSPECT, 100 * precision.max())) if self.scenarios > 1 else [0]
        ):
            if found := dependences(self.in_scenario(rows, k), precision):
                return k, found
        return 0, []

    def past_float64(self, rows: Floats) -> list[int]:
        """Of several scenarios, those in which a few of these single rows drown all the others."""
        return self._suspects(rows, DROWNED) if self.scenarios > 1 else []

    def _suspects(self, rows: Floats, least_sine: float) -> list[int]:
        """The scenarios in which the rows are nearly dependent, the worst first."""
        factors = self._factors(rows)
        sizes = np.maximum(np.linalg.norm(factors, axis=1), 1e-300)
        sines = (factors.diagonal(axis1=1, axis2=2) / sizes).min(axis=1)
        order = np.argsort(sines, kind="stable")
        return order[sines[order] < least_sine].tolist()

    def _factors(self, rows: Floats) -> Floats:
        shape = len(rows), rows.shape[1] // self.scenarios, self.scenarios
        return triangular_factors(np.array(rows, np.float64).reshape(shape))
