"""How well a design predicts, over the whole region."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwdesign.diagnostics.spread import Spread
from fwdesign.reports import diagnostic_facts
from fwdesign.reports.summary import Summary
from fwdesign.results.base import Shown
from fwdesign.support import options
from fwdesign.support.arrays import Floats

FRACTIONS = (0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PredictionVariance(Shown):
    """The variance of the predicted mean, in the units of the verdict's `variances`."""

    mean: float
    minimum: float
    median: float
    maximum: float
    #: No point has more. It is `maximum`, except in a searched space.
    maximum_bound: float
    #: For a few fractions of the region, the variance that so much of it is within.
    quantiles: dict[float, float]
    #: How many points of a searched space the minimum and the quantiles are from. None for a list.
    sample_size: int | None
    #: Variances, ascending, and the fraction of the region that is within each.
    _levels: Floats
    _fractions: Floats

    @classmethod
    def _of(cls, spread: Spread) -> Self:
        tally = spread.tally
        levels = np.clip(tally.sums / tally.counts, tally.least, tally.most)
        fractions = np.cumsum(tally.counts) / tally.counts.sum()
        quantiles = {each: float(levels[np.searchsorted(fractions, each)]) for each in FRACTIONS}
        return cls(
            mean=spread.mean,
            minimum=tally.least,
            median=quantiles[0.5],
            maximum=spread.maximum,
            maximum_bound=spread.bound,
            quantiles=quantiles,
            sample_size=int(tally.counts.sum()) if spread.is_sampled else None,
            _levels=levels,
            _fractions=fractions,
        )

    def quantile(self, fraction: float) -> float:
        """The variance that this fraction of the region is within."""
        fraction = options.real_number("fraction", fraction, "from 0 to 1", lambda v: 0 <= v <= 1)
        if fraction in (0, 1):
            return self.maximum if fraction else self.minimum
        return float(self._levels[np.searchsorted(self._fractions, fraction)])

    def _text(self) -> str:
        ends = self.minimum, self.maximum, self.maximum_bound
        return diagnostic_facts.spread_text(self.mean, self.median, *ends, self.sample_size)

    def _summary(self) -> Summary:
        import pyarrow as pa

        fractions = [0.0, *FRACTIONS, 1.0]
        table = pa.table({"fraction": fractions, "within": [*map(self.quantile, fractions)]})
        title = "The variance of a prediction over the region, in units of the error variance"
        return Summary(title, [("variance", self._text())], table, np.arange(len(table)))
