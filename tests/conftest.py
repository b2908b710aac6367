import os
import subprocess
import sys
import uuid

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from bench.loopback import confine_cloud_clients
from bench.object_store import Proxy, moto_server, options
from fwdesign.numerics.blas import serial_blas
from fwdesign.support import tuning

confine_cloud_clients()

settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")

#: The same matrix, as it may lie in memory.
LAYOUTS = {
    "rows": lambda x: x,
    "columns": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    "reversed": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "float32": lambda x: x.astype(np.float32),
}


def python(script, **environment):
    """Run a script in a fresh process, which must succeed."""
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def write_lake(folder, x, files, label=False):
    folder.mkdir(exist_ok=True)
    frame = pd.DataFrame(x).add_prefix("c")
    if label:
        frame["label"] = [f"r{k}" for k in range(len(x))]
    for k, rows in enumerate(np.array_split(np.arange(len(x)), files)):
        frame.iloc[rows].to_parquet(folder / f"part-{k}.parquet", index=False, row_group_size=250)
    return folder


@pytest.fixture(params=["A", "D"])
def criterion(request):
    return request.param


@pytest.fixture
def small_pool(monkeypatch):
    """Make a few thousand rows take the path of a billion: many blocks, a sample, and passes."""
    monkeypatch.setattr(tuning, "POOL_ROWS", 128)
    monkeypatch.setattr(tuning, "POOL_ENTRIES", 1024)
    monkeypatch.setattr(tuning, "BLOCK_ENTRIES", 1024)
    monkeypatch.setattr(tuning, "WORTH_A_LOOK", 0)


@pytest.fixture
def one_blas_thread():
    """For a test's own products, since BLAS's idle threads spin on cores that others need."""
    with serial_blas():
        yield


@pytest.fixture
def all_wide(monkeypatch):
    """Make a few regressors take the path of hundreds: gradient steps, in strips and pieces."""
    monkeypatch.setattr(tuning, "WIDE", 2)
    monkeypatch.setattr(tuning, "PIECE_WORK", 1)
    monkeypatch.setattr(tuning, "PIECE_ROWS", 32)
    monkeypatch.setattr(tuning, "MOST_PIECES", 4)
    monkeypatch.setattr(tuning, "OWN_PRODUCTS", 8)


@pytest.fixture(scope="module")
def cluster():
    """Two worker processes of one thread each. Its client is not the default."""
    from fwdesign.cluster.connect import local_cluster

    with local_cluster(2, 2) as client:
        yield client


@pytest.fixture(params=["threads", "cluster"])
def any_client(request):
    return request.getfixturevalue("cluster") if request.param == "cluster" else None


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


@pytest.fixture(scope="session")
def s3_server():
    """A client of moto's server, and the proxy through which the tests reach it."""
    import boto3

    with moto_server() as port, Proxy(port) as proxy:
        yield boto3.client("s3", endpoint_url=options(port)["endpoint_url"]), proxy


class Bucket:
    def __init__(self, client, proxy):
        self.client, self.proxy, self.name = client, proxy, f"b{uuid.uuid4().hex[:12]}"
        self.url, self.options = f"s3://{self.name}", options(proxy.port)
        client.create_bucket(Bucket=self.name)

    def put(self, path):
        """Copy a local file or folder, and return its URL."""
        for file in path.rglob("*") if path.is_dir() else [path]:
            if file.is_file():
                key = file.relative_to(path.parent).as_posix()
                self.client.put_object(Bucket=self.name, Key=key, Body=file.read_bytes())
        return f"{self.url}/{path.name}"

    def names(self):
        listed = self.client.list_objects_v2(Bucket=self.name)
        return [each["Key"] for each in listed.get("Contents", [])]


@pytest.fixture
def bucket(s3_server, monkeypatch):
    monkeypatch.setattr("fwdesign.support.remote.faults.FIRST_PAUSE", 0.001)
    s3_server[1].reset()
    return Bucket(*s3_server)
