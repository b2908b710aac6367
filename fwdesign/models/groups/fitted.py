"""A model of single lines, applied to groups of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from fwdesign.models.encoder import TableCandidates
from fwdesign.models.fitted import Fitted
from fwdesign.models.groups.finding import GroupFinder
from fwdesign.models.groups.stacking import GroupedCandidates
from fwdesign.models.inspection import Inspector
from fwdesign.models.scenarios import Scenarios
from fwdesign.passes.candidates import Candidates
from fwdesign.passes.runner import Run
from fwdesign.sources.groups import Groups
from fwdesign.sources.labels import refuse_merged_labels
from fwdesign.sources.source import Source
from fwdesign.support.errors import InputError

#: In a sheet of runs that has been read, the column that tells each line's run.
RUN_KEY = "__fwdesign_run__"


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedGroups(Fitted):
    lines: Fitted
    groups: Groups
    column: str | None  # that tells the groups

    @classmethod
    def around(cls, lines: Fitted, groups: Groups, column: str | None) -> Self:
        is_choice = lines.weighting is not None and lines.weighting.family == "multinomial"
        if is_choice and lines.unweighted().layout.rows > 1:
            raise InputError(
                "Under the multinomial family each row of a group or set is one alternative, so "
                "the Nonlinear model must be one predictor, and not a list."
            )
        return cls(
            source=lines.source,
            names=lines.names,
            skip_missing=lines.skip_missing,
            weighting=lines.weighting,
            scenarios=lines.scenarios,
            lines=lines,
            groups=groups,
            column=column,
        )

    @property
    def has_several_lines(self) -> bool:
        return True

    @property
    def skipped_lines(self) -> int:
        return self.groups.skipped

    def unweighted(self) -> Candidates:
        return GroupedCandidates(self.groups, encoded(self.lines.unweighted()), self.names, None)

    def candidates(self) -> Candidates:
        return self.stacked()

    def stacked(self) -> GroupedCandidates:
        lines = encoded(self.lines._to_be_weighted())
        return GroupedCandidates(self.groups, lines, self.names, self.weighting)

    def under(self, scenarios: Scenarios) -> Self:
        return replace(super().under(scenarios), lines=self.lines.under(scenarios))

    def applied_to(self, other: Source, run: Run) -> Fitted:
        """Rows that do not tell their groups, as a region's need not, each stand alone."""
        key = next((name for name in (RUN_KEY, self.column) if name in other.names), None)
        return fit_groups(self.lines.applied_to(other, run), Inspector(other, run), key, ())

    def fingerprint(self) -> bytes:
        return self.lines.fingerprint() + repr(self.column).encode()


def encoded(lines: Candidates) -> TableCandidates:
    assert isinstance(lines, TableCandidates)
    return lines


def finder_for(
    lines: Fitted, inspector: Inspector, key: str | None, also_read: Sequence[str]
) -> GroupFinder:
    """`also_read` holds the limits' columns and expressions."""
    own, weighting = encoded(lines._to_be_weighted()), lines.weighting
    columns = [*own.encoder.columns, *_columns_in(also_read, lines.source)]
    width = own.encoder.width * (1 if weighting is None else weighting.spread)
    return GroupFinder(inspector, key, columns, lines.skip_missing, width)


def fit_groups(
    lines: Fitted, inspector: Inspector, key: str | None, also_read: Sequence[str]
) -> FittedGroups:
    if key is not None:
        refuse_merged_labels(inspector.source, key)
    return FittedGroups.around(lines, finder_for(lines, inspector, key, also_read).find(), key)


def _columns_in(texts: Sequence[str], source: Source) -> list[str]:
    columns = [text for text in texts if text in source.names]
    for text in (text for text in texts if text not in source.names):
        from fwdesign.models.formulas.conditions import Condition

        try:
            columns += Condition(text, source.names).scope.columns
        except InputError:
            continue  # Its limit will say what is wrong with it.
    return [column for column in columns if column not in source.unusable]
