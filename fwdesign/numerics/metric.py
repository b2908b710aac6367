"""Scores of rows, with a bound on their rounding error."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from fwdesign.kernels.first_look import look_at_rows
from fwdesign.kernels.scores import score_rows, to_panels
from fwdesign.kernels.singles import TILE_ROWS
from fwdesign.numerics.first_look import UNDERFLOW, FirstLook, first_look
from fwdesign.numerics.tabulated import Tabulated
from fwdesign.numerics.whitening import Frame, Whitening, product_rounding, triangular_factor
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Matrix, rows_at
from fwdesign.support.lazy import lazy

#: Rows times n^2 that take about two milliseconds to score.
SHARED_WORK = 5 * 10**7
#: The most `blur` that a metric may have. Its square is within the margin of `stretch`.
MOST_BLUR = 1e-5


class Scores(NamedTuple):
    values: Floats
    error: float  # the most by which the square root of any value falls short

    @property
    def highest(self) -> float:
        return float(self.values.max(initial=0.0))

    @property
    def peak(self) -> float:
        """The most that any of the rows can truly score."""
        return self.at_most(self.highest)

    def at_most(self, value: float) -> float:
        """The most that a row can truly score, given the value computed for it."""
        return (math.sqrt(value) + self.error) ** 2


@dataclass(frozen=True, eq=False)
class Metric:
    """The quadratic form |factor @ x|^2, applied after `frame` if there is one.

    This is all that a pass over the candidates needs to know about a design.
    """

    factor: Floats  # upper triangular
    frame: Frame | None  # only a compensated frame is kept apart from the factor
    #: The error in |factor @ x| is at most the sum of sensitivity * |x|, or in a frame its length.
    sensitivity: Floats
    #: Under a barrier in a frame, that error is also at most `blur` times the root of b, the
    #: barrier's part of the score, which no certificate needs. For a computed score a^2, the rest
    #: is at most (a + blur sqrt(b))^2 - b <= a^2 / (1 - blur^2), however near M is to singular.
    blur: float = 0.0

    @classmethod
    def of(
        cls,
        whitening: Whitening,
        weighing: Floats | None = None,
        norm: float = 1.0,
        spare: float = 0.0,
    ) -> Self:
        """The form |weighing @ W @ x|^2, for a matrix of at most this spectral norm.

        A barrier's part of it is spare * |W x|^2.
        """
        frame, inner = whitening.frame, whitening.inner
        factor = inner if weighing is None else weighing @ inner
        rounding = product_rounding(len(inner)) * norm * whitening.inner_norm
        if not frame.compensated:
            factor = triangular_factor(factor @ frame.matrix)
            return cls(factor, None, rounding * frame.column_norms)
        blur = 0.0
        if spare:
            blur = rounding * float(np.linalg.norm(lapack.dtrtri(inner, lower=True)[0]))
            blur /= math.sqrt(spare)
        sensitivity = np.full(len(inner), rounding)
        return cls(triangular_factor(factor), frame, sensitivity, blur if blur < MOST_BLUR else 0.0)

    @lazy
    def _panels(self) -> Floats:
        return to_panels(self.factor)

    def root(self) -> Floats:
        """B with |B x|^2 = the score, in the user's units."""
        return self.factor if self.frame is None else self.factor @ self.frame.matrix

    def score(self, x: Matrix) -> Scores:
        """A line of `x` that holds several rows side by side gets the sum of their scores."""
        n = self.factor.shape[1]
        if (rows_each := x.shape[1] // n) > 1:
            apart = self.score(x.reshape(-1, n))
            return Scores(_summed(apart.values, rows_each), apart.error * math.sqrt(rows_each))
        values, reach = score_rows(x if self.frame is None else self.frame.apply(x), self._panels)
        errors = self.sensitivity * reach
        error = float(errors.sum()) if self.frame is None else math.hypot(*errors)
        if self.blur:
            error = min(error, self.blur**2 * math.sqrt(values.max(initial=0.0)))
        return Scores(values, error)

    @lazy
    def first_look(self) -> FirstLook | None:
        if self.frame is not None or self.factor.ndim > 2:
            return None
        return first_look(self.factor, self.sensitivity)

    def look_for(self, x: Matrix) -> FirstLook | None:
        """None if these rows had better be scored in float64."""
        is_worthwhile = len(x) >= TILE_ROWS and x.size >= tuning.WORTH_A_LOOK
        return self.first_look if is_worthwhile and x.shape[1] == self.factor.shape[1] else None

    def screen(self, x: Matrix, low: float, high: float) -> Scores:
        """`score`, but scores that are not between `low` and `high` may be rounded up a little."""
        rows_each = x.shape[1] // self.factor.shape[-1] if x.flags.c_contiguous else 1
        rows = x.reshape(-1, x.shape[1] // rows_each) if rows_each > 1 else x
        if (look := self.look_for(rows)) is None:
            return self.score(x)
        values, ceiling = np.empty(len(rows)), high * look.excess
        are_finite, nearest = look_at_rows(rows, look.panels, low, values)
        if not are_finite:
            return self.score(x)
        error = UNDERFLOW * math.sqrt(rows_each)
        if rows_each > 1:
            values = _summed(values, rows_each)
        elif nearest > ceiling:
            return Scores(values, error)
        near = np.flatnonzero((values >= low) & (values <= ceiling))
        if len(near) > tuning.MOST_NEAR_CALLS * len(x):
            return self.score(x)
        exact = self.score(rows_at(x, near))
        values[near] = exact.values
        return Scores(values, max(exact.error, error))

    @lazy
    def _tabulated(self) -> dict[str, Tabulated]:
        return {}

    def tabulated(self, basis: Floats) -> Tabulated:
        """For sparse rows. There must be no frame."""
        found = self._tabulated.get("latest")
        if found is None or found.basis is not basis:
            found = self._tabulated["latest"] = Tabulated.of(self.factor, self.sensitivity, basis)
        return found

    def score_on(self, executor: Executor | None, x: Matrix) -> Scores:
        """`score`, shared among threads if that repays waking them."""
        step = max(SHARED_WORK // x.shape[1] ** 2, 64)
        if len(x) < 2 * step:
            return self.score(x)
        pieces = np.array_split(x, min(len(x) // step, 16))
        parts = list((executor.map if executor else map)(self.score, pieces))
        return Scores(np.concatenate([p.values for p in parts]), max(p.error for p in parts))

    def stretch(self, older: "Metric") -> float:
        """A number that no row's score under this metric exceeds its older score by, as a factor.

        |R x| <= |R R0^-1| |R0 x|. The triangular solve is backward stable, so its error acts
        like a slight change of R0, which the older scores' error bound, or blur, allows for.
        """
        rows, n = older.factor.shape
        if older is self:
            return 1.0
        if older.frame is not self.frame or rows < n:
            return math.inf
        ratio, singular = lapack.dtrtrs(older.factor, self.factor.T, trans=1)
        if singular or not np.abs(ratio).max() < 1e100:
            return math.inf
        return float(np.linalg.eigvalsh(ratio.T @ ratio)[-1]) * (1 + 1e-9) / (1 - older.blur) ** 2


def _summed(values: Floats, rows_each: int) -> Floats:
    summed = values[::rows_each] + values[1::rows_each]
    for row in range(2, rows_each):  # NumPy's `sum` is slow over a short axis.
        summed += values[row::rows_each]
    return np.asarray(summed)
