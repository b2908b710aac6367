import subprocess
import sys

import pytest
from hypothesis import HealthCheck, settings

from fwdesign.candidates import matrix
from fwdesign.solver import coordinator

settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(params=["A", "D"])
def criterion(request):
    return request.param


@pytest.fixture
def small_pool(monkeypatch):
    """Make a few thousand rows take the path of a billion: many blocks, a sample, and passes."""
    monkeypatch.setattr(coordinator, "POOL_ROWS", 128)
    monkeypatch.setattr(coordinator, "POOL_ENTRIES", 1024)
    monkeypatch.setattr(matrix, "BLOCK_ENTRIES", 1024)


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run the command line in this process, in a scratch folder."""
    from fwdesign.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gc.freeze", lambda: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["fwdesign", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit:
            main()
        return subprocess.CompletedProcess(arguments, exit.value.code or 0, *capsys.readouterr())

    return run
