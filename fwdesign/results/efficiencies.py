"""A design's efficiencies under the usual criteria."""

from collections.abc import Mapping

from fwdesign.reports import diagnostic_facts
from fwdesign.reports.summary import Facts, fact_line


class Efficiencies(dict[str, float]):
    """By criterion. Printed, it says what each is relative to."""

    def __init__(
        self, values: Mapping[str, float], relative_to: dict[str, str], orthogonal: float | None
    ) -> None:
        super().__init__(values)
        #: For each criterion, in words.
        self.relative_to = relative_to
        #: D against an orthogonal design, as other packages quote it, if that has a meaning.
        self.orthogonal = orthogonal

    def _facts(self) -> Facts:
        return diagnostic_facts.efficiency_facts(self, self.relative_to, self.orthogonal)

    def __repr__(self) -> str:
        return "\n".join(["Efficiencies", *(fact_line(*fact) for fact in self._facts())])
