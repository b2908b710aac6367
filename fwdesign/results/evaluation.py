"""The verdict on a design that the user brought."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fwdesign.diagnostics import confounding
from fwdesign.diagnostics.estimates import Estimates
from fwdesign.reports import phrases
from fwdesign.reports.scenario_facts import scenario_facts
from fwdesign.reports.summary import Facts, Summary
from fwdesign.results.design import Design
from fwdesign.results.diagnosable import Diagnosable, Inquiry
from fwdesign.results.diagnosis import Diagnosis
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import count_of, listing
from fwdesign.support.history import Status
from fwdesign.support.remote.urls import using_options
from fwdesign.support.scenario_use import ScenarioUse

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OUTSIDE = "Only runs outside the candidates can beat the optimum. Are the units the same?"
#: An efficiency above this is more than rounding.
_CLEARLY_ABOVE_ONE = 1.0001
#: The coefficients that a summary shows, and the characters in a name.
MOST_COEFFICIENTS, NAME_WIDTH = 200, 60


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation(Diagnosable):
    """How good a design is. `diagnose()` prints all that can be said, and `plot()` draws it.

    The diagnostics are computed when they are asked for, and some read the inputs again.
    """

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
    #: The coefficients that cannot be estimated.
    lost: tuple[str, ...]
    #: The number of runs, or None for a design of weights.
    runs: int | None
    optimum: Design
    #: How the design fares over the scenarios, if the guess has distributions or draws.
    scenarios: ScenarioUse | None = None
    #: What the summary says of the design's blocks, if it has any.
    _blocks: tuple[str, str] | None = None
    _estimates: Estimates
    #: None in a verdict that has been pickled.
    _inquiry: Inquiry | None = None

    @classmethod
    def _of(cls, value: float, variances: Floats, estimates: Estimates, optimum: Design) -> Self:
        by_name = dict(zip(optimum.regressors, variances.tolist(), strict=True))
        return cls(
            criterion=optimum.criterion,
            value=value,
            efficiency=value / optimum.value,
            efficiency_bound=value / optimum.value * optimum.efficiency_bound,
            variances=by_name,
            lost=tuple(name for name, variance in by_name.items() if np.isinf(variance)),
            runs=estimates.runs.total,
            optimum=optimum,
            _estimates=estimates,
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """Remarks on the design, and on how the inputs were read, which the summary shows."""
        notes = []
        if self.lost:
            lost = f"{count_of(len(self.lost), 'coefficient')}: {listing(self.lost)}"
            cause = confounding.cause_of_loss(self._estimates)
            notes.append(f"It cannot estimate {lost}. {cause}".rstrip())
        if self.efficiency_bound > _CLEARLY_ABOVE_ONE:
            notes.append(_OUTSIDE)
        return (*notes, *self.optimum.notes)

    def diagnose(
        self,
        coefficients: Any = None,
        sigma: float = 1,
        alpha: float = 0.05,
        *,
        aliases: str | None = None,
    ) -> Diagnosis:
        """Every diagnostic in one summary, to be printed.

        The arguments are those of `power`, and the model for `aliases`.
        """
        diagnosis = Diagnosis(self, coefficients, sigma, alpha)
        diagnosis._add_everything()
        if aliases is not None:
            diagnosis._add_aliases(aliases)
        return diagnosis

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        coefficients: Any = None,
        sigma: float = 1,
        alpha: float = 0.05,
        storage_options: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Draw the spread of the prediction variance, the correlations, and `power`."""
        from fwdesign.reports.plots import check_picture_path
        from fwdesign.reports.verdict_plots import draw_verdict
        from fwdesign.results.verdict_pictures import picture_of

        with using_options(storage_options):
            if path is not None:
                check_picture_path(path)
            return draw_verdict(picture_of(self, coefficients, sigma, alpha), path)

    def _title(self) -> str:
        what = "weights" if self.runs is None else count_of(self.runs, "run")
        candidates = phrases.candidates_text(self.optimum.candidate_count)
        return f"A design of {what} under {self.criterion}, against {candidates}"

    def _summary(self) -> Summary:
        import pyarrow as pa

        table = pa.table({"coefficient": [*self.variances], "variance": [*self.variances.values()]})
        shown = np.arange(min(len(table), MOST_COEFFICIENTS))
        return Summary(self._title(), self._facts(), table, shown, widest=NAME_WIDTH)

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
        return facts + [("note", note) for note in self.notes]
