"""pyoptex on one case, as a script of its own, since it needs an older pandas than the rest.

It takes FACTORS RUNS KIND STARTS, and for random blocks also BLOCKS VARIANCE HARD CRITERION, where
the first HARD factors are hard to change. It prints the seconds and the design as JSON.
"""

import json
import sys
import time

import numpy as np
from pyoptex.doe.fixed_structure import (
    Factor,
    RandomEffect,
    create_fixed_structure_design,
    create_parameters,
    default_fn,
)
from pyoptex.doe.fixed_structure.metric import Dopt, Iopt
from pyoptex.utils.model import model2Y2X, partial_rsm_names

LEVELS = {"lin": [-1, 1], "quad": [-1, 0, 1]}


def parameters(count, runs, kind, blocks=0, variance=0, hard=0, criterion="D"):
    blocks, hard, plots = int(blocks), int(hard), None
    if blocks:
        plots = RandomEffect(np.repeat(np.arange(blocks), runs // blocks), ratio=float(variance))
    factors = [
        Factor(f"x{k}", plots if k < hard else None, type="continuous", levels=LEVELS[kind])
        for k in range(count)
    ]
    model = partial_rsm_names({factor.name: kind for factor in factors})
    metric = Dopt() if criterion == "D" else Iopt()
    functions = default_fn(factors, metric, model2Y2X(model, factors))
    return create_parameters(factors, functions, runs, (plots,) if blocks and not hard else ())


if __name__ == "__main__":
    count, runs, kind, starts, *blocking = sys.argv[1:]
    np.random.seed(0)  # noqa: NPY002  # pyoptex draws from the global generator.
    case = int(count), int(runs), kind, *blocking
    small = (2, 8, kind, 4, 1, min(int(blocking[2]), 1), blocking[3]) if blocking else (2, 8, kind)
    create_fixed_structure_design(parameters(*small), 1)  # It compiles some kernels first.
    began = time.perf_counter()
    found = create_fixed_structure_design(parameters(*case), int(starts))[0]
    print(json.dumps([time.perf_counter() - began, found.to_numpy(float).tolist()]))
