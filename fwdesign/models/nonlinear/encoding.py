"""A nonlinear model that has seen the candidates, whether its mean is text or a function."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa

from fwdesign.models.encoder import Encoder
from fwdesign.models.fitted import Fitted
from fwdesign.models.inspection import Inspector
from fwdesign.models.plain import FittedTable
from fwdesign.models.scenarios import Scenarios
from fwdesign.numerics.layout import Layout
from fwdesign.passes.candidates import Batch, Candidates
from fwdesign.passes.runner import Run
from fwdesign.sources.columns import choose_positions
from fwdesign.sources.faults import BadCellError
from fwdesign.sources.source import Source
from fwdesign.support.arrays import EPS, Floats, Indices


class UndefinedError(Exception):
    """Holds a row's position in its batch, and a few words on what was found there."""

    @classmethod
    def among(cls, outputs: Floats, row: int, scenarios: Scenarios, k: int) -> Self:
        """`outputs` has a line for each response: its mean, and then its derivatives."""
        response, column = np.argwhere(~(np.abs(outputs) < 1e100))[0].tolist()
        what = "a mean" if column == 0 else f"a derivative by {scenarios.names[column - 1]!r}"
        which = f", in response {response + 1}," if len(outputs) > 1 else ""
        value = outputs[response, column]
        fault = f"too large ({value:.3g})" if np.isfinite(value) else f"not finite ({value})"
        return cls(row, f"{what}{which} that is {fault} under {scenarios.name_of(k)},")


class Mean(ABC):
    columns: tuple[str, ...]
    responses: int
    #: The relative error in the derivatives.
    error: float = EPS
    notes: tuple[str, ...] = ()

    @abstractmethod
    def calibrate(self, batch: pa.RecordBatch, scenarios: Scenarios) -> None:
        """Find out, on some trial rows, how to get accurate derivatives. It precedes any `fill`."""

    @abstractmethod
    def fill(
        self, batch: pa.RecordBatch, scenarios: Scenarios, gradients: Floats, means: Floats | None
    ) -> None:
        """`gradients` is rows by responses by parameters by scenarios, and `means` likewise."""

    @abstractmethod
    def fingerprint(self) -> bytes: ...


class GradientEncoder(Encoder):
    """With `with_means`, they follow the derivatives in each line, for a family to weight by."""

    def __init__(self, mean: Mean, scenarios: Scenarios, with_means: bool = False) -> None:
        self.mean, self.scenarios, self.with_means = mean, scenarios, with_means
        self.columns, self.names, self.notes = mean.columns, scenarios.names, mean.notes
        self.precision = np.full(len(self.names), mean.error)
        self.layout = Layout(mean.responses, len(scenarios))

    @property
    def width(self) -> int:
        return (len(self.names) + self.with_means) * self.layout.copies

    def encode(self, batch: pa.RecordBatch, start: int, offsets: Indices | None = None) -> Batch:
        x, (responses, count) = np.empty((len(batch), self.width)), self.layout
        rows, end = Batch(x, start, offsets), len(self.names) * self.layout.copies
        gradients = x[:, :end].reshape(len(batch), responses, -1, count)
        means = x[:, end:].reshape(len(batch), responses, count) if self.with_means else None
        try:
            self.mean.fill(batch, self.scenarios, gradients, means)
        except UndefinedError as error:
            position, found = error.args
            raise BadCellError(rows.number(position), None, found) from None
        return rows


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedNonlinear(FittedTable):
    encoder: GradientEncoder

    def under(self, scenarios: Scenarios) -> Self:
        encoder = GradientEncoder(self.encoder.mean, scenarios)
        return replace(super().under(scenarios), encoder=encoder)

    def _to_be_weighted(self) -> Candidates:
        has_family = self.weighting is not None and self.weighting.family is not None
        encoder = GradientEncoder(self.encoder.mean, self.encoder.scenarios, has_family)
        return self._encoded_by(self._with_precision(encoder))

    def _encoded_by(self, encoder: Encoder) -> Candidates:
        candidates = super()._encoded_by(encoder)
        candidates.are_derivatives = True
        candidates.scenario_names = self.encoder.scenarios.name_of
        return candidates

    def applied_to(self, other: Source, run: Run) -> Fitted:
        choose_positions(self.encoder.columns, other.names, other.label)
        Inspector(other, run).refuse_stray_text(self.encoder.columns)
        return replace(self, source=other, skip_missing=False)

    def fingerprint(self) -> bytes:
        return super().fingerprint() + self.encoder.mean.fingerprint()
