"""The diagnostics of a verdict. Each is computed when it is first asked for."""

import warnings
from abc import abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from fwdesign.diagnostics import caveats, confounding
from fwdesign.diagnostics.effects import Effects, anticipated
from fwdesign.diagnostics.estimates import Estimates
from fwdesign.diagnostics.power import LEAST_FREEDOM, Tests
from fwdesign.diagnostics.spread import Spread
from fwdesign.reports import diagnostic_facts
from fwdesign.reports.summary import Facts
from fwdesign.results.base import Shown
from fwdesign.results.efficiencies import Efficiencies
from fwdesign.results.exact import ExactDesign
from fwdesign.results.prediction import PredictionVariance
from fwdesign.support import options
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InapplicableError, InputError, listing
from fwdesign.support.lazy import lazy

if TYPE_CHECKING:
    import pandas as pd


class Inquiry(Protocol):
    """The questions that take the design and the candidates, which `api/` can read again."""

    def efficiencies(self) -> Efficiencies: ...

    def spread(self) -> Spread:
        """Of the variance of a prediction, over the region."""

    def freedom(self) -> dict[str, int | None]: ...

    def tests(self, effects: Effects) -> Tests: ...

    def aliases(self, model: str) -> tuple[Floats, list[str]]:
        """The alias matrix against a larger model, and the names of its columns."""

    def fewest_runs(self, effects: Effects, power: float) -> ExactDesign: ...


class Power(NamedTuple):
    effects: Effects
    tests: Tests

    def by_name(self) -> dict[str, float]:
        return dict(zip(self.tests.names, self.tests.powers().tolist(), strict=True))

    def text(self, design: str = "the design") -> str:
        effects, tests = self
        is_wald, is_averaged = bool(np.isinf(tests.freedom).all()), len(tests.probabilities) > 1
        return diagnostic_facts.power_text(
            effects.origin, effects.sigma, effects.alpha, is_wald, is_averaged, design
        )


class Diagnosable(Shown):
    """`Evaluation` has these fields, and says what they hold."""

    variances: dict[str, float]
    lost: tuple[str, ...]
    runs: int | None
    _estimates: Estimates
    _inquiry: Inquiry | None

    @abstractmethod
    def plot(self, path: Any = None, *, coefficients: Any, sigma: float, alpha: float) -> Any: ...

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _facts(self) -> Facts: ...

    @property
    def efficiencies(self) -> Efficiencies:
        """A dict for D, A, I and G, which prints with what each is relative to.

        Its attribute `orthogonal` is D as other packages quote it. This takes two more solves.
        """
        return self._efficiencies

    @property
    def prediction_variance(self) -> PredictionVariance:
        """Its `mean`, `minimum`, `maximum` and `quantile(fraction)` over the region."""
        return self._prediction_variance

    @property
    def degrees_of_freedom(self) -> dict[str, int | None]:
        """For the "model" and the "error", which divides into "pure_error" and "lack_of_fit"."""
        return dict(self._freedom)

    @property
    def inflation(self) -> dict[str, float]:
        """Each coefficient's variance inflation factor, which is 1 for an orthogonal column."""
        return confounding.inflation(self._estimates)

    @property
    def correlations(self) -> "pd.DataFrame":
        """Between the estimates of the coefficients."""
        import pandas as pd

        names = list(self._estimates.names)
        return pd.DataFrame(confounding.correlations(self._estimates), names, names)

    def aliases(self, model: str) -> "pd.DataFrame":
        """The alias matrix: how much of each omitted coefficient is added to each estimate.

        Args:
            model: A formula with further terms, such as "(a + b + c)**2" or "quadratic".
        """
        import pandas as pd

        if not isinstance(model, str) or not model.strip():
            raise InputError(f'Aliases need a formula such as "(a + b + c)**2", not {model!r}.')
        matrix, omitted = self._inputs.aliases(model)
        return pd.DataFrame(matrix, list(self._estimates.names), omitted)

    def power(
        self, coefficients: Any = None, sigma: float = 1, alpha: float = 0.05
    ) -> dict[str, float]:
        """The chance of finding each coefficient, and each term that has several, to be nonzero.

        Args:
            coefficients: Their true values: one number for all, a list in the order of
                `variances`, or a dict. By default those of the guess, or else such that each
                regressor moves the response by 2 sigma over its range in the design.
            sigma: The standard deviation of a run's error, within any blocks.
            alpha: The level of the tests.
        """
        power = self._power(coefficients, sigma, alpha)
        if (power.tests.freedom < LEAST_FREEDOM).all():
            raise InputError(
                "The design leaves no degrees of freedom for error, so nothing can be tested. Add "
                "runs or drop terms. fewest_runs (--fewest-runs) finds how many runs it takes."
            )
        self._warn_of_units(power.effects)
        return power.by_name()

    def fewest_runs(
        self, coefficients: Any = None, power: float = 0.8, sigma: float = 1, alpha: float = 0.05
    ) -> ExactDesign:
        """The smallest design from `exact`, for this same problem, that reaches some power.

        It must do so for each name in a dict of coefficients, or else for each term that has an
        effect, but the intercept. In blocks, whole blocks are added. The other arguments are as
        in `power`.
        """
        effects = anticipated(self._estimates, coefficients, sigma, alpha)
        wanted = f"above alpha, which is {effects.alpha:g}, and below 1, such as 0.8"
        power = options.real_number("power", power, wanted, lambda v: effects.alpha < v < 1)
        if not effects.wanted:
            raise InputError("There is no effect to detect: give a coefficient that is not zero.")
        self._warn_of_units(effects)
        return self._inputs.fewest_runs(effects, power)

    def _warn_of_units(self, effects: Effects) -> None:
        """Whoever gives each coefficient is taken to know what it means."""
        is_alike = len(effects.vague) == len(self._estimates.terms)
        if is_alike and caveats.suffers_from_units(self._estimates):
            warnings.warn(caveats.UNCODED, stacklevel=3)

    @property
    def _inputs(self) -> Inquiry:
        if self._inquiry is None:
            raise InputError(
                "A verdict that has been pickled no longer has its design and candidates. Ask for "
                "this diagnostic before pickling, or call evaluate again."
            )
        return self._inquiry

    @lazy
    def _efficiencies(self) -> Efficiencies:
        return self._inputs.efficiencies()

    @lazy
    def _freedom(self) -> dict[str, int | None]:
        return self._inputs.freedom()

    @lazy
    def _prediction_variance(self) -> PredictionVariance:
        if self._estimates.is_singular:
            raise InapplicableError(
                "Predictions have no finite variance over the region, since the design cannot "
                f"estimate {listing(self.lost, 4)}."
            )
        return PredictionVariance._of(self._inputs.spread())

    def _power(
        self, coefficients: Any, sigma: float, alpha: float, like: Estimates | None = None
    ) -> Power:
        self._estimates.counts("Power depends")
        effects = anticipated(self._estimates, coefficients, sigma, alpha, like)
        return Power(effects, self._inputs.tests(effects))
