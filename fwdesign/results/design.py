"""An approximate design with its certificate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fwdesign.numerics.containment import contained, half_widths, least_quality
from fwdesign.reports import report
from fwdesign.results.base import DesignResult
from fwdesign.results.ellipsoid import Ellipsoid, ellipsoid_fields
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError, count_of
from fwdesign.support.history import History, Status


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(DesignResult):
    """Which candidates to run and in what proportion, and how close to optimal that is."""

    _kind = "design"

    #: One for each support row: positive, and summing to 1.
    weights: Floats
    status: Status
    tol: float
    iterations: int
    history: History
    #: For pictures: some rows' numbers, scores, first factors (NaN if unknown) and two regressors.
    _sketch: Floats
    #: B with |B x| <= 1 for every candidate. None with a cap or earlier information.
    _dual: Floats | None
    #: Of full rank, for where `_dual` is not: the box around |B x| <= 1 holds the candidates.
    _cover: Floats | None
    #: The coordinates of such a cylinder's base, for Ds.
    _base: tuple[int, ...]
    #: For `Phi`, the exponent by which the dual is judged.
    _q: float | None = None
    #: The relative error that rounding may have left in `value`.
    _noise: float = 0.0

    @property
    def ellipsoid(self) -> Ellipsoid:
        """The dual: an ellipsoid around the origin that holds every candidate's regressors.

        The support lies on its boundary. For `Ds` and a partial `Linear`, it is a cylinder.
        """
        return self._dual_ellipsoid(self.tol)

    def _dual_ellipsoid(self, tol: float) -> Ellipsoid:
        if self._dual is None or self._cover is None:
            raise InputError(
                "This design has no enclosing ellipsoid: it has a cap or earlier information, or "
                "was stopped before every row had been read."
            )
        root, shape, kept = contained(self._dual, half_widths(self._cover))
        bound, n = self.efficiency_bound, len(self.regressors)
        if len(root) == n:
            kept = min(kept, contained(self._dual, half_widths(self._dual)).kept)
        bound *= kept
        if self._q is not None:
            # Rounding may have spoilt the dual's lesser eigenvalues, so measure the duality gap.
            quality = least_quality(self._dual, kept, shape, self._q)
            bound = min(self.efficiency_bound, n * self.value * quality / (1 + self._noise))
        short = Status.precision_limit if self.status is Status.optimal else self.status
        return Ellipsoid(
            core_set=self.support,
            weights=self.weights,
            efficiency_bound=bound,
            status=Status.optimal if bound * (1 + tol) >= 1 else short,
            tol=tol,
            coordinates=self.regressors,
            point_count=self.candidate_count,
            notes=self.notes,
            _sketch=self._sketch[:, [0, *range(-min(n, 2), 0)]],
            _factors=self._factors,
            _records=self._records,
            **ellipsoid_fields(np.zeros(n), root, shape, list(self._base) or None),
        )

    def _own_columns(self) -> dict[str, NDArray[Any]]:
        return {"row": self.support, "weight": self.weights}

    def _report(self) -> report.Report:
        optimal = self.status is Status.optimal
        title = f"{self.criterion}-optimal design" if optimal else f"Design for {self.criterion}"
        title += f" on {len(self.support):,} of {count_of(self.candidate_count, 'candidate')}"
        work = f"{count_of(self.iterations, 'iteration')}, {self.passes:.2f} passes"
        facts = [
            ("status", report.outcome(self.status, self.tol)),
            (
                "efficiency",
                f"at least {report.bound_text(self.efficiency_bound)}, proven over every row",
            ),
            *report.model_facts(self.value, self._formula, self.regressors),
            ("work", f"{work}, {self.history[-1].seconds:.2f} s"),
        ]
        heaviest = np.sort(np.argsort(-self.weights, kind="stable")[: report.MOST_ROWS])
        return report.of_result(self, title, facts, heaviest, "of smaller weight")
