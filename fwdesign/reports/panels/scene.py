"""The design, the earlier runs and the region, with each factor on one scale in them all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwdesign.reports.pictures import DesignPicture
from fwdesign.sources.settings import settings_of
from fwdesign.support.scenery import CORNERS, MOST_PAIRED, Setting, Shadow

#: Factors are the parts of a mixture if their sum varies by less than this share, as when rounded.
CONSTANT_SUM = 2e-3


@dataclass(frozen=True, eq=False)
class Scene:
    design: DesignPicture
    #: Each by the factors' names. The last two have every factor that has a panel, or are empty.
    runs: dict[str, Setting]
    earlier: dict[str, Setting]
    candidates: dict[str, Setting]
    shadows: dict[tuple[str, ...], Shadow]
    #: The names of a mixture's parts, if there is one.
    parts: tuple[str, ...]

    @property
    def earlier_shown(self) -> int:
        return min((len(each.values) for each in self.earlier.values()), default=0)


def scene_of(design: DesignPicture) -> Scene:
    scenery = design.scenery
    runs = settings_of(design.records, list(dict.fromkeys([*design.factors, *scenery.parts])))
    groups = [runs, scenery.earlier, scenery.candidates or _sketched(design, runs)]
    own, earlier, candidates, *axes = _on_one_scale([*groups, *(s.axes for s in scenery.shadows)])
    shadows = {
        tuple(named): shadow._replace(axes=tuple(named.values()))
        for named, shadow in zip(axes, scenery.shadows, strict=True)
    }
    parts = scenery.parts or (() if shadows else _parts_among(own, candidates))
    return Scene(design, own, earlier, candidates, shadows, parts)


def _sketched(design: DesignPicture, runs: Sequence[Setting]) -> Sequence[Setting]:
    """Those candidates whose scores are kept, if their factors are numbers and are known."""
    sample = design.diagnostics
    if sample is None or design.scenery.shadows or len(runs) > MOST_PAIRED:
        return ()
    values = sample.factor_values[:, : len(runs)]
    values = values[np.isfinite(values).all(axis=1)]
    if tuple(each.name for each in runs) != design.factors or not len(values):
        return ()
    return [Setting(name, own) for name, own in zip(design.factors, values.T, strict=True)]


def _on_one_scale(groups: Sequence[Sequence[Setting]]) -> list[dict[str, Setting]]:
    named = [{each.name: each for each in group} for group in groups]
    for name in named[0]:
        having = [group for group in named if name in group]
        for group, each in zip(having, Setting.alike([g[name] for g in having]), strict=True):
            group[name] = each
    return named


def _parts_among(runs: dict[str, Setting], candidates: dict[str, Setting]) -> tuple[str, ...]:
    """A table's numeric factors, if they are amounts that always have the same sum."""
    names = tuple(name for name, each in runs.items() if each.labels is None)
    if len(names) < CORNERS:
        return ()
    groups = [group for group in (runs, candidates) if group]
    rows = np.vstack([np.column_stack([group[name].values for name in names]) for group in groups])
    sums = rows.sum(axis=1)
    # Of many factors at 0 or 1, a design may well have as many at 1 in every run.
    is_mixture = rows.min() >= 0 and np.ptp(sums) < CONSTANT_SUM * sums.max()
    return names if is_mixture and (candidates or len(np.unique(rows)) > 2) else ()
