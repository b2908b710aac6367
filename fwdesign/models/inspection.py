"""Looking at a table before it has regressors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from fwdesign.models.fitted import Opener
from fwdesign.passes.fetch import Sample
from fwdesign.passes.runner import Run, Task
from fwdesign.sources.deferred import Deferred
from fwdesign.sources.faults import UNDEFINED, BadCellError, bad_cell_message
from fwdesign.sources.labels import first_stray, mostly_numbers
from fwdesign.sources.source import Part, Source
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats
from fwdesign.support.arrow import is_text
from fwdesign.support.errors import InputError
from fwdesign.support.lazy import lazy

#: The rows that tell what kind of values a column or an expression has.
HEAD_ROWS = 200


@dataclass(eq=False)
class Inspector:
    source: Source
    run: Run

    def scan(self, task: Task[Any], blocks: Sequence[Any] = (), names: Sequence[str] = ()) -> Any:
        """Run a task on all the parts, or on blocks of the regressors with these names."""
        items = blocks or self.source.searched_parts
        self.source.rows_read_opening += sum(item.size for item in items)
        return self._run(task, dict(enumerate(items)), names)

    def sample(self, blocks: Sequence[Any], names: Sequence[str], count: int) -> Floats:
        """The regressors of about `count` rows, from blocks that are far apart."""
        cheap = self.source.random_access
        wanted = tuning.INSPECTED_BLOCKS if cheap else tuning.INSPECTED_STREAMED_BLOCKS
        positions = np.linspace(0, len(blocks) - 1, wanted).round().astype(int).tolist()
        chosen = {position: blocks[position] for position in positions}
        rows, read = self._run(Sample(count // len(chosen) + 1, seed=0), chosen, names)
        if isinstance(blocks[0], Deferred):
            read = sum(block.size for block in chosen.values())
        self.source.rows_read_opening += read
        return rows.x

    def _run(self, task: Task[Any], items: Mapping[int, Any], names: Sequence[str]) -> Any:
        try:
            return self.run(task, items)
        except BadCellError as error:
            row, column, found = error.args
            column = names[column] if isinstance(column, int) else column
            raise InputError(
                bad_cell_message(found, self.source.place(row, column), UNDEFINED)
            ) from None

    def head(self, columns: Sequence[str]) -> pa.Table:
        """The first few rows."""
        for index, part in enumerate(self.source.searched_parts):
            head = self.run(_Head(columns), {index: part})
            self.source.rows_read_opening += part.size if isinstance(part, Deferred) else len(head)
            if len(head):
                return head
        raise InputError(f"The candidates are empty: there are no rows in {self.source.label}.")

    def refuse_stray_text(self, columns: Sequence[str]) -> None:
        """One bad cell must not turn a column of numbers into labels."""
        for column, stray in self._strays(columns):
            raise InputError(
                f"{stray}. Correct it. If the column holds labels, write C({column}) in a formula, "
                "or leave it out with columns= (--columns)."
            )

    def _strays(self, columns: Sequence[str]) -> Iterator[tuple[str, str]]:
        source = self.source
        if source.strays is not None:
            yield from ((c, source.strays[c]) for c in columns if c in source.strays)
            return
        texts = [column for column in columns if is_text(source.schema.field(column).type)]
        head = self.head(texts) if texts else {}
        for column in texts:
            if mostly_numbers(head[column].combine_chunks()):
                for row, cell in self.scan(_FirstStray(column)):
                    place = source.place(row, column)
                    yield column, f"There is {cell!r}, which is not a number, at {place}"


@dataclass(eq=False)
class Earlier:
    """The tables of runs already made, opened only if the model has to know their levels."""

    openers: Sequence[Opener]

    @lazy
    def inspectors(self) -> list[Inspector]:
        return [Inspector(*opener()) for opener in self.openers]


@dataclass(frozen=True)
class _Head(Task[pa.Table]):
    columns: Sequence[str]

    def __call__(self, part: Part, index: int) -> tuple[pa.Table, None]:
        batches = (batch for batch in part.read(self.columns, HEAD_ROWS) if len(batch))
        first = next(batches, None)
        return pa.table({}) if first is None else pa.Table.from_batches([first]), None

    def merge(self, results: Sequence[pa.Table]) -> pa.Table:
        return results[0]


@dataclass(frozen=True)
class _FirstStray(Task[list[tuple[int, str]]]):
    column: str

    def __call__(self, part: Part, index: int) -> tuple[list[tuple[int, str]], None]:
        start = part.start
        for batch in part.read([self.column], tuning.INSPECTION_ROWS):
            if (k := first_stray(batch[self.column])) is not None:
                return [(start + k, batch[self.column][k].as_py())], None
            start += len(batch)
        return [], None

    def merge(self, results: Sequence[list[tuple[int, str]]]) -> list[tuple[int, str]]:
        return [found for result in results for found in result][:1]
