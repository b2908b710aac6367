"""The verdict on a design that the user brought."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwdesign.reports import report
from fwdesign.results.base import Shown
from fwdesign.results.design import Design
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import count_of
from fwdesign.support.history import Status

_OUTSIDE = "Only runs outside the candidates can beat the optimum. Are the units the same?"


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

    def _report(self) -> report.Report:
        import pyarrow as pa

        best, lost = self.optimum, int(np.isinf(list(self.variances.values())).sum())
        what = (
            "A design of weights"
            if self.runs is None
            else f"A design of {count_of(self.runs, 'run')}"
        )
        rival = "the optimum" if best.status is Status.optimal else "the best design found"
        facts = [
            (
                "efficiency",
                f"{self.efficiency:.4f} of {rival}, and proven at least "
                + report.bound_text(self.efficiency_bound),
            ),
            ("value", f"{self.value:.8g} = {best._formula}, where {rival} has {best.value:.8g}"),
            *[("note", f"It cannot estimate {count_of(lost, 'coefficient')}.")] * (lost > 0),
            *[("note", _OUTSIDE)] * (self.efficiency_bound > 1.0001),
            *(("note", note) for note in best.notes),
        ]
        table = pa.table({"coefficient": [*self.variances], "variance": [*self.variances.values()]})
        title = (
            f"{what} under {self.criterion}, against {count_of(best.candidate_count, 'candidate')}"
        )
        return report.Report(title, facts, table, np.arange(min(len(table), 200)), widest=60)
