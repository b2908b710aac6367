"""Some seeds of the soak's spaces under limits, and proof that their judge can convict."""

from dataclasses import replace

import numpy as np

import fwdesign as fw
from tests.soak.judge import FAULTS
from tests.soak.limited_spaces import attempt


def test_no_false_bound_crash_or_stall(tmp_path):
    verdicts = [attempt(np.random.default_rng(seed), tmp_path) for seed in (10, 11, 17, 32, 221)]
    assert [verdict for verdict in verdicts if verdict[0] in FAULTS] == []


def test_the_judge_sees_through_a_boast(monkeypatch, tmp_path):
    honest = fw.exact
    monkeypatch.setattr(fw, "exact", lambda *a, **k: replace(honest(*a, **k), efficiency_bound=1.0))
    assert attempt(np.random.default_rng(17), tmp_path)[0] == "false"
