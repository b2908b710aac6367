"""An upper bound on a score over each of some boxes.

The score is a polynomial in the box's symbols, but for a remainder. Its terms in one variable alone
are maximised exactly, and each mixed term is bounded by itself. On a box that a boundary crosses,
multiples of the conditions are first taken away, so that the slope across the boundary cancels.
Under limits the charge is taken away too, term by term.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fwdesign.kernels.polynomials import largest_values
from fwdesign.numerics.metric import Metric
from fwdesign.numerics.whitening import product_rounding
from fwdesign.solver.iterate import Iterate
from fwdesign.spaces import tuning
from fwdesign.spaces.boxes import MARGIN_SLACK, Boxes, Expander, Limit
from fwdesign.spaces.charges import Charge, Charges
from fwdesign.spaces.taylor import INDICATOR, RANGE, SIGN, Monomial, Taylor
from fwdesign.support.arrays import Floats

#: Rounds in which each condition's multiplier is chosen in turn.
MULTIPLIER_ROUNDS = 3


class Form(NamedTuple):
    """The score |root x|^2, whose square root is off by at most sensitivity @ |x|.

    Under limits, what is sought is that less the charge at these prices, plus the `credit`. Over
    any design within the limits it averages no less than the score, so its peak is not negative.
    """

    root: Floats
    sensitivity: Floats
    prices: Floats | None = None
    credit: float = 0.0
    #: What `root` is of. Under scenarios, `root` is a stack and `sensitivity` has a row for each.
    metric: Metric | None = None
    #: What the best points come to, once the design is optimal.
    level: float = 1.0

    @classmethod
    def of(cls, iterate: Iterate) -> "Form":
        whitening, limits = iterate.whitening, iterate.problem.allowed.limits
        sensitivity = iterate.metric.sensitivity
        if not iterate.has_scenarios:
            norm = whitening.inner_norm * np.sqrt(iterate.expansion.shares.max())
            sensitivity = 2 * product_rounding(iterate.n) * norm * whitening.frame.column_norms
        metric, level = iterate.metric, 1 - iterate.prior_share
        plain = cls(metric.root(), sensitivity, metric=metric, level=level)
        if limits is None:
            return plain
        credit = limits.credit(iterate.prices) / limits.scale
        return plain._replace(prices=iterate.prices, credit=credit)


class Bounds(NamedTuple):
    upper: Floats  # 0 for a box with no point of the region
    urgency: Floats  # for each variable, how much splitting it promises
    #: The boxes, flattened onto a face wherever the score only rises towards it.
    faces: Boxes


def stacked(outputs: Sequence[Taylor], terms: Sequence[Monomial], count: int) -> Floats:
    """The coefficients, by box, output and term."""
    place = {monomial: t for t, monomial in enumerate(terms)}
    coefficients = np.zeros((count, len(outputs), len(terms)))
    for a, output in enumerate(outputs):
        for monomial, coefficient in output.terms.items():
            coefficients[:, a, place[monomial]] = coefficient
    return coefficients


class ScoreBounder:
    def __init__(self, expander: Expander, charges: Charges | None = None) -> None:
        """With `charges`, the expander's outputs end with their nodes."""
        self.expander, self.charges, algebra = expander, charges, expander.algebra
        outputs, limits, _ = expander.expand(expander.whole)
        self.n = n = len(outputs) - (len(charges.nodes) if charges else 0)
        outputs, totals, charged = outputs[:n], outputs[n:], []
        if charges is not None:
            prices = np.ones(len(charges.limits))
            charged = charges.on_boxes(expander, totals, expander.whole, prices)
        model = expander.model
        self.is_polynomial = model is None and all(output.is_polynomial for output in outputs)
        #: The regressors' monomials, and their coefficients in the whole box.
        self.terms = list(dict.fromkeys(term for output in outputs for term in output.terms))
        self.coefficients = stacked(outputs if model is None else [], self.terms, 1)[0]
        #: The score's monomials, each with its position.
        self.monomials: dict[Monomial, int] = {(): 0}
        count, pairs = len(self.terms), []
        for s, first in enumerate(self.terms):
            for t in range(s + 1):
                if (product := algebra.times(first, self.terms[t])) is not None:
                    place = self.monomials.setdefault(product, len(self.monomials))
                    pairs.append((place, s * count + t, 1.0 if s == t else 2.0))
        for other in [limit.margin for limit in limits] + [each.model for each in charged]:
            for monomial in other.terms:
                self.monomials.setdefault(monomial, len(self.monomials))
        self.collect = self._matrix(pairs, len(self.monomials), count * count)
        self._classify()
        if model is None:
            inexact = [expander.outputs[a] for a in range(n) if not outputs[a].is_polynomial]
        else:
            inexact = model.nodes
        used = frozenset().union(*(expander.builder.nodes[node].variables for node in inexact))
        self.inexact = np.isin(np.arange(len(algebra.symbols)), expander.free_variables(used))
        #: The variables in which some charge is no polynomial.
        self.rough = [j for each in charged if not each.model.is_polynomial for j in each.variables]
        #: The work of bounding one box, and of Python's part in a batch, by the count of terms.
        self.terms_in_all = sum(len(output.terms) for output in outputs) + 2 * len(expander.needed)
        self.cost = n * count * (n + count) / 8 + 6 * count**2 + 60 * self.terms_in_all
        self.batch_size = min(max(tuning.BATCH_ENTRIES // count**2, 1), tuning.BATCH_BOXES)
        if model is not None:
            self.terms_in_all += model.steps * count // 2
            self.cost += model.scenarios * (n * count * (n + count) / 8 + 8 * self.terms_in_all)
            self.batch_size = min(self.batch_size, tuning.BATCH_CASES // model.scenarios + 1)

    @staticmethod
    def _matrix(
        entries: Sequence[tuple[int, int, float]], rows: int, columns: int
    ) -> sparse.csr_array:
        i, j, values = np.array(entries, np.float64).reshape(-1, 3).T
        return sparse.csr_array((values, (i.astype(np.int64), j.astype(np.int64))), (rows, columns))

    def _classify(self) -> None:
        """Sort the monomials by how they are bounded. Matrices have a row for each variable."""
        symbols = self.expander.algebra.symbols
        #: For each variable, its own monomials' powers or levels, and their positions.
        self.own: dict[int, list[tuple[int, int]]] = {}
        self.never_negative = np.zeros(len(self.monomials), bool)
        self.at_most_one = np.zeros(len(self.monomials))
        squares, mixed, slopes = [], [], []
        for monomial, place in self.monomials.items():
            ranged = [(j, k) for j, k in monomial if symbols[j] == RANGE]
            slopes += [(j, place, k) for j, k in ranged if monomial != ((j, 1),)]
            if len(monomial) == 1:
                self.own.setdefault(monomial[0][0], []).append((monomial[0][1], place))
            elif monomial:
                mixed += [(j, place, 1.0) for j, _ in monomial]
                has_sign = any(symbols[j] == SIGN for j, _ in monomial)
                self.never_negative[place] = not has_sign and all(k % 2 == 0 for _, k in ranged)
                # A product of two or more numbers up to 1 is at most the mean of their squares.
                if sum(k for _, k in ranged) >= 2:
                    squares += [(j, place, 1 / len(ranged)) for j, _ in ranged]
                else:
                    self.at_most_one[place] = 1.0
        shape = len(symbols), len(self.monomials)
        self.squares, self.mixed, self.slopes = (
            self._matrix(entries, *shape) for entries in (squares, mixed, slopes)
        )
        self.linear = {j: place for j, own in self.own.items() for k, place in own
                       if k == 1 and symbols[j] != INDICATOR}  # fmt: skip

    def bound(self, boxes: Boxes, form: Form, slack: float) -> Bounds:
        """`slack` is how much the bounds may give away for the sake of speed."""
        outputs, limits, empty = self.expander.expand(boxes)
        with np.errstate(all="ignore"):
            score, remainder = self._score(outputs[: self.n], boxes.number, form)
            charged, doubt = self._charged(outputs[self.n :], boxes, form), np.zeros(boxes.number)
            if form.prices is not None:  # The sum is no square, so its errors are added outright.
                remainder *= 2 * np.sqrt(np.abs(score).sum(axis=0)) + remainder
                doubt = self._subtract(charged, form.credit, score)
            is_finite = np.isfinite(score).all(axis=0) & np.isfinite(remainder + doubt)
            score[:, ~is_finite] = 0.0
            largest, looseness = self._largest(score, boxes, slack)
            crossed = np.zeros(boxes.number, bool)
            for limit in limits:
                crossed |= limit.undecided
            if len(chosen := np.flatnonzero(crossed & is_finite & ~empty)):
                relaxed = self._lagrangian(score[:, chosen], limits, chosen, boxes.number)
                lower = self._largest(relaxed, boxes.take(chosen), slack)[0]
                largest[chosen] = np.fmin(largest[chosen], lower)
            if form.prices is None:
                upper = (np.sqrt(np.maximum(largest, 0.0)) + remainder) ** 2
            else:
                upper = largest + remainder
                looseness += self._doubts(charged, boxes, score)
            upper = np.where(is_finite, upper, np.inf)
            urgency = self._urgency(boxes, looseness, np.nan_to_num(upper - largest), score, limits)
            upper = np.where(empty, 0.0, np.maximum(upper + np.where(is_finite, doubt, 0.0), 0.0))
        faces = boxes
        if self.is_polynomial:
            faces = self._faces(boxes, score, np.where(crossed, np.inf, upper - largest))
        return Bounds(upper, urgency, faces)

    def spectral_bound(self, form: Form) -> float:
        """On a linear model's score in the whole box. With many factors, splitting is far looser.

        No monomial exceeds 1, so their vector's squared length is at most their count.
        """
        outputs = self.expander.expand(self.expander.whole)[0][: self.n]
        with np.errstate(all="ignore"):
            (images,), (remainder,) = self._images(outputs, 1, form)
        if not (np.isfinite(images).all() and np.isfinite(remainder)):
            return math.inf
        length = np.linalg.norm(images, 2) * math.sqrt(len(self.terms))
        return float((length * (1 + product_rounding(images.size)) + remainder) ** 2)

    def _score(self, outputs: list[Taylor], count: int, form: Form) -> tuple[Floats, Floats]:
        """Its coefficients, by monomial and box, and the error in its square root."""
        if self.expander.model is None:
            images, remainder = self._images(outputs, count, form)
        else:
            images, remainder = self._images_in_each(outputs, count, form)
        gram = images.transpose(0, 2, 1) @ images
        score = self.collect @ gram.reshape(count, -1).T
        lengths = np.sqrt(np.einsum("btt->bt", gram)).sum(axis=1)
        score[0] += (
            product_rounding(max(len(outputs), images.shape[1]) + len(self.terms)) * lengths**2
        )
        return score, remainder

    def _images(self, outputs: list[Taylor], count: int, form: Form) -> tuple[Floats, Floats]:
        """The root times the regressors, by box, coordinate and term, and their error's length."""
        regressors = stacked(outputs, self.terms, count)
        errors = np.column_stack([np.broadcast_to(output.error, count) for output in outputs])
        remainder = np.linalg.norm(errors @ np.abs(form.root).T, axis=1)
        remainder += np.abs(regressors).sum(axis=2) @ form.sensitivity
        return form.root @ regressors, remainder

    def _images_in_each(
        self, outputs: list[Taylor], count: int, form: Form
    ) -> tuple[Floats, Floats]:
        """The same, with coordinates for every row in every scenario."""
        model, terms = self.expander.model, len(self.terms)
        assert model is not None
        if form.metric is None:  # Only the charge is wanted, which the model must not spoil.
            return np.zeros((count, 1, terms)), np.zeros(count)
        place = {monomial: t for t, monomial in enumerate(self.terms)}
        regressors = np.zeros((model.scenarios, len(outputs), terms, count))
        errors = np.empty((model.scenarios, len(outputs), count))
        for a, output in enumerate(outputs):
            errors[:, a] = output.error
            for monomial, coefficient in output.terms.items():
                regressors[:, a, place[monomial]] = coefficient
        n = len(outputs) // model.rows
        shape, roots = (
            (model.scenarios, model.rows, n, -1),
            form.root.reshape(model.scenarios, 1, -1, n),
        )
        rounding = form.sensitivity.reshape(-1, 1, 1, n) @ np.abs(regressors).sum(axis=2).reshape(
            shape
        )
        spread = (np.abs(roots) @ errors.reshape(shape)).reshape(-1, count)
        remainder = np.linalg.norm(spread, axis=0) + np.linalg.norm(
            rounding.reshape(-1, count), axis=0
        )
        images = (roots @ regressors.reshape(shape)).reshape(-1, terms, count)
        return np.ascontiguousarray(images.transpose(2, 0, 1)), remainder

    def _charged(self, totals: list[Taylor], boxes: Boxes, form: Form) -> list[Charge]:
        if self.charges is None or form.prices is None:
            return []
        return self.charges.on_boxes(self.expander, totals, boxes, form.prices)

    def _subtract(self, charged: list[Charge], credit: float, score: Floats) -> Floats:
        """Make the score a net one, in place, and return the error that this adds."""
        sizes, error = np.abs(score).sum(axis=0) + abs(credit), np.zeros(score.shape[1])
        score[0] += credit
        for price, model, _ in charged:
            for monomial, coefficient in model.terms.items():
                score[self.monomials[monomial]] -= price * coefficient
            sizes += abs(price) * (model.size + model.error)
            error += abs(price) * model.error
        return error + product_rounding(len(charged) + len(self.monomials)) * sizes

    def _doubts(self, charged: list[Charge], boxes: Boxes, score: Floats) -> Floats:
        """How much splitting each variable promises, for the sake of the charges' remainders.

        No split removes a jump in a continuous variable. It only brings the box's best point
        nearer to the jump, and so gains about the slope.
        """
        doubts = np.zeros(boxes.lows.shape)
        if not self.rough:
            return doubts
        widths, slopes = self.expander.widths(boxes), (self.slopes @ np.abs(score)).T
        for j, place in self.linear.items():
            slopes[:, j] += np.abs(score[place])
        slopes[:, ~self.expander.coordinates.continuous] = np.inf
        for price, model, used in charged:
            if used and not model.is_polynomial:
                own = widths[:, used]
                error = np.minimum(abs(price) * model.error + np.zeros(boxes.number), 1e100)[
                    :, None
                ]
                shares = own / np.maximum(own.max(axis=1, keepdims=True), 1e-300)
                doubts[:, used] += shares * np.minimum(error, slopes[:, used] + error * own)
        return doubts

    def _largest(self, score: Floats, boxes: Boxes, slack: float) -> tuple[Floats, Floats]:
        """A bound on the polynomial, and each variable's part in its mixed terms."""
        expander = self.expander
        sizes = np.where(self.never_negative[:, None], np.maximum(score, 0.0), np.abs(score))
        total, squares = score[0] + self.at_most_one @ sizes, self.squares @ sizes
        for j in range(len(squares)):
            own, symbol = self.own.get(j, []), expander.algebra.symbols[j]
            if symbol != RANGE:
                alone = score[[place for _, place in own]]
                total = total + np.max(np.abs(alone) if symbol == SIGN else alone, 0, initial=0.0)
            elif own or squares[j].any():
                terms = np.zeros((boxes.number, max([2, *(k for k, _ in own)]) + 1))
                for k, place in own:
                    terms[:, k] = score[place]
                terms[:, 2] += squares[j]
                levels, out = expander.coordinates.variables[j].levels, np.empty(boxes.number)
                levels = np.empty(0) if levels is None else levels
                ends = boxes.lows[:, j].copy(), boxes.highs[:, j].copy()
                largest_values(terms, levels, *ends, slack / len(squares), out)
                total = total + out
        return total, (self.mixed @ np.abs(score)).T

    def _lagrangian(
        self, score: Floats, limits: list[Limit], chosen: np.ndarray, count: int
    ) -> Floats:
        """The score less multiples of the margins, which is at least the score in the region."""
        linear, margins = list(self.linear.values()), []
        for limit in limits:
            margin = np.zeros_like(score)
            for monomial, coefficient in limit.margin.terms.items():
                margin[self.monomials[monomial]] = np.broadcast_to(coefficient, count)[chosen]
            error = np.broadcast_to(limit.margin.error, count)[chosen] + MARGIN_SLACK
            usable = limit.undecided[chosen] & np.isfinite(margin).all(axis=0) & np.isfinite(error)
            if usable.any():
                margin[:, ~usable] = 0.0
                margins.append((margin, np.where(usable, error, 0.0), limit.is_equality))
        multipliers, relaxed = np.zeros((len(margins), len(chosen))), score.copy()
        for _ in range(MULTIPLIER_ROUNDS if len(margins) > 1 else 1):
            for k, (margin, error, is_equality) in enumerate(margins):
                relaxed += multipliers[k] * margin
                multipliers[k] = _multiplier(
                    relaxed[linear], margin[linear], margin[0], error, is_equality
                )
                relaxed -= multipliers[k] * margin
        for multiplier, (margin, error, _) in zip(multipliers, margins, strict=True):
            rounding = product_rounding(len(margins)) * np.abs(margin).sum(axis=0)
            relaxed[0] += np.abs(multiplier) * (error + rounding)
        return relaxed

    def _urgency(
        self, boxes: Boxes, looseness: Floats, remainder: Floats, score: Floats, limits: list[Limit]
    ) -> Floats:
        widths = self.expander.widths(boxes)
        shares = widths / np.maximum(widths.max(axis=1, keepdims=True), 1e-300)
        variation = np.abs(score[1:]).sum(axis=0)
        urgency = looseness + shares * (self.inexact * np.minimum(remainder, 1e100)[:, None])
        for limit in limits:
            own = limit.variables
            urgency[:, own] += shares[:, own] * (limit.undecided * variation)[:, None]
        return np.where(widths > 0, urgency + shares * (1e-9 * variation[:, None] + 1e-200), 0.0)

    def _faces(self, boxes: Boxes, score: Floats, error: Floats) -> Boxes:
        lows, highs = boxes.lows.copy(), boxes.highs.copy()
        # By Markov's inequality, a polynomial's slope is at most its size times its degree squared.
        degree = max(k for monomial in self.monomials for _, k in (*monomial, (0, 1)))
        others = self.slopes @ np.abs(score) + 2 * degree**2 * error
        for j, place in self.linear.items():
            if self.expander.algebra.symbols[j] == RANGE and j not in self.rough:
                lows[:, j] = np.where(score[place] > others[j], boxes.highs[:, j], lows[:, j])
                highs[:, j] = np.where(-score[place] > others[j], boxes.lows[:, j], highs[:, j])
        return Boxes(lows, highs)


def _multiplier(
    slopes: Floats, normals: Floats, level: Floats, error: Floats, is_equality: bool
) -> Floats:
    """The one that gives the least bound on a linear function: it cancels one slope, or is zero."""
    options = np.nan_to_num(np.vstack([np.zeros(len(level)), slopes / normals]), posinf=0, neginf=0)
    if not is_equality:
        options = np.maximum(options, 0.0)
    bounds = np.abs(options) * error - options * level
    for slope, normal in zip(slopes, normals, strict=True):
        bounds += np.abs(slope - options * normal)
    return options[bounds.argmin(axis=0), np.arange(len(level))]
