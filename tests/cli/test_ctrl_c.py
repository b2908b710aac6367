"""Ctrl-C, sent to the command as a real signal."""

import signal
import subprocess
import sys

import numpy as np
import pytest

import fwdesign as fw
from bench.instances import gaussian


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_writes_the_design_so_far(tmp_path):
    x, output = gaussian(50_000, 8), tmp_path / "design.parquet"
    np.save(tmp_path / "x.npy", x)
    arguments = ["solve", tmp_path / "x.npy", "--method=fw", "--tol=1e-9", "--no-eliminate"]
    with subprocess.Popen(
        [sys.executable, "-m", "fwdesign", *arguments, "--progress", "-o", output],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        seen = b""
        while seen.count(b"iteration") < 5 and process.poll() is None:
            seen += process.stderr.read1()
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.stderr.read()
    design = fw.load(output)
    assert (process.returncode, design.status) == (3, "interrupted")
    assert 0.5 < design.efficiency_bound <= design.value / fw.solve(x).value


INTERRUPTED_IMPORT = """
import runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt(event, arguments):
    if event == "import" and arguments[0] == sys.argv[1]:
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(interrupt)
runpy.run_module("fwdesign", run_name="__main__")
"""


@pytest.mark.parametrize("module", ["click", "numpy", "numpy._core._multiarray_umath", "numba"])
def test_ctrl_c_during_the_commands_imports(module):
    command = [sys.executable, "-c", INTERRUPTED_IMPORT, module]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 130
    assert done.stderr == "error: Interrupted before there was a result. Nothing was written.\n"
