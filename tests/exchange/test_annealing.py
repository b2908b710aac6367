import math

import numpy as np
import pytest

import fwdesign as fw
from bench.instances import embeddings
from fwdesign.criteria import NAMED
from fwdesign.exchange.annealing import _chord_slopes, annealed
from fwdesign.exchange.rounding import efficient_rounding
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.problem import Problem
from fwdesign.solver.steps.gradient import Walk
from fwdesign.support import tuning
from fwdesign.support.arrays import Rows
from fwdesign.support.progress import Progress
from tests import naive

pytestmark = pytest.mark.usefixtures("one_blas_thread")
X = embeddings(3000, 40, count=6).astype(float)


def optimum_of(criterion):
    design = fw.solve(X, criterion)
    rows = Rows(design.support, X[design.support])
    return Iterate.at(Problem(NAMED[criterion], 1e-6), rows, design.weights)


def value(x, counts, criterion):
    return naive.value((x.T * counts) @ x / counts.sum(), criterion)


def test_a_chords_slope_is_the_rise_between_its_ends(criterion):
    optimum = optimum_of(criterion)
    x, u = optimum.support.x, optimum.weights
    walk = Walk(optimum, optimum.support, optimum.metric.score(x).values)
    slopes, M = _chord_slopes(walk, u / 2, np.full(len(u), 0.01)), (x.T * u) @ x
    for j in range(0, len(u), 40):
        low, high = (
            naive.value(M + t * np.outer(x[j], x[j]), criterion) for t in (-u[j] / 2, 0.01)
        )
        rise = math.log(high / low)
        if criterion == "A":
            rise = (1 / low - 1 / high) * naive.value(M, "A")
        assert slopes[j] == pytest.approx(rise / (u[j] / 2 + 0.01), rel=1e-5)


@pytest.mark.parametrize(("runs", "replicates"), [(60, False), (100, False), (700, True)])
def test_annealing_beats_plain_rounding(criterion, runs, replicates):
    optimum = optimum_of(criterion)
    x, counts = optimum.support.x, annealed(optimum, runs, replicates, Monitor(Progress(False)))
    assert counts.sum() == runs
    assert counts.min() == 0
    assert (counts.max() > 1) == replicates
    plain = efficient_rounding(optimum.weights, runs)
    assert value(x, counts, criterion) > 1.002 * value(x, plain, criterion)


@pytest.mark.parametrize("runs", [40, 120])
def test_wide_exact_designs_are_as_claimed_whatever_the_threads(
    all_wide, monkeypatch, criterion, runs
):
    monkeypatch.setattr(tuning, "EFFORT", 1e8)
    first, second = (fw.exact(X, runs, criterion, replicates=False, threads=t) for t in (1, 3))
    assert np.array_equal(first.support, second.support)
    assert len(first.support) == runs
    assert first.value == pytest.approx(value(X[first.support], first.counts, criterion))
    relaxed = fw.solve(X, criterion, max_weight=1 / runs)
    assert first.efficiency_bound == pytest.approx(first.value / relaxed.value, rel=2e-6)
