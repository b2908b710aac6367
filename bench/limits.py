"""How near the machine's limits a pass and an iteration come, and the memory that a solve takes."""

import statistics
import subprocess
import sys
import warnings
from contextlib import closing
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import fwdesign as fw
from bench.harness import Figure, median_seconds, ratio, read
from bench.instances import clusters, gaussian
from bench.suite import certified
from fwdesign.criteria import NAMED
from fwdesign.kernels.jit import default_threads
from fwdesign.models.array_columns import FittedArray
from fwdesign.numerics.blas import serial_blas
from fwdesign.passes.proposals import Propose
from fwdesign.passes.runner import ThreadRunner
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.problem import Problem
from fwdesign.sources.matrix import NumpySource
from fwdesign.support.arrays import Rows
from fwdesign.support.tuning import POOL_ROWS

MEMORY_PROBE = """
import numpy as np, fwdesign as fw
from bench.harness import peak_memory
x = np.random.default_rng(0).standard_normal(({m}, {n}), np.{dtype})
fw.solve(x[:{n} * 4], "{criterion}")
before = peak_memory()
fw.solve(x, "{criterion}")
print(peak_memory() - before)
"""


@serial_blas()  # As in a solve. BLAS's idle threads would otherwise spin through the pass.
def one_pass(x: np.ndarray, design: fw.Design, threads: int) -> None:
    """All of a real pass: scoring, checking, and choosing and merging the pool."""
    support = Rows(design.support, x[design.support])
    metric = Iterate.at(Problem(NAMED[design.criterion], 1e-6), support, design.weights).metric
    blocks = FittedArray.of(NumpySource(x), None).candidates().blocks
    propose = Propose(
        metric, POOL_ROWS, 2 * POOL_ROWS / len(x), kept_share=0.0, floor=0.0, grades={}
    )
    with closing(ThreadRunner(threads)) as runner:
        runner.run(propose, dict(enumerate(blocks)), lambda done: None)


def iteration_seconds(x: np.ndarray, criterion: str, threads: int) -> float:
    """The mean time of steps 100 to 400 of Algorithm 2, with any rebuilding of its state."""
    with warnings.catch_warnings(action="ignore", category=fw.ConvergenceWarning):
        history = fw.solve(
            x, criterion, method="away", init="ky", eliminate=False, max_iter=400, threads=threads
        ).history
    first = next(record for record in history if record.iteration >= 100)
    return (history[-2].seconds - first.seconds) / (history[-2].iteration - first.iteration)


def matrix_product(threads: int) -> None:
    """Pure arithmetic, for about as long as a pass: what the machine itself gains from threads."""
    square = np.ones((1400, 1400))
    with threadpool_limits(threads):
        square @ square


def measure():
    threads = default_threads()
    for n in 5, 10, 20:
        x = clusters(10**7, n)
        design = certified(x, "A")
        for layout, z in ("row", x), ("column", np.asfortranarray(x)):
            times, details = ratio(partial(one_pass, z, design, threads), partial(read, z), 9)
            yield Figure(f"one pass, 1e7 x {n}, {layout}-major", times, "reads", 3, details=details)

    x = gaussian(10**6, 20)
    for criterion in "AD":
        pairs = [
            (iteration_seconds(x, criterion, threads), median_seconds(partial(read, x), 25))
            for _ in range(7)
        ]
        times = statistics.median(a / b for a, b in pairs)
        yield Figure(f"one away step, 1e6 x 20, {criterion}", times, "reads", at_most=1.5)

    x = gaussian(10**6, 50)
    times, details = ratio(*(partial(matrix_product, t) for t in (1, 2)), repeats=15)
    yield Figure("two threads against one, BLAS's own product", times, "times", details=details)
    for criterion in "AD":
        design = certified(x, criterion)
        times, details = ratio(*(partial(one_pass, x, design, t) for t in (1, 2)), repeats=15)
        what = f"two threads against one, a pass at 1e6 x 50, {criterion}"
        yield Figure(what, times, "times", at_least=1.7, details=details)

    for m, n, dtype in (10**7, 20, "float64"), (10**7, 20, "float32"), (10**6, 100, "float64"):
        probe = MEMORY_PROBE.format(m=m, n=n, dtype=dtype, criterion="A")
        extra = int(subprocess.check_output([sys.executable, "-c", probe])) / 1e6
        yield Figure(f"extra memory, {m:.0e} x {n} {dtype}, A", extra, "MB", 200 + 16 * m / 1e6)
