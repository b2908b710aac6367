"""Slow, obvious versions of the mathematics: the oracle for everything else."""

import mpmath
import numpy as np

POWERS = {"A": -1.0, "D": 0.0}


def information(x, support, weights):
    rows = np.asarray(x, float)[support]
    return rows.T @ (weights[:, None] * rows)


def value(M, criterion):
    p, eigenvalues = POWERS.get(criterion, criterion), np.linalg.eigvalsh(M)
    if p == 0:
        return np.exp(np.log(eigenvalues).mean())
    return np.mean(eigenvalues**p) ** (1 / p)


def scores(x, M, criterion):
    """beta_i / trace M^p."""
    p, (eigenvalues, vectors) = POWERS.get(criterion, criterion), np.linalg.eigh(M)
    return (np.asarray(x, float) @ vectors) ** 2 @ eigenvalues ** (p - 1) / np.sum(eigenvalues**p)


def check_certificate(design, x, criterion=None, slack=1e-10):
    """Recompute all that a design claims, from its weights and every row."""
    criterion = design.criterion if criterion is None else criterion
    assert design.support.dtype == np.int64
    assert (np.diff(design.support) > 0).all()
    assert (design.weights > 0).all()
    assert abs(design.weights.sum() - 1) < 1e-12
    M = information(x, design.support, design.weights)
    np.testing.assert_allclose(design.information, M, rtol=1e-9, atol=1e-12 * abs(M).max())
    assert abs(design.value / value(M, criterion) - 1) < max(slack, 1e-9)
    assert 0 <= design.efficiency_bound <= (1 + slack) / scores(x, M, criterion).max()
    if design.status == "optimal":
        assert design.efficiency_bound >= 1 / (1 + design.tol)


def check_certificate_exactly(design, x):
    """The same in 120 digits, for data on which float64 is no judge."""
    with mpmath.workdps(120):
        n = x.shape[1]
        weights = [mpmath.mpf(w) for w in design.weights]
        rows = [mpmath.matrix(row.tolist()) for row in x[design.support]]
        M = sum((w * r * r.T for w, r in zip(weights, rows, strict=True)), mpmath.zeros(n))
        inverse = (M / sum(weights)) ** -1
        trace = sum(inverse[k, k] for k in range(n))
        if design.criterion == "A":
            form, exact = inverse * inverse / trace, n / trace
        else:
            form, exact = inverse / n, mpmath.det(inverse) ** (mpmath.mpf(-1) / n)
        # The form's Cholesky factor ranks the rows well enough in long double to shortlist them.
        root = np.array(
            [
                [np.longdouble(str(v)) for v in r]
                for r in mpmath.cholesky(form / form[0, 0], tol=0).tolist()
            ]
        )
        x = np.unique(x, axis=0)
        shortlist = x[np.argsort(((x @ root) ** 2).sum(axis=1))[-200:]]
        peak = max((r.T * form * r)[0] for r in map(mpmath.matrix, shortlist.tolist()))
        assert design.efficiency_bound <= 1 / peak
        assert abs(design.value / exact - 1) < max(design.tol / 10, 1e-12)


def frank_wolfe(x, u, criterion, method, steps):
    """The paper's algorithms, with every quantity recomputed and a search for the step length."""
    counts = {"add": 0, "decrease": 0, "drop": 0}
    for _ in range(steps):
        score = scores(x, x.T @ (u[:, None] * x), criterion)
        j, i = score.argmax(), np.where(u > 0, score, np.inf).argmin()
        if method == "away" and 1 - score[i] >= score[j] - 1:
            j = i
        options = np.flatnonzero((score > 1) | (u > 0)) if method == "best" else [j]
        moves = [_line_search(x, u, k, criterion) for k in options]
        u, kind = max(moves, key=lambda move: value(x.T @ (move[0][:, None] * x), criterion))
        counts[kind] += 1
    return u, counts


def _line_search(x, u, j, criterion):
    def moved(lam):
        v = u.copy()
        v[j] += lam
        return v / (1 + lam)

    def rising(lam):
        M = x.T @ (moved(lam)[:, None] * x)
        return np.linalg.cond(M) > 1e12 or scores(x[[j]], M, criterion)[0] > 1

    low, high = -u[j], 100.0
    if not rising(low):
        return moved(low), "drop"
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) else (low, middle)
    return moved(low), "add" if low > 0 else "decrease"
