"""An uncertain guess: the scenarios' optima for a worst case, and what is reported of a design."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fwdesign.api.job import Job
from fwdesign.criteria.scenarios import OverScenarios
from fwdesign.models.scenarios import Scenarios
from fwdesign.solver.boundary import assess
from fwdesign.solver.coordinator import Solution
from fwdesign.solver.monitor import Monitor, Stop
from fwdesign.solver.problem import Problem
from fwdesign.solver.scenarios import best_on_pool, log_value_in
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.errors import InputError
from fwdesign.support.history import Status
from fwdesign.support.scenario_use import ScenarioUse
from fwdesign.support.watching import OutOfTimeError

#: The part of the tolerance that each scenario's own optimum may take.
OPTIMUM_SHARE = 0.2
#: A summary judges a design in at most this many scenarios, against optima found this closely.
MOST_JUDGED, JUDGING_TOL = 48, 1e-4
#: That may take this long after the time limit.
JUDGING_SECONDS = 0.25

#: Solves a problem under one scenario, on the candidates of a job that has many.
Optimum = Callable[[Job, Scenarios, Problem], Solution]


def for_the_worst_case(job: Job, problem: Problem, optimum: Optimum) -> Problem:
    """Each scenario's value is divided by its own optimum, under the same limits and prior."""
    scenarios, criterion = job.fitted.scenarios, problem.criterion
    if scenarios is None or not scenarios.is_worst_case:
        return problem
    assert isinstance(criterion, OverScenarios)
    logs, doubt = np.empty(len(scenarios)), 1.0
    for k in range(len(scenarios)):
        job.monitor.observe_pass("solving each scenario", k, len(scenarios))
        own = replace(problem.in_scenario(k), tol=problem.tol * OPTIMUM_SHARE)
        job.monitor.progress.within = f"scenario {k + 1:,} of {len(scenarios):,}, "
        solution = optimum(job, scenarios.only(k), own)
        job.monitor.progress.within = ""
        if solution.status is Status.interrupted:
            raise KeyboardInterrupt
        logs[k], doubt = solution.iterate.true_log_value, max(doubt, solution.peak)
    job.monitor.observe_pass("solving each scenario", len(scenarios), len(scenarios))
    logs += _log_unit(problem)
    within = min(doubt, 1 + problem.tol * OPTIMUM_SHARE)
    criterion = replace(criterion, log_optima=logs, doubt=within, unproven=doubt / within)
    return replace(problem, criterion=criterion)


def _log_unit(problem: Problem) -> float:
    """What makes a result's value, or runs * value if limits decide the runs, an efficiency."""
    limits = problem.allowed.limits
    if limits is not None and limits.runs is None:
        return math.log(limits.scale)
    return math.log(problem.new_share)


def scenario_use(
    job: Job, relaxed: Solution, weights: Floats, x: Floats, x_under: Callable[[Job], Floats]
) -> ScenarioUse | None:
    """Of a design with these weights and regressors. `x_under` gives them for another job."""
    scenarios, problem = job.fitted.scenarios, relaxed.iterate.problem
    if scenarios is None or len(scenarios) == 1:
        return None
    criterion, precision = problem.criterion.true, job.reader.candidates.precision
    assert isinstance(criterion, OverScenarios)
    problem = replace(problem, criterion=criterion)
    pool, among = relaxed.pricing.pool, None
    if criterion.log_optima is None:
        judged = _judged(scenarios)
        optima = _optima_on(problem, judged, relaxed, pool.x, job.monitor)
        judged = judged[: len(optima)]
        if not getattr(relaxed.pricing, "holds_everything", False):
            among = len(pool)
    else:
        judged, optima = np.arange(len(scenarios)), criterion.log_optima - _log_unit(problem)
    efficiencies = _efficiencies(problem, judged, optima, x, weights, precision)
    is_known = ~np.isnan(efficiencies)
    chances = (
        scenarios.probabilities[judged] if len(judged) == len(scenarios) else np.ones(len(judged))
    )
    spread = _spread(efficiencies[is_known], chances[is_known])

    finer, finer_value = scenarios.finer, None
    try:
        if finer is not None:
            finer_value = _finer_value(job.under(finer), relaxed, weights, x_under)
    except (OutOfTimeError, Stop, KeyboardInterrupt):
        finer = None  # The design is worth having without this check.
    except InputError:
        pass  # The summary says that the model is undefined there.
    if finer_value is not None and criterion.log_optima is not None:  # Those optima are proven.
        finer_value = min(finer_value, spread[0] / math.exp(_log_unit(problem)))
    return ScenarioUse(
        len(scenarios),
        scenarios.robust,
        scenarios.origin,
        *spread,
        judged=int(is_known.sum()),
        among=among,
        finer=None if finer is None else len(finer),
        finer_value=None if finer_value is None else finer_value * problem.per_run(weights),
    )


def _efficiencies(
    problem: Problem, judged: Indices, optima: Floats, x: Floats, weights: Floats, precision: Floats
) -> Floats:
    """A design that is singular in a scenario is worth nothing there, whatever the optimum."""
    logs = np.array([log_value_in(problem, k, x, weights, precision) for k in judged.tolist()])
    return np.where(logs == -math.inf, 0.0, np.exp(logs - optima))


def _judged(scenarios: Scenarios) -> Indices:
    """All of them, or a sample in which each is as likely as it is."""
    if len(scenarios) <= MOST_JUDGED:
        return np.arange(len(scenarios))
    rng = np.random.default_rng(0)
    return rng.choice(len(scenarios), MOST_JUDGED, replace=False, p=scenarios.probabilities)


def _optima_on(
    problem: Problem, judged: Indices, relaxed: Solution, x: Floats, monitor: Monitor
) -> Floats:
    """On the pool, whose regressors are `x`, for as many as there is time for.

    They get a moment even after the time limit, all of which an exact design's search uses up.
    """
    pool, optima = replace(relaxed.pricing.pool, x=x), []
    start, own = relaxed.iterate.weights_on(pool), monitor.aside(at_least=JUDGING_SECONDS)
    try:
        for k in judged.tolist():
            own.check_time()
            optima.append(best_on_pool(problem, k, pool, start, JUDGING_TOL, own))
    except (Stop, KeyboardInterrupt):
        pass
    return np.array(optima)


def _spread(efficiencies: Floats, chances: Floats) -> tuple[float, float, float]:
    if not len(efficiencies):
        return 0.0, 0.0, 0.0
    order = np.argsort(efficiencies)
    middle = order[np.searchsorted(np.cumsum(chances[order]), chances.sum() / 2)]
    return float(efficiencies.min()), float(efficiencies[middle]), float(efficiencies.max())


def _finer_value(
    finer: Job, relaxed: Solution, weights: Floats, x_under: Callable[[Job], Floats]
) -> float:
    assert finer.restate is not None
    assert finer.fitted.scenarios is not None
    precision = finer.reader.candidates.precision
    problem, x = finer.restate(finer), x_under(finer)
    if not finer.fitted.scenarios.is_worst_case:
        return assess(problem, x, weights, precision)[0]
    everywhere = np.arange(problem.layout.scenarios)
    pool_x = finer.reader.pick(relaxed.pricing.pool.numbers).x
    optima = _optima_on(problem, everywhere, relaxed, pool_x, finer.monitor)
    if len(optima) < len(everywhere):
        raise Stop(Status.time_limit)
    efficiencies = _efficiencies(problem, everywhere, optima, x, weights, precision)
    least = np.min(efficiencies, where=~np.isnan(efficiencies), initial=1.0)
    return float(least) / math.exp(_log_unit(problem))
