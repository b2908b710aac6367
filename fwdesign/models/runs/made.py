"""Runs that have been made or planned, as regressors with weights."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fwdesign.models.weights import as_vector
from fwdesign.numerics.rank import dependences
from fwdesign.sources.source import Source
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.errors import InputError

#: What is left of a number, relative to its size, when rounding alone keeps it from cancelling.
CANCELLED = 1e-12
#: In place of the row number of a run that has none.
UNNUMBERED = -1


class Contents(NamedTuple):
    """The lines that some runs were read from, by which they can be found among the candidates."""

    tables: tuple[Source, ...]
    #: For each line of them all: the row that it claims to be, and the position of its run.
    claims: Indices
    runs: Indices

    @classmethod
    def of(cls, table: Source, claims: Indices | None, runs: Indices | None = None) -> "Contents":
        claims = np.full(table.count, UNNUMBERED) if claims is None else claims
        return cls((table,), claims, np.arange(table.count) if runs is None else runs)


class Runs(NamedTuple):
    x: Floats
    weights: Floats  # summing to 1
    total: int | None  # None for a design of weights rather than runs
    numbers: Indices | None  # the rows that they claim to be, if they say
    contents: Contents | None = None  # unless they were given as regressors or row numbers
    #: Whether the numbers are all that was given, and so are more than a claim.
    by_number: bool = False


class Listed(NamedTuple):
    """Rows as the user listed them, before their weights have been checked."""

    x: Floats
    amounts: Floats | None  # their own weights or counts, if they have any
    numbers: Indices | None
    contents: Contents | None = None
    by_number: bool = False

    @classmethod
    def joined(cls, parts: Sequence["Listed"], width: int = 0) -> "Listed":
        """Several plans as one, with lines that are padded to at least this width."""
        width = max(width, *(part.x.shape[1] for part in parts))
        x = np.vstack([padded(part.x, width) for part in parts])
        if len(parts) == 1:
            return parts[0]._replace(x=x)
        if any(part.amounts is not None for part in parts):
            raise InputError("Several tables can be joined only if they hold runs, not weights.")
        numbers = [np.full(len(p.x), UNNUMBERED) if p.numbers is None else p.numbers for p in parts]
        each, contents = [part.contents for part in parts if part.contents is not None], None
        if len(each) == len(parts):
            starts = np.cumsum([0, *(len(part.x) for part in parts[:-1])])
            contents = Contents(
                tuple(table for own in each for table in own.tables),
                np.concatenate([own.claims for own in each]),
                np.concatenate([own.runs + k for own, k in zip(each, starts, strict=True)]),
            )
        return cls(x, None, np.concatenate(numbers), contents)

    def as_runs(self, weights: Any) -> Runs:
        """`weights` replaces their own amounts, unless it names the column that those came from."""
        x, amounts, numbers, contents, by_number = self
        if isinstance(weights, str) and amounts is None:
            raise InputError(f"weights names a column, {weights!r}, but there are no column names.")
        if weights is not None and not isinstance(weights, str):
            amounts = weights
        amounts = np.ones(len(x)) if amounts is None else as_vector("weights", amounts)
        if len(amounts) != len(x) or (amounts < 0).any() or not amounts.any():
            raise InputError(
                f"There must be a weight for each of {len(x):,} rows, and none negative."
            )
        are_counts = (amounts == amounts.round()).all()
        total = int(amounts.sum()) if are_counts else None
        kept = amounts > 0
        if numbers is not None:
            numbers = numbers[kept]
        if contents is not None:  # The lines of a run with no weight belong to none.
            contents = contents._replace(runs=np.where(kept, kept.cumsum() - 1, -1)[contents.runs])
        return Runs(x[kept], amounts[kept] / amounts.sum(), total, numbers, contents, by_number)


def padded(x: Floats, width: int) -> Floats:
    """With further rows of zeros in each line, which bring nothing."""
    return x if x.shape[1] >= width else np.pad(x, [(0, 0), (0, width - x.shape[1])])


def without_nuisance(runs: Runs, precision: Floats) -> Runs | None:
    """What the runs tell of the regressors, once any further columns' effects are estimated.

    `precision` has one number for each regressor. Return None if they can no longer be told apart.
    """
    n = len(precision)
    x, nuisance = runs.x[:, :n], runs.x[:, n:]
    roots = np.sqrt(runs.weights)[:, None]
    sizes = np.linalg.norm(nuisance, axis=0)
    nuisance = nuisance[:, sizes > 0] / sizes[sizes > 0]
    residual = x - nuisance @ np.linalg.lstsq(roots * nuisance, roots * x)[0]
    residual[np.abs(residual) <= CANCELLED * np.abs(x)] = 0.0
    if dependences(residual, precision):
        return None
    return runs._replace(x=residual)


def unused_weights_note(
    columns: Sequence[str], factors: Sequence[str], role: str
) -> tuple[str, ...]:
    """A note, if a table has a column `weight` that neither weights its rows nor is a factor."""
    is_a_run_sheet = list(columns[:2]) == ["run", "row"]
    if "weight" not in columns or "weight" in factors or is_a_run_sheet:
        return ()
    return (
        f"In {role}, each row counts as one run, since the column 'weight' does not sum to 1. "
        "To evaluate by it, give weights= (--weights).",
    )
