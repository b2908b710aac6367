"""Designs in blocks, the slow and obvious way: generalised least squares, and enumeration."""

import itertools
import math

import numpy as np


def information(x, blocks, variance):
    """X' V^-1 X, with V = I + variance Z Z'. If that is None, Z's effects are fitted."""
    Z = (np.asarray(blocks)[:, None] == np.unique(blocks)).astype(float)
    if variance is None:
        residuals = x - Z @ np.linalg.lstsq(Z, x)[0]
        return residuals.T @ residuals
    return x.T @ np.linalg.solve(np.eye(len(x)) + variance * Z @ Z.T, x)


def value(M, K=None):
    """D if there is no K, or else k / trace(K' M^-1 K). Of several matrices, each one's."""
    sizes = np.sqrt(np.maximum(np.einsum("...aa->...a", M), 1e-300))
    scaled = M / sizes[..., None] / sizes[..., None, :]
    regular = (np.linalg.eigvalsh(scaled)[..., 0] > 1e-10) & (sizes.min(axis=-1) > 1e-7)
    M = np.where(regular[..., None, None], M, np.eye(M.shape[-1]))
    if K is None:
        return np.exp(np.linalg.slogdet(M)[1] / M.shape[-1]) * regular
    return K.shape[1] / np.einsum("ak,...ab,bk->...", K, np.linalg.inv(M), K) * regular


def possible_blocks(settings, size, replicates):
    """Every block of rows that share a setting."""
    choose = itertools.combinations_with_replacement if replicates else itertools.combinations
    alike = [np.flatnonzero(settings == each).tolist() for each in np.unique(settings)]
    return np.array([block for rows in alike for block in choose(rows, size)]).reshape(-1, size)


def count_of_designs(settings, sizes, replicates):
    """At least their number."""
    total = 1
    for size, count in zip(*np.unique(sizes, return_counts=True), strict=True):
        rows = np.unique(settings, return_counts=True)[1] + (size - 1) * replicates
        total *= math.comb(sum(math.comb(m, size) for m in rows) + int(count) - 1, count)
    return total


def every_design(x, settings, sizes, variance, replicates):
    """Each design's information, and its runs on each row."""
    n, m = x.shape[1], len(x)
    matrices, counts = np.zeros((1, n, n)), np.zeros((1, m), np.int16)
    for size, count in zip(*np.unique(sizes, return_counts=True), strict=True):
        blocks = possible_blocks(settings, size, replicates)
        own = np.array([information(x[rows], np.zeros(size), variance) for rows in blocks])
        runs = np.array([np.bincount(rows, minlength=m) for rows in blocks], np.int16)
        picks = list(itertools.combinations_with_replacement(range(len(blocks)), count))
        picks = np.array(picks, int).reshape(-1, count)
        matrices = (matrices[:, None] + own.reshape(-1, n, n)[picks].sum(axis=1)).reshape(-1, n, n)
        counts = (counts[:, None] + runs.reshape(-1, m)[picks].sum(axis=1)).reshape(-1, m)
    allowed = replicates | (counts.max(axis=1, initial=0) <= 1)
    return matrices[allowed], counts[allowed]
