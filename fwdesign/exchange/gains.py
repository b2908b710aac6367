"""What each exchange of a run for a candidate would gain, for any rows, scenarios and criterion.

The kernels' rank-two formulas need one row, one scenario, and D or a linear criterion. Here the
same is done with small matrices in the place of their numbers, for all the pairs at once.
"""

import numpy as np

from fwdesign.criteria.base import Criterion
from fwdesign.criteria.determinant import Determinant
from fwdesign.criteria.eigenvalue import Eigenvalue
from fwdesign.criteria.phi import Phi
from fwdesign.criteria.scenarios import Expansions, OverScenarios
from fwdesign.criteria.subset import Ds
from fwdesign.criteria.trace import Trace
from fwdesign.kernels.exchange import LEAST_DELTA
from fwdesign.numerics.spectrum import spectrum
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.problem import Problem
from fwdesign.support.arrays import Floats

#: Pairs times scenarios in one array, so that several stay in the cache.
CASES_AT_ONCE = 1 << 16


def can_exchange(criterion: Criterion) -> bool:
    known = Ds | Phi | Eigenvalue | OverScenarios
    return criterion.has_rank_one_steps or isinstance(criterion, known)


def suits_the_kernels(problem: Problem) -> bool:
    return problem.criterion.has_rank_one_steps and problem.layout.copies == 1


def work_of_a_pair(iterate: Iterate) -> float:
    """In the kernels' pairs, which are about nanoseconds."""
    (rows, scenarios), n = iterate.problem.layout, iterate.n
    criterion = getattr(iterate.problem.criterion, "inner", iterate.problem.criterion)
    if isinstance(criterion, Phi | Eigenvalue):
        return 2000 + 100 * n * n
    sweeps = 1 if isinstance(criterion, Determinant) else 2.5
    return scenarios * sweeps * rows**2 * (8 + 3 * rows + n / 4)


def exchange_gains(iterate: Iterate, leaving: Floats, entering: Floats) -> Floats:
    """The rise in log(value), by leaving run and entering candidate. Both are in `Plan.local`.

    It is minus infinity where the design would be singular.
    """
    (rows, count), n = iterate.problem.layout, iterate.n
    # By row, scenario, candidate and coordinate.
    old, new = (
        z.reshape(len(z), rows, n, count).transpose(1, 3, 0, 2) for z in (leaving, entering)
    )
    old, step = np.ascontiguousarray(old), max(CASES_AT_ONCE // (len(leaving) * count * rows), 8)
    criterion = iterate.problem.criterion
    with np.errstate(all="ignore"):
        parts = [
            np.ascontiguousarray(new[:, :, k : k + step]) for k in range(0, len(entering), step)
        ]
        if isinstance(criterion, OverScenarios):
            assert isinstance(iterate.expansion, Expansions)
            logs = criterion.standardised(criterion.each_log_value(iterate.whitening))
            shares, before = iterate.expansion.own_shares, criterion.mean(logs, criterion.power)
            each = (_in_each(criterion.inner, shares, old, part) for part in parts)
            gains = [
                criterion.mean(g.transpose(1, 2, 0) + logs, criterion.power) - before for g in each
            ]
        elif isinstance(criterion, Phi | Eigenvalue):
            gains = [_by_eigenvalues(iterate, old[:, 0], part[:, 0]) for part in parts]
        else:
            gains = [
                _in_each(criterion, iterate.expansion.shares[None], old, part)[0] for part in parts
            ]
    return np.nan_to_num(np.hstack(gains), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


def _in_each(criterion: Criterion, shares: Floats, old: Floats, new: Floats) -> Floats:
    """By scenario, run and candidate."""
    if isinstance(criterion, Trace):
        return -np.log(1 - _exchanged(old, new, shares)[1])
    gains = np.log(_exchanged(old, new, None)[0])
    if not isinstance(criterion, Ds):
        return gains / old.shape[-1]
    chosen = len(criterion.positions)  # The nuisance parameters' coordinates come last.
    return (gains - np.log(_exchanged(old[..., chosen:], new[..., chosen:], None)[0])) / chosen


def _exchanged(old: Floats, new: Floats, shares: Floats | None) -> tuple[Floats, Floats]:
    """det(M), and with `shares` the fall in the trace, once M = I has gained Z'Z and lost X'X.

    First the inverse falls by Y'Y. Then, with E = X Y', what X leaves is R = I - X X' + E E', and
    the inverse rises by Q' R^-1 Q, where Q = X - E Y. Matrices over rows lead every array.
    """
    rows, y, grown = len(old), new.copy(), np.ones(new.shape[1:3])
    for a in range(rows):
        for b in range(a):
            y[a] -= y[b] * np.einsum("kjn,kjn->kj", y[b], new[a])[..., None]
        own = 1 + np.einsum("kjn,kjn->kj", y[a], new[a])
        y[a] /= np.sqrt(own)[..., None]
        grown *= own
    shared = old[:, None] @ y.swapaxes(-1, -2)[None]
    left = np.einsum("abkij,cbkij->ackij", shared, shared)
    left += (np.eye(rows)[..., None, None] - np.einsum("akin,ckin->acki", old, old))[..., None]

    rise, fall = np.empty(0), np.empty(0)
    if shares is not None:
        weighed_old, weighed_y = old * shares[:, None], y * shares[:, None]
        of_y = np.einsum("akjn,bkjn->abkj", weighed_y, y)
        across = weighed_old[:, None] @ y.swapaxes(-1, -2)[None]
        across -= np.einsum("abkij,bckj->ackij", shared, of_y / 2)
        rise = -np.einsum("abkij,cbkij->ackij", shared, across)
        rise = (
            rise + rise.swapaxes(0, 1) + np.einsum("akin,ckin->acki", weighed_old, old)[..., None]
        )
        fall = np.einsum("aakj->kj", of_y)[:, None]

    ratio = grown[:, None]
    for a in range(rows):  # Gaussian elimination of R, with the same steps on both sides of Q S Q'.
        pivot = np.where(left[a, a] > LEAST_DELTA**2, left[a, a], np.nan)
        ratio, multiples = ratio * pivot, left[a + 1 :, a] / pivot
        left[a + 1 :, a + 1 :] -= multiples[:, None] * left[a, a + 1 :]
        if shares is not None:
            fall = fall - rise[a, a] / pivot
            rise[a + 1 :, a:] -= multiples[:, None] * rise[a, a:]
            rise[a + 1 :, a + 1 :] -= rise[a + 1 :, a, None] * multiples
    return ratio, fall


def _by_eigenvalues(iterate: Iterate, old: Floats, new: Floats) -> Floats:
    """The local axes are M's own eigenvectors."""
    logs, p = spectrum(iterate.whitening).logs, getattr(iterate.problem.criterion, "p", -np.inf)
    roots = np.exp((logs - logs[0]) / 2)
    lost, gained = (np.einsum("ria,rib->iab", z * roots, z * roots) for z in (old, new))
    values = np.linalg.eigvalsh(np.diag(roots**2) - lost[:, None] + gained)
    values[values < LEAST_DELTA**2] = np.nan

    def log_mean(values: Floats) -> Floats:
        dominant = values[..., -1:] if p > 0 else values[..., :1]
        rest = 0.0 if np.isinf(p) else np.log(np.mean((values / dominant) ** p, axis=-1)) / p
        return np.log(dominant[..., 0]) + rest

    return log_mean(values) - log_mean(roots**2)
