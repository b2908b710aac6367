"""What more cores could do for one solve in memory: `python -m scaling.cores`.

A solve on one thread is split into the time in each pass's blocks, which threads share, and the
rest. Of a block's time, only that in kernels is sure to be free of the GIL.
"""

import math
import statistics
import time
from dataclasses import dataclass, field
from functools import partial
from unittest.mock import patch

from bench.harness import Figure, ratio, record, seconds
from bench.instances import gaussian
from bench.suite import certified
from fwdesign.kernels.jit import Kernel
from fwdesign.passes.proposals import Propose
from fwdesign.passes.scouting import Scout

SHAPES = {"1e6 x 50": (10**6, 50), "1e7 x 20": (10**7, 20), "5e7 x 10": (5 * 10**7, 10)}
REPEATS = 5


@dataclass
class Pass:
    blocks: int = 0
    seconds: float = 0.0
    in_kernels: float = 0.0


@dataclass
class Split:
    total: float = 0.0
    passes: dict[object, Pass] = field(default_factory=dict)

    def serial_share(self) -> float:
        return 1 - sum(each.seconds for each in self.passes.values()) / self.total

    def speedup(self, cores: int, kernels_only: bool) -> float:
        """Amdahl's law, with blocks that cannot be divided."""
        saved = 0.0
        for each in self.passes.values():
            shared = each.in_kernels if kernels_only else each.seconds
            saved += shared * (1 - math.ceil(each.blocks / cores) / each.blocks)
        return self.total / (self.total - saved)


def split_solve(x, criterion: str) -> Split:
    split, in_kernels, run_kernel = Split(), [0.0], Kernel.__call__

    def timed_kernel(kernel, *arguments):
        began = time.perf_counter()
        result = run_kernel(kernel, *arguments)
        in_kernels[0] += time.perf_counter() - began
        return result

    def timing(run_block):
        def timed_block(task, block, index):
            began, before = time.perf_counter(), in_kernels[0]
            result = run_block(task, block, index)
            own = split.passes.setdefault(task, Pass())
            own.blocks += 1
            own.seconds += time.perf_counter() - began
            own.in_kernels += in_kernels[0] - before
            return result

        return timed_block

    with (
        patch.object(Kernel, "__call__", timed_kernel),
        patch.object(Propose, "__call__", timing(Propose.__call__)),
        patch.object(Scout, "__call__", timing(Scout.__call__)),
    ):
        split.total = seconds(partial(certified, x, criterion, threads=1))
    return split


def measure():
    for name, shape in SHAPES.items():
        x = gaussian(*shape)
        for criterion in "AD":
            case = f"{name}, {criterion}"
            solves = (partial(certified, x, criterion, threads=count) for count in (1, 2))
            times, details = ratio(*solves, repeats=REPEATS)
            splits = [split_solve(x, criterion) for _ in range(REPEATS)]
            details["serial %"] = 100 * statistics.median(s.serial_share() for s in splits)
            yield Figure(f"threads: {case}", times, "times", at_least=1.7, details=details)
            for cores in 2, 16, 64:
                high, low = (
                    statistics.median(split.speedup(cores, only) for split in splits)
                    for only in (False, True)
                )
                details = {"with only kernels shared": low}
                yield Figure(f"projection: {case}, {cores} cores", high, "times", details=details)


if __name__ == "__main__":
    figures = list(measure())
    print(*figures, sep="\n")
    record("cores", figures)
