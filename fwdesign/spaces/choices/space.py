"""The sets that a search may propose, and their way between members and numbered rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwdesign.models.groups.choice_sets import Profiles
from fwdesign.numerics.layout import Layout
from fwdesign.sources.sets import AsMet, Ranks
from fwdesign.support.arrays import Indices, Rows, distinct


@dataclass(frozen=True, eq=False)
class SetSpace:
    profiles: Profiles
    numbering: Ranks | AsMet
    withdrawn: Indices  # the numbers of sets that may not be run again

    @property
    def size(self) -> int:
        return self.numbering.size

    @property
    def scenarios(self) -> int:
        return self.profiles.utilities.shape[1]

    def in_scenario(self, k: int) -> Self:
        x, utilities = self.profiles.in_scenario(k)
        return replace(self, profiles=Profiles(x[:, :, None], utilities[:, None]))

    def rows(self, members: Indices, known: Rows | None = None) -> Rows:
        """Each set once, unless it is withdrawn or `known`."""
        numbers = distinct(self.numbering.numbers_of(np.sort(members, axis=1)))
        unwanted = self.withdrawn if known is None else np.append(self.withdrawn, known.numbers)
        numbers = numbers[~np.isin(numbers, unwanted)]
        return Rows(numbers, self.profiles.lines(self.numbering.members_of(numbers)))

    def members_of(self, rows: Rows) -> Indices:
        return self.numbering.members_of(rows.numbers)

    def at_random(self, count: int, rng: np.random.Generator) -> Indices:
        profiles = len(self.profiles.x)
        return np.array([rng.choice(profiles, self.size, replace=False) for _ in range(count)])

    def spanning(self) -> Rows:
        """Sets that hold the first profile, and those whose differences from it span the rest."""
        x, first = self.profiles.x, list(range(self.size))
        others = Layout(1, x.shape[2]).spanning((x - x[0]).reshape(len(x), -1))
        return self.rows(np.array([first, *([*first[:-1], k] for k in others if k >= self.size)]))
