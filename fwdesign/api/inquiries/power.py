"""Degrees of freedom, the tests that they allow, and the fewest runs for some power."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fwdesign.api.exact import exact
from fwdesign.api.inquiries.calls import Call
from fwdesign.api.job import Job
from fwdesign.api.runs import read_runs
from fwdesign.diagnostics import freedom, sample_size
from fwdesign.diagnostics.effects import Effects
from fwdesign.diagnostics.estimates import Estimates
from fwdesign.diagnostics.power import Tests, planned_tests
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.kernels.jit import clock
from fwdesign.results.exact import ExactDesign
from fwdesign.support import options
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InapplicableError, InputError, TooFewRunsError
from fwdesign.support.options import Input
from fwdesign.support.watching import OutOfTimeError


def degrees_of_freedom(call: Call, estimates: Estimates) -> dict[str, int | None]:
    from fwdesign.diagnostics.replicates import telling_settings

    counts = estimates.counts("The degrees of freedom depend")
    if estimates.family == "multinomial":
        raise InapplicableError("Degrees of freedom are not supported with the multinomial family.")
    with call.checked(estimates) as (job, design, _):
        observed = _observed(job, estimates, counts, design, call.weights)
        settings = None
        if not estimates.has_several_lines:
            telling = job.modelled_by(telling_settings(job.fitted))
            settings = read_runs(telling, design, "the design", call.weights).x
    return freedom.division(estimates, observed, settings)


def tests_for(call: Call, estimates: Estimates, effects: Effects) -> Tests:
    counts = estimates.counts("Power depends")
    if effects.parameters is None and estimates.family is not None:
        return planned_tests(estimates, effects, None)
    if effects.parameters is None and not estimates.has_several_lines:
        return planned_tests(estimates, effects, freedom.observations(estimates, counts))
    with call.checked(estimates) as opened:
        return _tests_of(opened.job, estimates, effects, opened.design, call.weights)


def fewest_runs(call: Call, estimates: Estimates, effects: Effects, power: float) -> ExactDesign:
    blocks, step = estimates.blocks, 1
    if call.is_limited and not call.has_distinct_rows:
        raise InputError(
            "The fewest runs are not supported with subject_to (--total, --count), since "
            "limits are stated for one size of design. Evaluate without them."
        )
    if blocks is not None:
        step = int(blocks.layout.sizes[0])
        if (blocks.layout.sizes != step).any():
            raise InputError(
                "The fewest runs are not supported with blocks of unequal sizes, since whole "
                "blocks are added. Evaluate a design whose blocks are of one size."
            )
    known = tests_for(call, estimates, effects).only(effects.wanted)
    # Given a time limit, each search for a design would use all of it.
    keywords: dict[str, Any] = {**call.common, "max_time": None, "region": call.region}
    keywords["replicates"] = not call.has_distinct_rows
    limit = options.seconds(call.common.get("max_time"))
    deadline = math.inf if limit is None else clock() + limit

    def attempt(count: int) -> tuple[ExactDesign, Tests] | None:
        if clock() >= deadline:
            raise OutOfTimeError(
                f"The time limit ran out while seeking the fewest runs, at {count * step:,}. "
                "Raise max_time (--max-time)."
            )
        if blocks is not None:
            keywords.update(call.blocking._replace(blocks=count)._asdict())
        try:
            plan = exact(call.candidates, count * step, call.criterion, **keywords)
        except TooFewRunsError:
            return None
        if plan.interrupted:
            raise KeyboardInterrupt
        return plan, _tests_of_plan(call, estimates, plan, effects).only(effects.wanted)

    return sample_size.fewest(attempt, power, known, estimates.runs.total or 1, step)


def _tests_of_plan(call: Call, estimates: Estimates, plan: ExactDesign, effects: Effects) -> Tests:
    like = estimates
    if estimates.blocks is not None and plan.blocks is not None:
        layout = Layout(plan._block_sizes, estimates.blocks.layout.variance)
        blocks = estimates.blocks._replace(layout=layout, places=np.arange(plan.runs))
        like = replace(estimates, blocks=blocks)
    with call.checked(estimates) as opened:
        # Precisions that were given as an array can only be found by row number.
        is_by_row = estimates.has_precisions and not estimates.is_searched
        design = plan.order if is_by_row else plan
        return _tests_of(opened.job, like, effects, design, None)


def _tests_of(job: Job, like: Estimates, effects: Effects, design: Input, weights: Any) -> Tests:
    """Of a design with the same model and blocks as some others, at the effects' parameters."""
    reading = job if effects.parameters is None else job.under(effects.parameters)
    estimates = replace(like, runs=read_runs(reading, design, "the design", weights))
    if estimates.family is not None:
        return planned_tests(estimates, effects, None)
    counts = estimates.counts("Power depends")
    return planned_tests(estimates, effects, _observed(job, estimates, counts, design, weights))


def _observed(job: Job, estimates: Estimates, counts: Floats, design: Input, weights: Any) -> int:
    if not estimates.has_several_lines:
        return freedom.observations(estimates, counts)
    from fwdesign.diagnostics.replicates import counting_lines, observations_in

    counting = counting_lines(job.fitted)
    lines = read_runs(job.modelled_by(counting), design, "the design", weights).x
    return int(counts @ observations_in(counting, lines))
