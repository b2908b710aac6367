"""The power of the test that a coefficient, or every coefficient of a term, is zero.

They are F tests, or under a family Wald's, whose statistic is asymptotically chi-squared.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from fwdesign.diagnostics.effects import Effects, tests_of
from fwdesign.diagnostics.estimates import Estimates
from fwdesign.diagnostics.freedom import Satterthwaite, error_freedom, model_freedom
from fwdesign.support.arrays import Floats

#: With fewer error degrees of freedom than this, no test can be made.
LEAST_FREEDOM = 0.5
#: SciPy's series for the tails fail outside this range, at whose ends the power is alpha and 1.
LEAST_NONCENTRALITY, MOST_NONCENTRALITY = 1e-12, 1e9


@dataclass(frozen=True, eq=False, kw_only=True)
class Tests:
    names: tuple[str, ...]
    #: A row for each scenario, and a column for each test. NaN where a coefficient is lost.
    noncentralities: Floats
    probabilities: Floats
    #: Degrees of freedom: what is tested, and the error. The latter are infinite under a family.
    tested: Floats
    freedom: Floats
    #: The degrees of freedom that fitting takes from the error, however many runs there are.
    spent: int
    alpha: float

    def powers(self) -> Floats:
        """On average over any scenarios. A test that cannot be made has none."""
        from scipy import stats

        shifts = np.nan_to_num(self.noncentralities, posinf=MOST_NONCENTRALITY)
        shifts = np.clip(shifts, LEAST_NONCENTRALITY, MOST_NONCENTRALITY)
        if np.isinf(self.freedom).all():
            chances = stats.ncx2.sf(stats.chi2.isf(self.alpha, self.tested), self.tested, shifts)
        else:
            freedom = np.maximum(self.freedom, LEAST_FREEDOM)
            critical = stats.f.isf(self.alpha, self.tested, freedom)
            with np.errstate(divide="ignore"):  # Older SciPy warns on its way to the right answer.
                chances = stats.ncf.sf(critical, self.tested, freedom, shifts)
        can_test = ~np.isnan(self.noncentralities) & (self.freedom >= LEAST_FREEDOM)
        return np.minimum(self.probabilities @ np.where(can_test, chances, 0.0), 1.0)

    def only(self, names: Sequence[str]) -> Self:
        positions = {name: k for k, name in enumerate(self.names)}
        kept = [positions[name] for name in names]
        return replace(
            self,
            names=tuple(names),
            noncentralities=self.noncentralities[:, kept],
            tested=self.tested[kept],
            freedom=self.freedom[kept],
        )

    def scaled(self, ratio: float) -> Self:
        """Roughly those of a like design with so many times the runs."""
        freedom = (self.freedom + self.spent) * ratio - self.spent
        return replace(self, noncentralities=self.noncentralities * ratio, freedom=freedom)


def planned_tests(estimates: Estimates, effects: Effects, observed: int | None) -> Tests:
    """`observed` counts the observations, unless a family makes the error variance known."""
    tests, blocks = tests_of(estimates), estimates.blocks
    independent = [_independent(estimates, members) for members in tests.values()]
    residual = math.inf if observed is None else float(error_freedom(estimates, observed))
    freedom, strata = np.full(len(tests), residual), None
    if blocks is not None and not blocks.layout.is_fixed:
        strata = Satterthwaite(blocks.layout, estimates.inverses[0])

    noncentralities = np.full((len(estimates.inverses), len(tests)), np.nan)
    for scenario, inverse in enumerate(estimates.inverses):
        roots = inverse.roots(estimates.contrasts)
        is_estimable = inverse.estimable(estimates.contrasts)
        sizes = effects.sizes[:, scenario] / effects.sigma
        for k, (name, members) in enumerate(tests.items()):
            if not is_estimable[members].all():
                continue
            directions, triangle = np.linalg.qr(roots[independent[k]].T)
            if name in effects.vague:  # The least of b' V^-1 b, given only b_j, is b_j^2 / V_jj.
                shifts = np.abs(sizes[members] / np.linalg.norm(roots[members], axis=1)).min()
            else:
                shifts = solve_triangular(triangle, sizes[independent[k]], trans=1)
            with np.errstate(over="ignore"):
                noncentralities[scenario, k] = np.sum(np.square(shifts))
            if strata is not None:
                freedom[k] = strata.of(directions)
    return Tests(
        names=tuple(tests),
        noncentralities=noncentralities,
        probabilities=estimates.probabilities,
        tested=np.array([len(members) for members in independent], np.float64),
        freedom=freedom,
        spent=model_freedom(estimates) if strata is None else 1,
        alpha=effects.alpha,
    )


def _independent(estimates: Estimates, members: list[int]) -> list[int]:
    """Coefficients that are measured from their mean sum to zero, so one tells nothing new."""
    if estimates.absorbed is None:
        return members
    in_constant = np.flatnonzero(estimates.absorbed[estimates.reported])
    if len(in_constant) and np.isin(in_constant, members).all():
        return [k for k in members if k != in_constant[-1]]
    return members
