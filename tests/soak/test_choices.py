"""Some seeds of the soak's choice experiments, and proof that their judge can convict."""

from dataclasses import replace

import numpy as np

import fwdesign as fw
from tests.soak.choices import attempt
from tests.soak.judge import FAULTS


def test_no_false_bound_crash_or_stall(tmp_path):
    verdicts = [attempt(np.random.default_rng(seed), tmp_path) for seed in range(8)]
    assert [verdict for verdict in verdicts if verdict[0] in FAULTS] == []


def test_the_judge_sees_through_a_boast(monkeypatch, tmp_path):
    honest = fw.exact

    def boastful(*arguments, **options):
        return replace(honest(*arguments, **options), efficiency_bound=1.0)

    monkeypatch.setattr(fw, "exact", boastful)
    assert "false" in (attempt(np.random.default_rng(seed), tmp_path)[0] for seed in range(8))
