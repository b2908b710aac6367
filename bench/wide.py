"""Embeddings, in memory and from Parquet, against BLAS's own product. It needs 4 GB of disk."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from threadpoolctl import threadpool_info

import fwdesign as fw
from bench.harness import TARGETS, Figure, apart, median_seconds, peak_memory, ratio, timed
from bench.instances import embeddings
from bench.suite import certified

RUNS = 1000
LAKE_FILES, FILE_ROWS, LAKE_COLUMNS = 10, 100_000, 768
TASKS = {
    "weights": partial(certified, criterion="D"),
    "1,000 distinct rows": partial(fw.exact, runs=RUNS, criterion="D", replicates=False),
}


def product_with(x: np.ndarray):
    """Into memory that has been written already, so that no page faults flatter us."""
    return partial(np.matmul, x, np.full((x.shape[1],) * 2, 0.5, np.float32), out=x.copy())


def outcome(result) -> dict:
    found = {"passes": result.passes, "BLAS for": threadpool_info()[0].get("architecture")}
    if isinstance(result, fw.ExactDesign):
        found["bound"] = f"{result.efficiency_bound:.4f}"
    return found


def warm_up() -> None:
    x = embeddings(8000, 192)
    for task in TASKS.values():
        task(x)


def in_memory(target: str):
    x = embeddings(200_000, 384)
    warm_up()
    for (name, task), most in zip(TASKS.items(), (15, 20), strict=True):
        results = []
        times, details = ratio(
            lambda t=task, r=results: r.append(t(x)), product_with(x), repeats=3, warm=False
        )
        details |= outcome(results[0])
        yield Figure(f"2e5 x 384, {name}, {target}", times, "products", most, None, details)


def write_lake(folder: str) -> None:
    """As a vector store exports them: a list to a row, and one row group to a file."""
    x = embeddings(LAKE_FILES * FILE_ROWS, LAKE_COLUMNS)
    for k, part in enumerate(np.split(x, LAKE_FILES)):
        column = pa.FixedSizeListArray.from_arrays(pa.array(part.ravel()), LAKE_COLUMNS)
        pq.write_table(pa.table({"embedding": column}), Path(folder, f"part-{k}.parquet"))


def from_parquet(folder: str, name: str):
    """It is timed once. The product is that of one file's worth of rows, times the files."""
    warm_up()
    took, result = timed(partial(TASKS[name], folder))
    peak = peak_memory()
    product = LAKE_FILES * median_seconds(product_with(embeddings(FILE_ROWS, LAKE_COLUMNS)), 3)
    details = {"seconds": took, "against": product} | outcome(result)
    what = f"1e6 x 768 from Parquet, {name}"
    yield Figure(what, took / product, "products", 30, None, details)
    yield Figure(f"{what}, peak memory", peak / 1e6, "MB", 2000)


def measure():
    for target in TARGETS:
        yield from apart(target, in_memory, target)
    with tempfile.TemporaryDirectory() as folder:
        write_lake(folder)
        for name in TASKS:
            yield from apart("native", from_parquet, folder, name)
