"""The multinomial logit's information, from its textbook form, for every set in turn."""

import itertools

import numpy as np


def every_set(count, size):
    return np.array(list(itertools.combinations(range(count), size)))


def information(X, sets, draws):
    """X' (diag(p) - p p') X, by set and scenario."""
    utilities = np.einsum("ija,ka->ikj", X[sets], np.atleast_2d(draws))
    p = np.exp(utilities - utilities.max(axis=2, keepdims=True))
    p /= p.sum(axis=2, keepdims=True)
    covariance = p[..., None] * np.eye(p.shape[2]) - p[..., None] * p[..., None, :]
    return X[sets][:, None].swapaxes(2, 3) @ covariance @ X[sets][:, None]


def rows(X, size, draws):
    """Square roots of every set's information, as `naive_scenarios` takes them."""
    values, vectors = np.linalg.eigh(information(X, every_set(len(X), size), draws))
    return (vectors * np.sqrt(values.clip(0))[..., None, :]).swapaxes(2, 3)


def sets_in(result):
    """The profiles of each set of its table."""
    table = result.to_pandas()
    return table["row"].to_numpy().reshape(table["set"].max(), -1)
