"""The blocks of a design, and the information that generalised least squares gets from them."""

import math
from dataclasses import dataclass

import numpy as np

from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.lazy import lazy


@dataclass(frozen=True, eq=False)
class Layout:
    """Runs are in order of their blocks.

    A block of k runs X brings X'X - (rho / k) (X'1)(X'1)', where rho = k eta / (1 + k eta).
    """

    sizes: Indices
    #: eta: the variance between blocks over that within them. It is infinite for fixed blocks.
    variance: float

    @property
    def is_fixed(self) -> bool:
        return math.isinf(self.variance)

    @property
    def ratio(self) -> float | None:
        """As the user gives it: None for fixed blocks."""
        return None if self.is_fixed else self.variance

    @property
    def runs(self) -> int:
        return int(self.starts[-1])

    @lazy
    def starts(self) -> Indices:
        """Block b has the runs starts[b] to starts[b + 1] - 1."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @lazy
    def homes(self) -> Indices:
        """Each run's block."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @lazy
    def kept(self) -> Floats:
        """1 - rho: the share of the information in each block's mean that its effect leaves."""
        return 1 / (1 + self.sizes * self.variance)

    @lazy
    def shrink(self) -> Floats:
        """rho / k."""
        return (1 - self.kept) / self.sizes

    def sums(self, x: Floats) -> Floats:
        return np.add.reduceat(x, self.starts[:-1], axis=0)

    def decorrelated(self, x: Floats) -> Floats:
        """One row for each run, whose outer products sum to the information.

        Each block's first run is taken off first, so that what is constant leaves an exact zero.
        """
        firsts = x[self.starts[:-1]]
        offsets = x - firsts[self.homes]
        means = self.sums(offsets) / self.sizes[:, None]
        left = np.sqrt(self.kept)[:, None] * (firsts + means)
        return offsets - means[self.homes] + left[self.homes]

    def randomised(self, rng: np.random.Generator) -> Indices:
        """The runs in an order in which to perform them. Blocks of one size trade places."""
        places = np.arange(len(self.sizes))
        for size in np.unique(self.sizes):
            alike = np.flatnonzero(self.sizes == size)
            places[alike] = rng.permutation(alike)
        return np.lexsort((rng.permutation(self.runs), places[self.homes]))
