"""The ways to move weights on a set of rows."""

from fwdesign.solver.steps.methods import AwaySteps, BestSteps, Method, Multiplicative, PlainSteps
from fwdesign.solver.steps.working_set import WorkingSet

METHODS: dict[str, type[Method]] = {
    "auto": WorkingSet,
    "fw": PlainSteps,
    "away": AwaySteps,
    "best": BestSteps,
    "multiplicative": Multiplicative,
}
