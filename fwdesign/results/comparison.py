"""Several designs' diagnostics, side by side."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fwdesign.diagnostics.caveats import caveats
from fwdesign.diagnostics.confounding import correlations, largest_correlation
from fwdesign.reports.short_names import short_names
from fwdesign.reports.summary import TABLE_WIDTH, Facts, Summary
from fwdesign.results.base import Shown
from fwdesign.results.evaluation import Evaluation
from fwdesign.support.errors import InapplicableError, count_of, listing

if TYPE_CHECKING:
    import pandas as pd

#: Characters in a measure's name and in a design's, and the fewest that a design's column has.
MEASURE_WIDTH, NAME_WIDTH, NUMBER_WIDTH = 40, 20, 9
#: With more terms than this, only the least of their powers is shown.
MOST_POWERS = 12

Measures = dict[str, float | None]

_EFFICIENCIES = (
    "is for each run, against the approximate optimum of each design's own problem. Variances and "
    "power are from all of a design's runs"
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Shown):
    #: By design, and then by measure. None where that has no meaning.
    designs: dict[str, Measures]
    notes: tuple[str, ...]
    _power: tuple[str, ...]

    @classmethod
    def _of(
        cls, verdicts: Mapping[str, Evaluation], coefficients: Any, sigma: float, alpha: float
    ) -> Self:
        designs, captions, first = {}, [], None
        remarks = {name: _remarks(verdict) for name, verdict in verdicts.items()}
        for name, verdict in verdicts.items():
            try:
                power = verdict._power(coefficients, sigma, alpha, first)
            except InapplicableError as error:
                remarks[name].append(str(error))
                powers = {}
            else:
                everything = power.by_name()
                powers = {term: everything[term] for term in power.effects.wanted}
                captions.append(power.text("the first design"))
                if first is None and power.effects.origin == "usual":
                    first = verdict._estimates
            designs[name] = _measures(verdict) | {"least power": min(powers.values(), default=None)}
            designs[name] |= {f"power of {term}": each for term, each in powers.items()}
        measures = dict.fromkeys(measure for each in designs.values() for measure in each)
        designs = {name: measures | each for name, each in designs.items()}
        return cls(designs=designs, notes=_merged(remarks), _power=tuple(captions[:1]))

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each measure, and a column for each design."""
        import pandas as pd

        return pd.DataFrame(self.designs, dtype=np.float64)

    def _summary(self, names: list[str] | None = None) -> Summary:
        import pyarrow as pa

        measures = [
            measure
            for measure in next(iter(self.designs.values()))
            if any(each[measure] is not None for each in self.designs.values())
        ]
        powers = [measure for measure in measures if measure.startswith("power of ")]
        hidden = len(powers) if len(powers) > MOST_POWERS else 0
        names = list(self.designs) if names is None else names
        columns = [short_names(measures, MEASURE_WIDTH)]
        columns += [[_cell(self.designs[name][m]) for m in measures] for name in names]
        titles = dict(zip(self.designs, short_names([*self.designs], NAME_WIDTH), strict=True))
        table = pa.table(columns, ["", *(titles[name] for name in names)])
        facts: Facts = [("efficiency", _EFFICIENCIES), *(("power", t) for t in self._power)]
        facts += [("note", note) for note in self.notes]
        title = f"A comparison of {count_of(len(self.designs), 'design')}"
        shown = np.arange(len(measures) - hidden)
        return Summary(title, facts, table, shown, "with each term's power", MEASURE_WIDTH)

    def __repr__(self) -> str:
        """Designs that do not fit beside the first go below them."""
        first = max(len(name) for name in self._summary().table[0].to_pylist())
        widest = max(NUMBER_WIDTH, *(min(len(name), NAME_WIDTH) for name in self.designs))
        step, names = max((TABLE_WIDTH - first - 2) // (widest + 2), 1), list(self.designs)
        head, *rest = (self._summary(names[k : k + step]) for k in range(0, len(names), step))
        return "\n\n".join([head.text(), *("\n".join(each._table_lines()) for each in rest)])


def _remarks(verdict: Evaluation) -> list[str]:
    notes = [text for name, text in verdict._facts() if name == "note"]
    if verdict._blocks is not None:
        notes.append(f"There are {verdict._blocks[1]}.")
    return notes + caveats(verdict._estimates)


def _merged(remarks: Mapping[str, list[str]]) -> tuple[str, ...]:
    """Each once, and with the designs that it is about, unless those are all."""
    notes = []
    for text in dict.fromkeys(text for each in remarks.values() for text in each):
        about = [name for name, each in remarks.items() if text in each]
        notes.append(text if len(about) == len(remarks) else f"For {listing(about)}: {text}")
    return tuple(notes)


def _measures(verdict: Evaluation) -> Measures:
    efficiencies, estimates = verdict.efficiencies, verdict._estimates
    measures: Measures = {"runs": verdict.runs, "coefficients lost": len(verdict.lost)}
    if verdict.criterion not in efficiencies:
        measures[f"{verdict.criterion}-efficiency"] = verdict.efficiency
    measures |= {f"{name}-efficiency": value for name, value in efficiencies.items()}
    measures["D against orthogonal"] = efficiencies.orthogonal
    try:
        spread = verdict.prediction_variance
        mean, most = spread.mean, spread.maximum
    except InapplicableError:
        mean = most = math.inf if estimates.is_singular else math.nan
    measures |= {"mean prediction variance": mean, "largest prediction variance": most}
    largest = largest_correlation(estimates, correlations(estimates))
    measures["largest inflation"] = max(verdict.inflation.values(), default=None)
    measures["largest correlation"] = None if largest is None else abs(largest[0])
    try:
        parts = verdict.degrees_of_freedom
    except InapplicableError:
        parts = {}
    for part in "error", "pure_error", "lack_of_fit", "block_error":
        measures[f"df for {part.replace('_', ' ')}"] = parts.get(part)
    return measures


def _cell(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "-"
    return f"{value:,}" if isinstance(value, int) else f"{value:#.4g}"
