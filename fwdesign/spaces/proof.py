"""Branch and bound: splitting boxes until none can hold a score above a limit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fwdesign.limits.proposals import rounded_up
from fwdesign.spaces import tuning
from fwdesign.spaces.boxes import Boxes, Expander
from fwdesign.spaces.climbing import Climber
from fwdesign.spaces.score_bounds import Bounds, Form
from fwdesign.spaces.space import Space
from fwdesign.support.arrays import Floats

#: Batches that threads bound side by side. It is fixed, so no result depends on the threads.
BATCHES_IN_A_WAVE = 8
#: Once in this many waves, a search starts from the centres of this many of the worst boxes.
WAVES_BETWEEN_CLIMBS, CLIMBS = 4, 16
#: A box is split at most this many times before its parts are bounded.
MOST_SPLITS = 4
#: Where a point that cannot be used beats the limit, the bound need only be this near its score.
ROUGHLY = 1e-3
#: From this part of the work, each doubling of it must leave less than this part of the excess,
#: once the worst box is this narrow. If not, the excess is rounding, which no split will cure.
FIRST_LOOK, STUCK, NARROW = 0.01, 0.9, 1e-3


class Proof(NamedTuple):
    peak: float  # no point of the region scores more
    violators: Floats  # points found that score more than the limit


class Frontier(NamedTuple):
    """Boxes that are not yet settled, each with the bound that its parent had."""

    boxes: Boxes
    upper: Floats

    def take(self, chosen: np.ndarray | slice) -> "Frontier":
        return Frontier(self.boxes.take(chosen), self.upper[chosen])

    def joined(self, *others: "Frontier") -> "Frontier":
        each = [self, *others]
        lows, highs = map(np.vstack, zip(*(part.boxes for part in each), strict=True))
        return Frontier(Boxes(lows, highs), np.concatenate([part.upper for part in each]))


def prove(
    space: Space,
    form: Form,
    limit: float,
    slack: float,
    work: float,
    climber: Climber,
    goes_on: Callable[[], bool],
    stop_at_violators: bool,
) -> Proof:
    """Worst box first, while there is `work` left and it `goes_on`. The first is always done."""
    bounder, expander = space.bounder_within(work, form), space.expander
    frontier = Frontier(expander.whole, np.full(1, np.inf))
    batch_size = bounder.batch_size
    violators, peak, spent, waves = np.empty((0, len(space.coordinates.names))), 0.0, 0.0, 0
    next_look, excess = work * FIRST_LOOK, np.inf

    def bounded(batch: Frontier) -> tuple[Bounds, Floats]:
        bounds = bounder.bound(batch.boxes, form, slack)
        upper = _exact_on_points(space, batch.boxes, form, bounds.upper)
        return bounds, np.minimum(upper, batch.upper)

    while len(frontier.upper) and (waves == 0 or (spent < work and goes_on())):
        wave, frontier = _worst(frontier, BATCHES_IN_A_WAVE * batch_size)
        firsts = range(0, len(wave.upper), batch_size)
        batches = [wave.take(slice(first, first + batch_size)) for first in firsts]
        found = list(climber.executor.map(bounded, batches))
        spent += bounder.cost * len(wave.upper)
        spent += tuning.BATCH_OVERHEAD * bounder.terms_in_all * len(batches)
        waves += 1

        uppers = np.concatenate([upper for _, upper in found])
        if waves % WAVES_BETWEEN_CLIMBS == 0 and uppers.max() > limit:
            starts = expander.centres(wave.boxes.take(np.argsort(-uppers)[:CLIMBS]))
            points, scores = climber.from_near(starts, form)
            if scores.max(initial=0.0) > limit:
                points = points[scores > limit]
                violators = np.vstack([violators, points[space.region.admits(points)]])
                limit = float(scores.max()) * (1 + ROUGHLY)

        parts = []
        for bounds, upper in found:
            is_open = (upper > limit) & bounds.urgency.any(axis=1)
            peak = max(peak, float(upper[~is_open].max(initial=0.0)))
            parts.append(_split(expander, bounds, upper, is_open, batch_size))
        frontier = frontier.joined(*parts)
        if len(violators) and stop_at_violators:
            break
        if spent > next_look and len(frontier.upper):
            worst = _worst(frontier, 1)[0]
            before, excess, next_look = excess, worst.upper[0] - limit, 2 * spent
            if excess > STUCK * before and expander.widths(worst.boxes).max() < NARROW:
                break
    return Proof(max(peak, float(frontier.upper.max(initial=0.0))), violators)


def _worst(frontier: Frontier, count: int) -> tuple[Frontier, Frontier]:
    order = np.argpartition(-frontier.upper, min(count, len(frontier.upper)) - 1)
    return frontier.take(order[:count]), frontier.take(order[count:])


def _exact_on_points(space: Space, boxes: Boxes, form: Form, upper: Floats) -> Floats:
    """A box of one point needs no expansion, which a jump in the model might leave loose."""
    single = np.flatnonzero(np.all(boxes.lows == boxes.highs, axis=1) & (upper > 0))
    is_exact = space.bounder.is_polynomial and not space.bounder.rough
    if is_exact or space.region.opaque or not len(single):
        return upper
    points, upper = space.expander.centres(boxes.take(single)), upper.copy()
    inside = space.region.admits(points)
    rows = space.rows(single[inside], points[inside])
    if space.model is None:
        lengths = np.linalg.norm(rows.x @ form.root.T, axis=1) + np.abs(rows.x) @ form.sensitivity
        upper[rows.numbers] = lengths**2
    else:
        upper[rows.numbers] = 0.0 if form.metric is None else rounded_up(form.metric.score(rows.x))
    if space.charges is not None and form.prices is not None:
        upper[rows.numbers] += form.credit - space.charges.limits.charges(rows, form.prices)
    return upper


def _split(
    expander: Expander, bounds: Bounds, upper: Floats, is_open: np.ndarray, batch_size: int
) -> Frontier:
    boxes, upper, urgency = bounds.faces.take(is_open), upper[is_open], bounds.urgency[is_open]
    for splits in range(MOST_SPLITS):
        if splits and 2 * boxes.number > min(tuning.SMALL_BATCH, batch_size):
            break
        urgency = np.where(expander.widths(boxes) > 0, urgency, 0.0)
        can = urgency.max(axis=1) > 0
        along, narrowed = urgency[can].argmax(axis=1), urgency[can]
        narrowed[np.arange(len(along)), along] /= 2
        whole = Frontier(boxes.take(~can), upper[~can])
        parts = Frontier(expander.halves(boxes.take(can), along), np.tile(upper[can], 2))
        boxes, upper = whole.joined(parts)
        urgency = np.vstack([urgency[~can], narrowed, narrowed])
    return Frontier(boxes, upper)
