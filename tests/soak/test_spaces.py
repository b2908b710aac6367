"""Some seeds of the soak's spaces, and proof that their judge can convict."""

from dataclasses import replace

import numpy as np

import fwdesign as fw
from tests.soak.judge import FAULTS
from tests.soak.spaces import attempt


def test_no_false_bound_crash_or_stall(tmp_path):
    verdicts = [attempt(np.random.default_rng(seed), tmp_path) for seed in range(30)]
    assert [verdict for verdict in verdicts if verdict[0] in FAULTS] == []


def test_the_judge_sees_through_a_boast(monkeypatch, tmp_path):
    honest = fw.exact

    def boastful(*arguments, **options):
        plan = honest(*arguments, **options)
        boasts.append(plan.efficiency_bound < 0.95)
        return replace(plan, efficiency_bound=1.0)

    monkeypatch.setattr(fw, "exact", boastful)
    for seed in range(30):
        boasts = []
        outcome = attempt(np.random.default_rng(seed), tmp_path)[0]
        if any(boasts):
            break
    assert outcome == "false"
