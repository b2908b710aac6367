"""From the lines of some groups to one line of regressors for each, as `Layout` has it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fwdesign.models.encoder import Encoder, TableCandidates
from fwdesign.models.missing import complete_rows
from fwdesign.models.shortening import rows_to_keep, triangular
from fwdesign.models.weights import Weighting, choice_rows
from fwdesign.numerics.layout import Layout
from fwdesign.passes.candidates import Batch, Block, Candidates, check_cells
from fwdesign.sources.deferred import mapped
from fwdesign.sources.faults import BadCellError
from fwdesign.sources.groups import GroupPart, Groups, Lines, whole_groups
from fwdesign.sources.source import block_rows, spread_positions
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Matrix, Rows


@dataclass(frozen=True, eq=False)
class Stacker:
    """A short group is padded with zeros, after any weighting, and a long one is shortened."""

    encoder: Encoder
    weighting: Weighting | None
    n: int
    layout: Layout  # of a group

    @property
    def width(self) -> int:
        return self.n * self.layout.copies

    def __call__(self, lines: Lines) -> Floats:
        batch, weighting = self.encoded(lines), self.weighting
        if weighting is not None and weighting.family == "multinomial":
            return self._choice_sets(lines, batch, weighting)
        if weighting is None:
            check_cells(batch)
        x = batch.x if weighting is None else weighting(batch).x
        stacked = np.zeros((len(lines.sizes), self.layout.rows, self.n, self.layout.scenarios))
        for chosen, members in _by_size(lines):
            self._put(stacked, chosen, x[members].reshape(len(chosen), -1, *stacked.shape[2:]))
        return stacked.reshape(len(stacked), -1)

    def encoded(self, lines: Lines) -> Batch:
        """A line of regressors for each line, under its own row number."""
        parts: list[Matrix] = []
        for cells, numbers in lines.pieces:
            own = cells.select(self.encoder.columns)
            complete_rows(own, 0, numbers, skip=False, nan_too=not self.encoder.passes_nan)
            parts.append(self.encoder.encode(own, 0, numbers).x)
        return Batch(parts[0] if len(parts) == 1 else np.vstack(parts), 0, lines.numbers)

    def _choice_sets(self, lines: Lines, batch: Batch, weighting: Weighting) -> Floats:
        bare, roots = weighting.without_precision(batch)
        x, eta = weighting.with_predictors(replace(batch, x=bare))
        stacked = np.zeros((len(lines.sizes), self.layout.rows, self.n, self.layout.scenarios))
        for chosen, members in _by_size(lines):
            self._put(stacked, chosen, choice_rows(eta[members, 0], x[members, 0].astype(float)))
        if roots is None:
            return stacked.reshape(len(stacked), -1)
        shared = roots[lines.firsts]
        for at in np.flatnonzero(roots != shared.repeat(lines.sizes))[:1]:
            found = "a precision unlike that of the rest of its choice set, which is one answer,"
            raise BadCellError(batch.number(at), None, found)
        return stacked.reshape(len(stacked), -1) * shared[:, None]

    def _put(self, stacked: Floats, chosen: Indices, x: Matrix) -> None:
        if x.shape[1] > self.layout.rows:
            x = triangular(np.asarray(x, np.float64))
        stacked[chosen if len(chosen) < len(stacked) else slice(None), : x.shape[1]] = x


def _by_size(lines: Lines) -> Iterator[tuple[Indices, Indices]]:
    """The groups of each size, and a row of their lines' positions for each."""
    firsts = lines.firsts
    for size in np.flatnonzero(np.bincount(lines.sizes)).tolist():
        chosen = np.flatnonzero(lines.sizes == size)
        yield chosen, firsts[chosen, None] + np.arange(size)


@dataclass(frozen=True, eq=False)
class GroupBlock(Block):
    part: GroupPart
    stacker: Stacker

    @property
    def start(self) -> int:  # type: ignore[override]
        return self.part.start

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.part.size

    def batches(self) -> Iterator[Batch]:
        start, stacker = self.start, self.stacker
        for lines in self.part.read(stacker.encoder.columns, self._batch_lines):
            yield Batch(stacker(lines), start)
            start += len(lines.sizes)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Rows, int]:
        return self.pick(self.start + spread_positions(self.part.reach(count), count, rng))

    def pick(self, numbers: Indices) -> tuple[Rows, int]:
        """They are stacked a few at a time, since their lines may be many."""
        lines, read = self.part.take(self.stacker.encoder.columns, numbers - self.start)
        edges, most = np.append(lines.firsts, lines.sizes.sum()), self._batch_lines
        pieces = (part for piece in lines.pieces for part in piece.split(most))
        return Rows(numbers, np.vstack([*map(self.stacker, whole_groups(pieces, edges))])), read

    @property
    def _batch_lines(self) -> int:
        return block_rows(self.stacker.width) // tuning.TABLE_BATCH_DIVISOR


class GroupedCandidates(Candidates):
    """Its errors are all found in the lines, and so name those."""

    def __init__(
        self,
        groups: Groups,
        lines: TableCandidates,
        names: tuple[str, ...],
        weighting: Weighting | None,
    ) -> None:
        responses, scenarios = lines.layout
        self.lines, self.names, self.precision = lines, names, lines.precision[: len(names)]
        self.count, self.factors, self.notes = groups.count, lines.factors, lines.notes
        self.in_memory = self.random_access = groups.in_memory
        self.identity, self.nan_advice = lines.identity, lines.nan_advice
        self.are_derivatives, self.scenario_names = lines.are_derivatives, lines.scenario_names
        self.rows_read_opening = lines.rows_read_opening * groups.count // lines.count
        if weighting is not None:
            weighting, scenarios = replace(weighting, rows=responses), scenarios * weighting.spread
            weighting.describe(self)
        self.layout = Layout(rows_to_keep(groups.longest * responses, len(names)), scenarios)
        self.stacker = Stacker(lines.encoder, weighting, len(names), self.layout)
        self.blocks = [
            mapped(part, partial(GroupBlock, stacker=self.stacker)) for part in groups.parts
        ]

    def place(self, row: int, column: int | str | None) -> str:
        return self.lines.place(row, column)

    def verify_unchanged(self) -> None:
        self.lines.verify_unchanged()
