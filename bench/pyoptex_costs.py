"""pyoptex's CODEX on quota-6-factors, as a script of its own: see `pyoptex_rival.py`.

It prints the seconds and the design as JSON.
"""

import json
import time

import numpy as np
from pyoptex.doe.cost_optimal import Factor, cost_fn
from pyoptex.doe.cost_optimal.codex import (
    create_cost_optimal_codex_design,
    create_parameters,
    default_fn,
)
from pyoptex.doe.cost_optimal.metric import Dopt
from pyoptex.utils.model import model2Y2X, partial_rsm_names

ITERATIONS = 50


def costs(runs):
    """For each limit, what each run uses, the most in all, and the runs that it applies to."""
    every = np.arange(len(runs))
    limits = [(10 + runs @ np.array([3.0, 2, 1, 1, 1, 0]), 400, every)]
    for level, most in (-1, 10), (0, 20), (1, 20):
        limits.append(((runs[:, 5] == level).astype(float), most, every))
    return limits


def design(iterations):
    factors = [
        Factor(f"x{k}", type="continuous", levels=[-1, 0, 1], grouped=False) for k in range(1, 7)
    ]
    model = model2Y2X(partial_rsm_names({factor.name: "quad" for factor in factors}), factors)
    cost = cost_fn(costs, denormalize=False, decoded=False)
    parameters = create_parameters(factors, default_fn(iterations, factors, cost, Dopt(), model))
    return create_cost_optimal_codex_design(parameters, 1, iterations, validate=False)[0]


if __name__ == "__main__":
    np.random.seed(0)  # noqa: NPY002  # pyoptex draws from the global generator.
    design(2)  # It compiles some kernels first.
    began = time.perf_counter()
    found = design(ITERATIONS)
    print(json.dumps([time.perf_counter() - began, found.to_numpy(float).tolist()]))
