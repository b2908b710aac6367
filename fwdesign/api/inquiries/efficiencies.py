"""The efficiencies under D, A, I and G, and against an orthogonal design."""

import math
import warnings

from fwdesign.api.inquiries.calls import Call, check_unchanged
from fwdesign.api.inquiries.predictions import Predictions
from fwdesign.diagnostics.estimates import Estimates
from fwdesign.reports import diagnostic_facts
from fwdesign.results.efficiencies import Efficiencies
from fwdesign.results.evaluation import Evaluation
from fwdesign.support.errors import InapplicableError, InputError
from fwdesign.support.history import Status
from fwdesign.support.watching import OutOfTimeError


def efficiencies_of(call: Call, verdict: Evaluation, predictions: Predictions) -> Efficiencies:
    values, texts, estimates = {}, {}, verdict._estimates
    in_blocks, is_limited = estimates.blocks is not None, call.is_limited
    for name in "D", "A", "I":
        try:
            other = verdict if name == verdict.criterion else _under(call, estimates, name)
        except InapplicableError as error:
            values[name], texts[name] = _unknown(name, error)
            continue
        values[name], is_optimal = other.efficiency, other.optimum.status is Status.optimal
        texts[name] = diagnostic_facts.optimum_text(
            name, is_optimal, other.efficiency_bound, in_blocks, is_limited
        )
    try:
        # By the equivalence theorem, the least peak is n for one run.
        least = len(estimates.regressors) / (estimates.runs.total or 1)
        found, bound = predictions.peak()
        values["G"] = least / found
        texts["G"] = diagnostic_facts.peak_text(
            least / found,
            least / bound,
            in_blocks or is_limited,
            estimates.is_weighted,
            len(estimates.probabilities) > 1,
        )
    except InapplicableError as error:
        values["G"], texts["G"] = _unknown("G", error)
    return Efficiencies(values, texts, _against_orthogonal(call, estimates))


def _under(call: Call, estimates: Estimates, criterion: str) -> Evaluation:
    try:
        other = call.again(criterion)
    except OutOfTimeError:
        raise
    except InputError as error:
        with call.checked(estimates):  # The inputs are sound, so the fault is this criterion's.
            raise InapplicableError(str(error)) from None
    if other.optimum.status is Status.interrupted:
        raise KeyboardInterrupt
    check_unchanged(estimates, other._estimates)
    return other


def _against_orthogonal(call: Call, estimates: Estimates) -> float | None:
    from fwdesign.diagnostics import orthogonal

    formula = estimates.formula
    if not orthogonal.has_a_meaning(estimates):
        return None
    if formula is None:
        x = estimates.runs.x
        return orthogonal.efficiency(estimates, x) if orthogonal.is_within_the_cube(x) else None
    can_code = orthogonal.survives_coding(formula)
    if not (can_code or orthogonal.is_within_the_cube(estimates.runs.x)):
        return None
    with call.opened(estimates.is_searched, **{"coded": True} if can_code else {}) as opened:
        if (recoded := orthogonal.with_orthonormal_contrasts(opened.job.fitted)) is None:
            return None
        runs = call.runs_in(opened, opened.job.modelled_by(recoded))
    return orthogonal.efficiency(estimates, runs.x)


def _unknown(criterion: str, error: InputError) -> tuple[float, str]:
    warnings.warn(f"The {criterion}-efficiency is unknown. {error}", stacklevel=7)
    return math.nan, str(error)
