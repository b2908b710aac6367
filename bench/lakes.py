"""Parquet that is larger than the cache, on threads and on a cluster. It needs 9 GB of disk."""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bench.harness import Figure, ratio, seconds
from bench.instances import clusters, gaussian, quadratic
from bench.suite import certified
from fwdesign.cluster.connect import local_cluster
from fwdesign.kernels.jit import default_threads

MEMORY_PROBE = """
import json, sys, fwdesign as fw
from bench.harness import peak_memory
fw.solve(json.loads(sys.argv[1]), sys.argv[2])
print(peak_memory())
"""


def write_lake(folder: Path, parts: int, part) -> list[str]:
    """`part(k)` gives the rows of file k."""

    def write(k: int) -> str:
        columns = {f"c{j}": column for j, column in enumerate(np.asfortranarray(part(k)).T)}
        pq.write_table(pa.table(columns), folder / f"part-{k}.parquet")
        return str(folder / f"part-{k}.parquet")

    folder.mkdir()
    with ThreadPoolExecutor(default_threads()) as pool:
        return list(pool.map(write, range(parts)))


def decode(files: list[str]) -> None:
    """PyArrow at its quickest: a file to a thread, in batches that stay in cache."""

    def one(file: str) -> None:
        for _ in pq.ParquetFile(file, pre_buffer=False).iter_batches(use_threads=False):
            pass

    with ThreadPoolExecutor(default_threads()) as pool:
        list(pool.map(one, files))


def peak_megabytes(files: list[str], criterion: str) -> float:
    command = [sys.executable, "-c", MEMORY_PROBE, json.dumps(files), criterion]
    return int(subprocess.check_output(command)) / 1e6


def _passes(folder: Path):
    for name, x in ("clusters", clusters(10**7, 10)), ("grid", quadratic(3, 216)):
        files = write_lake(folder / name, 20, np.array_split(x, 20).__getitem__)
        for criterion in "AD":
            yield Figure(
                f"reads, {name} 1e7 x 10, {criterion}",
                certified(files, criterion).passes,
                "passes",
                3,
            )


def measure():
    with tempfile.TemporaryDirectory() as name:
        yield from _passes(Path(name))
        files = write_lake(Path(name, "gaussian"), 100, partial(gaussian, 10**6, 10))
        decode(files)
        for criterion in "AD":
            designs = []
            solve = partial(certified, files, criterion)
            times, details = ratio(
                lambda s=solve, d=designs: d.append(s()), partial(decode, files), 3, False
            )
            yield Figure(
                f"1e8 x 10 from Parquet, {criterion}", times, "decodes", 2.5, None, details
            )
            yield Figure(f"reads, gaussian 1e8 x 10, {criterion}", designs[0].passes, "passes", 3)
        tenth = min(seconds(partial(certified, files[:10], "D")) for _ in range(3))
        yield Figure("time at 1e8 rows over time at 1e7, D", details["seconds"] / tenth, "times")
        yield Figure("peak memory, 1e7 x 10, A", peak_megabytes(files[:10], "A"), "MB", 1000)
        for criterion in "AD":
            yield Figure(
                f"peak memory, 1e8 x 10, {criterion}", peak_megabytes(files, criterion), "MB", 1000
            )

        with local_cluster(1, 1) as one, local_cluster(2, 2) as two:
            on = [partial(certified, files, client=client) for client in (one, two, None)]
            for client in one, two:
                certified(files[:6], client=client)
            times, details = ratio(on[0], on[1], 5, warm=False)
            yield Figure("two workers against one, 1e8 x 10", times, "times", None, 1.7, details)
            times, details = ratio(on[1], on[2], 5, warm=False)
            yield Figure(
                "two workers over local threads, 1e8 x 10", times, "times", 1.3, None, details
            )
