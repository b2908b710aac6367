"""Some seeds of the soak's nonlinear problems, and proof that their judge can convict."""

from dataclasses import replace

import numpy as np

import fwdesign as fw
from tests.soak.judge import FAULTS
from tests.soak.scenarios import attempt


def test_no_false_bound_crash_or_stall(tmp_path):
    verdicts = [attempt(np.random.default_rng(seed), tmp_path) for seed in range(12)]
    assert [verdict for verdict in verdicts if verdict[0] in FAULTS] == []


def test_the_judge_sees_through_a_boast(monkeypatch, tmp_path):
    honest, outcomes = fw.solve, {}

    def boastful(*arguments, **options):
        best, rough = (honest(*arguments, **options | {"max_iter": k}) for k in (None, 0))
        if rough.value < 0.99 * best.value and best.runs == rough.runs:
            boasts.append(options.get("robust", "average"))
        return replace(rough, efficiency_bound=1.0, status=fw.Status.optimal)

    monkeypatch.setattr(fw, "solve", boastful)
    for seed in range(12):
        boasts = []
        outcome = attempt(np.random.default_rng(seed), tmp_path)[0]
        for robust in boasts:
            outcomes.setdefault(robust, set()).add(outcome)
    assert outcomes == {"average": {"false"}, "worst": {"false"}}
