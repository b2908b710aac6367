"""A formula as a model: fitted to the candidates, and applied to other rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fwdesign.models.fitted import Context, Fitted
from fwdesign.models.formulas.expansion import FormulaEncoder
from fwdesign.models.formulas.fitting import Fitter
from fwdesign.models.formulas.redundancy import (
    Impossible,
    find_impossible,
    without_implied_levels,
    without_intercept,
)
from fwdesign.models.formulas.retired import with_nuisance_columns
from fwdesign.models.inspection import Earlier, Inspector
from fwdesign.models.plain import FittedTable
from fwdesign.passes.runner import Run
from fwdesign.sources.columns import choose_positions, offered_columns
from fwdesign.sources.source import Source
from fwdesign.support.arrow import is_text
from fwdesign.support.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedFormula(FittedTable):
    encoder: FormulaEncoder
    impossible: Impossible | None  # the formula's columns that were left out

    @property
    def coded_ranges(self) -> Mapping[str, tuple[float, float]]:
        return self.encoder.scope.ranges

    def applied_to(self, other: Source, run: Run) -> Fitted:
        encoder, inspector = self.encoder, Inspector(other, run)
        choose_positions(encoder.columns, other.names, other.label)
        _refuse_text(inspector, sorted(encoder.quantities))
        if self.impossible is not None:
            self.impossible.refuse_such_rows(inspector)
        if (
            self.allows_retired_levels and self.scenarios is None
        ):  # A guess says nothing of such levels.
            encoder = with_nuisance_columns(encoder, self.source.schema, other)
        return replace(self, source=other, encoder=encoder, skip_missing=False)


def fit_formula(
    inspector: Inspector,
    formula: str,
    columns: Sequence[str | int] | None,
    coded: bool,
    skip: bool,
    context: Context,
    is_choice: bool = False,
) -> Fitted:
    """If it `is_choice`, only the differences between rows matter."""
    source, earlier = inspector.source, Earlier(context.earlier)
    offered = offered_columns(source, columns)
    fitter = Fitter(inspector, skip, source.accidental_orders(), earlier)
    encoder = without_implied_levels(fitter.fit(formula, offered, coded), inspector, skip)
    impossible = find_impossible(encoder, inspector, skip, earlier)
    if impossible is not None:
        reduced = impossible.reduced()
        size = len(reduced.names) - (is_choice and "Intercept" in reduced.names)
        if context.prior is None or _size(context.prior) == size:
            encoder = reduced
        else:
            impossible = None  # The prior may tell of what no run can.
    if is_choice:
        encoder = without_intercept(encoder)
    return FittedFormula(
        source=source,
        names=encoder.names,
        skip_missing=skip,
        encoder=encoder,
        impossible=impossible,
    )


def _refuse_text(inspector: Inspector, quantities: Sequence[str]) -> None:
    source = inspector.source
    inspector.refuse_stray_text(quantities)
    for column in quantities:
        if is_text(source.schema.field(column).type):
            raise InputError(
                f"Column {column!r} of {source.label} holds text, but the candidates have "
                "numbers there. Write the levels as they do."
            )


def _size(prior: Any) -> int:
    return len(prior) if hasattr(prior, "__len__") else 0
