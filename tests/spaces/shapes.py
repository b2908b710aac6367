import itertools

import numpy as np

import fwdesign as fw

UNIT = fw.between(-1, 1)


def cube(factors, levels=UNIT, where=None):
    return fw.grid({f"x{k}": levels for k in range(factors)}, where=where)


def settings(result):
    return result.to_pandas().filter(regex=r"^x\d").to_numpy(float)


def quadratic(x):
    pairs = itertools.combinations_with_replacement(x.T, 2)
    return np.column_stack([np.ones(len(x)), x, *(a * b for a, b in pairs)])
