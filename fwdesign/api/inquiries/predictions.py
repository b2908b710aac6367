"""The variance of a prediction: over the region, and at its peak among the candidates."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from fwdesign.api.inquiries.calls import Call
from fwdesign.api.job import Job, blaming
from fwdesign.diagnostics.estimates import Estimates
from fwdesign.diagnostics.spread import Spread, over_rows
from fwdesign.support.errors import InapplicableError
from fwdesign.support.lazy import lazy

if TYPE_CHECKING:
    from fwdesign.spaces.space import Space

#: The most choice sets that are listed to find G.
MOST_SETS = 5_000_000


class Predictions:
    """G and the spread share one pass or search, where they are of the same rows."""

    def __init__(self, call: Call, estimates: Estimates) -> None:
        self.call, self.estimates = call, estimates

    def spread(self) -> Spread:
        estimates, region = self.estimates, self.call.region
        is_as_for_g = region is None and not estimates.is_weighted
        if is_as_for_g and not self.estimates.is_searched:
            return self._over_candidates
        with self.call.checked(self.estimates) as opened:
            job = opened.job
            if getattr(region, "_unlistable", None):
                from fwdesign.api.regions import region_space

                with blaming("the region"):
                    space = region_space(job, region)
            elif region is not None:
                with job.other_rows(region, "the region", weighted=False) as reader:
                    return over_rows(reader, estimates)
            elif opened.space is None:
                return over_rows(job.unweighted(), estimates)
            else:
                space = opened.space().unweighted()

            from fwdesign.diagnostics.space_spread import over_space

            highest = self.peak() if is_as_for_g else _peak_in(job, space, estimates)
            return over_space(space, estimates, highest)

    def peak(self) -> tuple[float, float]:
        """The largest variance at a candidate, weighted as its row is: found, and proven."""
        if self.estimates.is_singular:
            return math.inf, math.inf
        if self.estimates.is_searched:
            return self._peak_of_space
        return self._over_candidates.maximum, self._over_candidates.bound

    @lazy
    def _over_candidates(self) -> Spread:
        with self.call.checked(self.estimates) as opened:
            job = opened.job
            if job.fitted.has_choice_sets and job.reader.candidates.count > MOST_SETS:
                raise InapplicableError(
                    f"It takes a pass over all the choice sets, and there are over {MOST_SETS:,}."
                )
            return over_rows(job.reader, self.estimates)

    @lazy
    def _peak_of_space(self) -> tuple[float, float]:
        with self.call.checked(self.estimates) as opened:
            assert opened.space is not None
            return _peak_in(opened.job, opened.space(), self.estimates)


def _peak_in(job: Job, space: "Space", estimates: Estimates) -> tuple[float, float]:
    from fwdesign.diagnostics.space_spread import peak

    with ThreadPoolExecutor(job.settings.threads) as executor:
        return peak(space, estimates, executor, job.monitor)
