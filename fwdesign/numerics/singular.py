"""An information matrix that may be singular, and what can still be estimated under it."""

import numpy as np

from fwdesign.arrays import Floats
from fwdesign.numerics.whitening import triangular_factor

#: Relative sizes below this are taken for rounding.
NEGLIGIBLE = 1e-13


class SingularMatrix:
    """M = rows' rows. `scales` are the usual sizes of the columns, against which zero is judged."""

    def __init__(self, rows: Floats, scales: Floats) -> None:
        self.rows, self.scales = rows, np.where(scales > 0, scales, 1.0)
        _, values, directions = np.linalg.svd(triangular_factor(rows / self.scales), False)
        kept = values > NEGLIGIBLE * values.max(initial=0.0)
        self.values, self.directions = values[kept], directions[kept]
        self.is_singular = len(self.values) < rows.shape[1]

    def estimable(self, contrasts: Floats) -> np.ndarray:
        """For each row c, whether it lies in the range of M."""
        scaled = contrasts / self.scales
        outside = scaled - scaled @ self.directions.T @ self.directions
        allowed = 10 * NEGLIGIBLE * np.linalg.norm(scaled, axis=1)
        return np.linalg.norm(outside, axis=1) <= allowed

    def inverse_root(self, contrasts: Floats) -> Floats | None:
        """R with R'R = K' M^- K, for K = contrasts', or None if some cannot be estimated."""
        if not self.estimable(contrasts).all():
            return None
        return self.directions @ (contrasts / self.scales).T / self.values[:, None]

    def eigenvalues(self) -> Floats:
        """Those that are not zero."""
        return np.linalg.svd(self.rows, compute_uv=False)[: len(self.values)] ** 2
