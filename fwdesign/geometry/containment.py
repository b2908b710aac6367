"""An ellipsoid's matrix that keeps every point inside when it is checked in float64."""

import math
from typing import NamedTuple

import numpy as np

from fwdesign.numerics.spectrum import log_power_mean, spectrum_of
from fwdesign.numerics.whitening import SingularError, product_rounding
from fwdesign.support.arrays import EPS, Floats

#: The width of a cylinder along its axis. No coordinate of a point is so large.
ENDLESS = 1e100


class Contained(NamedTuple):
    root: Floats  # shape = root' root
    shape: Floats
    kept: float  # as it is stored, the shape is at least this fraction of the one given


def half_widths(root: Floats) -> Floats:
    """Of the box around the ellipsoid |root d| <= 1."""
    sizes = np.abs(root).max(axis=0)
    with np.errstate(all="ignore"):
        try:
            widths = np.linalg.norm(np.linalg.inv(root / sizes), axis=1) / sizes
        except np.linalg.LinAlgError:
            return np.full(len(sizes), ENDLESS)
    return np.fmin(widths, ENDLESS)


def contained(root: Floats, widths: Floats, shift: Floats | None = None) -> Contained:
    """From |root d| <= 1 exactly, for points d within these widths of the centre.

    `shift` is how far rounding has moved the centre. Forming the shape, and then d' shape d, loses
    a few units in the last place of |d|' |root|' |root| |d|. That matters for a long, thin
    ellipsoid that lies askew, whose matrix float64 cannot quite hold.
    """
    sizes = float(np.linalg.norm(np.abs(root) @ widths))
    moved = 0.0 if shift is None else float(np.linalg.norm(root @ shift))
    rounding = (len(widths) + 8) * EPS
    blur = 4 * EPS * sizes**2
    shrinkage = (1 + moved + rounding * sizes) ** 2 + blur
    root = root / math.sqrt(shrinkage)
    return Contained(root, root.T @ root, max(1 - blur, 0.0) / shrinkage)


def least_quality(root: Floats, kept: float, shape: Floats, q: float) -> float:
    """A lower bound on phi_q of a stored shape, which is at least `kept` times root' root.

    Small eigenvalues are known best from the root. If they hardly count, the shape tells more.
    """
    values = np.linalg.eigvalsh(shape)
    least = np.maximum(values - product_rounding(len(shape)) * values[-1], 0.0)
    try:
        _, logs, errors = spectrum_of(root)
        least = np.maximum(least, kept * np.exp(-logs[::-1]) * (1 - 2 * errors[::-1]))
    except SingularError:
        pass
    positive = least[least > 0]
    if len(positive) < (1 if q > 0 else len(least)):
        return 0.0
    return math.exp(log_power_mean(np.log(positive), q, len(least)))
