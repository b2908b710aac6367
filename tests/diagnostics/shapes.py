"""Designs for the tests of diagnostics, and their matrices in plain NumPy."""

import itertools

import numpy as np
import pandas as pd

import fwdesign as fw


def factorial(**levels):
    return pd.DataFrame(itertools.product(*levels.values()), columns=[*levels])


SQUARE = factorial(a=[-1, 0, 1], b=[-1, 0, 1])
FINE = factorial(a=np.linspace(-1, 1, 11), b=np.linspace(-1, 1, 11))


def quadratic(frame):
    a, b = frame["a"].to_numpy(float), frame["b"].to_numpy(float)
    return np.column_stack([np.ones(len(a)), a, b, a * a, b * b, a * b])


def scattered(runs, seed=0):
    return FINE.sample(runs, random_state=seed).reset_index(drop=True)


def judged(design, criterion="D", candidates=FINE, **keywords):
    return fw.evaluate(design, candidates, criterion, **{"model": "quadratic"} | keywords)


def indicators(labels):
    return (np.asarray(labels)[:, None] == np.unique(labels)).astype(float)


def prediction_variances(f, x):
    return np.einsum("ij,jk,ik->i", f, np.linalg.inv(x.T @ x), f)


def plackett_burman():
    first = [1, 1, -1, 1, 1, 1, -1, -1, -1, 1, -1]
    rows = [np.roll(first, k) for k in range(11)] + [[-1] * 11]
    return pd.DataFrame(rows, columns=[f"x{k}" for k in range(11)])


def values(by_name):
    return np.array(list(by_name.values()))
