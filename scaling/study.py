"""Strong and weak scaling, 10,000 chunks, 10^9 rows, and a cost model: `python -m scaling.study`.

The candidates are Gaussian rows of ten columns that the workers generate, so no disk is involved.
"""

import os
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import numpy as np
import psutil
from matplotlib.figure import Figure as Canvas
from scipy.optimize import nnls

from bench.harness import Figure, peak_memory, record, seconds, timed
from bench.suite import certified
from fwdesign.cluster.connect import local_cluster

UNIT = 2 * 10**7  # rows for each worker, in weak scaling


class Run(NamedTuple):
    workers: int
    rows: int
    chunks: int
    seconds: float
    passes: float
    megabytes: float  # over the loopback interface


def generated(rows: int, chunks: int) -> da.Array:
    return da.random.default_rng(0).standard_normal((rows, 10), chunks=(rows // chunks, 10))


def run(client, rows: int, chunks: int) -> Run:
    x = generated(rows, chunks)
    before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    took, design = timed(partial(certified, x, client=client))
    sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before
    done = Run(len(client.nthreads()), rows, chunks, took, design.passes, sent / 1e6)
    print(done, flush=True)
    return done


def cost_model(runs: list[Run]):
    """seconds = a + b passes rows / workers + c chunks, and bytes = d + e chunks."""

    def terms(r: Run) -> list[float]:
        return [1, r.passes * r.rows / r.workers, r.chunks]

    relative = np.array([np.divide(terms(r), r.seconds) for r in runs])
    a, b, c = fit = nnls(relative, np.ones(len(runs)))[0]
    d, e = nnls([[1 / r.megabytes, r.chunks / r.megabytes] for r in runs], np.ones(len(runs)))[0]
    yield Figure("model: a, for each solve", a, "s")
    yield Figure("model: b, for each row read", b * 1e9, "ns")
    yield Figure("model: c, for each chunk", c * 1e3, "ms")
    yield Figure("model: d, for each solve", d, "MB")
    yield Figure("model: e, for each chunk", e * 1e3, "kB")
    yield Figure("model: worst misfit in time", 100 * float(np.abs(relative @ fit - 1).max()), "%")
    for chunks, passes in product((10**4, 10**5), (1, 2)):
        overhead = float(c * chunks * passes)
        took = float(a + b * passes * 10**11 / 100) + overhead
        details = {"s of it for chunks": overhead, "MB moved": float(d + e * chunks * passes)}
        what = f"projection: 1e11 rows, 100 workers, {chunks:,} chunks, passes = {passes}"
        yield Figure(what, took, "s", details=details)


def plot(strong: list[Run], weak: list[Run]) -> None:
    canvas = Canvas(figsize=(7.5, 3), layout="constrained", dpi=110)
    workers = np.array([r.workers for r in strong])
    titles = f"Strong: {strong[0].rows:.0e} rows", f"Weak: {UNIT:.0e} rows for each worker"
    for axes, runs, ideal, title in zip(
        canvas.subplots(1, 2), (strong, weak), (workers, workers**0), titles, strict=True
    ):
        axes.plot(workers, [r.seconds for r in runs], "o-", label="measured")
        axes.plot(workers, runs[0].seconds / ideal, ":", color="gray", label="ideal")
        axes.set(title=title, xlabel="single-threaded workers", ylabel="seconds", xticks=workers)
        axes.set_ylim(0, 1.2 * max(r.seconds for r in runs))
        axes.legend(frameon=False, loc="lower left")
    canvas.savefig(Path(__file__).with_name("scaling.png"))


def main() -> None:
    counts = [2**k for k in range(10) if 2**k <= os.cpu_count()]
    strong, weak = [], []
    for workers in counts:
        with local_cluster(workers, workers) as client:
            run(client, 10**6 * workers, 4 * workers)  # to load the kernels
            strong.append(run(client, 10**8, 100))
            weak.append(run(client, UNIT * workers, UNIT * workers // 10**6))
            if workers == counts[-1]:
                large = [
                    run(client, 10**9, 1000),
                    run(client, 2 * 10**7, 2000),
                    run(client, 10**8, 10_000),
                ]
                total = generated(2 * 10**7, 2000).sum()
                summing = seconds(partial(client.compute, total, sync=True))
    runs = [*strong, *weak, *large]
    figures = [
        Figure(
            f"run: {r.rows:.0e} rows, {r.chunks:,} chunks, {r.workers} workers",
            r.seconds,
            "s",
            details={"passes": r.passes, "MB moved": r.megabytes},
        )
        for r in runs
    ]
    figures.append(Figure("run: Dask's own sum of those 2,000 chunks", summing, "s"))
    figures.append(
        Figure("run: peak memory of the coordinator and scheduler", peak_memory() / 1e6, "MB")
    )
    figures += cost_model(runs)
    print(*figures, sep="\n")
    record("scaling", figures)
    plot(strong, weak)


if __name__ == "__main__":
    main()
