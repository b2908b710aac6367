"""Whole solves in reads of the data, with this machine's code and with Haswell's."""

import json
import os
import subprocess
import sys
from dataclasses import asdict
from functools import partial

from bench.harness import Figure, ratio, read
from bench.instances import clusters, gaussian
from bench.suite import certified

#: Numba would add the host's features to any processor that is named without some.
HASWELL = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "", "OPENBLAS_CORETYPE": "Haswell"}
#: A process for each target, since Numba chooses one for good.
TARGETS = {"native": {}, "Haswell": HASWELL}


def in_this_process(target: str):
    for n in 5, 10, 20:
        for make in gaussian, clusters:
            x = make(10**7, n)
            for criterion in "AD":
                solve = partial(certified, x, criterion)
                times, details = ratio(solve, partial(read, x), rewarm=True)
                details["passes"] = solve().passes
                what = f"{make.__name__} 1e7 x {n}, {criterion}, {target}"
                yield Figure(what, times, "reads", at_most=5, details=details)


def measure():
    for target, settings in TARGETS.items():
        command = [sys.executable, "-m", "bench.reads", target]
        printed = subprocess.check_output(command, env=os.environ | settings)
        yield from (Figure(**figure) for figure in json.loads(printed))


if __name__ == "__main__":
    print(json.dumps([asdict(figure) for figure in in_this_process(sys.argv[1])]))
