"""Finding which of the candidates some runs are, by their contents.

A run is the row that agrees with it in the model's factors, and in the most telling of the other
columns. Its row number says only where to look first, and which of two equal rows to prefer.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fwdesign.models.runs.comparing import Columns, Compared, spreads_of
from fwdesign.models.runs.made import UNNUMBERED
from fwdesign.models.runs.matching import EQUAL_KEYS, Likeness, LinesAt, Match
from fwdesign.models.runs.originals import LOST_DIGITS, homes_of
from fwdesign.passes.runner import Run
from fwdesign.support.arrays import Floats, Indices, Mask
from fwdesign.support.lazy import lazy

#: Rounding by hand is allowed for up to this share of a column's range,
MOST_ROUNDING = 5e-3
#: and to this many decimal places.
MOST_PLACES = 18


@dataclass
class Traced:
    #: Each run's row, or UNNUMBERED.
    numbers: Indices
    #: The runs that were told by name alone, since their settings are not those of their rows.
    by_name: Mask
    #: Those that were given one of several rows which nothing in them tells apart.
    guessed: Mask
    passes: int = 0


class Tracer:
    def __init__(self, compared: Compared, claims: Indices, items: Sequence[Any], run: Run) -> None:
        self.view, self.features, self.lines = compared
        self.claims, self.items, self.run = claims, items, run
        self.keys = np.flatnonzero([feature.is_key for feature in self.features])
        self.are_labels = np.array([feature.is_label for feature in self.features])
        self.tight = np.nan_to_num(LOST_DIGITS * np.abs(self.lines), posinf=0.0)
        self.claimed = self._claimed_lines()
        #: The rows that runs have been given, and which went to each kind of run and row number.
        self.taken: set[int] = set()
        self.given: dict[tuple[int, int], int] = {}
        count = len(claims)
        self.traced = Traced(
            np.full(count, UNNUMBERED), np.zeros(count, bool), np.zeros(count, bool)
        )

    @property
    def pending(self) -> Indices:
        return np.flatnonzero(self.traced.numbers == UNNUMBERED)

    @lazy
    def kinds(self) -> Indices:
        """A number for each run, which is the same where the lines are."""
        codes: dict[bytes, int] = {}
        return np.array([codes.setdefault(line.tobytes(), len(codes)) for line in self.lines])

    @lazy
    def needs(self) -> Indices:
        """The rows that each kind may stand for. Runs with one row number are replicates."""
        items = np.where(self.claims >= 0, self.claims, -1 - np.arange(len(self.claims)))
        return np.bincount(np.unique(np.column_stack([self.kinds, items]), axis=0)[:, 0])

    def _claimed_lines(self) -> Floats:
        claimed, wanted = np.full(self.lines.shape, np.nan), np.unique(self.claims)
        if homes := homes_of(wanted, self.items):
            numbers, lines = self.run(LinesAt(self.view, wanted), homes)
            exists = np.isin(self.claims, numbers)
            claimed[exists] = lines[np.searchsorted(numbers, self.claims[exists])]
        return claimed

    def confirm_claims(self) -> None:
        """Take the row numbers of those runs that their rows agree with in every cell."""
        with np.errstate(invalid="ignore"):
            apart = np.abs(self.lines - self.claimed)
        fits = (apart <= self.tight) | np.isnan(apart)
        is_confirmed = fits.all(axis=1) & ~np.isnan(apart[:, self.keys]).any(axis=1)
        self.traced.numbers[is_confirmed] = self.claims[is_confirmed]
        self.taken.update(self.claims[is_confirmed].tolist())

    def search(self, columns: Columns) -> None:
        """Each step is a pass, for the runs that the last one left."""
        self._seek_copies(columns)
        twins = self._seek_settings(columns)
        if columns.name is not None:
            # Whole numbers may be ranks or positions, which change when a table is sorted.
            runs = self.pending if columns.name_is_text else np.setdiff1d(self.pending, twins)
            self._seek_names(runs, columns.name)

    def _seek_copies(self, columns: Columns) -> None:
        """Rows that are as the runs are, in every cell that those have."""
        runs = self._complete(self.pending, self.keys)
        is_filled = ~np.isnan(self.lines[runs])
        keys = np.flatnonzero(is_filled.all(axis=0))
        keys = keys[np.argsort(-columns.weights[keys], kind="stable")]
        likeness = Likeness(self.lines, self.tight, keys, columns.weights)
        perfect = is_filled @ columns.weights + EQUAL_KEYS
        for tie, score in zip(self._ties(runs, likeness), perfect, strict=True):
            if tie.score == score:
                self._take(tie)

    def _seek_settings(self, columns: Columns) -> list[int]:
        """Rows with the runs' factors, as far as those have been rounded.

        Return the runs that have a name, and fit several rows that all have another.
        """
        runs, twins = self._complete(self.pending, self.keys), []
        spreads = np.maximum(columns.spreads, spreads_of(self.lines))
        slack = np.maximum(self.tight, rounding_of(self.lines, spreads) * ~self.are_labels)
        likeness = Likeness(self.lines, slack, self.keys, columns.weights)
        claim_scores = likeness.scores(runs, self.claimed[runs])
        for tie, claim_score in zip(self._ties(runs, likeness), claim_scores, strict=True):
            has_name = columns.name is not None and not np.isnan(self.lines[tie.run, columns.name])
            if tie.is_ambiguous and has_name:
                twins.append(tie.run)
            elif tie.rows and claim_score == tie.score:
                self._take(tie._replace(rows=[int(self.claims[tie.run])], is_ambiguous=False))
            elif tie.rows and (tie.has_equal_keys or not tie.is_ambiguous):
                self._take(tie)
        return twins

    def _seek_names(self, runs: Indices, name: int) -> None:
        """For runs whose settings were corrected to those that were really used."""
        keys = np.array([name])
        likeness = Likeness(self.lines, self.tight, keys, np.zeros(len(self.features)))
        for tie in self._ties(self._complete(runs, keys), likeness):
            if len(tie.rows) == 1:
                self._take(tie)
                self.traced.by_name[tie.run] = True

    def _complete(self, runs: Indices, keys: Indices) -> Indices:
        return runs[~np.isnan(self.lines[runs][:, keys]).any(axis=1)]

    def _ties(self, runs: Indices, likeness: Likeness) -> list["_Tie"]:
        """Runs that are alike are sought once, with a row for each of them and one more."""
        if not len(runs):
            return []
        kinds, needs = self.kinds, self.needs
        sought, firsts, places = np.unique(kinds[runs], return_index=True, return_inverse=True)
        own, need = runs[firsts], needs[sought]
        narrowed = Likeness(self.lines[own], likeness.slack[own], likeness.keys, likeness.weights)
        found = self.run(Match(self.view, narrowed, need + 1), dict(enumerate(self.items)))
        self.traced.passes += 1
        edges, ties = np.searchsorted(found.runs, np.arange(len(own) + 1)), []
        rows = [found.numbers[a:b].tolist() for a, b in pairwise(edges)]
        for run, k in zip(runs.tolist(), places.tolist(), strict=True):
            score = float(found.scores[edges[k]]) if rows[k] else -np.inf
            ties.append(_Tie(run, int(kinds[run]), rows[k], score, len(rows[k]) > need[k]))
        return ties

    def _take(self, tie: "_Tie") -> None:
        """The first of the rows that no other run has. With none left, the run is a replicate."""
        traced, claim = self.traced, int(self.claims[tie.run])
        row = self.given.get((tie.kind, claim)) if claim >= 0 else None
        if row is None:
            row = next((row for row in tie.rows if row not in self.taken), tie.rows[0])
        self.given[tie.kind, claim] = traced.numbers[tie.run] = row
        traced.guessed[tie.run] = tie.is_ambiguous
        self.taken.add(row)


class _Tie(NamedTuple):
    """The rows that are most like a run."""

    run: int
    kind: int  # which it shares with the runs that are just like it
    rows: list[int]
    score: float
    #: Whether they are more than those runs need.
    is_ambiguous: bool

    @property
    def has_equal_keys(self) -> bool:
        """Weights are whole numbers."""
        return self.score % 1 > 0


def rounding_of(lines: Floats, spreads: Floats | float) -> Floats:
    """Half a unit in each number's last decimal place, unless that is much of its column."""
    slack = np.zeros(lines.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        for places in range(MOST_PLACES, -1, -1):
            slack[lines.round(places) == lines] = 0.5 * 10.0**-places
    return np.minimum(slack * (1 + 1e-9), MOST_ROUNDING * spreads)
