"""Limits in blocks: weights within them, their prices, and their form for the kernel."""

import numpy as np

from fwdesign.exchange.blocks.points import Points
from fwdesign.limits.polytope import Limits
from fwdesign.limits.programs import NEGLIGIBLE, Program
from fwdesign.numerics.rank import dependences
from fwdesign.passes.candidates import Batch
from fwdesign.solver.feasibility import Outside
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.errors import InputError

#: The kernel's `Sums`.
Sums = tuple[Indices, Floats, Floats, Floats, Floats]


def widened(limits: Limits, points: Points, weights: Floats, known: Floats | None) -> Floats:
    """From weights within the limits, others that reach every setting that the limits allow.

    For fixed blocks, give the rows of what is `known`: the weights must then span with a constant.
    """
    program, parts = Program(limits, points.with_traits(points.y), limits.scale), [weights]
    lifted = np.column_stack([np.ones(len(points)), points.y])
    for _ in range(len(points.distinct_keys) + points.n + 1):
        weights = np.mean(parts, axis=0)
        worth, lacking = np.where(points.sums(weights) > NEGLIGIBLE, 0.0, 1.0)[points.settings], []
        if known is not None:
            rows = np.vstack([lifted[weights > NEGLIGIBLE], np.pad(known, [(0, 0), (1, 0)])])
            lacking = dependences(rows, np.full(points.n + 1, 1e-12))
            worth += Outside.of(lacking)(Batch(lifted, 0)).values if lacking else 0.0
        vertex = program.best(worth) if worth.any() else None
        if vertex is None or vertex.value < 1000 * NEGLIGIBLE:
            break
        parts.append(vertex.counts / limits.scale)
    if lacking:
        raise InputError(
            "The limits leave too few different runs to estimate the model besides the effects of "
            "fixed blocks."
        )
    return weights if len(parts) == 1 else (parts[0] + weights) / 2


def best_prices(limits: Limits, points: Points, scores: Floats) -> Floats | None:
    """Those under which the points' scores promise least."""
    vertex = Program(limits, points.with_traits(points.y), limits.scale).best(scores)
    return None if vertex is None else vertex.prices


def as_sums(limits: Limits | None, points: Points, counts: Indices, columns: Indices) -> Sums:
    """For a design with these counts, on the points at `columns`. Each sum is about 1 a run."""
    if limits is None:
        none = np.empty((len(columns), 0))
        return none.astype(np.int64), none, np.empty(0), np.empty(0), np.empty(0)
    rows, ones = points.with_traits(points.y), np.ones(len(columns))
    slots, amounts = [], []
    for family in limits.families:
        own = rows.traits[family.trait, columns]
        slots.append(family.constraints.start * ones if family.is_total else own)
        amounts.append(own / family.typical if family.is_total else ones)
    sums = np.array([limits.lower, limits.upper, limits.used(rows, counts)]) / limits.sizes
    if limits.row_bounds:
        slots.append(len(limits) + np.arange(len(columns)))
        amounts.append(ones)
        sums = np.hstack([sums, np.array([*limits.box(rows), counts])[:, columns]])
    least, most, used = np.ascontiguousarray(sums)
    return np.column_stack(slots).astype(np.int64), np.column_stack(amounts), least, most, used
