"""The ways to move weights on a set of rows."""

from fwdesign.solver.problem import Problem
from fwdesign.solver.steps.limited import LimitedSteps
from fwdesign.solver.steps.methods import AwaySteps, BestSteps, Method, Multiplicative, PlainSteps
from fwdesign.solver.steps.working_set import WorkingSet

METHODS: dict[str, type[Method]] = {
    "auto": WorkingSet,
    "fw": PlainSteps,
    "away": AwaySteps,
    "best": BestSteps,
    "multiplicative": Multiplicative,
}


def method_for(problem: Problem, name: str) -> type[Method]:
    METHODS[name].check(problem)
    return METHODS[name] if problem.allowed.limits is None else LimitedSteps
