"""Faults, with a real scheduler and real worker processes."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, Security

import fwdesign as fw
from bench.instances import clusters
from fwdesign.cluster.runner import ClusterRunner
from scaling.hosts import Hosts, wait_until
from tests import naive
from tests.conftest import write_lake

X = clusters(8000, 4)

pytestmark = [
    pytest.mark.usefixtures("small_pool"),
    pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals"),
]


@pytest.fixture(scope="module")
def best():
    return pytest.approx(fw.solve(X, tol=1e-9).value, rel=1e-6)


@pytest.fixture
def hosts(tmp_path):
    with Hosts(tmp_path) as started:
        started.start_scheduler()
        yield started


@pytest.fixture
def client(hosts):
    client = Client(hosts.address, set_as_default=False)
    yield client
    client.close(timeout=2)


@pytest.fixture
def impatient():
    with dask.config.set({"distributed.comm.timeouts.connect": "2s"}):
        yield


def gated(folder):
    """An array whose chunk 5, which no sample reads, waits at a gate and says who is waiting."""

    def load(chunk, block_id):
        if block_id[0] == 5:
            (folder / f"waiting-{os.getpid()}").touch()
            deadline = time.monotonic() + 180
            while not (folder / "open").exists():
                assert time.monotonic() < deadline, "The fault never came."
                time.sleep(0.01)
        return chunk

    return da.from_array(X, (500, 4)).map_blocks(load, meta=X[:0])


@contextmanager
def in_mid_pass(folder, fault):
    """Call `fault(pid)` once a worker waits at the gate. If that fails or never is, so do we."""
    over = []

    def strike():
        try:
            wait_until(lambda: over or any(folder.glob("waiting-*")))
            assert not over, "No worker came to the gate, so there was no fault."
            fault(int(next(folder.glob("waiting-*")).name.split("-")[1]))
        finally:
            (folder / "open").touch()

    with ThreadPoolExecutor(1) as other:
        struck = other.submit(strike)
        try:
            yield
        finally:
            over.append(True)
        struck.result()


def test_a_fault_that_never_strikes_is_a_failure(tmp_path):
    with pytest.raises(AssertionError, match="no fault"), in_mid_pass(tmp_path, print):
        fw.solve(X)


def test_a_worker_killed_in_mid_pass(hosts, client, tmp_path, best):
    workers = {process.pid: process for process in (hosts.start_worker(), hosts.start_worker())}
    client.wait_for_workers(2)
    with in_mid_pass(tmp_path, lambda pid: (workers[pid].kill(), workers[pid].wait())):
        design = fw.solve(gated(tmp_path), client=client)
    assert sorted(process.poll() or 0 for process in workers.values()) == [-signal.SIGKILL, 0]
    assert design.value == best
    naive.check_certificate(design, X)


def test_all_workers_restarted(hosts, client, tmp_path, best):
    workers = []

    def start_workers():
        workers[:] = hosts.start_worker(), hosts.start_worker()
        client.wait_for_workers(2)

    def restart(*_):
        # This cancels all work. The new workers are ours, since Dask's nannies can hang under load.
        client.restart(wait_for_workers=False)
        for worker in workers:
            worker.kill()
            worker.wait()
        start_workers()

    start_workers()
    with in_mid_pass(tmp_path, restart):
        assert fw.solve(gated(tmp_path), client=client).value == best

    restarts = []

    def between_passes(record):  # This loses the cached chunks.
        if record.stage == "pass" and not restarts:
            restarts.append(restart())

    undisturbed = fw.solve(gated(tmp_path), client=client)
    design = fw.solve(gated(tmp_path), client=client, callback=between_passes)
    assert design.passes > undisturbed.passes
    assert design.value == best
    naive.check_certificate(design, X)


def test_a_worker_joining_late(hosts, client, best):
    def join_once_work_waits():
        wait_until(
            lambda: client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
        )
        hosts.start_worker()

    with ThreadPoolExecutor(1) as other:
        joined = other.submit(join_once_work_waits)
        assert fw.solve(da.from_array(X, (500, 4)), client=client).value == best
        joined.result()


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_lost_scheduler(hosts, client, tmp_path, fault, monkeypatch):
    runners, connect = [], ClusterRunner.__init__

    def noted(runner, client):
        connect(runner, client)
        runners.append(runner)

    def strike(_):
        runners[0].patience = 2  # Any sooner, a scheduler that was slow to start would be given up.
        hosts.scheduler.send_signal(fault)

    monkeypatch.setattr(ClusterRunner, "__init__", noted)
    hosts.start_worker()
    client.wait_for_workers(1)
    try:
        with (
            in_mid_pass(tmp_path, strike),
            pytest.raises(fw.ClusterError, match=f"Lost .* scheduler at {hosts.address}"),
        ):
            fw.solve(gated(tmp_path), client=client)
    finally:
        hosts.scheduler.kill()


def test_no_workers(hosts, client, impatient):
    with pytest.raises(fw.ClusterError, match=f"{hosts.address} has had no workers"):
        fw.solve(da.from_array(X, (500, 4)), client=client)


@pytest.mark.parametrize(
    ("sabotage", "cause"),
    [
        ("import sys; sys.modules['fwdesign'] = None", "cannot import fwdesign"),
        ("import fwdesign; fwdesign.__version__ = '0.0.1'", r"has fwdesign 0\.0\.1"),
    ],
)
def test_an_unfit_worker(hosts, client, tmp_path, sabotage, cause):
    (tmp_path / "sabotage.py").write_text(sabotage)
    hosts.start_worker("--preload", tmp_path / "sabotage.py")
    client.wait_for_workers(1)
    (address,) = client.nthreads()
    with pytest.raises(fw.ClusterError, match=f"The worker {address} {cause}"):
        fw.solve(write_lake(tmp_path / "lake", X, 4), client=client)


@pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="needs /proc")
def test_a_path_that_workers_cannot_see(hosts, client, tmp_path, monkeypatch):
    hosts.start_worker()
    (tmp_path / "private").mkdir()
    monkeypatch.chdir(tmp_path / "private")
    write_lake(tmp_path / "private" / "lake", X, 4)
    with pytest.raises(fw.InputError, match=r"Cannot see '/proc/self/cwd/lake/part-.*every worker"):
        fw.solve("/proc/self/cwd/lake", client=client)


def fwdesign(*arguments, **environment):
    command = [sys.executable, "-m", "fwdesign", *map(str, arguments)]
    environment = os.environ | environment
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)


# Dask runs a preload file twice, so the patch must hold on to the method that it replaces.
MARKING = """
from pathlib import Path
from fwdesign.sources.lakes.parts import ParquetPart
def marked(*arguments, read=ParquetPart.read):
    Path({!r}).touch()
    return read(*arguments)
