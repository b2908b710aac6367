"""A model of profiles, applied to every set of them. Each profile is encoded only once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwdesign.models.fitted import Fitted
from fwdesign.models.groups.finding import MOST_ENTRIES
from fwdesign.models.groups.fitted import FittedGroups, finder_for
from fwdesign.models.inspection import Inspector
from fwdesign.models.weights import choice_rows
from fwdesign.passes.candidates import Batch, Block, Candidates, check_cells
from fwdesign.sources.faults import BadCellError, bad_cell_message
from fwdesign.sources.groups import Lines
from fwdesign.sources.sets import AsMet, Ranks, Sets, require_few
from fwdesign.sources.source import spread_positions
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows
from fwdesign.support.errors import InputError, count_of
from fwdesign.support.lazy import lazy


class Profiles(NamedTuple):
    x: Floats  # by profile, regressor and scenario. Those of a formula need only one scenario.
    utilities: Floats  # by profile and scenario

    def in_scenario(self, k: int) -> tuple[Floats, Floats]:
        return self.x[:, :, min(k, self.x.shape[2] - 1)], self.utilities[:, k]

    def lines(self, members: Indices) -> Floats:
        """Those of some sets, as `Layout` has them."""
        width = members.shape[1] * self.x.shape[1] * self.utilities.shape[1]
        return choice_rows(self.utilities[members], self.x[members]).reshape(len(members), width)


@dataclass(frozen=True, eq=False)
class SetBlock(Block):
    profiles: Profiles
    numbering: Ranks | AsMet
    width: int
    start: int
    size: int

    def batches(self) -> Iterator[Batch]:
        require_few(self.numbering.count, "A pass over all the candidates")
        step, end = tuning.DERIVED_ENTRIES // self.width + 1, self.start + self.size
        for first in range(self.start, end, step):
            yield Batch(self.pick(np.arange(first, min(first + step, end)))[0].x, first)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Rows, int]:
        require_few(self.numbering.count, "A sample of the candidates")
        return self.pick(self.start + spread_positions(self.size, count, rng))

    def pick(self, numbers: Indices) -> tuple[Rows, int]:
        return Rows(numbers, self.profiles.lines(self.numbering.members_of(numbers))), len(numbers)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedChoices(FittedGroups):
    groups: Sets

    @property
    def has_choice_sets(self) -> bool:
        return True

    def require_numbers(self) -> None:
        if not self.groups.has_numbers:
            raise InputError("These sets are too many to have numbers. Give a table, or a result.")

    def unweighted(self) -> Candidates:
        """Predictions are of single profiles' utilities."""
        return self.lines.unweighted()

    def candidates(self) -> Candidates:
        sets, candidates = self.groups, self.stacked()
        candidates.layout = candidates.layout._replace(rows=sets.longest)
        candidates.rows_read_opening = 0
        candidates.blocks = [
            SetBlock(self.profiles, sets.numbering, candidates.width, part.start, part.size)
            for part in sets.parts
        ]
        return candidates

    @lazy
    def profiles(self) -> Profiles:
        grouped, piece = self.stacked(), self.groups.profiles
        stacker = grouped.stacker
        assert stacker.weighting is not None
        _check_count(len(piece.numbers), stacker.encoder.width + grouped.layout.scenarios)
        try:
            batch = stacker.encoded(Lines([piece], np.ones(len(piece.numbers), np.int64)))
            check_cells(batch)
        except BadCellError as error:
            row, column, found = error.args
            message = bad_cell_message(found, grouped.place(row, column), grouped.nan_advice)
            raise InputError(message) from None
        x, utilities = stacker.weighting.with_predictors(batch)
        return Profiles(np.ascontiguousarray(x[:, 0], np.float64), utilities[:, 0].copy())


def fit_choices(lines: Fitted, inspector: Inspector, size: int, also_read: Sequence[str]) -> Fitted:
    source = inspector.source
    _check_count(source.admitted or source.count, len(lines.names))
    profiles, skipped = finder_for(lines, inspector, None, also_read).all_lines()
    if len(profiles.numbers) < size:
        found = count_of(len(profiles.numbers), "profile")
        raise InputError(f"There can be no set of {size} different alternatives among {found}.")
    return FittedChoices.around(lines, Sets(profiles, size, skipped), None)


def _check_count(count: int, width: int) -> None:
    if count * width > MOST_ENTRIES:
        raise InputError(
            f"There are {count:,} profiles, past the limit of {MOST_ENTRIES // width:,} for this "
            "model and guess. Give fewer levels, or fewer draws."
        )
