"""Some seeds of the soak's limits, and proof that their judge can convict."""

from dataclasses import replace

import numpy as np

import fwdesign as fw
from tests.soak.judge import FAULTS
from tests.soak.limits import attempt


def test_no_false_bound_crash_or_stall(tmp_path):
    verdicts = [attempt(np.random.default_rng(seed), tmp_path) for seed in range(60)]
    assert [verdict for verdict in verdicts if verdict[0] in FAULTS] == []


def test_the_judge_sees_through_a_boast(monkeypatch, tmp_path):
    honest, outcomes = fw.solve, []

    def boastful(*arguments, **options):
        best, rough = honest(*arguments, **options), honest(*arguments, **options, max_iter=0)
        if best.criterion != "E":
            boasts.append(rough.runs * rough.value < 0.99 * best.runs * best.value)
        return replace(rough, efficiency_bound=1.0, status=fw.Status.optimal)

    monkeypatch.setattr(fw, "solve", boastful)
    for seed in range(30):
        boasts = []
        outcome = attempt(np.random.default_rng(seed), tmp_path)[0]
        if any(boasts):
            outcomes.append(outcome)
    assert len(outcomes) > 5
    assert set(outcomes) == {"false"}


def test_limits_that_keep_out_a_row_which_would_tell_ten_million_times_more(tmp_path):
    outcome, account = attempt(np.random.default_rng(949), tmp_path)
    assert outcome not in FAULTS, account
