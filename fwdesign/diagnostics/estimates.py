"""The runs of a design, and the covariance of what is estimated from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fwdesign.exchange.blocks.basis import Basis
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.models.runs.made import Runs
from fwdesign.models.scenarios import Scenarios
from fwdesign.numerics.rank import dependences
from fwdesign.numerics.singular import SingularMatrix
from fwdesign.numerics.whitening import SingularError, Whitening, whiten
from fwdesign.support.arrays import Floats, Indices, Mask
from fwdesign.support.errors import InapplicableError
from fwdesign.support.lazy import lazy

if TYPE_CHECKING:
    from fwdesign.models.formulas.expansion import FormulaEncoder

#: How nearly orthonormal the whitened rows are to be.
WHITENING_TOL = 1e-10


class Inverse:
    """A generalised inverse of X'X, for the rows X."""

    def __init__(self, rows: Floats, precision: Floats) -> None:
        self.rows, self.rank = rows, rows.shape[1]
        self._factor: Whitening | SingularMatrix
        if dependences(rows, precision):
            self._factor = SingularMatrix(rows, float(precision.max()))
        else:
            try:
                self._factor = whiten(rows, np.ones(len(rows)), WHITENING_TOL)
            except SingularError:
                self._factor = SingularMatrix(rows)
        if isinstance(self._factor, SingularMatrix):
            self.rank = self._factor.rank

    def roots(self, contrasts: Floats) -> Floats:
        """A row for each contrast. Their inner products are the estimates' covariances."""
        if isinstance(self._factor, SingularMatrix):
            return self._factor.root(contrasts).T
        return self._factor.apply(np.ascontiguousarray(contrasts))

    def estimable(self, contrasts: Floats) -> Mask:
        if isinstance(self._factor, SingularMatrix):
            return self._factor.estimable(contrasts)
        return np.ones(len(contrasts), bool)

    @lazy
    def orthonormal(self) -> Floats:
        """The rows in the coordinates of `roots`, where their columns are orthonormal."""
        return self.roots(self.rows)


class Blocks(NamedTuple):
    layout: Layout
    #: The runs' places in the user's list, in order of the blocks.
    places: Indices
    basis: Basis


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimates:
    """It holds what `evaluate` had at hand, and derives nothing until it is asked."""

    runs: Runs
    regressors: tuple[str, ...]
    precision: Floats  # the relative rounding of each
    formula: "FormulaEncoder | None"
    guess: Scenarios | None
    family: str | None
    #: Whether the rows are weighted by precisions of the user's.
    has_precisions: bool
    has_several_lines: bool
    #: Whether the effects of some levels that no candidate has were taken out of the runs.
    has_retired_levels: bool
    #: What would change with the candidates, if they are listed. None if they are searched.
    origin: tuple[str | None, int] | None
    blocks: Blocks | None = None

    @property
    def is_searched(self) -> bool:
        return self.origin is None

    @property
    def is_weighted(self) -> bool:
        return self.has_precisions or self.family is not None

    @property
    def probabilities(self) -> Floats:
        return np.ones(1) if self.guess is None else self.guess.probabilities

    @property
    def absorbed(self) -> Floats | None:
        """c with x'c = 1, if fixed blocks absorb that constant."""
        return None if self.blocks is None else self.blocks.basis.constant

    @lazy
    def reported(self) -> Indices:
        """The positions of the regressors that have a coefficient of their own."""
        if self.blocks is None:
            return np.arange(len(self.regressors))
        return self.blocks.basis.reported

    @lazy
    def names(self) -> tuple[str, ...]:
        return tuple(self.regressors[k] for k in self.reported)

    @lazy
    def contrasts(self) -> Floats:
        """For each of `names`, the combination of the parameters that it stands for."""
        if self.blocks is None:
            return np.eye(len(self.regressors))
        return self.blocks.basis.coefficients

    @lazy
    def terms(self) -> dict[str, list[int]]:
        """Each of a formula's terms, with its coefficients' positions among `names`."""
        if self.formula is None:
            return {name: [k] for k, name in enumerate(self.names)}
        terms: dict[str, list[int]] = {}
        for k, position in enumerate(self.reported):
            text = ":".join(piece.expression for piece, _ in self.formula.products[position][1])
            terms.setdefault(self.formula.scope.aliases.restore(text) or "Intercept", []).append(k)
        return terms

    @lazy
    def intercept(self) -> int | None:
        """Its position among the regressors."""
        if self.formula is not None:
            constant = [k for k, (_, parts) in enumerate(self.formula.products) if not parts]
            return constant[0] if constant else None
        if self.guess is not None:
            return None
        x = self.runs.x.reshape(-1, len(self.regressors))
        x = x[x.any(axis=1)]
        is_one = (x == 1).all(axis=0)
        return int(is_one.argmax()) if is_one.any() else None

    def counts(self, what: str) -> Floats:
        """The runs that each line stands for. `what` needs them, and names the refusal."""
        if self.runs.total is None:
            raise InapplicableError(
                f"{what} on the number of runs, and this design has only weights. Evaluate an "
                "exact design, or give whole numbers of runs as weights= (--weights)."
            )
        if self.has_retired_levels:
            raise InapplicableError(
                f"{what} on every effect that is fitted, and the design has a level that no "
                "candidate has. Add that level to the candidates."
            )
        return np.round(self.runs.weights * self.runs.total)

    def whole_rows(self, x: Floats, width: int) -> Floats:
        """By scenario, rows whose outer products sum to the information of all the runs.

        `x` has a line for each line of the runs, of `width` regressors. Where fixed blocks absorb
        the constant, one more row restores it as their average effect. That leaves the other
        estimates as they were, and makes predictions those for the average block.
        """
        if self.blocks is not None:
            rows = self.blocks.layout.decorrelated(x[self.blocks.places])
            if self.absorbed is not None:
                rows = np.vstack([rows, math.sqrt(len(x)) * x.mean(axis=0)])
            return rows[None]
        scaled = x * np.sqrt(self.runs.weights * (self.runs.total or 1))[:, None]
        by_scenario = scaled.reshape(-1, width, len(self.probabilities)).transpose(2, 0, 1)
        return np.ascontiguousarray(by_scenario)

    @lazy
    def inverses(self) -> list[Inverse]:
        """One for each scenario."""
        rows = self.whole_rows(self.runs.x, len(self.regressors))
        return [Inverse(each, self.precision) for each in rows]

    def mean_of(self, measure: Callable[[Inverse], Floats]) -> Floats:
        """Over the scenarios."""
        pairs = zip(self.probabilities, self.inverses, strict=True)
        return np.asarray(sum(chance * measure(inverse) for chance, inverse in pairs if chance))

    @property
    def is_singular(self) -> bool:
        return any(inverse.rank < len(self.regressors) for inverse in self.inverses)
