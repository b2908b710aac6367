"""Degrees of freedom: how the runs divide among the model and the errors, and those of a test."""

import math

import numpy as np

from fwdesign.diagnostics.estimates import Estimates, Inverse
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.support.arrays import Floats, Indices, Mask

#: What is left of a number near 1 when it has cancelled.
CANCELLED = 1e-9
#: The same, for one that was found as a difference of squares.
ROOT_CANCELLED = 1e-6


def observations(estimates: Estimates, counts: Floats) -> int:
    """Of runs that are one line each. A line of no precision is none."""
    x = estimates.runs.x
    responses = x.shape[1] // (len(estimates.regressors) * len(estimates.probabilities))
    return int(counts[_is_observed(estimates)].sum()) * responses


def _is_observed(estimates: Estimates) -> Mask:
    x = estimates.runs.x
    return np.asarray(x.any(axis=1)) if estimates.has_precisions else np.ones(len(x), bool)


def model_freedom(estimates: Estimates) -> int:
    """The rank of the model, less a constant that blocks absorb."""
    return max(each.rank for each in estimates.inverses) - (estimates.absorbed is not None)


def error_freedom(estimates: Estimates, observed: int) -> int:
    """All that the fit leaves, within and between any random blocks."""
    blocks = estimates.blocks
    is_fixed = blocks is not None and blocks.layout.is_fixed
    fitted = len(blocks.layout.sizes) if blocks is not None and is_fixed else 0
    return observed - fitted - model_freedom(estimates)


def division(estimates: Estimates, observed: int, settings: Floats | None) -> dict[str, int | None]:
    """`settings` has equal rows for replicates. Without it, there is no telling them.

    In blocks, pure error is what is left once the blocks and every setting have their own effects
    (Gilmour and Trinca, 2012).
    """
    error = error_freedom(estimates, observed)
    parts: dict[str, int | None] = {"model": model_freedom(estimates)}
    if settings is None:
        return parts | {"error": error, "pure_error": None, "lack_of_fit": None}
    distinct, labels = np.unique(
        settings[_is_observed(estimates)] + 0.0, axis=0, return_inverse=True
    )
    if estimates.blocks is None:
        responses = observations(estimates, np.ones(len(settings))) // len(labels)
        pure = observed - len(distinct) * responses
        return parts | {"error": error, "pure_error": pure, "lack_of_fit": error - pure}
    layout = estimates.blocks.layout
    # The blocks' indicators and the settings' share one direction for each connected part.
    count = len(layout.sizes)
    pure_between = count - _connected_parts(layout.homes, labels.ravel()[estimates.blocks.places])
    pure = observed - len(distinct) - pure_between
    if layout.is_fixed:
        parts["blocks"] = count
    else:
        cosines = np.linalg.svd(_block_means(layout, estimates.inverses[0]), compute_uv=False)
        between = count - int(np.count_nonzero(cosines > 1 - CANCELLED))
        parts |= {"block_error": between, "block_pure_error": pure_between}
        error -= between
    return parts | {"error": error, "pure_error": pure, "lack_of_fit": error - pure}


def _connected_parts(blocks: Indices, settings: Indices) -> int:
    from scipy.sparse import coo_array, csgraph

    nodes = settings + blocks.max() + 1
    ends, size = (blocks.astype(np.int32), nodes.astype(np.int32)), nodes.max() + 1
    graph = coo_array((np.ones(len(blocks)), ends), shape=(size, size))
    return int(csgraph.connected_components(graph, directed=False)[0])


def _block_means(layout: Layout, inverse: Inverse) -> Floats:
    """U'Q, where U holds the blocks' indicators at unit length and Q spans the decorrelated X."""
    return layout.sums(inverse.orthonormal) / np.sqrt(layout.sizes)[:, None]


class Satterthwaite:
    """The error degrees of freedom of a test in random blocks, whose two variances REML finds.

    An estimated variance v has 2 v^2 / Var(v) of them, with Var(v) from the expected information.
    Once the runs are decorrelated, the derivatives of their covariance are I, for its scale, and
    B = U diag(k / (1 + k eta)) U', for the variance between blocks. Let P project on the f
    residual directions, and b = trace(PB) / f. An estimate a'y with |a| = 1 then has

        1 / freedom = 1 / f + (a'Ba - b)^2 / (trace(PBPB) - f b^2).

    In a balanced split plot, these are the classical counts for the two strata.
    """

    def __init__(self, layout: Layout, inverse: Inverse) -> None:
        means, sizes = _block_means(layout, inverse), layout.sizes * layout.kept
        sizes, leverages = sizes / sizes.max(), np.sum(means**2, axis=1)
        self.between = (means.T * sizes) @ means  # Q'BQ
        self.residual = layout.runs - inverse.rank
        self.mean = float(sizes @ (1 - leverages)) / max(self.residual, 1)
        squares = float(sizes**2 @ (1 - 2 * leverages) + np.sum(self.between**2))
        self.spread = squares - self.residual * self.mean**2
        #: Whether the residuals tell the two variances apart.
        self.separates = self.spread > CANCELLED * float(sizes @ sizes)

    def of(self, directions: Floats) -> float:
        """For the joint test of some estimates, whose roots these orthonormal columns span.

        Several are combined by matching the mean of F (Fai and Cornelius, 1996).
        """
        if self.residual == 0:
            return 0.0
        apart = np.linalg.eigvalsh(directions.T @ self.between @ directions) - self.mean
        if not self.separates:
            return float(self.residual) if np.abs(apart).max() < ROOT_CANCELLED else 0.0
        each = 1 / (1 / self.residual + apart**2 / self.spread)
        if each.min() <= 2 + ROOT_CANCELLED:  # F has no mean.
            return float(each.min())
        expected = math.fsum(each / (each - 2))
        return 2 * expected / (expected - len(each))
