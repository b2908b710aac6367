"""Reading the design under a larger model, for its aliases."""

from typing import TYPE_CHECKING, Any

from fwdesign.api.inquiries.calls import Call, check_same_runs
from fwdesign.api.job import blaming
from fwdesign.diagnostics import confounding
from fwdesign.diagnostics.estimates import Estimates
from fwdesign.models.nonlinear.statement import Nonlinear
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError

if TYPE_CHECKING:
    pass


def aliases_against(call: Call, estimates: Estimates, model: str) -> tuple[Floats, list[str]]:
    own = call.common.get("model")
    if isinstance(own, Nonlinear):
        raise InputError(
            "Aliases are not supported with a Nonlinear model, which has no terms to add to."
        )
    if own is None and estimates.has_several_lines:
        raise InputError(
            "Aliases are not supported for candidates of several rows with no formula. Give a "
            "table, with model= (--model) and group= (--group)."
        )
    from fwdesign.models.formulas.fitting import split_response

    if own is None:
        own = " + ".join(f"`{name}`" for name in estimates.regressors) + " - 1"
    # Together, so that categories are coded as they are in the design's model.
    changes: dict[str, Any] = {"model": f"{own} + ({split_response(model)[1]})"}
    if (guess := estimates.guess) is not None:  # The further terms' coefficients are zero.
        changes |= {"guess": dict.fromkeys(guess.names[:1], 0.0), "robust": "average"}
    with (
        blaming("the model for the aliases"),
        call.opened(estimates.is_searched, **changes) as opened,
    ):
        job, names = opened.job, opened.job.fitted.names
        positions = confounding.positions_among(names, estimates.regressors)
        runs = call.runs_in(opened, job.under(guess.in_order_of(names)) if guess else job)
    if not (estimates.has_several_lines or estimates.has_retired_levels):
        shared = runs.x.reshape(len(runs.x), len(names), -1)[:, positions]
        check_same_runs(estimates.runs, runs._replace(x=shared.reshape(len(shared), -1)))
    return confounding.alias_matrix(estimates, runs.x, names)
