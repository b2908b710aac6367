"""Against accbpg's away steps under D, and CVXPY with Clarabel under A."""

from functools import partial

import numpy as np

from bench.harness import Figure, median_seconds, ratio, seconds
from bench.instances import SUITE
from bench.suite import certified


def accbpg_away(x: np.ndarray) -> float:
    """From its own Kumar-Yildirim start, which is its best, to the same tolerance."""
    import accbpg

    np.random.seed(0)  # noqa: NPY002  # Its start draws from the global generator.
    V = np.ascontiguousarray(x.T)
    u, _, gaps, *_ = accbpg.D_opt_FW_away(V, accbpg.D_opt_KYinit(V), 1e-6, 10**6, verbose=False)
    if gaps[-1] > 1e-6:
        raise RuntimeError("accbpg did not converge.")
    return np.exp(np.linalg.slogdet((V * u) @ x)[1] / x.shape[1])


def clarabel_a(x: np.ndarray, **settings) -> float:
    """A as a second-order cone program (Sagnol, 2011), far quicker than the paper's SDP."""
    import cvxpy as cp

    m, n = x.shape
    Y = cp.Variable((m, n))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.norm(Y, axis=1))), [np.eye(n) == x.T @ Y])
    return n / problem.solve(cp.CLARABEL, **settings) ** 2


def agreeing(peer, x: np.ndarray, value: float) -> None:
    if abs(peer(x) / value - 1) > 1e-5:
        raise RuntimeError("The peer found another value.")


def measure():
    accbpg_away(SUITE["clusters-600x30"]())
    for name, target in ("600x30", 30), ("10000x100", 50), ("50000x50", 120):
        x = SUITE[f"clusters-{name}"]()
        theirs = partial(agreeing, accbpg_away, x, certified(x, "D").value)
        times, details = ratio(theirs, partial(certified, x, "D"), repeats=7, rewarm=True)
        yield Figure(
            f"accbpg over fwdesign, clusters-{name}, D", times, "times", None, target, details
        )

    x = SUITE["clusters-600x30"]()
    clarabel_a(x[::20, :3])
    ours = median_seconds(partial(certified, x, "A"), repeats=15)
    theirs = seconds(partial(agreeing, clarabel_a, x, certified(x, "A").value))
    details = {"seconds": theirs, "against": ours}
    yield Figure(
        "Clarabel over fwdesign, clusters-600x30, A", theirs / ours, "times", None, 5000, details
    )
