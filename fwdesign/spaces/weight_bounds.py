"""A rough bound on a generalised linear model's score, for where Taylor models would cost too much.

A score only rises with each scenario's weight. So each is given its greatest on the box, and the
scenarios add up to one quadratic form. That is a hundred times cheaper, but only of first order.
"""

import numpy as np

from fwdesign.models.weights import ROOT_WEIGHTS
from fwdesign.spaces import tuning
from fwdesign.spaces.boxes import Boxes, Expander, Limit
from fwdesign.spaces.charges import Charges
from fwdesign.spaces.parametric import Parametric
from fwdesign.spaces.score_bounds import Form, ScoreBounder, stacked
from fwdesign.spaces.taylor import Taylor
from fwdesign.support.arrays import Floats

#: The relative error allowed to the predictors, the weights, and the sum of the forms.
ROUNDING = 1e-9


class WeightBounder(ScoreBounder):
    def __init__(self, expander: Expander, charges: Charges | None, model: Parametric) -> None:
        """The expander gives the model's inputs: the regressors, and any precision's root."""
        super().__init__(expander, charges)
        self.model, self.guess, self.is_polynomial = (
            model,
            np.array(model.parameters)[..., 0],
            False,
        )
        self.cost += model.scenarios * (tuning.WORK_OF_A_WEIGHT + len(self.terms))
        self.batch_size = min(self.batch_size, tuning.BATCH_WEIGHTS // model.scenarios + 1)
        #: How far each variable moves the predictor from its middle, in the usual scenario.
        self.reaches = np.zeros(len(expander.coordinates.names))
        sizes = np.abs(self.coefficients[: len(self.guess)].T @ self.guess).mean(axis=1)
        for monomial, size in zip(self.terms, sizes, strict=True):
            self.reaches[[j for j, _ in monomial]] += size

    @property
    def boxes_for_taylor(self) -> float:
        """About how many leave the predictor within 1 of its middle, where a parabola fits."""
        count = np.count_nonzero(self.reaches > 1)
        return float(np.prod(np.maximum(count * self.reaches, 1.0)))

    def _images(self, outputs: list[Taylor], count: int, form: Form) -> tuple[Floats, Floats]:
        n = len(self.guess)
        regressors = stacked(outputs[:n], self.terms, count)
        errors = np.column_stack([np.broadcast_to(output.error, count) for output in outputs[:n]])
        sizes = np.abs(regressors).sum(axis=2)
        weights = self._greatest_weights(regressors, errors + ROUNDING * sizes)
        if self.model.has_precision:
            weights *= np.broadcast_to(outputs[n].high, count)[:, None] ** 2
        forms = (weights @ (form.root.transpose(0, 2, 1) @ form.root).reshape(-1, n * n)).reshape(
            count, n, n
        )
        forms += np.eye(n) * (n * ROUNDING * forms + 1e-300)
        is_finite = np.asarray(np.isfinite(forms).all(axis=(1, 2)))
        roots = np.linalg.cholesky(np.where(is_finite[:, None, None], forms, np.eye(n))).transpose(
            0, 2, 1
        )
        remainder = np.linalg.norm(np.abs(roots) @ errors[:, :, None], axis=(1, 2))
        remainder += np.sqrt(n * np.sum((weights @ form.sensitivity**2) * sizes**2, axis=1))
        return roots @ regressors, np.where(is_finite, remainder, np.inf)

    def _greatest_weights(self, regressors: Floats, errors: Floats) -> Floats:
        """By box and scenario. Poisson's rises with the predictor. The others peak at zero."""
        middle, reach = np.zeros(0), errors @ np.abs(self.guess)
        for t, monomial in enumerate(self.terms):
            own = np.ascontiguousarray(regressors[:, :, t]) @ self.guess
            if monomial:
                reach += np.abs(own, out=own)
            else:
                middle = own
        best = (
            middle + reach
            if self.model.family == "poisson"
            else np.maximum(np.abs(middle) - reach, 0.0)
        )
        return ROOT_WEIGHTS[str(self.model.family)](best) ** 2 * (1 + ROUNDING)

    def _urgency(
        self, boxes: Boxes, looseness: Floats, remainder: Floats, score: Floats, limits: list[Limit]
    ) -> Floats:
        moves = self.expander.widths(boxes) * self.reaches * np.abs(score[0])[:, None]
        return super()._urgency(boxes, looseness, remainder, score, limits) + moves
