"""A model that has seen the candidates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fwdesign.models.scenarios import Scenarios
from fwdesign.models.weights import Weighting
from fwdesign.passes.candidates import Candidates
from fwdesign.passes.runner import Run
from fwdesign.sources.source import Source
from fwdesign.support.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted(ABC):
    """Makes the same regressors of the candidates and of any other rows, such as earlier runs."""

    source: Source
    names: tuple[str, ...]  # of the regressors
    skip_missing: bool = False
    weighting: Weighting | None = None
    scenarios: Scenarios | None = None
    #: Whether other rows get further columns, for their levels that no candidate has.
    allows_retired_levels: bool = False

    @property
    def has_several_lines(self) -> bool:
        """Whether a candidate is several lines of the input, and so of a result's table."""
        return False

    @property
    def has_choice_sets(self) -> bool:
        return False

    def require_numbers(self) -> None:  # noqa: B027
        """Refuse runs that are given by number, if the candidates are too many to have any."""

    @property
    def skipped_lines(self) -> int | None:
        """Those that lack a value, if the number of candidates does not tell."""
        return None

    @abstractmethod
    def unweighted(self) -> Candidates:
        """The regressors, before any precision or family weights them."""

    @abstractmethod
    def applied_to(self, other: Source, run: Run) -> "Fitted":
        """The same model on other rows. None of them may be skipped."""

    def candidates(self) -> Candidates:
        if self.weighting is None:
            return self.unweighted()
        return self.weighting.of(self._to_be_weighted(), self.names)

    def under(self, scenarios: Scenarios) -> Self:
        """The same model at other values of its parameters."""
        weighting = self.weighting and replace(self.weighting, scenarios=scenarios)
        return replace(self, scenarios=scenarios, weighting=weighting)

    def _to_be_weighted(self) -> Candidates:
        return self.unweighted()

    def candidates_of(self, other: Source, run: Run, weighted: bool) -> Candidates:
        """Other rows under the same model."""
        if not weighted:
            return self.applied_to(other, run).unweighted()
        if self.weighting is not None and isinstance(self.weighting.precision, np.ndarray):
            raise InputError(
                "their precisions are unknown. Give the runs as row numbers, or the precision as a "
                "column of both tables."
            )
        return self.applied_to(other, run).candidates()

    @property
    def coded_ranges(self) -> Mapping[str, tuple[float, float]] | None:
        """Under a formula, the lowest and highest value of each column that is coded."""
        return None

    def fingerprint(self) -> bytes:
        """What, besides the input and the regressors' names, decides the regressors."""
        weighting = self.weighting or Weighting(None, None, None)
        guess = self.scenarios and self.scenarios.fingerprint()
        weights = weighting.precision, weighting.family, guess
        return b"".join(map(_as_bytes, (self.skip_missing, self.coded_ranges, *weights)))


def _as_bytes(value: object) -> bytes:
    if isinstance(value, bytes):
        return value
    return value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()


#: Opens some runs already made, and says how to run tasks on them.
Opener = Callable[[], tuple[Source, Run]]


@dataclass(frozen=True)
class Context:
    """What the rest of a call tells a model, such as what else decides a formula's columns."""

    earlier: Sequence[Opener] = ()
    prior: Any = None
    #: The columns and expressions that limits read.
    also_read: Sequence[str] = ()
