"""First exact designs: rounding the approximate optimum, or drawing one at random."""

import numpy as np

from fwdesign.numerics.rank import spanning_rows
from fwdesign.support.arrays import Floats, Indices


def efficient_rounding(weights: Floats, runs: int) -> Indices:
    """The apportionment of Pukelsheim and Rieder (1992), which loses the least efficiency.

    With fewer runs than points, the heaviest points get one each.
    """
    if runs <= len(weights):
        return heaviest(weights, runs)
    counts = np.ceil((runs - len(weights) / 2) * weights).astype(np.int64)
    for _ in range(runs - counts.sum()):
        counts[(counts / weights).argmin()] += 1
    for _ in range(counts.sum() - runs):
        counts[((counts - 1) / weights).argmax()] -= 1
    return counts


def heaviest(weights: Floats, runs: int) -> Indices:
    counts = np.zeros(len(weights), np.int64)
    counts[np.argsort(-weights, kind="stable")[:runs]] = 1
    return counts


def around_a_basis(
    unknown: Floats, appeal: Floats, runs: int, replicates: bool, rng: np.random.Generator
) -> Indices:
    """A random design that cannot be singular, drawn to the rows of greater appeal.

    `unknown` is as `basis_of` wants it.
    """
    # Keys of Efraimidis and Spirakis: the largest are a weighted sample without replacement.
    keys = appeal / rng.exponential(size=len(appeal))
    counts = np.zeros(len(appeal), np.int64)
    counts[basis_of(unknown, np.clip(keys / keys.max(), 1e-4, None))[:runs]] = 1
    rest = runs - int(counts.sum())
    if replicates:
        return counts + rng.multinomial(rest, appeal / appeal.sum())
    return counts + heaviest(np.where(counts, -1.0, keys), rest)


def basis_of(unknown: Floats, leaning: Floats) -> Indices:
    """Few candidates that span the directions which no earlier run has covered.

    `unknown` holds their components in those, by candidate, row and direction.
    """
    rest = unknown * np.sqrt(leaning)[:, None, None]
    if rest.shape[1] == 1 and rest.shape[2]:
        return spanning_rows(rest[:, 0])
    chosen, negligible = [], 1e-8 * np.abs(rest).max(initial=0.0)
    while rest.shape[2] and np.abs(rest).max() > negligible:
        values = np.linalg.svd(rest, compute_uv=False)
        chosen.append(best := int(np.log1p(values / negligible).sum(axis=1).argmax()))
        rank = max(int(np.count_nonzero(values[best] > negligible)), 1)
        rest = rest @ np.linalg.svd(rest[best])[2][rank:].T
    return np.array(chosen, np.int64)
