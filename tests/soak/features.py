"""Which judge gets a seed."""

import tempfile
from pathlib import Path

import numpy as np

from tests.soak import (
    blocked_spaces,
    blocks,
    choices,
    limited_spaces,
    limits,
    ranges,
    scenarios,
    spaces,
)
from tests.soak.judge import Verdict, judge

FEATURES = {"limits": limits, "blocks": blocks, "spaces": spaces}
FEATURES |= {"blocked-spaces": blocked_spaces, "limited-spaces": limited_spaces}
FEATURES |= {"scenarios": scenarios, "ranges": ranges, "choices": choices}
ONE_IN = 50


def judge_any(feature, seed):
    if feature is None and seed % ONE_IN >= len(FEATURES):
        return judge(seed)
    feature = feature or list(FEATURES)[seed % ONE_IN]
    with tempfile.TemporaryDirectory() as folder:
        outcome, account = FEATURES[feature].attempt(np.random.default_rng(seed), Path(folder))
    return Verdict(seed, outcome, f"{feature}, {account}")
