"""When to stop: how closely to solve a pool, and how to tell that more steps will not help."""

import math
from typing import NamedTuple

from fwdesign.numerics.metric import Scores
from fwdesign.solver.iterate import Iterate, Tangent
from fwdesign.support import tuning


def is_proven(iterate: Iterate, tangent: Tangent) -> bool:
    return iterate.proven_peak(tangent.peak) <= 1 + iterate.problem.tol


def has_gained(iterate: Iterate, earlier_log_value: float) -> bool:
    """Whether the user's criterion has risen by enough to matter."""
    return iterate.true_log_value > earlier_log_value + iterate.problem.tol + iterate.noise


def guide_tolerance(tol: float, n: int) -> float:
    """For a design that will only guide the first pass."""
    growth = max(1, n / tuning.GUIDE_REGRESSORS) ** 2
    return max(tol, min(tuning.GUIDE_TOL * growth, tuning.ROUGHEST_GUIDE))


class Targets(NamedTuple):
    """Violations at which steps may stop."""

    enough: float  # to prove the tolerance
    goal: float  # to aim for, once steps are being taken anyway


def targets(iterate: Iterate, scores: Scores, tol: float, aim: float) -> Targets:
    """Rounding takes its part of the tolerance, and sets a floor under it."""
    rounding = iterate.proven_peak(scores.at_most(1.0)) - 1
    floor = rounding / 8
    enough = max(tol - 1.01 * rounding, floor)
    return Targets(enough, max(enough * aim, floor))


class StallDetector:
    """Counts the rounds since the value last rose, or the violation last fell by a tenth."""

    def __init__(self, patience: int, creep: float = 0.0) -> None:
        self.patience, self.creep = patience, creep
        self.log_value, self.violation, self.idle = -math.inf, math.inf, 0

    def has_stalled(self, iterate: Iterate, violation: float) -> bool:
        self.idle += 1
        if iterate.log_value > self.log_value + iterate.whitening.noise + self.creep:
            self.log_value, self.violation, self.idle = iterate.log_value, violation, 0
        elif violation < 0.9 * self.violation:
            self.violation, self.idle = violation, 0
        return self.idle > self.patience
