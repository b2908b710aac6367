"""The paper's five tables and its convergence figure, and what each of our additions contributes.

The paper's instances are not published. These are mixtures of Gaussian clusters of the same sizes,
solved under A to the same tolerances and, as there, without elimination.
"""

import json
import statistics
from functools import partial
from operator import itemgetter
from pathlib import Path

import numpy as np

from bench.harness import Figure, median_seconds, timed, within
from bench.instances import clusters
from bench.suite import certified

PAPER = json.loads(Path(__file__).with_name("paper_tables.json").read_text())
#: Instances averaged in the first four tables, where the paper has 10. The fifth has 1 for its 5.
INSTANCES = {1: 10, 2: 1, 3: 10, 4: 10}
#: Seconds allowed to the semidefinite program.
CAP = 60
STARTS = "kh", "ky", "mv"


def semidefinite(x: np.ndarray) -> float:
    """The paper's formulation, with one cone for each parameter."""
    import cvxpy as cp

    m, n = x.shape
    u, t = cp.Variable(m, nonneg=True), cp.Variable((n, 1))
    M = cp.reshape(np.einsum("ia,ib->abi", x, x).reshape(n * n, m) @ u, (n, n), order="C")
    cones = [cp.bmat([[M, e[:, None]], [e[None], t[[i]]]]) >> 0 for i, e in enumerate(np.eye(n))]
    return n / cp.Problem(cp.Minimize(cp.sum(t)), [cp.sum(u) == 1, *cones]).solve(cp.CLARABEL)


def _run(x: np.ndarray, method: str, init: str, tol: float = 1e-3):
    return timed(partial(certified, x, "A", method=method, init=init, tol=tol, eliminate=False))


def _agree(values: list[float], tol: float) -> None:
    if max(values) / min(values) > 1 + tol:
        raise RuntimeError(f"The methods disagree: {values}")


def _means(n: int, m: int, configurations: list[tuple[str, str]], instances: int) -> dict:
    """Geometric means of seconds and iterations, for each method and start."""
    runs = [
        [_run(clusters(m, n, seed), *each) for each in configurations] for seed in range(instances)
    ]
    for instance in runs:
        _agree([design.value for _, design in instance], 1e-3)
    columns = list(zip(*runs, strict=True))
    return {
        "times": [statistics.geometric_mean(took for took, _ in c) for c in columns],
        "iterations": [statistics.geometric_mean(d.iterations for _, d in c) for c in columns],
    }


def tables(quick: bool):
    both = [(method, init) for method in ("fw", "away") for init in STARTS]
    variants = [("best", "mv"), ("away", "mv")]
    for number, configurations in (1, both), (2, both), (3, variants), (4, variants):
        for n, m, *theirs in PAPER[f"table {number}"][: 1 if quick else None]:
            ours = _means(n, m, configurations, 1 if quick else INSTANCES[number])
            details = {"table": number, "n": n, "m": m, "paper": theirs} | ours
            yield Figure(f"table {number}, {m} x {n}", ours["times"][-1], "s", details=details)

    too_slow = set()
    for n, m, *theirs in PAPER["table 5"][: 1 if quick else None]:
        x = clusters(m, n)
        took, design = _run(x, "away", "ky", 1e-7)
        rival = None if n in too_slow else within(600 if quick else CAP, semidefinite, x)
        if rival is None:
            too_slow.add(n)  # More rows would only take longer.
        else:
            _agree([design.value, rival[1]], 1e-5)
        times = [took, rival and rival[0]]
        details = {"table": 5, "n": n, "m": m, "paper": theirs, "times": times}
        yield Figure(f"table 5, {m} x {n}", took, "s", details=details)


def findings(rows: list[dict]):
    """The paper's claims, as geometric means over a table's rows of one column over another."""
    for what, number, above, below in (
        ("Algorithm 1 over Algorithm 2, time from MV", 1, 2, 5),
        ("Algorithm 1 over Algorithm 2, time from MV", 2, 2, 5),
        ("KH over MV, time of Algorithm 2", 1, 3, 5),
        ("KH over MV, time of Algorithm 2", 2, 3, 5),
        ("KH over KY, time of Algorithm 2", 2, 3, 4),
        ("ALL over Algorithm 2, steps", 3, 2, 3),
        ("ALL over Algorithm 2, steps", 4, 2, 3),
        ("the SDP over Algorithm 2, time", 5, 1, 0),
    ):
        done = [row for row in rows if row["table"] == number and all(row["times"])]
        ours, theirs = (
            statistics.geometric_mean(cells[above] / cells[below] for cells in map(side, done))
            for side in (own_cells, itemgetter("paper"))
        )
        yield Figure(f"finding: {what}, table {number}", ours, "times", details={"paper": theirs})


def own_cells(row: dict) -> list[float | None]:
    """Our figures for a row of a table, in the paper's order."""
    return row["times"] + (row["iterations"] if row["table"] in (3, 4) else [])


def convergence(quick: bool):
    x = clusters(600, 10) if quick else clusters(10_000, 100)
    design = _run(x, "away", "ky", 1e-7)[1]
    steps, gaps = np.array([(record.iteration, record.gap) for record in design.history]).T
    tail = gaps < 1e-3
    straightness = np.corrcoef(steps[tail], np.log(gaps[tail]))[0, 1] ** 2
    details = {"steps": steps.tolist(), "gaps": gaps.tolist()}
    yield Figure(
        "convergence: R^2 of log gap on steps, below 1e-3", straightness, "", details=details
    )


def contributions(quick: bool):
    x = clusters(2000, 5) if quick else clusters(50_000, 50)
    for what, options in (
        ("Algorithm 2-MV, one thread", {"method": "away", "eliminate": False, "threads": 1}),
        ("with all threads", {"method": "away", "eliminate": False}),
        ("with elimination too", {"method": "away"}),
        ("the working set and Newton steps, no elimination", {"eliminate": False}),
        ("the default", {}),
    ):
        solve = partial(certified, x, "A", **options)
        took = timed(solve)[0] if "method" in options else median_seconds(solve)
        yield Figure(f"contribution: {what}", took, "s")


def measure(quick: bool = False):
    for method in "away", "auto":
        certified(clusters(20_000, 10), method=method, tol=0.1)
    rows = []
    for figure in tables(quick):
        rows.append(figure.details)
        yield figure
    yield from convergence(quick)
    yield from findings(rows)
    yield from contributions(quick)
