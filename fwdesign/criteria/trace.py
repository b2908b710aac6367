"""Linear criteria, which minimise trace(K' M^-1 K): A, I, c and the general case."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from fwdesign.criteria.barrier import WithBarrier, barrier_path
from fwdesign.criteria.base import Criterion, Expansion, Setting
from fwdesign.criteria.elimination import Sieve, pronzato_floor
from fwdesign.numerics.rank import dependences
from fwdesign.numerics.singular import SingularMatrix
from fwdesign.numerics.whitening import Whitening
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError, listing
from fwdesign.support.labelled import in_order, row_labels, unlabelled
from fwdesign.support.lazy import lazy

#: A direction whose share of the variance is below this gets weights that drown in rounding.
LOPSIDED = 1e-10


@dataclass(frozen=True, eq=False)
class Trace(Criterion):
    """1 / trace(K' M^-1 K), where `contrasts` is K'. Without it, this is A: K = I / sqrt(n).

    Under several scenarios, `contrasts` may be a stack.
    """

    contrasts: Floats | None = None
    name: str = "A"
    formula: str = "n / trace(M^-1)"
    #: Whether some directions count for so little that the optimum is as good as singular.
    lopsided: bool = False

    has_rank_one_steps = True

    def _root(self, whitening: Whitening) -> Floats:
        """R with R'R = K' M^-1 K."""
        if self.contrasts is None:
            return whitening.matrix / math.sqrt(len(whitening.inner))
        return whitening.apply(self.contrasts).T

    def log_value(self, whitening: Whitening) -> float:
        root = self._root(whitening)
        return -math.log(np.vdot(root, root))

    def expand(self, whitening: Whitening) -> Expansion:
        axes, shares = principal_shares(self._root(whitening))
        return Expansion(axes, shares, ((np.ones(len(shares)), 2 * shares),))

    def singular_log_value(self, matrix: SingularMatrix) -> float:
        everything = np.eye(matrix.n) / math.sqrt(matrix.n)
        root = matrix.inverse_root(everything if self.contrasts is None else self.contrasts)
        return -math.inf if root is None else -math.log(np.vdot(root, root))

    def sieve(self, expansion: Expansion, peak: float) -> Sieve:
        least_share = float(expansion.shares.min()) * (1 - 1e-6) - 1e-14
        return Sieve(pronzato_floor(-1.0, least_share, peak), delta=1 - 1 / peak)

    def stages(self, gap: float, tol: float) -> list[tuple[Criterion, float]]:
        if self.lopsided or self._partial:
            return barrier_path(partial(WithBarrier, self), gap, tol)
        return [(self, tol)]

    def with_barrier(self, expansion: Expansion) -> Criterion | None:
        if self.lopsided or self._partial or expansion.shares.min() > LOPSIDED:
            return None
        return Trace(self.contrasts, self.name, self.formula, lopsided=True)

    @lazy
    def _partial(self) -> bool:
        """Whether some direction is of no interest, so that the optimum may be singular."""
        if self.contrasts is None:
            return False
        rows = self.contrasts if self.contrasts.ndim == 2 else self.contrasts[0]
        return bool(dependences(rows, np.zeros(rows.shape[1])))

    def fingerprint(self) -> bytes:
        # Rounded, since a mean over the candidates differs in its last bits with their chunking.
        if self.contrasts is None:
            return b""
        rows = self.contrasts.reshape(-1, self.contrasts.shape[-1])
        return str([f"{v:.6g}" for v in (rows**2).sum(axis=0)]).encode()


def principal_shares(root: Floats) -> tuple[Floats, Floats]:
    """The eigenvectors of root @ root.T, and its eigenvalues as shares of their sum."""
    root = root / math.sqrt(np.vdot(root, root))
    shares, axes, failed = lapack.dsyevd(root @ root.T)
    if failed or shares[0] < 1e-3 * shares[-1]:
        # Squaring has cost the small shares their digits. They meet large coordinates.
        axes, values, _ = np.linalg.svd(root, full_matrices=root.shape[1] < len(root))
        shares = np.zeros(len(root))
        shares[: len(values)] = values**2
    return axes, shares


class Average(Trace):
    """I-optimality: the least variance of a prediction, on average over a region."""

    def settled(self, setting: Setting) -> Criterion:
        return self.over(setting.moment_root())

    @staticmethod
    def over(root: Floats) -> Criterion:
        """For a region on which the mean of x x' is root' root."""
        if not root.any():
            raise InputError("There is nothing to average over: no row has a nonzero regressor.")
        return Trace(root, "I", "1 / mean(x' M^-1 x)")


class Linear(Trace):
    """Minimise trace(K' M^-1 K), the total variance of the estimates of K' theta.

    K has a row for each regressor and a column for each quantity of interest. A vector gives
    c-optimality. The value is k / trace(K' M^-1 K) for k columns, so that Linear(I) is A.
    A dict, or a pandas index of names, is matched to the regressors, and those left out are zero.

    Or K is text, or a list of texts: functions of the parameters, such as "ed50 * 0.2 / emax",
    whose variances are wanted. K is then their gradient at the guess.
    """

    def __init__(self, K: Any) -> None:
        texts = [K] if isinstance(K, str) else K
        is_text = isinstance(texts, list | tuple) and {type(each) for each in texts} == {str}
        self._texts, self._labels = tuple(texts) if is_text else (), None
        if is_text:
            super().__init__(None, *_linear_names(len(texts)))
            return
        try:
            matrix = np.array(unlabelled(K), np.float64)
        except (TypeError, ValueError):
            matrix = np.empty(())
        if matrix.ndim not in (1, 2) or not np.isfinite(matrix).all():
            raise InputError("K must be a vector or a matrix of finite numbers.")
        if not 1e-50 < np.abs(matrix).max(initial=0.0) < 1e50:
            raise InputError("K must not be zero, and its entries must be of ordinary size.")
        self._labels, rows = row_labels(K), np.atleast_2d(matrix.T)
        super().__init__(rows / math.sqrt(len(rows)), *_linear_names(len(rows)))

    def settled(self, setting: Setting) -> Criterion:
        if self._texts:
            gradients = setting.gradients_of(self._texts) / math.sqrt(len(self._texts))
            return Trace(gradients if len(gradients) > 1 else gradients[0], self.name, self.formula)
        assert self.contrasts is not None
        names, given = setting.names, self.contrasts.shape[1]
        if self._labels is not None:
            return Trace(
                in_order(self.contrasts.T, self._labels, names, "K").T, self.name, self.formula
            )
        if given != len(names):
            raise InputError(
                f"K has {given} rows, and needs one for each of the {len(names)} regressors: "
                f"{listing(names)}.{' Is it transposed?' * (len(self.contrasts) == len(names))}"
            )
        return self

    def __repr__(self) -> str:
        if self.contrasts is None:
            return f"Linear({self._texts[0] if len(self._texts) == 1 else list(self._texts)!r})"
        return f"Linear(<{self.contrasts.shape[1]} by {len(self.contrasts)}>)"


def _linear_names(quantities: int) -> tuple[str, str]:
    return ("c", "1 / c' M^-1 c") if quantities == 1 else ("Linear", "k / trace(K' M^-1 K)")
