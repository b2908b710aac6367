"""Quantities of interest that are functions of the parameters, by the delta method."""

from collections.abc import Sequence

import numpy as np

from fwdesign.models.nonlinear.encoding import UndefinedError
from fwdesign.models.nonlinear.rounding import Doubts
from fwdesign.models.nonlinear.symbolic import differentiated
from fwdesign.models.nonlinear.text import outputs_of
from fwdesign.models.scenarios import Scenarios
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError


def gradients_of(texts: Sequence[str], names: Sequence[str], guess: Scenarios | None) -> Floats:
    """By scenario, quantity and parameter. Without a guess, they must be linear."""
    found = differentiated(texts, (), names, "Linear")
    if found.inputs:
        raise InputError(f"Linear cannot evaluate {found.inputs[0]!r}. Write it as a number.")
    if guess is None and not found.is_linear:
        raise InputError(
            "Linear's expression is not linear in the coefficients, so its variance depends on "
            "them. Write the model as Nonlinear, and give a guess."
        )
    scenarios = guess or Scenarios(tuple(names), np.zeros((len(names), 1)), np.ones(1))
    no_inputs = np.empty((0, 1))
    try:
        doubts = Doubts.on(found.graph, no_inputs, scenarios.values, len(scenarios))
        outputs = outputs_of(found.graph, no_inputs, scenarios, doubts=doubts)
    except UndefinedError as error:
        found_there = error.args[1].replace("a mean", "a value").replace("response", "quantity")
        raise InputError(f"Linear's expression has {found_there.removesuffix(',')}.") from None
    values = np.array([np.broadcast_to(each, (1, len(scenarios)))[0] for each in outputs])
    gradients = values.reshape(len(texts), len(names) + 1, -1)[:, 1:].transpose(2, 0, 1)
    if not (moves := gradients.any(axis=(1, 2))).all():
        where = "" if guess is None else f" under {scenarios.name_of(int(moves.argmin()))}"
        raise InputError(f"Linear's expression does not change with the parameters{where}.")
    return np.ascontiguousarray(gradients)
