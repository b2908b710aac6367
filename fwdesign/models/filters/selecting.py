"""Finding, once, which rows of a table a condition admits.

Later passes then read neither the condition's columns nor the parts that have no such row.
"""

import copy
import hashlib
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from fwdesign.models.filters.pruning import Judge, may_hold
from fwdesign.models.filters.row_tests import FunctionTest, Level, RowTest, TextTest, Trial
from fwdesign.models.formulas.expressions import value_type
from fwdesign.models.inspection import Inspector
from fwdesign.passes.runner import Run, Task
from fwdesign.sources.deferred import Deferred, mapped
from fwdesign.sources.filtered import Admitted, FilteredPart
from fwdesign.sources.source import SELECTION_MARK, Part, Source, Stretch, block_rows
from fwdesign.support.arrow import is_text
from fwdesign.support.errors import InputError, count_of
from fwdesign.support.remote.requests import answers
from fwdesign.support.watching import watched


class _Outcome(NamedTuple):
    admitted: Admitted
    rows: int  # that are admitted
    levels: frozenset[Level] = frozenset()  # that were seen, or may be in what was not read
    trial: Trial | None = None


def filtered(source: Source, where: Any, run: Run) -> Source:
    """The same table, of which only the rows that meet a condition are candidates."""
    test = _row_test(source, where, run)
    pieces = _settled_by_statistics(source, test)
    parts = [part for part, _ in pieces]
    open_parts = {k: part for k, (part, outcome) in enumerate(pieces) if outcome is None}
    tried = {min(open_parts), max(open_parts)} if open_parts and test.may_mix_rows else set()
    found = iter(run(_Select(test, frozenset(tried)), open_parts) if open_parts else ())
    outcomes = [outcome or next(found) for _, outcome in pieces]
    if trials := [outcome.trial for outcome in outcomes if outcome.trial is not None]:
        test.refuse_mixing_rows(trials)

    kept = copy.copy(source)
    kept.filtered, kept.admitted = True, sum(outcome.rows for outcome in outcomes)
    kept.rows_read_opening += sum(part.size for part in open_parts.values())
    kept.parts = [
        mapped(part, partial(FilteredPart, admitted=outcome.admitted))
        for part, outcome in zip(parts, outcomes, strict=True)
    ]
    kept.barren = frozenset(k for k, outcome in enumerate(outcomes) if not outcome.rows)
    unseen = sorted(test.levels.difference(*(outcome.levels for outcome in outcomes)))
    hints = [f"No row has {label!r} in {name!r}, which where= names." for name, label in unseen]
    total = count_of(source.count, "row")
    if not kept.admitted:
        raise InputError(" ".join([f"where= keeps none of the {total} of {source.label}.", *hints]))
    kept.notes += (f"where= keeps {kept.admitted:,} of {total}.", *hints)
    if source.identity is not None:
        kept.identity = source.identity + SELECTION_MARK + _digest(parts, outcomes)
    return kept


def _row_test(source: Source, where: Any, run: Run) -> RowTest:
    if callable(where):
        return FunctionTest(where, [name for name in source.names if name not in source.unusable])
    if not isinstance(where, str):
        raise InputError(f"where must be a condition or a function, not {type(where).__name__}.")
    test = TextTest(where, source.schema, source.label)
    source.require(test.columns)
    source.expect_filter(Judge(test).excludes)
    if not set("'\"") & set(where):  # Then it takes every column for numbers.
        Inspector(source, run).refuse_stray_text(test.columns)
    return test


def _settled_by_statistics(
    source: Source, test: RowTest
) -> list[tuple[Part | Deferred, _Outcome | None]]:
    """The parts, cut around what is excluded, each with its outcome if it need not be read."""
    parts = [part for part in source.parts if isinstance(part, Part)]
    if not (parts and isinstance(test, TextTest)):
        return [(part, None) for part in source.parts]

    def stretches_of(part: Part) -> list[Stretch]:
        return part.stretches(test.columns)

    described: Iterable[list[Stretch]] = map(stretches_of, watched("reading statistics", parts))
    if source.remote:
        described = answers("reading statistics", stretches_of, parts)
    described = list(described)
    judged = iter(Judge(test).verdicts([each for stretches in described for each in stretches]))
    pieces: list[tuple[Part | Deferred, _Outcome | None]] = []
    for part, stretches in zip(parts, described, strict=True):
        verdicts, stop = [next(judged) for _ in stretches], 0
        for is_excluded, run in itertools.groupby(verdict is False for verdict in verdicts):
            first, stop = stop, stop + len(list(run))
            piece, outcome = part.narrowed(first, stop), None
            if None not in verdicts[first:stop]:
                levels = _possible(test.levels, stretches[first:stop])
                outcome = _Outcome(not is_excluded, 0 if is_excluded else piece.size, levels)
            pieces.append((piece, outcome))
    return pieces


def _possible(levels: frozenset[Level], stretches: Sequence[Stretch]) -> frozenset[Level]:
    return frozenset(level for level in levels if any(may_hold(each, level) for each in stretches))


@dataclass(frozen=True)
class _Select(Task[list[_Outcome]]):
    test: RowTest
    tried: frozenset[int]  # the parts on which to try whether the test mixes rows

    def __call__(self, part: Part, index: int) -> tuple[list[_Outcome], None]:
        test, masks, seen = self.test, [], set[Level]()
        trial = None
        for batch in part.read(test.columns, block_rows(len(test.columns))):
            masks.append(test(batch))
            if index in self.tried and trial is None and len(batch):
                trial = Trial.of(batch, masks[-1])
            for name, label in test.levels - seen:
                kind = value_type(batch[name].type)
                if is_text(kind) and pc.index(batch[name].cast(kind), label).as_py() >= 0:
                    seen.add((name, label))
        mask = np.concatenate(masks)
        rows = int(np.count_nonzero(mask))
        admitted = np.packbits(mask) if 0 < rows < len(mask) else rows > 0
        return [_Outcome(admitted, rows, frozenset(seen), trial)], None

    def merge(self, results: Sequence[list[_Outcome]]) -> list[_Outcome]:
        return [outcome for result in results for outcome in result]


def _digest(parts: Sequence[Part | Deferred], outcomes: Sequence[_Outcome]) -> str:
    digest = hashlib.sha256()
    for part, outcome in zip(parts, outcomes, strict=True):
        digest.update(f"{part.start},".encode() + np.asarray(outcome.admitted).tobytes())
    return digest.hexdigest()
