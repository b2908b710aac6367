"""Seconds to solve each standard instance, and the smallest and largest problems."""

import json
from functools import partial
from pathlib import Path

import fwdesign as fw
from bench.harness import Figure, median_seconds
from bench.instances import SUITE, clusters, gaussian

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())


def certified(*arguments, **options) -> fw.Design:
    """A solve whose time is only worth reporting if it reached its tolerance."""
    design = fw.solve(*arguments, **options)
    if design.status != "optimal":
        raise RuntimeError(f"The solve ended with {design.status}.")
    return design


def measure():
    for name, make in SUITE.items():
        x = make()
        for criterion in "AD":
            design = certified(x, criterion)
            error = design.value / REFERENCE["optimum"][name][criterion] - 1
            if abs(error) > 1.1e-6:
                raise RuntimeError(f"{name} is {error:.1e} from its reference value.")
            details = {"passes": design.passes, "support": len(design.support)}
            took = median_seconds(partial(certified, x, criterion))
            yield Figure(f"{name}, {criterion}", took, "s", at_most=1, details=details)
    for criterion in "AD":
        problems = [gaussian(100, 5, seed) for seed in range(200)]
        took = median_seconds(lambda c=criterion, xs=problems: [certified(x, c) for x in xs])
        yield Figure(f"100 x 5, per call, {criterion}", 1000 * took / 200, "ms", at_most=2)
    x = clusters(10_000, 500)
    for criterion in "AD":
        took = median_seconds(partial(certified, x, criterion, tol=1e-4), repeats=3)
        yield Figure(f"clusters-10000x500 to 1e-4, {criterion}", took, "s", at_most=30)
