"""The other criteria and the ellipsoid against A, and against CVXPY with Clarabel."""

from functools import partial

import numpy as np

import fwdesign as fw
from bench.harness import Figure, median_seconds, ratio, within
from bench.instances import clusters, gaussian
from bench.suite import certified


def clarabel_ellipsoid(x: np.ndarray) -> float:
    """The logarithm of the product of the least ellipsoid's semi-axes."""
    import cvxpy as cp

    m, n = x.shape
    A, b = cp.Variable((n, n), PSD=True), cp.Variable((1, n))
    inside = cp.norm(x @ A + np.ones((m, 1)) @ b, axis=1) <= 1
    return -cp.Problem(cp.Maximize(cp.log_det(A)), [inside]).solve(cp.CLARABEL)


def clarabel_e(x: np.ndarray) -> float:
    import cvxpy as cp

    Z, t = cp.Variable((x.shape[1],) * 2, PSD=True), cp.Variable()
    below = cp.sum(cp.multiply(x @ Z, x), axis=1) <= t
    return cp.Problem(cp.Minimize(t), [cp.trace(Z) == 1, below]).solve(cp.CLARABEL)


def measure():
    for n, target, rivals in (
        (20, 3, {"Phi(-3)": fw.Phi(-3), "Phi(0.5)": fw.Phi(0.5), "the ellipsoid": None}),
        (10, 10, {"E": "E", "c": fw.Linear(np.ones(10)), "Ds": fw.Ds([0, 1, 2])}),
    ):
        x = gaussian(10**6, n)
        for name, criterion in rivals.items():
            solve = (
                partial(certified, x, criterion)
                if criterion
                else partial(fw.enclosing_ellipsoid, x)
            )
            times, details = ratio(solve, partial(certified, x, "A"), repeats=7)
            yield Figure(
                f"{name} over A, gaussian 1e6 x {n}", times, "times", target, None, details
            )

    for kind in gaussian, clusters:
        x = kind(10**4, 40)
        times, details = ratio(partial(certified, x, "E"), partial(certified, x, "A"), repeats=7)
        yield Figure(f"E over A, {kind.__name__} 1e4 x 40", times, "times", 30, None, details)

    for n in 10, 20, 40:
        x = gaussian(10**5, n)
        design = certified(x, "E")
        scores = ((x @ design.ellipsoid.shape) * x).sum(axis=1)
        working_set = x[np.argsort(-scores)[: 2 * len(design.support)]]
        took, _ = within(600, clarabel_e, working_set)
        details = {
            "seconds": took,
            "against": (ours := median_seconds(partial(certified, x, "E"), 3)),
        }
        yield Figure(
            f"E, 1e5 x {n}: Clarabel on one working set over our whole solve",
            took / ours,
            "times",
            details=details,
        )

    finished, m = None, 1000
    while finished is None or finished[1] < 30:  # Twice the rows take at least twice the time.
        x = gaussian(m, 20)
        if (found := within(60, clarabel_ellipsoid, x)) is None:
            break
        finished, m = (x, *found), 2 * m
    x, took, log_axes = finished
    if abs(np.log(fw.enclosing_ellipsoid(x).semi_axes).sum() - log_axes) > 1e-4:
        raise RuntimeError("Clarabel found another ellipsoid.")
    details = {
        "seconds": took,
        "against": (ours := median_seconds(partial(fw.enclosing_ellipsoid, x))),
    }
    yield Figure(
        f"Clarabel over fwdesign, ellipsoid of {len(x)} x 20",
        took / ours,
        "times",
        None,
        100,
        details,
    )
