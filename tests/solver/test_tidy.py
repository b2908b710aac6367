import numpy as np
import pytest

import fwdesign as fw
from bench.instances import clusters, gaussian, polynomial, quadratic
from fwdesign.solver import tidy

CASES = [clusters(600, 30), polynomial(4, 801), quadratic(3, 5)]
CASES += [gaussian(300, 12, seed) for seed in range(6)]


@pytest.mark.parametrize("tol", [1e-6, 1e-3])
def test_passing_over_a_rigid_design_changes_nothing(monkeypatch, criterion, tol):
    is_rigid, verdicts = tidy._is_rigid, []
    monkeypatch.setattr(tidy, "_is_rigid", lambda *a: verdicts.append(is_rigid(*a)) or verdicts[-1])
    quick = [fw.solve(x, criterion, tol=tol) for x in CASES]
    assert set(verdicts) == {True, False}
    monkeypatch.setattr(tidy, "_is_rigid", lambda *_: False)
    for x, design in zip(CASES, quick, strict=True):
        assert np.array_equal(fw.solve(x, criterion, tol=tol).weights, design.weights)
