"""The arguments of `evaluate`, kept so that its verdict can go back to the inputs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from fwdesign.api.block_arguments import Blocking
from fwdesign.api.inputs import _filtered
from fwdesign.api.job import Job, open_job
from fwdesign.api.keywords import Common
from fwdesign.api.limits import SubjectTo
from fwdesign.api.reporting import estimates_of
from fwdesign.api.runs import read_design
from fwdesign.criteria.base import Criterion
from fwdesign.diagnostics.estimates import Estimates
from fwdesign.limits.statements import Count, as_limits
from fwdesign.models.runs.made import Runs
from fwdesign.results.base import DesignResult
from fwdesign.results.evaluation import Evaluation
from fwdesign.support.errors import InputError
from fwdesign.support.options import Input
from fwdesign.support.remote.urls import using_options

if TYPE_CHECKING:
    from fwdesign.spaces.space import Space

#: Regressors that are computed again agree to this fraction of each column's largest.
AGREEMENT = 1e-9


class Reopened(NamedTuple):
    job: Job
    #: The design, in a form that the job reads.
    design: Input
    #: If the candidates are searched, makes their space. The job's rows are then only a sample.
    space: "Callable[[], Space] | None"


@dataclass(frozen=True, eq=False, kw_only=True)
class Call:
    evaluate: Callable[..., Evaluation]
    design: Input
    candidates: Input
    criterion: str | Criterion
    weights: Any
    tol: float
    region: Input
    subject_to: SubjectTo
    blocking: Blocking
    common: Common

    @property
    def is_limited(self) -> bool:
        return bool(as_limits(self.subject_to))

    @property
    def has_distinct_rows(self) -> bool:
        """Whether that is the one limit, or else there is none and the plan was made so."""
        if limits := as_limits(self.subject_to):
            return list(map(repr, limits)) == [repr(Count(at_most=1))]
        return "replicates" in self._terms_of_the_plan

    @property
    def _terms_of_the_plan(self) -> dict[str, str]:
        return dict(self.design._statement) if isinstance(self.design, DesignResult) else {}

    def notes_on_other_terms(self) -> tuple[str, ...]:
        """If the design was made under limits, and is being judged under none."""
        if self.is_limited:
            return ()
        if "subject to" in self._terms_of_the_plan:
            return ("The design was made under limits, and the optimum has none. Give subject_to.",)
        if self.has_distinct_rows:
            return (
                "The design was made with replicates=False, and the optimum may repeat rows. "
                "For one that does not, give subject_to=[Count(at_most=1)].",
            )
        return ()

    def again(self, criterion: str) -> Evaluation:
        own = {"weights": self.weights, "tol": self.tol, "subject_to": self.subject_to}
        own |= {"region": self.region if criterion == "I" else None, **self.blocking._asdict()}
        return self.evaluate(self.design, self.candidates, criterion, **own, **self.common)

    @contextmanager
    def checked(self, estimates: Estimates) -> Iterator[Reopened]:
        """The inputs, provided that they are still those which gave these estimates."""
        with self.opened(estimates.is_searched) as opened:
            check_unchanged(estimates, estimates_of(opened.job, self.runs_in(opened)))
            yield opened

    @contextmanager
    def opened(self, is_searched: bool, **changes: Any) -> Iterator[Reopened]:
        """With some keywords changed, such as the model."""
        common = cast(Common, {**self.common, **changes})
        with using_options(common.get("storage_options")):
            if not is_searched:
                with open_job(self.candidates, common) as job:
                    yield Reopened(job, self.design, None)
                return

            from fwdesign.api.space_job import SpaceJob, as_table
            from fwdesign.spaces import sampling
            from fwdesign.spaces.region import Region
            from fwdesign.spaces.space import PointSource

            region = Region(_filtered(self.candidates, common.get("where")))
            sample, design = sampling.sample(region), as_table(region, self.design)
            source = PointSource(region.coordinates, sample)
            source.grid = region.grid
            with open_job(source, common | {"client": None, "where": None}) as job:
                yield Reopened(job, design, lambda: SpaceJob(job, region, sample).space)

    def runs_in(self, opened: Reopened, job: Job | None = None) -> Runs:
        """The design, under the model that it was opened with, or that of another `job`."""
        return read_design(job or opened.job, opened.design, self.weights)


def check_unchanged(before: Estimates, now: Estimates) -> None:
    if before.origin is not None and now.origin is not None and before.origin != now.origin:
        raise changed("candidates have")
    if before.regressors != now.regressors:
        raise changed("candidates have")
    check_same_runs(before.runs, now.runs)


def check_same_runs(before: Runs, now: Runs) -> None:
    if before.x.shape != now.x.shape or not np.array_equal(before.weights, now.weights):
        raise changed("design has")
    if (np.abs(before.x - now.x) > AGREEMENT * np.abs(before.x).max(axis=0)).any():
        raise changed("design has")


def changed(what: str) -> InputError:
    return InputError(
        f"The {what} changed since the verdict was given, and this diagnostic reads the inputs "
        "again. Call evaluate again."
    )
