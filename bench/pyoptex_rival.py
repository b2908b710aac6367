"""pyoptex on one case, as a script of its own, since it needs an older pandas than the rest.

It takes FACTORS RUNS KIND STARTS, and prints the seconds and the design as JSON.
"""

import json
import sys
import time

import numpy as np
from pyoptex.doe.fixed_structure import (
    Factor,
    create_fixed_structure_design,
    create_parameters,
    default_fn,
)
from pyoptex.doe.fixed_structure.metric import Dopt
from pyoptex.utils.model import model2Y2X, partial_rsm_names

LEVELS = {"lin": [-1, 1], "quad": [-1, 0, 1]}


def design(count, runs, kind, starts):
    factors = [Factor(f"x{k}", type="continuous", levels=LEVELS[kind]) for k in range(count)]
    model = partial_rsm_names({factor.name: kind for factor in factors})
    functions = default_fn(factors, Dopt(), model2Y2X(model, factors))
    return create_fixed_structure_design(create_parameters(factors, functions, runs), starts)[0]


if __name__ == "__main__":
    count, runs, kind, starts = sys.argv[1:]
    np.random.seed(0)  # noqa: NPY002  # pyoptex draws from the global generator.
    design(2, 8, kind, 1)  # It compiles some kernels first.
    began = time.perf_counter()
    found = design(int(count), int(runs), kind, int(starts))
    print(json.dumps([time.perf_counter() - began, found.to_numpy(float).tolist()]))
