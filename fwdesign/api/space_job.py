"""What a search sets up: a region, the model fitted to a sample of it, and the problem on both."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from fwdesign.api.job import Job, open_job
from fwdesign.api.keywords import Common
from fwdesign.api.limits import NO_LIMITS, Stated, scaled_to_most_runs
from fwdesign.api.problems import Domain, pose
from fwdesign.api.runs import are_row_numbers, tables_of
from fwdesign.api.space_limits import bound_to
from fwdesign.api.statement import record_terms
from fwdesign.criteria.base import Criterion
from fwdesign.models.formulas.expansion import FormulaEncoder
from fwdesign.models.plain import FittedTable
from fwdesign.models.scenarios import Scenarios
from fwdesign.solver.coordinator import Solution
from fwdesign.solver.problem import Problem
from fwdesign.spaces import sampling, tuning
from fwdesign.spaces.averages import mean_root
from fwdesign.spaces.master import SpaceMaster
from fwdesign.spaces.parametric import is_parametric
from fwdesign.spaces.pricing import SpacePricing
from fwdesign.spaces.region import Region
from fwdesign.spaces.solving import SpaceSolver
from fwdesign.spaces.space import PointSource, Space
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError, UnsupportedError
from fwdesign.support.history import Record
from fwdesign.support.options import Input

OPAQUE = (
    "A condition is a function, or could not be compiled, so it was only tried on points. The "
    "bound is for the larger region without it, and the search is slower. Written as text, with "
    "comparisons and the usual functions, it would cost neither."
)
OPAQUE_MEAN = (
    "The mean is a function, so it could only be tried on points, and nothing is proven of those "
    "between them. For a bound, write it as text, or give each factor a list of levels."
)
FITTED_TO_A_SAMPLE = (
    "The model's coding, centring, knots or orthogonal polynomials were fitted to a fixed, even "
    "sample of the region. The bound is for the regressors that result."
)


class SpaceJob:
    def __init__(self, job: Job, region: Region, sample: Floats) -> None:
        assert isinstance(job.fitted, FittedTable)
        self.job, self.region = job, region
        if not region.grid._unlistable and (
            region.opaque or region.count is None or self._depends_on_sample()
        ):
            raise UnsupportedError("A list gives the very count, coding and bound.")
        if 0 < region.grid._size <= tuning.LISTED_FOR_EXACT and is_parametric(job.fitted):
            raise UnsupportedError("A list is quicker than boxes under such a model.")
        self.space = Space(region, job.fitted, sample)
        self.space.refuse_poles()
        self.executor = job.stack.enter_context(ThreadPoolExecutor(job.settings.threads))
        if region.opaque:
            self.note(OPAQUE)
        if self.space.is_opaque:
            self.note(OPAQUE_MEAN)
        if self._depends_on_sample():
            self.note(FITTED_TO_A_SAMPLE)

    def note(self, *notes: str) -> None:
        self.job.reader.candidates.notes += notes

    def _depends_on_sample(self) -> bool:
        encoder = getattr(self.job.fitted, "encoder", None)
        if not isinstance(encoder, FormulaEncoder):
            return False
        return bool(encoder.state or (encoder.scope.ranges and self.region.grid._filters))

    def pose(
        self,
        criterion: Criterion,
        tol: float,
        region: Input,
        limits: Stated = NO_LIMITS,
        taken: Floats | None = None,
        always_bind: bool = False,
        **known: Any,
    ) -> Problem:
        """With `limits`, even none if `always_bind`, the space is under them from here on.

        It then knows the `taken` points. The problem has no cap on a point's runs, since boxes
        cannot leave single points out.
        """
        record_terms(self.job, limits.statements, replicates=taken is None)
        known |= {"region": region, "domain": Domain(self._optimum_under, self._average)}
        if not (limits.statements or always_bind):
            return pose(self.job, criterion, tol, **known)
        terms = bound_to(self.space, self.job, limits, known["runs"])
        self.space = self.space.under(terms._replace(taken=taken))
        self.space.refuse_poles()
        bound = replace(terms.limits, row_bounds=())
        if bound.runs is None:
            bound = scaled_to_most_runs(SpaceMaster.of(bound, self.pricing(0.0)))
        return pose(self.job, criterion, tol, limits=bound, **known)

    def _average(self, job: Job) -> Floats:
        space = self.space.without_limits
        if job is not self.job:
            space = space.remodelled(replace(space.fitted.under(job.scenarios), weighting=None))
        root, notes = mean_root(space.unweighted())
        job.reader.candidates.notes += notes
        return root

    def _optimum_under(self, job: Job, scenario: Scenarios, problem: Problem) -> Solution:
        space, monitor = (
            self.space.remodelled(self.space.fitted.under(scenario)),
            job.monitor.aside(),
        )
        work = tuning.SCENARIO_PROOF_WORK
        pricing = SpacePricing(space, job.settings.seed, work, self.executor, monitor)
        return SpaceSolver(problem, pricing, job.settings, monitor).solve_for_its_value()

    def pricing(self, proof_work: float) -> SpacePricing:
        job = self.job
        return SpacePricing(self.space, job.settings.seed, proof_work, self.executor, job.monitor)

    def patient_pricing(self, can_list: bool) -> SpacePricing:
        """For an optimum that is to be proven to its tolerance."""
        pricing = self.pricing(tuning.PROOF_WORK)
        if math.isfinite(self.job.monitor.deadline):
            pricing.proof_work *= tuning.PATIENCE_WITH_A_LIMIT
            pricing.round_work *= tuning.PATIENCE_WITH_A_LIMIT
        if can_list:
            pricing.proof_work = min(
                tuning.PROOF_WORK, tuning.WORK_PER_ROW * self.region.grid._size
            )
        return pricing

    def read_points(self, points: Floats) -> None:
        """From here on, the job's rows are these."""
        candidates = self.space.candidates(points)
        candidates.notes = self.job.reader.candidates.notes
        self.job.read_instead(candidates)
        source = PointSource(self.region.coordinates, points)
        source.grid = self.region.grid
        self.job.fitted = replace(self.job.fitted, source=source)


def as_table(region: Region, runs: Input) -> Input:
    """Runs that are given as row numbers become the points themselves."""
    if not are_row_numbers(runs):
        return runs
    coordinates, size = region.coordinates, region.grid._size
    if coordinates.row_numbers(coordinates.lows[None][:0]) is None:
        raise InputError("This grid has no row numbers. Give the runs as a table, or as a result.")
    numbers = np.asarray(runs, np.int64)
    if (wrong := numbers[(numbers < 0) | (numbers > size - 1)]).size:
        raise InputError(f"There is no row {wrong[0]:,}: the grid has {size:,}, numbered from 0.")
    points = coordinates.points_at(numbers)
    if not (allowed := region.admits(points)).all():
        raise InputError(
            f"Row {numbers[~allowed][0]:,} is not among the candidates: where= forbids it."
        )
    return coordinates.table(points)


@contextmanager
def open_space(
    region: Region,
    common: Common,
    max_iter: int | None = None,
    callback: Callable[[Record], object] | None = None,
    *,
    existing: Input = None,
    prior: Any = None,
) -> Iterator[SpaceJob]:
    sample = sampling.sample(region)
    source, here = PointSource(region.coordinates, sample), common | {"client": None, "where": None}
    source.grid = region.grid
    with open_job(
        source, here, max_iter, callback, earlier=tables_of(existing), prior=prior
    ) as job:
        searched = SpaceJob(job, region, sample)
        if common.get("client") is not None:
            searched.note("The space was searched here, and not on the cluster.")
        yield searched
