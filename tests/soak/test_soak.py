"""A few hundred seeds of the soak, and proof that its judge can convict."""

from dataclasses import replace

import pytest

import fwdesign as fw
from tests.soak.judge import FAULTS, judge

SEEDS, AT_A_TIME = 320, 40


@pytest.mark.parametrize("first", range(0, SEEDS, AT_A_TIME))
def test_no_false_bound_crash_or_stall(first):
    verdicts = map(judge, range(first, first + AT_A_TIME))
    assert [verdict for verdict in verdicts if verdict.outcome in FAULTS] == []


@pytest.mark.parametrize("seed", [623, 2935, 8086])
def test_tied_scores_are_not_left_at_their_grades_ceiling(seed):
    assert judge(seed).outcome not in FAULTS


def test_the_judge_sees_through_a_boast(monkeypatch):
    honest = fw.solve

    def boastful(*arguments, **options):
        rough = honest(*arguments, **options | {"max_iter": 0})
        boasts.append(rough.efficiency_bound < 0.5)
        return replace(rough, efficiency_bound=1.0, status=fw.Status.optimal)

    monkeypatch.setattr(fw, "solve", boastful)
    outcomes = []
    for seed in range(40):
        boasts = []
        outcome = judge(seed).outcome
        if any(boasts):
            outcomes.append(outcome)
    assert len(outcomes) > 10
    assert set(outcomes) == {"false"}
