"""What a verdict holds of its inputs."""

from typing import TYPE_CHECKING, Any, Self

from fwdesign.api.inquiries.aliases import aliases_against
from fwdesign.api.inquiries.calls import Call
from fwdesign.api.inquiries.efficiencies import efficiencies_of
from fwdesign.api.inquiries.power import degrees_of_freedom, fewest_runs, tests_for
from fwdesign.api.inquiries.predictions import Predictions
from fwdesign.diagnostics.effects import Effects
from fwdesign.diagnostics.power import Tests
from fwdesign.diagnostics.spread import Spread
from fwdesign.results.efficiencies import Efficiencies
from fwdesign.results.evaluation import Evaluation
from fwdesign.results.exact import ExactDesign
from fwdesign.support.arrays import Floats

if TYPE_CHECKING:
    pass


class Inquiry:
    """`verdict` is the one that the `call` gave."""

    def __init__(self, call: Call, verdict: Evaluation) -> None:
        self.call, self.verdict, self.estimates = call, verdict, verdict._estimates
        self.predictions = Predictions(call, self.estimates)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle gets None, since the inputs may be huge, or hold a cluster or a store's keys."""
        return type(None), ()

    def __deepcopy__(self, _: object) -> Self:
        return self

    def efficiencies(self) -> Efficiencies:
        return efficiencies_of(self.call, self.verdict, self.predictions)

    def spread(self) -> Spread:
        return self.predictions.spread()

    def freedom(self) -> dict[str, int | None]:
        return degrees_of_freedom(self.call, self.estimates)

    def tests(self, effects: Effects) -> Tests:
        return tests_for(self.call, self.estimates, effects)

    def aliases(self, model: str) -> tuple[Floats, list[str]]:
        return aliases_against(self.call, self.estimates, model)

    def fewest_runs(self, effects: Effects, power: float) -> ExactDesign:
        return fewest_runs(self.call, self.estimates, effects, power)
