"""Some seeds of the soak's nonlinear problems on ranges, and proof that their judge can convict."""

from dataclasses import replace

import numpy as np
import pandas as pd

import fwdesign as fw
from tests.soak.judge import FAULTS
from tests.soak.ranges import attempt


def test_no_false_bound_or_crash(tmp_path):
    verdicts = [attempt(np.random.default_rng(seed), tmp_path) for seed in (2, 3, 4)]
    assert [verdict for verdict in verdicts if verdict[0] in FAULTS] == []


def test_the_judge_sees_through_a_boast(monkeypatch, tmp_path):
    honest = fw.solve

    def boastful(space, *arguments, **options):
        design = honest(space, *arguments, **options)
        if not isinstance(space, pd.DataFrame):
            return replace(design, value=0.99 * design.value, efficiency_bound=1.0)
        return design

    monkeypatch.setattr(fw, "solve", boastful)
    assert attempt(np.random.default_rng(2), tmp_path)[0] == "false"