ParquetPart.read = marked
"""


def test_command_starts_its_own_workers(tmp_path, best):
    lake, marks = write_lake(tmp_path / "lake", X, 4), tmp_path / "scanned"
    (tmp_path / "marking.py").write_text(MARKING.format(str(marks)))
    preload = {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([str(tmp_path / "marking.py")])}
    done = fwdesign("solve", lake, "--workers", 2, "-o", tmp_path / "d.parquet", **preload)
    assert marks.exists(), done.stderr
    assert done.returncode == 0, done.stderr
    assert fw.load(tmp_path / "d.parquet").value == best


def test_command_joins_a_cluster_over_tls(tmp_path, best):
    security, environment = Security.temporary(), {}
    (tmp_path / "cert.pem").write_text(security.tls_ca_file)
    (tmp_path / "key.pem").write_text(security.tls_client_key)
    prefix = "DASK_DISTRIBUTED__COMM__"
    for name in "CA_FILE", "CLIENT__CERT", "WORKER__CERT", "SCHEDULER__CERT":
        environment[f"{prefix}TLS__{name}"] = str(tmp_path / "cert.pem")
    for name in "CLIENT__KEY", "WORKER__KEY", "SCHEDULER__KEY":
        environment[f"{prefix}TLS__{name}"] = str(tmp_path / "key.pem")
    environment[f"{prefix}REQUIRE_ENCRYPTION"] = "True"
    arguments = "solve", write_lake(tmp_path / "lake", X, 4), "-o", tmp_path / "d.parquet"
    with ExitStack() as stack:
        hosts = stack.enter_context(Hosts(tmp_path, environment))
        hosts.start_scheduler("--protocol", "tls")
        hosts.start_worker("--protocol", "tls")
        assert hosts.address.startswith("tls://127.0.0.1")
        done = fwdesign(*arguments, "--scheduler", hosts.address, **environment)
        assert done.returncode == 0, done.stderr
        assert fw.load(tmp_path / "d.parquet").value == best
    environment[f"{prefix}TIMEOUTS__CONNECT"] = "1s"
    done = fwdesign(*arguments, "--scheduler", hosts.address, **environment)
    assert done.returncode == 2
    assert done.stderr.startswith(f"error: Cannot connect to the scheduler at {hosts.address}")


KILLED_COORDINATOR = """
import os, signal, sys
from distributed import Client
import fwdesign as fw
from fwdesign.sources.lakes import parquet
from fwdesign.support import tuning
from fwdesign.solver import coordinator
tuning.POOL_ROWS, tuning.POOL_ENTRIES, tuning.CHECKPOINT_BLOCKS = 128, 1024, 10
passes = []
def die(record):
    passes.extend([record] * (record.stage == "pass"))
    if len(passes) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
fw.solve(sys.argv[1], client=Client(sys.argv[2]), checkpoint=sys.argv[3], callback=die)
"""


def test_a_killed_coordinator_resumes_in_mid_pass(hosts, client, tmp_path, best):
    hosts.start_worker()
    lake, checkpoint = write_lake(tmp_path / "lake", X, 40), tmp_path / "run.ckpt"
    killed = subprocess.run(
        [sys.executable, "-c", KILLED_COORDINATOR, lake, hosts.address, checkpoint]
    )
    assert killed.returncode == -signal.SIGKILL
    with np.load(checkpoint, allow_pickle=False) as saved:
        assert 0 < saved["unread"].sum() <= 15
    design = fw.solve(lake, client=client, checkpoint=checkpoint)
    assert design.value == best
    naive.check_certificate(design, X)
