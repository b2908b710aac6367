import pytest

from fwdesign.exchange.blocks import tuning


@pytest.fixture(autouse=True)
def little_effort(monkeypatch):
    monkeypatch.setattr(tuning, "TRIAL_WORK", 2_000_000)
    monkeypatch.setattr(tuning, "GENERATIONS", 2)
