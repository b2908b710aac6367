"""The functions that make categories, and the coding of their levels as columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import (
    Contrasts,
    CustomContrasts,
    PolyContrasts,
    TreatmentContrasts,
)

from fwdesign.support.arrays import Floats
from fwdesign.support.errors import listing, unknown


@dataclass(frozen=True, eq=False)
class Labels:
    """Some rows' levels, with all that the formula says of their order and coding."""

    values: pd.Series
    contrasts: Any = None
    levels: Sequence[Any] | None = None
    reference: Any = None
    spans_intercept: bool = True

    def in_order(self) -> list[Any]:
        """The levels that occur in these rows, the reference first."""
        occurring = pd.Categorical(self.values).remove_unused_categories().categories.tolist()
        if self.levels is not None:
            if unlisted := [level for level in occurring if level not in self.levels]:
                raise ValueError(f"its levels= lacks {listing(unlisted)}")
            occurring = [level for level in self.levels if level in occurring]
        if self.reference is None:
            return occurring
        if self.reference not in occurring:
            raise ValueError(unknown("level", self.reference, map(str, occurring)).rstrip("."))
        return sorted(occurring, key=lambda level: level != self.reference)

    def scheme(self) -> Any:
        if self.contrasts is None:
            return TreatmentContrasts()
        if isinstance(self.contrasts, type):
            return self.contrasts()
        if isinstance(self.contrasts, Contrasts):
            return self.contrasts
        return CustomContrasts(self.contrasts)

    def coding(self, name: str, levels: list[Any], reduced: bool) -> tuple[list[str], Floats]:
        """The columns' names and, in the rows of a matrix, their values at each level."""
        if reduced and len(levels) == 1:
            return [], np.empty((0, 1))
        scheme = self.scheme()
        matrix = scheme.get_coding_matrix(levels, reduced_rank=reduced)
        pattern = scheme.get_factor_format(levels, reduced_rank=reduced)
        names = [pattern.format(name=name, field=field) for field in matrix.columns]
        return names, np.ascontiguousarray(matrix.to_numpy(np.float64).T)


def as_category(values: Any) -> Labels:
    return values if isinstance(values, Labels) else Labels(pd.Series(values))


def coded(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Labels:
    labels = factor(data, levels)
    if contrasts is not None:
        labels = replace(labels, contrasts=contrasts)
    return replace(labels, spans_intercept=spans_intercept)


def factor(x: Any, levels: Any = None, labels: Any = None, ordered: bool = False) -> Labels:
    category = as_category(x)
    if levels is not None and category.values.dtype.kind in "iuf":  # R matches 1 with "1".
        levels = [float(level) if isinstance(level, str) else level for level in levels]
    if labels is not None:
        if levels is None or len(levels) != len(labels):
            raise ValueError("labels= needs a list of levels= of the same length")
        names = dict(zip(levels, labels, strict=True))
        renamed = category.values.astype(object).map(lambda level: names.get(level, str(level)))
        category, levels = Labels(renamed), labels
    if levels is not None:
        category = replace(category, levels=list(dict.fromkeys(levels)), reference=None)
    if ordered:
        category = replace(category, contrasts=PolyContrasts)
    return category


def ordered(x: Any, levels: Any = None, labels: Any = None) -> Labels:
    return factor(x, levels, labels, ordered=True)


def relevel(x: Any, ref: Any) -> Labels:
    category = as_category(x)
    if isinstance(ref, str) and category.values.dtype.kind in "iuf":
        ref = float(ref)  # R's levels are text, even where they were numbers.
    elif not isinstance(ref, str) and category.values.dtype.kind != "b":
        raise ValueError(f"in R, ref={ref} is a position. Name the level in quotes: ref='{ref}'")
    return replace(category, reference=ref)


def interaction(*factors: Any, drop: bool = True, sep: str = ":") -> Labels:
    """One level for each combination that occurs, the first factor changing fastest."""
    categories = [as_category(each) for each in factors]
    if any(each.levels is not None or each.reference is not None for each in categories):
        raise ValueError("apply levels= or relevel() to the interaction, and not to its factors")
    parts = [pd.Categorical(each.values) for each in categories]
    codes = np.column_stack([part.codes for part in reversed(parts)])
    cells, cell_of_row = np.unique(codes, axis=0, return_inverse=True)
    names = []
    for cell in cells:
        levels = [part.categories[code] for part, code in zip(parts, cell[::-1], strict=True)]
        names.append(sep.join(map(_spelt, levels)))
    return Labels(pd.Series(pd.Categorical.from_codes(cell_of_row.ravel(), names)))


def _spelt(level: Any) -> str:
    """The same for 2 and 2.0, since a run sheet may have either."""
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def cut(
    x: Any, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True
) -> Labels:
    if np.ndim(breaks) == 0:
        raise ValueError("give the breaks themselves, as in cut(x, c(0, 5, 10))")
    edges, x = np.sort(np.asarray(breaks, np.float64)), np.asarray(x, np.float64)
    if labels is None:
        pattern = "({:.12g},{:.12g}]" if right else "[{:.12g},{:.12g})"
        labels = [pattern.format(edges[k], edges[k + 1]) for k in range(len(edges) - 1)]
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if include_lowest and right:
        codes[x == edges[0]] = 0
    elif include_lowest:
        codes[x == edges[-1]] = len(edges) - 2
    codes[codes == len(edges) - 1] = -1  # beyond the breaks, and so missing
    return Labels(pd.Series(pd.Categorical.from_codes(codes, labels)))
