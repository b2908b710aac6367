"""What a verdict's picture shows."""

from typing import Any

import numpy as np

from fwdesign.diagnostics.caveats import caveats
from fwdesign.diagnostics.confounding import correlations
from fwdesign.diagnostics.power import LEAST_FREEDOM
from fwdesign.reports.diagnostic_facts import untestable_text
from fwdesign.reports.verdict_plots import Bars, Curve, VerdictPicture
from fwdesign.results.diagnosable import Diagnosable
from fwdesign.support.errors import InapplicableError

#: The points of the fraction-of-design-space curve.
CURVE_POINTS = 401


def picture_of(
    verdict: Diagnosable, coefficients: Any, sigma: float, alpha: float
) -> VerdictPicture:
    estimates = verdict._estimates
    bars: Bars | str
    try:
        power = verdict._power(coefficients, sigma, alpha)
        powers = power.by_name()
        shown = power.effects.wanted or tuple(powers)
        bars = Bars(shown, np.array([powers[name] for name in shown]), power.text())
        if (power.tests.freedom < LEAST_FREEDOM).all():
            bars = untestable_text(shown, len(shown))
    except InapplicableError as error:
        if coefficients is not None:
            raise
        bars = str(error)
    curve: Curve | str
    try:
        spread, fractions = verdict.prediction_variance, np.linspace(0, 1, CURVE_POINTS)
        variances = np.array([*map(spread.quantile, fractions.tolist())])
        curve = Curve(fractions, variances, spread.mean, is_for_one_run=verdict.runs is None)
    except InapplicableError as error:
        curve = str(error)
    return VerdictPicture(
        title=verdict._title(),
        curve=curve,
        names=estimates.names,
        correlations=correlations(estimates),
        bars=bars,
        note=" ".join(caveats(estimates)),
    )
