"""The problem as the user stated it, in words for a workbook's second sheet."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fwdesign.api.job import Job
from fwdesign.models.nonlinear.statement import Nonlinear
from fwdesign.models.scenarios import Scenarios
from fwdesign.support.errors import count_of, listing

if TYPE_CHECKING:
    from fwdesign.sources.grids import Axis

#: The levels of a factor that are listed.
MOST_LEVELS = 12


def record_terms(
    job: Job,
    limits: Sequence[object] = (),
    *,
    replicates: bool = True,
    cap: float = math.inf,
    prior: Any = None,
    region: Any = None,
) -> None:
    """Keep for the statement those terms of a problem that are not the usual ones."""
    job.stated += [("subject to", repr(limit)) for limit in limits]
    if not replicates:
        job.stated.append(("replicates", "none: no row is run twice"))
    elif cap < 1:
        job.stated.append(("max_weight", f"{cap:.10g}"))
    if prior is not None:
        job.stated.append(("prior", "an information matrix, which counts in the value"))
    if region is not None:
        job.stated.append(("region", "predictions are averaged over other rows than these"))


def statement_of(job: Job) -> tuple[tuple[str, str], ...]:
    facts = [*_model(job), *_candidates(job), *dict.fromkeys(job.stated)]
    if job.earlier is not None:
        facts.append(("existing runs", f"{job.earlier.total:,}, which count in the value"))
    return (*facts, ("seed", str(job.settings.seed)))


def _model(job: Job) -> Iterator[tuple[str, str]]:
    model, fitted = job.model, job.fitted
    if isinstance(model.model, Nonlinear):
        yield from (("model", text) for text in model.model.texts or [repr(model.model)])
    else:
        yield "model", model.model or "the columns as they stand, with no intercept"
    if model.coded:
        yield "coding", "numeric factors are coded to [-1, 1]"
    if model.family is not None:
        yield "family", model.family
    if fitted.scenarios is not None:
        yield "guess", _guess(fitted.scenarios)
    if fitted.weighting is not None and (precision := fitted.weighting.precision) is not None:
        yield "precision", precision if isinstance(precision, str) else "one number for each row"
    if model.group is not None:
        yield "group", str(model.group)


def _guess(scenarios: Scenarios) -> str:
    ends = zip(scenarios.values.min(axis=1), scenarios.values.max(axis=1), strict=True)
    return ", ".join(
        f"{name} = {low:.10g}" if low == high else f"{name} from {low:.4g} to {high:.4g}"
        for name, (low, high) in zip(scenarios.names, ends, strict=True)
    )


def _candidates(job: Job) -> Iterator[tuple[str, str]]:
    source, conditions = job.fitted.source, [job.common.get("where")]
    if source.grid is None:
        yield "candidates", source.label
    else:
        yield from (("factor", _axis(axis)) for axis in source.grid._axes)
        conditions = list(source.grid._filters)
    yield from (("where", _condition(each)) for each in conditions if each is not None)


def _axis(axis: "Axis") -> str:
    from fwdesign.sources.grids import Factor, Mixture, Range, Simplex

    if isinstance(axis, Range):
        return f"{axis.names[0]}: from {axis.low:.10g} to {axis.high:.10g}"
    if isinstance(axis, Simplex):
        return f"{' + '.join(axis.names)} = {axis.total:.10g}, in {count_of(axis.steps, 'step')}"
    if isinstance(axis, Mixture):
        ends = zip(axis.names, axis.lows, axis.highs, strict=True)
        bounds = ", ".join(f"{name} from {low:.10g} to {high:.10g}" for name, low, high in ends)
        return f"{' + '.join(axis.names)} = {axis.total:.10g}, with {bounds}"
    assert isinstance(axis, Factor)
    name, values = axis.names[0], axis.values
    if axis.labels is not None:
        levels = axis.column(name, np.arange(min(axis.size, MOST_LEVELS))).to_pylist()
        return f"{name}: {listing(levels)}{', ...' if axis.size > MOST_LEVELS else ''}"
    if axis.size <= MOST_LEVELS:
        return f"{name}: {', '.join(f'{level:.10g}' for level in values.tolist())}"
    return f"{name}: {axis.size:,} levels from {values.min():.10g} to {values.max():.10g}"


def _condition(where: Any) -> str:
    if isinstance(text := getattr(where, "text", where), str):
        return text
    return f"the function {getattr(where, '__name__', type(where).__name__)}"
