"""Lakes as people keep them: wide, in a bucket, filtered, or under Delta. It needs 2 GB of disk.

The bucket is moto's, in another process, behind a proxy that adds 30 ms to each request. The proxy
remembers its answers, so that after a first run neither side is timed on moto's own slowness.
Unless a line says otherwise, a solve begins without the footers that the one before it fetched.
"""

import json
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bench.harness import Figure, ratio
from bench.loopback import KEY, REGION, SECRET, confine_cloud_clients
from bench.object_store import HOST, Proxy, moto_server, options
from bench.suite import certified
from fwdesign.sources.lakes.footers import forget_footers

DELAY = 0.03
OBJECTS, ROWS, WIDTH, PARTITIONS = 100, 10**5, 10, 20
COLUMNS = [f"c{j}" for j in range(WIDTH)]

MEMORY_PROBE = """
import json, sys, fwdesign as fw
from bench.harness import peak_memory
url, options = json.load(sys.stdin)
print(fw.solve(url, "D", storage_options=options).candidate_count, peak_memory())
"""


def gaussian_table(rows: int, width: int, seed: int) -> pa.Table:
    rng = np.random.default_rng(seed)
    return pa.table({f"c{j}": rng.normal(size=rows) for j in range(width)})


def _write_wide(lake: Path) -> Path:
    lake.mkdir()
    pq.write_table(gaussian_table(120 * 5000, 250, 0), lake / "0.parquet", row_group_size=5000)
    return lake


def _wide(lake: Path):
    """A design on three columns has up to six rows, whose other 247 columns are fetched too."""
    three = COLUMNS[:3]

    def decode():
        pq.ParquetFile(lake / "0.parquet").read(three)

    times, details = ratio(partial(certified, lake, "D", columns=three), decode, 11)
    yield Figure("3 columns of 250, in 120 row groups", times, "decodes", 3, None, details)


def _write_lake(folder: Path) -> list[Path]:
    files = []
    for k in range(OBJECTS):
        files.append(folder / f"key={k * PARTITIONS // OBJECTS}" / f"part-{k}.parquet")
        files[-1].parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(gaussian_table(ROWS, WIDTH, k), files[-1], use_dictionary=False)
    return files


def _serve(folder: Path, pipe) -> None:
    """Send the proxy's port, and then the bytes that it has sent, whenever asked."""
    confine_cloud_clients()
    import boto3

    with moto_server() as port, Proxy(port, DELAY, remember=True) as proxy:
        client = boto3.client("s3", endpoint_url=options(port)["endpoint_url"])
        client.create_bucket(Bucket="bucket")
        for file in folder.rglob("*.parquet"):
            key = f"lake/{file.relative_to(folder).as_posix()}"
            client.put_object(Bucket="bucket", Key=key, Body=file.read_bytes())
        proxy.rewrite = partial(re.sub, r"^/copy\d", "/bucket")  # So 10^7 rows stand for 10^8.
        pipe.send(proxy.port)
        while pipe.recv():
            pipe.send(sum(request.sent for request in proxy.requests))
            proxy.reset()


@contextmanager
def _bucket(folder: Path):
    """Yields the port, and a function that gives the bytes sent since it was last called."""
    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.get_context("spawn").Process(target=_serve, args=(folder, theirs))
    server.start()
    theirs.close()

    def sent() -> int:
        ours.send(True)
        return ours.recv()

    try:
        yield ours.recv(), sent
    finally:
        server.terminate()
        server.join()


def _remote(folder: Path, files: list[Path]):
    from pyarrow.fs import S3FileSystem

    with _bucket(folder) as (port, sent):
        keys = {"access_key": KEY, "secret_key": SECRET, "region": REGION}
        s3 = S3FileSystem(endpoint_override=f"{HOST}:{port}", scheme="http", **keys)
        again = partial(certified, "s3://bucket/lake", "D", storage_options=options(port))

        def solve(**keywords):
            forget_footers()
            again(**keywords)

        read = partial(pq.read_table, "bucket/lake", columns=COLUMNS, filesystem=s3)
        times, details = ratio(solve, read, 3)
        what = "1e7 x 10 in 100 objects, 30 ms a request"
        yield Figure(f"{what}, over PyArrow", times, "times", 1.5, None, details)

        sent()
        solve()
        groups = [pq.read_metadata(file).row_group(0) for file in files]
        needed = sum(g.column(j).total_compressed_size for g in groups for j in range(WIDTH))
        yield Figure("bytes fetched, over the needed columns'", sent() / needed, "times", 1.3)

        times, details = ratio(partial(solve, where="key == 7"), solve, 3)
        yield Figure(
            "a twentieth of the partitions, in the bucket", times, "times", 0.2, None, details
        )
        times, details = ratio(partial(again, where="key == 7"), again, 3)
        yield Figure("the same, once the process has the footers", times, "times", details=details)

        yield _memory("1e7 x 10 in the bucket", "s3://bucket/lake", options(port), OBJECTS * ROWS)
        copies = [f"s3://copy{k}/lake" for k in range(10)]
        yield _memory("1e8 x 10 in the bucket", copies, options(port), 10 * OBJECTS * ROWS)


def _memory(what: str, given, storage_options, rows: int) -> Figure:
    command = [sys.executable, "-c", MEMORY_PROBE]
    printed = subprocess.check_output(command, input=json.dumps([given, storage_options]).encode())
    count, peak = map(int, printed.split())
    assert count == rows
    return Figure(f"peak memory, {what}", peak / 1e6, "MB", 1000)


def _local(folder: Path, files: list[Path]):
    from deltalake import convert_to_deltalake
    from deltalake.schema import Schema

    solve = partial(certified, folder, "D")
    times, details = ratio(partial(solve, where="key == 7"), solve, 5)
    yield Figure("a twentieth of the partitions, on disk", times, "times", 0.2, None, details)

    table = folder.with_name("delta")
    for file in files:
        (table / file.parent.name).mkdir(parents=True, exist_ok=True)
        os.link(file, table / file.relative_to(folder))
    key = Schema.from_arrow(pa.schema([("key", pa.int64())]))
    convert_to_deltalake(table, partition_by=key, partition_strategy="hive")
    times, details = ratio(partial(certified, table, "D"), solve, 3)
    yield Figure(
        "a Delta table, over its files as plain Parquet", times, "times", 1.2, None, details
    )


def measure():
    confine_cloud_clients()
    with tempfile.TemporaryDirectory() as name:
        yield from _wide(_write_wide(Path(name, "wide")))
    with tempfile.TemporaryDirectory() as name:
        files = _write_lake(Path(name, "lake"))
        yield from _local(Path(name, "lake"), files)
        yield from _remote(Path(name, "lake"), files)
