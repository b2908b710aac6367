"""The pass that checks exchanges against every row: for each run, its best replacements."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwdesign.exchange.blocks import tuning
from fwdesign.exchange.blocks.held import Converter
from fwdesign.exchange.blocks.points import Points
from fwdesign.exchange.blocks.problem import BlockProblem
from fwdesign.exchange.blocks.trial import Axes
from fwdesign.kernels.block_tables import keep_best_replacements
from fwdesign.numerics.blas import serial_blas
from fwdesign.passes.candidates import Block
from fwdesign.passes.runner import Task
from fwdesign.solver.iterate import Iterate
from fwdesign.support.arrays import Floats, Indices, Mask, Rows, distinct

#: Rows that are rated at a time, so that their products with the runs stay in the cache.
RATED_AT_ONCE = 512


class Found(NamedTuple):
    rows: Rows
    gains: Floats  # for each run, descending
    partners: Indices  # the row number that goes with each gain


@dataclass(frozen=True, eq=False)
class Partners(Task[Found]):
    convert: Converter
    axes: Axes  # in which the design's M is I
    runs: Floats  # some runs, in those,
    centres: Floats  # and their blocks' centres,
    gammas: Floats  # 1 - c,
    keys: Floats  # and settings
    taken: Rows  # the design's own rows, which are in every trial

    @classmethod
    def of(
        cls,
        problem: BlockProblem,
        convert: Converter,
        design: Iterate,
        points: Points,
        runs: Indices,
    ) -> "Partners":
        """For the runs, at these positions among the points, that contribute least."""
        layout, axes = problem.layout, Axes.at(problem, design)
        z, homes = points.y[runs] @ axes.matrix, layout.homes
        centres = (layout.sums(z) * layout.shrink[:, None])[homes]
        unlike = np.unique(homes * len(points) + runs, return_index=True)[1]
        scores = np.square(z - centres)[unlike] @ design.expansion.shares
        weak = unlike[np.argsort(scores, kind="stable")[: tuning.PARTNERED_RUNS]]
        chosen = z[weak], centres[weak], 1 - layout.shrink[homes[weak]], points.keys[runs[weak]]
        return cls(convert, axes, *chosen, points.rows.take(distinct(runs)))

    def __call__(self, block: Block, index: int) -> tuple[Found, None]:
        with serial_blas():
            return self.among(self.convert.pieces(block)), None

    def among(self, parts: Iterable[Points]) -> Found:
        shape, nothing = (len(self.runs), tuning.PARTNERS), self.taken.take(np.empty(0, np.int64))
        found = Found(nothing, np.full(shape, -np.inf), np.zeros(shape, np.int64))
        for points in parts:
            gains, partners = np.full(shape, -np.inf), np.zeros(shape, np.int64)
            is_new = ~np.isin(points.rows.numbers, self.taken.numbers)
            for key in np.unique(self.keys):
                runs, rows = self.keys == key, np.flatnonzero(is_new & (points.keys == key))
                if len(rows):
                    gains[runs], best = self._rate(runs, points.y[rows] @ self.axes.matrix)
                    partners[runs] = points.rows.numbers[rows[best]]
            found = self.merge([found, _trimmed(points.rows, gains, partners)])
        return found

    def _rate(self, runs: Mask, z: Floats) -> tuple[Floats, Indices]:
        x, h, shares = self.runs[runs], self.centres[runs], self.axes.shares
        forms = np.array([np.ones(z.shape[1]), shares] if len(shares) else [np.ones(z.shape[1])])
        of_runs = np.stack([(x * x) @ forms.T, (x * h) @ forms.T, (h * h) @ forms.T], axis=2)
        weighed, shape = np.vstack([x, h]) * forms[:, None], (len(x), tuning.PARTNERS)
        gains, partners = np.full(shape, -np.inf), np.zeros(shape, np.int64)
        for first in range(0, len(z), RATED_AT_ONCE):
            some = z[first : first + RATED_AT_ONCE].T
            across, own = np.ascontiguousarray(weighed @ some), forms @ np.square(some)
            keep_best_replacements(across, own, of_runs, self.gammas[runs], gains, partners, first)
        return gains, partners

    def merge(self, results: Sequence[Found]) -> Found:
        gains = np.hstack([result.gains for result in results])
        best = np.argsort(-gains, axis=1, kind="stable")[:, : tuning.PARTNERS]
        partners = np.take_along_axis(np.hstack([result.partners for result in results]), best, 1)
        rows = Rows.union([result.rows for result in results])
        return _trimmed(rows, np.take_along_axis(gains, best, 1), partners)


def _trimmed(rows: Rows, gains: Floats, partners: Indices) -> Found:
    return Found(rows.take(rows.find(distinct(partners[np.isfinite(gains)]))), gains, partners)
