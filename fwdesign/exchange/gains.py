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
from fwdesign.exchange.trial import Plan
from fwdesign.kernels.exchange import LEAST_DELTA
from fwdesign.numerics.spectrum import spectrum
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.problem import Problem
from fwdesign.support.arrays import Floats, Indices

#: Pairs times scenarios in one array, so that several stay in the cache.
CASES_AT_ONCE = 1 << 16
#: An average over more than twice this many scenarios has its gains estimated on so many.
SAMPLED_SCENARIOS = 32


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
    tried = SAMPLED_SCENARIOS if _is_sampled(iterate.problem) else scenarios
    return tried * sweeps * rows**2 * (8 + 3 * rows + n / 4)


def _is_sampled(problem: Problem) -> bool:
    is_average = (
        isinstance(problem.criterion, OverScenarios) and problem.criterion.log_optima is None
    )
    return is_average and problem.layout.scenarios > 2 * SAMPLED_SCENARIOS


def exchange_gains(
    plan: Plan,
    x: Floats,
    scores: Floats,
    leaving: Indices,
    entering: Indices,
    rng: np.random.Generator,
) -> Floats:
    """The rise in log(value), by leaving run and entering candidate. -inf means singular.

    Those are positions among lines `x` with these `scores`. A last line and column are for no run.
    """
    iterate, criterion = plan.iterate, plan.iterate.problem.criterion
    scenarios = np.arange(iterate.problem.layout.scenarios)
    if is_sampled := _is_sampled(iterate.problem):
        assert isinstance(iterate.expansion, Expansions)
        order, marks = rng.permutation(scenarios), np.arange(SAMPLED_SCENARIOS) + rng.random()
        shares = np.cumsum(iterate.expansion.influence[order])[:-1]
        scenarios = order[np.searchsorted(shares, marks / SAMPLED_SCENARIOS)]
    old, new = (_local(plan, x, positions, scenarios) for positions in (leaving, entering))
    step = max(CASES_AT_ONCE // old[..., 0].size, 8)
    parts = (np.ascontiguousarray(new[:, :, k : k + step]) for k in range(0, new.shape[2], step))

    with np.errstate(all="ignore"):
        if isinstance(criterion, Phi | Eigenvalue):
            gains = np.hstack([_by_eigenvalues(iterate, old[:, 0], part[:, 0]) for part in parts])
        elif not isinstance(criterion, OverScenarios):
            shares = iterate.expansion.shares[None]
            gains = np.hstack([_in_each(criterion, shares, old, part)[0] for part in parts])
        else:
            assert isinstance(iterate.expansion, Expansions)
            shares = iterate.expansion.own_shares[scenarios]
            each = (_in_each(criterion.inner, shares, old, part) for part in parts)
            if is_sampled:
                gains = np.hstack([own.mean(axis=0) for own in each])
                gains += _slope_missed(new, shares, scores[entering] / plan.runs)
                gains -= _slope_missed(old, shares, scores[leaving] / plan.runs)[:, None]
            else:
                logs = criterion.standardised(criterion.each_log_value(iterate.whitening))
                after = [
                    criterion.mean(own.transpose(1, 2, 0) + logs, criterion.power) for own in each
                ]
                gains = np.hstack(after) - iterate.log_value
    return np.nan_to_num(gains, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


def _local(plan: Plan, x: Floats, positions: Indices, scenarios: Indices) -> Floats:
    """As `Plan.local`, but by row, scenario, candidate and coordinate, and then a line of zeros."""
    iterate, (rows, count) = plan.iterate, plan.iterate.problem.layout
    z = np.zeros((rows, len(scenarios), len(positions) + 1, iterate.n))
    lines = x.reshape(len(x), rows, iterate.n, count)[..., scenarios][positions].transpose(
        1, 3, 0, 2
    )
    if iterate.has_scenarios:
        z[:, :, :-1] = lines @ iterate.to_local[scenarios].transpose(0, 2, 1)
    elif len(positions):
        z[:, :, :-1] = iterate.local(lines.reshape(-1, iterate.n)).reshape(lines.shape)
    return z / np.sqrt(plan.runs)


def _slope_missed(z: Floats, shares: Floats, slopes: Floats) -> Floats:
    """A gain is mostly its slope, which is known under all scenarios. Only the rest is sampled."""
    return np.append(slopes, 0.0) - np.einsum("rkja,rkja,ka->j", z, z, shares) / len(shares)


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
