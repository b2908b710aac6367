"""The choices of `init=`."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fwdesign.criteria.determinant import Determinant
from fwdesign.numerics.rank import spanning_rows
from fwdesign.solver.iterate import Iterate, Problem
from fwdesign.solver.pool import solve_pool
from fwdesign.solver.steps.methods import Method
from fwdesign.support.arrays import Floats, Indices, Rows

NAMES = ("kh", "ky", "mv")


class Earlier(NamedTuple):
    """The rows and weights of an earlier design."""

    support: Indices
    weights: Floats


def khachiyan(problem: Problem, rows: Rows) -> Iterate:
    """Equal weights on every row."""
    return problem.at(rows, np.ones(len(rows)))


def kumar_yildirim(problem: Problem, rows: Rows) -> Iterate:
    """Equal weights on n rows that reach far in independent directions, whatever the cap."""
    chosen = rows.take(spanning_rows(rows.x))
    return Iterate(problem, chosen, np.full(len(chosen), 1 / len(chosen)), None)


def minimum_volume(start: Iterate, rows: Rows, method: Method) -> Iterate:
    """From a start, D-optimal steps until no score exceeds 2: the paper's epsilon = 1."""
    rough = start.posed_as(replace(start.problem, criterion=Determinant(), cap=math.inf))
    return solve_pool(rough, rows, 1.0, method, eliminate=False).iterate.posed_as(start.problem)


def spread_out(start: Iterate, rows: Rows) -> Iterate:
    """A start that respects the cap: its support and the best other rows, each filled in turn."""
    problem, least = start.problem, start.problem.least_support
    if not problem.capped:
        return start
    if least <= len(start.support):
        return khachiyan(problem, start.support)
    omega, weights = start.omega_metric.score(rows.x).values, np.zeros(len(rows))
    omega[rows.find(start.support.numbers)] = np.inf
    best = np.argpartition(omega, -least)[-least:]
    weights[best] = problem.cap
    weights[best[omega[best].argmin()]] = 1 - (least - 1) * problem.cap
    return problem.at(rows, weights)


def blend(first: Iterate, second: Iterate, share: float) -> Iterate:
    """Move a share of the weight from the first design to the second."""
    rows = Rows.union([first.support, second.support])
    weights = (1 - share) * first.weights_on(rows) + share * second.weights_on(rows)
    return first.problem.at(rows, weights)
