"""The pass that finds, for each of some runs, the candidates that are most like it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fwdesign.models.runs.comparing import View
from fwdesign.models.runs.originals import LOST_DIGITS, own_rows
from fwdesign.passes.runner import Task
from fwdesign.sources.groups import stretches
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.lazy import lazy

#: Pairs of a run and a candidate are compared in this many numbers at a time.
COMPARED_AT_ONCE = 1 << 20
#: What it adds to a score if the keys are equal, and not merely within their slack. Any column's
#: weight is more.
EQUAL_KEYS = 0.125


class Matches(NamedTuple):
    """By run, and then by row number."""

    runs: Indices
    numbers: Indices
    scores: Floats


@dataclass(frozen=True, eq=False)
class Likeness:
    lines: Floats  # of the runs
    #: How far each of their numbers may be from a candidate's, and yet agree with it.
    slack: Floats
    #: The positions in which a match must agree, and what agreeing in each position counts for.
    keys: Indices
    weights: Floats

    def scores(self, runs: Indices, lines: Floats) -> Floats:
        """Of some runs against as many candidates. It is -inf where a key disagrees."""
        own = self.lines[runs]
        with np.errstate(invalid="ignore"):
            apart = np.where(own == lines, 0.0, np.abs(own - lines))
        agree = apart <= self.slack[runs]
        are_equal = (apart <= LOST_DIGITS * np.abs(own))[:, self.keys].all(axis=1)
        scores = agree @ self.weights + EQUAL_KEYS * are_equal
        return np.where(agree[:, self.keys].all(axis=1), scores, -np.inf)


class _Sieve(NamedTuple):
    """One key. It takes a line from its class under the keys before to a finer class, or none."""

    position: int
    #: The stretches, in order and apart, in which some run's number may lie.
    lows: Floats
    highs: Floats
    #: The pairs of a class and a stretch that the runs have, each as one number, ascending.
    classes: Indices


@dataclass(frozen=True, eq=False)
class Match(Task[Matches]):
    """For each run, the first `most[run]` of the candidates that tie for the best score."""

    view: View
    likeness: Likeness
    most: Indices

    @lazy
    def _index(self) -> tuple[list[_Sieve], Indices, Indices]:
        """The sieves, the runs in order of their last class, and where each class begins."""
        lines, slack = self.likeness.lines, self.likeness.slack
        sieves, classes = [], np.zeros(len(lines), np.int64)
        for j in self.likeness.keys.tolist():
            lows, highs = _merged(lines[:, j] - slack[:, j], lines[:, j] + slack[:, j])
            pairs = classes * len(lows) + np.searchsorted(highs, lines[:, j])
            known, classes = np.unique(pairs, return_inverse=True)
            sieves.append(_Sieve(j, lows, highs, known))
        return (
            sieves,
            np.argsort(classes, kind="stable"),
            np.append(0, np.bincount(classes).cumsum()),
        )

    def __call__(self, item: Any, index: int) -> tuple[Matches, None]:
        best = Matches(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        for numbers, lines in self.view.batches(item):
            for runs, rows in self._pairs(lines):
                found = Matches(runs, numbers[rows], self.likeness.scores(runs, lines[rows]))
                best = self.merge([best, found])
        return best, None

    def _pairs(self, lines: Floats) -> Iterator[tuple[Indices, Indices]]:
        """Runs, and the positions of lines that may match them. Most fall at the first key."""
        sieves, runs, edges = self._index
        rows, classes = np.arange(len(lines)), np.zeros(len(lines), np.int64)
        for j, lows, highs, known in sieves:
            cells = lines[rows, j]
            stretch = np.searchsorted(highs[:-1], cells)
            inside = (lows[stretch] <= cells) & (cells <= highs[stretch])
            rows, pairs = rows[inside], classes[inside] * len(lows) + stretch[inside]
            classes = np.searchsorted(known[:-1], pairs)
            is_known = known[classes] == pairs
            rows, classes = rows[is_known], classes[is_known]
            if not len(rows):
                return
        sizes = np.diff(edges)[classes]
        step = max(COMPARED_AT_ONCE // (int(sizes.max(initial=1)) * lines.shape[1]), 1)
        for first in range(0, len(rows), step):
            own = slice(first, first + step)
            yield runs[stretches(edges[classes[own]], sizes[own])], rows[own].repeat(sizes[own])

    def merge(self, results: Sequence[Matches]) -> Matches:
        runs, numbers, scores = map(np.concatenate, zip(*results, strict=True))
        best = np.full(len(self.most), -np.inf)
        np.maximum.at(best, runs, scores)
        kept = np.flatnonzero((scores == best[runs]) & (scores > -np.inf))
        kept = kept[np.lexsort((numbers[kept], runs[kept]))]
        ranks = np.arange(len(kept)) - np.searchsorted(runs[kept], runs[kept])
        kept = kept[ranks < self.most[runs[kept]]]
        return Matches(runs[kept], numbers[kept], scores[kept])


@dataclass(frozen=True, eq=False)
class LinesAt(Task[tuple[Indices, Floats]]):
    """Those of the rows with these ascending numbers that there are."""

    view: View
    numbers: Indices

    def __call__(self, item: Any, index: int) -> tuple[tuple[Indices, Floats], None]:
        return self.view.at(item, own_rows(self.numbers, item)), None

    def merge(self, results: Sequence[tuple[Indices, Floats]]) -> tuple[Indices, Floats]:
        numbers, lines = zip(*results, strict=True)
        return np.concatenate(numbers), np.vstack(lines)


def _merged(lows: Floats, highs: Floats) -> tuple[Floats, Floats]:
    """The union of some intervals, as intervals that are in order and apart."""
    order = np.argsort(lows)
    lows, highs = lows[order], np.maximum.accumulate(highs[order])
    begins = np.append(True, lows[1:] > highs[:-1])
    return lows[begins], highs[np.append(begins[1:], True)]
