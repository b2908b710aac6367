"""The verdict on a design that the user brought."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwdesign.reports import phrases
from fwdesign.reports.scenario_facts import scenario_facts
from fwdesign.reports.summary import Facts, Summary
from fwdesign.results.base import Shown
from fwdesign.results.design import Design
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import count_of
from fwdesign.support.history import Status
from fwdesign.support.scenario_use import ScenarioUse

_OUTSIDE = "Only runs outside the candidates can beat the optimum. Are the units the same?"
#: An efficiency above this is more than rounding.
_CLEARLY_ABOVE_ONE = 1.0001
#: The coefficients that a summary shows, and the characters in a name.
MOST_COEFFICIENTS, NAME_WIDTH = 200, 60


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation(Shown):
    criterion: str
    #: The criterion at the design's information for each run. Zero if the design is singular.
    value: float
    #: `value` over that of `optimum`. Runs outside the candidates can take it above 1.
    efficiency: float
    #: A proven lower bound on `value` over the true optimum.
    efficiency_bound: float
    #: Each coefficient's variance, in units of the error variance: from all the runs, or for one
    #: run if the design has weights. It is infinite for one that cannot be estimated.
    variances: dict[str, float]
    #: The number of runs, or None for a design of weights.
    runs: int | None
    optimum: Design
    #: How the design fares over the scenarios, if the guess has distributions or draws.
    scenarios: ScenarioUse | None = None
    #: What the summary says of the design's blocks, if it has any.
    _blocks: tuple[str, str] | None = None

    @classmethod
    def _of(cls, value: float, variances: Floats, runs: int | None, optimum: Design) -> Self:
        return cls(
            criterion=optimum.criterion,
            value=value,
            efficiency=value / optimum.value,
            efficiency_bound=value / optimum.value * optimum.efficiency_bound,
            variances=dict(zip(optimum.regressors, variances.tolist(), strict=True)),
            runs=runs,
            optimum=optimum,
        )

    def _summary(self) -> Summary:
        import pyarrow as pa

        what = "weights" if self.runs is None else count_of(self.runs, "run")
        candidates = phrases.candidates_text(self.optimum.candidate_count)
        title = f"A design of {what} under {self.criterion}, against {candidates}"
        table = pa.table({"coefficient": [*self.variances], "variance": [*self.variances.values()]})
        shown = np.arange(min(len(table), MOST_COEFFICIENTS))
        return Summary(title, self._facts(), table, shown, widest=NAME_WIDTH)

    def _facts(self) -> Facts:
        best, bound = self.optimum, phrases.bound_text(self.efficiency_bound)
        rival = "the optimum" if best.status is Status.optimal else "the best design found"
        facts = [
            ("efficiency", f"{self.efficiency:.4f} of {rival}, and proven at least {bound}"),
            ("value", f"{self.value:.8g} = {best._formula}, where {rival} has {best.value:.8g}"),
        ]
        facts += scenario_facts(self.scenarios, self.value)
        if self._blocks is not None:
            facts.append(self._blocks)
        lost = int(np.isinf(list(self.variances.values())).sum())
        if lost:
            facts.append(("note", f"It cannot estimate {count_of(lost, 'coefficient')}."))
        if self.efficiency_bound > _CLEARLY_ABOVE_ONE:
            facts.append(("note", _OUTSIDE))
        return facts + [("note", note) for note in best.notes]
