"""The coordinator's only access to the candidates."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from fwdesign.numerics.metric import Metric
from fwdesign.passes.candidates import Candidates
from fwdesign.passes.fetch import Everything, Fetch, Lookup, Pick, Sample, Span
from fwdesign.passes.runner import Result, Runner, Task, ThreadRunner
from fwdesign.passes.scouting import Scout
from fwdesign.passes.totals import Count, SecondMoment
from fwdesign.sources.deferred import Deferred
from fwdesign.sources.faults import LARGEST, BadCellError, bad_cell_message
from fwdesign.sources.source import Records
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows, distinct
from fwdesign.support.errors import ConvergenceWarning, InputError
from fwdesign.support.lazy import lazy
from fwdesign.support.watching import Observer, OutOfTimeError


class Reader:
    """Runs tasks on the candidates, counts the rows that they read, and names bad cells."""

    def __init__(self, candidates: Candidates, runner: Runner, observer: Observer) -> None:
        self.candidates = candidates
        self.runner = runner
        self.observer = observer
        self.rows_read = candidates.rows_read_opening
        self.all_blocks = np.arange(len(candidates.blocks))

    @property
    def passes(self) -> float:
        return self.rows_read / self.candidates.count

    @lazy
    def present(self) -> int:
        """The number of candidates, without rows that are skipped or filtered out."""
        if not self.candidates.incomplete:
            return self.candidates.count
        return self.scan(Count(), self.all_blocks, activity="counting the rows")

    def moment_root(self) -> Floats:
        """R with R'R = the mean of x x' over the candidates. Under scenarios, a stack of them."""
        self.present, root = self.scan(
            SecondMoment(self.candidates.layout),
            self.all_blocks,
            activity="averaging over the rows",
        )
        return root / math.sqrt(max(self.present, 1))

    def sample(self, count: int, seed: int, at_least: int = 0) -> Rows:
        """About `count` rows. Where reading is dear they come from a few blocks, far apart."""
        total = len(self.all_blocks)
        wanted = min(total, _sampled_blocks(total, self.candidates.random_access))
        blocks = distinct(np.linspace(0, total - 1, wanted).round().astype(np.int64))
        rows = self._fetch("sampling", Sample(math.ceil(count / len(blocks)), seed), blocks)
        while at_least > 1 and len(rows) < at_least:  # The blocks were small, or mostly left out.
            count *= tuning.SAMPLE_GROWTH
            rows = self._fetch("sampling", Sample(math.ceil(count / total), seed), self.all_blocks)
        return rows

    def scout(self, metric: Metric, count: int) -> Rows:
        """About `count` rows that score well, from a part of a few blocks that are far apart."""
        blocks = self.all_blocks[:: -(-len(self.all_blocks) // tuning.SCOUTED_BLOCKS)]
        read = self.candidates.count / tuning.SCOUTED_DIVISOR
        task = Scout(metric, self.candidates.width, read / self.size_of(blocks), count / read)
        return self._fetch("sampling", task, blocks)

    def pick(self, numbers: Indices) -> Rows:
        inside = numbers[(numbers >= 0) & (numbers < self.candidates.count)]
        if len(inside) == len(numbers):
            rows = self._fetch(
                "fetching", Pick(numbers), distinct(self.candidates.block_of(numbers))
            )
            if len(rows) == len(numbers):
                return rows
            inside = rows.numbers
        raise InputError(
            f"Row {np.setdiff1d(numbers, inside)[0]} is not among the candidates, which have only "
            f"{self.present:,} rows. Does the design belong to other data?"
        )

    def pick_any(self, numbers: Indices) -> Rows:
        """Those of these rows that are candidates."""
        blocks = distinct(self.candidates.block_of(numbers).clip(0, len(self.all_blocks) - 1))
        return self._fetch("fetching", Pick(numbers), blocks)

    def everything(self) -> Rows:
        x = self.candidates.as_it_lies()
        if x is not None and -LARGEST < x.min() <= x.max() < LARGEST:
            self.rows_read += len(x)
            return Rows(np.arange(len(x)), x)
        return self._fetch("reading", Everything(), self.all_blocks)

    def spanning(self) -> Rows:
        return self._fetch("finding a start", Span(self.candidates.layout), self.all_blocks)

    def records(self, rows: Rows) -> Records:
        """The input's own columns for a result's rows. Stopping this does not lose the result."""
        if (known := self.candidates.known_records(rows)) is not None:
            return known
        blocks = distinct(self.candidates.block_of(rows.numbers))
        try:
            records, read = self._run("fetching", Lookup(rows), blocks.tolist(), cached=False)
        except OutOfTimeError:
            return self._without_look_up(rows, "The time limit ran out")
        except KeyboardInterrupt:
            return self._without_look_up(rows, "Ctrl-C came")
        self._count(blocks, 0 if self.candidates.in_memory else read)
        return records

    def _without_look_up(self, rows: Rows, cause: str) -> Records:
        """The factors alone: as they are in the regressors if they are there, or else null."""
        import pyarrow as pa

        candidates = self.candidates
        note = (
            f"{cause} while the chosen rows were being fetched, so their columns are empty or "
            "left out. Find them in the input by their row numbers."
        )
        candidates.notes += (note,)
        warnings.warn(note, ConvergenceWarning, stacklevel=2)
        if candidates.transparent:
            return pa.table(dict(zip(candidates.factors, rows.x.T, strict=False)))
        return pa.table(dict.fromkeys(candidates.factors, pa.nulls(len(rows), pa.float64())))

    def scan(
        self,
        task: Task[Result],
        blocks: Indices,
        cached: bool = False,
        activity: str = "scanning",
    ) -> Result:
        """Run a task that reads these blocks whole, or only their `cached` rows."""
        result = self._run(activity, task, blocks.tolist(), cached)
        if not cached:
            self.rows_read += self.size_of(blocks)
        return result

    def size_of(self, blocks: Indices) -> int:
        return int(self.candidates.sizes[blocks].sum())

    def _fetch(self, activity: str, task: Fetch, blocks: Indices) -> Rows:
        rows, read = self._run(activity, task, blocks.tolist(), cached=False)
        self._count(blocks, read)
        return rows

    def _count(self, blocks: Indices, read: int) -> None:
        """A Dask chunk is computed whole, however little of it is wanted."""
        computed = isinstance(self.candidates.blocks[0], Deferred)
        self.rows_read += self.size_of(blocks) if computed else read

    def _run(
        self, activity: str, task: Task[Result], blocks: Sequence[int], cached: bool
    ) -> Result:
        source: Any = self.runner.cache if cached else self.candidates.blocks
        items = {index: source[index] for index in blocks}
        try:
            return self._runner_for(task).run(
                task, items, lambda done: self.observer(activity, done, len(items))
            )
        except BadCellError as error:
            row, column, found = error.args
            place, advice = self.candidates.place(row, column), self.candidates.nan_advice
            raise InputError(bad_cell_message(found, place, advice)) from None

    def _runner_for(self, task: Task[Any]) -> Runner:
        """Picking a few rows in memory is mostly Python, so threads would queue for the GIL."""
        is_at_hand = self.candidates.in_memory and self.candidates.width < tuning.WIDE
        is_brief = is_at_hand and isinstance(task, Sample | Pick | Lookup)
        return ThreadRunner(1) if is_brief else self.runner


def _sampled_blocks(total: int, random_access: bool) -> int:
    if random_access:
        return tuning.SAMPLED_BLOCKS
    most = tuning.LAKE_SAMPLE_BLOCKS + total // tuning.LAKE_BLOCKS_PER_SAMPLED
    return tuning.STREAMED_SAMPLE_BLOCKS + min(total // tuning.BLOCKS_PER_SAMPLED, most)
