"""Whole solves in reads of the data, with this machine's code and with Haswell's."""

from functools import partial

from bench.harness import TARGETS, Figure, apart, ratio, read
from bench.instances import clusters, gaussian
from bench.suite import certified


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
    for target in TARGETS:
        yield from apart(target, in_this_process, target)
