"""A first design by an integer program, for when random starts cannot meet all that is asked."""

import numpy as np

from fwdesign.exchange.blocks import tuning
from fwdesign.exchange.blocks.held import Held
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.exchange.blocks.points import Points
from fwdesign.exchange.blocks.problem import BlockProblem
from fwdesign.limits.conflicts import conflict
from fwdesign.limits.polytope import Limits
from fwdesign.limits.programs import INFEASIBLE, Program
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.errors import InputError


class _NoDesignError(Exception):
    """It is proven that there is none on these points."""


def whole_start(
    problem: BlockProblem, held: Held, target: Floats, rng: np.random.Generator
) -> Indices | None:
    """Each run's position among the points. If there can be no design, this says why."""
    layout, points, limits = problem.layout, held.points, problem.limits

    def can_be_met(some: Limits | None, replicates: bool = True) -> bool:
        try:
            _nearest(layout, points, some, replicates, np.zeros(len(points)), rng)
        except _NoDesignError:
            return False
        return True

    try:
        return _nearest(layout, points, limits, problem.replicates, target, rng)
    except _NoDesignError:
        pass
    among = "" if held.holds_everything else f", on the {len(points):,} most promising rows,"
    if limits is not None and can_be_met(None, problem.replicates):
        raise conflict(limits, can_be_met, f" by whole runs in these blocks{among}".rstrip(","))
    raise InputError(
        "Without replicates, each whole plot needs rows of its own that share a setting of the "
        f"hard-to-change factors, and{among} there are too few to fill them all. Allow replicates, "
        "or use fewer or smaller plots."
    )


def _nearest(
    layout: Layout,
    points: Points,
    limits: Limits | None,
    replicates: bool,
    target: Floats,
    rng: np.random.Generator,
) -> Indices | None:
    """A design that shares many runs with `target`.

    The variables are each row's runs, the blocks of each size at each setting, and the runs that a
    row shares. HiGHS's effort is counted in nodes, and if they run out there may be None.
    """
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    sizes, counts = np.unique(layout.sizes, return_counts=True)
    m, settings, wanted = len(points), len(points.distinct_keys), np.flatnonzero(target > 0)
    members = sparse.csr_array((np.ones(m), (points.settings, np.arange(m))))
    filled = sparse.kron(sparse.eye_array(settings), sizes[None])
    of_size = sparse.kron(np.ones((1, settings)), sparse.eye_array(len(sizes)))
    shared = sparse.eye_array(m, format="csr")[wanted], -sparse.eye_array(len(wanted))
    lines = [[members, -filled, None], [None, of_size, None], [shared[0], None, shared[1]]]
    lower = [np.zeros(settings), counts, np.zeros(len(wanted))]
    upper = [np.zeros(settings), counts, np.full(len(wanted), np.inf)]
    floors, caps = np.zeros(m), np.full(m, layout.runs if replicates else 1.0)
    if limits is not None:
        program = Program(limits, points.with_traits(points.y), 1.0)
        if program.has_crossed_bounds:
            raise _NoDesignError
        lines.append([program.matrix, None, None])
        lower, upper = [*lower, program.lower], [*upper, program.upper]
        floors, caps = program.floors, program.caps

    whole = m + settings * len(sizes)
    is_shared = np.arange(whole + len(wanted)) >= whole
    found = milp(
        -1.0 * is_shared,
        integrality=~is_shared,
        bounds=Bounds(
            np.pad(floors, (0, len(is_shared) - m)),
            np.concatenate([caps, np.tile(counts, settings), target[wanted]]),
        ),
        constraints=LinearConstraint(
            sparse.csc_matrix(sparse.block_array(lines)),
            np.concatenate(lower),
            np.concatenate(upper),
        ),
        options={"node_limit": tuning.PROGRAM_NODES, "mip_rel_gap": tuning.PROGRAM_GAP},
    )
    if found.status == INFEASIBLE:
        raise _NoDesignError
    if found.x is None:
        return None
    solution = np.rint(found.x[:whole]).astype(np.int64)
    return _dealt(layout, points, solution[:m], solution[m:].reshape(settings, -1), rng)


def _dealt(
    layout: Layout, points: Points, counts: Indices, plots: Indices, rng: np.random.Generator
) -> Indices:
    """`plots` says how many blocks of each size each setting has."""
    settings = np.empty(len(layout.sizes), np.int64)
    for size, of_size in zip(np.unique(layout.sizes), plots.T, strict=True):
        settings[layout.sizes == size] = np.repeat(np.arange(len(plots)), of_size)
    rows = rng.permutation(np.repeat(np.arange(len(points)), counts))
    runs = np.empty(layout.runs, np.int64)
    places = np.argsort(settings[layout.homes], kind="stable")
    runs[places] = rows[np.argsort(points.settings[rows], kind="stable")]
    return runs
