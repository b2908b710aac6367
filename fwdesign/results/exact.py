"""An exact design: the runs to perform, in order."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fwdesign.reports import phrases
from fwdesign.reports.block_facts import block_fact
from fwdesign.reports.pictures import DesignPicture, Stretches
from fwdesign.reports.summary import Summary
from fwdesign.results.base import DesignResult
from fwdesign.support.arrays import Indices
from fwdesign.support.errors import count_of

if TYPE_CHECKING:
    from fwdesign.reports.workbook import Contents

#: The runs that a summary shows.
MOST_RUNS = 60


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExactDesign(DesignResult):
    """A whole number of runs on each support row. Its table is a run sheet, one line a run.

    `efficiency_bound` compares it with the best approximate design under the same constraints. The
    best possible design of this many runs may itself fall well short of that.
    """

    _kind = "exact"

    #: The runs on each support row.
    counts: Indices
    runs: int
    #: The row number of each run, in a random order in which to perform them.
    order: Indices
    #: Whether Ctrl-C cut the search short.
    interrupted: bool
    #: Each run's block, numbered on from any existing ones. A block's runs follow one another.
    blocks: Indices | None = None
    #: The variance between random blocks over that within them. None for fixed blocks, or none.
    block_variance: float | None = None
    #: The factors that are constant within each block.
    hard_to_change: tuple[str, ...] = ()

    @property
    def _block_sizes(self) -> Indices:
        assert self.blocks is not None
        return np.unique(self.blocks, return_counts=True)[1]

    def _own_columns(self) -> dict[str, NDArray[Any]]:
        own = self._in_lines({"run": np.arange(1, self.runs + 1), "row": self.order})
        return own if self.blocks is None else own | {"block": self.blocks}

    def _title(self) -> str:
        runs, candidates = count_of(self.runs, "run"), phrases.candidates_text(self.candidate_count)
        return f"{runs} for {self.criterion}, on {len(self.support):,} of {candidates}"

    def _summary(self) -> Summary:
        bound = phrases.bound_text(self.efficiency_bound)
        facts = [
            (
                "efficiency",
                f"at least {bound} of the approximate optimum, proven over {self._everything}",
            ),
            *self._model_facts(),
        ]
        if self.blocks is not None:
            facts.insert(1, block_fact(self._block_sizes, self.block_variance, self.hard_to_change))
        if self.interrupted:
            facts.append(("note", "The search was interrupted."))
        return self._summarised(self._title(), facts, np.arange(min(len(self._records), MOST_RUNS)))

    def _workbook(self) -> "Contents":
        ruled_by = None if self._sizes is None else "run"
        if self.blocks is not None:
            ruled_by = "block"
        return super()._workbook()._replace(name="Runs", wants_response=True, ruled_by=ruled_by)

    def _picture(self) -> DesignPicture:
        stretches = None
        if self.blocks is not None:
            stretches = Stretches("block", self._block_sizes, int(self.blocks[0]))
        elif self._sizes is not None and self._are_sets:
            stretches = Stretches("set", self._sizes, self._first_set)
        elif self._sizes is not None:
            stretches = Stretches("run", self._sizes)
        return DesignPicture(
            title=self._title(),
            records=self._records,
            factors=self._factors,
            amounts=np.ones(len(self._records)),
            unit="runs",
            scenery=self._scenery,
            stretches=stretches,
            hard_to_change=self.hard_to_change,
        )
