"""Several of a verdict's diagnostics, gathered to be printed."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from fwdesign.diagnostics.caveats import caveats
from fwdesign.diagnostics.confounding import largest_correlation
from fwdesign.diagnostics.effects import tests_of
from fwdesign.diagnostics.power import LEAST_FREEDOM
from fwdesign.reports import diagnostic_facts
from fwdesign.reports.short_names import short_names
from fwdesign.reports.summary import Summary
from fwdesign.results.base import Shown
from fwdesign.results.diagnosable import Diagnosable
from fwdesign.support.errors import InapplicableError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The rows that the table shows, and the characters in a name, which leave room for its numbers.
MOST_ROWS, NAME_WIDTH = 200, 38


class Diagnosis(Shown):
    """Parts are added in turn. Their numbers join the verdict's as attributes, for --json."""

    def __init__(self, verdict: Diagnosable, coefficients: Any, sigma: float, alpha: float) -> None:
        vars(self).update({k: v for k, v in vars(verdict).items() if not k.startswith("_")})
        self._verdict, self._estimates, facts = verdict, verdict._estimates, verdict._facts()
        self._effects = {"coefficients": coefficients, "sigma": sigma, "alpha": alpha}
        self._facts = [fact for fact in facts if fact[0] != "note"]
        self._notes = [text for name, text in facts if name == "note"]
        self._columns: dict[str, Mapping[str, Any]] = {"variance": _rounded(verdict.variances)}

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The verdict's picture, for the same effects."""
        return self._verdict.plot(path, **self._effects)

    def _add_everything(self) -> None:
        """What does not apply to this design is null, and a note says why."""
        verdict = self._verdict
        efficiencies = verdict.efficiencies
        self._add(
            *efficiencies._facts(),
            efficiencies=dict(efficiencies),
            relative_to=efficiencies.relative_to,
            orthogonal_efficiency=efficiencies.orthogonal,
        )
        with self._unless_inapplicable("prediction_variance"):
            spread = verdict.prediction_variance
            self._add(("prediction", f"variance {spread._text()}"), prediction_variance=spread)
        with self._unless_inapplicable("degrees_of_freedom"):
            parts = verdict.degrees_of_freedom
            self._add(("freedom", diagnostic_facts.freedom_text(parts)), degrees_of_freedom=parts)
        inflation, correlations = verdict.inflation, verdict.correlations
        largest = largest_correlation(self._estimates, correlations.to_numpy())
        if largest is not None:
            self._add(("correlation", diagnostic_facts.correlation_text(*largest)))
        self._add(inflation=inflation, correlations=correlations.to_dict("index"))
        self._columns["inflation"] = _rounded(inflation)
        if self._effects["coefficients"] is not None:
            self._add_power()
            return
        with self._unless_inapplicable("power"):
            self._add_power()

    def _add_power(self) -> None:
        power = self._verdict._power(**self._effects)
        (effects, tests), powers = power, power.by_name()
        freedom = dict(zip(tests.names, tests.freedom.tolist(), strict=True))
        means = (effects.sizes @ tests.probabilities).tolist()
        sizes = dict(zip(self._estimates.names, means, strict=True))
        self._add(("power", power.text()), coefficients=sizes, power=powers, error_freedom=freedom)
        self._columns["size"] = _rounded(sizes)
        if np.isfinite(tests.freedom).any():
            self._columns["error df"] = {name: round(each, 1) for name, each in freedom.items()}
        self._columns["power"] = {name: f"{each:.3f}" for name, each in powers.items()}
        if untestable := [name for name, each in freedom.items() if each < LEAST_FREEDOM]:
            self._notes.append(diagnostic_facts.untestable_text(untestable, len(freedom)))
        self._notes += caveats(self._estimates)

    def _add_fewest_runs(self, power: float) -> None:
        plan = self._verdict.fewest_runs(power=power, **self._effects)
        wanted = self._verdict._power(**self._effects).effects.wanted
        blocks = None if plan.blocks is None else int(plan.blocks.max())
        text = diagnostic_facts.fewest_text(plan.runs, blocks, power, wanted)
        self._add(("fewest runs", text), fewest_runs=plan.runs, fewest_blocks=blocks)

    def _add_aliases(self, model: str) -> None:
        aliases = self._verdict.aliases(model)
        facts = diagnostic_facts.alias_facts(aliases.to_numpy(), aliases.index, aliases.columns)
        self._add(*facts, aliases=aliases.to_dict("index"))

    def _add(self, *facts: tuple[str, str], **fields: Any) -> None:
        self._facts += facts
        vars(self).update(fields)

    @contextmanager
    def _unless_inapplicable(self, field: str) -> Iterator[None]:
        try:
            yield
        except InapplicableError as error:
            self._notes.append(str(error))
            self._add(**{field: None})

    def _summary(self) -> Summary:
        import pyarrow as pa

        has_terms = "power" in self._columns
        names = list(tests_of(self._estimates) if has_terms else self._estimates.names)
        cells = {title: [*map(column.get, names)] for title, column in self._columns.items()}
        labels = short_names(names, NAME_WIDTH)
        table = pa.table({"term" if has_terms else "coefficient": labels, **cells})
        facts = self._facts + [("note", note) for note in dict.fromkeys(self._notes)]
        shown = np.arange(min(len(table), MOST_ROWS))
        return Summary(self._verdict._title(), facts, table, shown, widest=NAME_WIDTH)


def _rounded(values: Mapping[str, float]) -> dict[str, str]:
    return {name: f"{value:.4g}" for name, value in values.items()}
