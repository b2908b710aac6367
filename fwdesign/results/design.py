"""An approximate design with its certificate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fwdesign.geometry.duals import Dual
from fwdesign.reports import phrases
from fwdesign.reports.pictures import DesignPicture, Diagnostics
from fwdesign.reports.summary import Summary
from fwdesign.results.base import DesignResult, heaviest
from fwdesign.results.ellipsoid import Ellipsoid, outline_fields, verdict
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
    #: Under limits, the new runs that the weights share out. A fraction, if the limits decided it.
    runs: float | None = None
    #: For pictures: some rows' numbers, scores, first factors (NaN if unknown) and two regressors.
    _sketch: Floats
    #: The fields of `Dual`. There is none with a cap or earlier information.
    _dual: Floats | None = None
    _cover: Floats | None = None
    _base: tuple[int, ...] = ()
    _q: float | None = None
    _noise: float = 0.0

    @property
    def ellipsoid(self) -> Ellipsoid:
        """The dual: an ellipsoid around the origin that holds every candidate's regressors.

        The support lies on its boundary. For `Ds` and a partial `Linear`, it is a cylinder.
        """
        return self._dual_ellipsoid(self.tol)

    def _dual_ellipsoid(self, tol: float) -> Ellipsoid:
        if self._dual is None or self._cover is None or self._sizes is not None:
            raise InputError(
                "This design has no enclosing ellipsoid: it has a cap, limits, earlier "
                "information, or several rows or scenarios for a candidate; was stopped before "
                "every row had been read; or has its bound from another design."
            )
        dual = Dual(self._dual, self._cover, self._base, self._q, self._noise)
        outline, bound = dual.outline(self.value, self.efficiency_bound)
        n = len(self.regressors)
        return Ellipsoid(
            core_set=self.support,
            weights=self.weights,
            efficiency_bound=bound,
            status=verdict(bound, tol, self.status),
            tol=tol,
            coordinates=self.regressors,
            point_count=self.candidate_count,
            notes=self.notes,
            _sketch=self._sketch[:, [0, *range(-min(n, 2), 0)]],
            _factors=self._factors,
            _records=self._records,
            _root=outline.root,
            **outline_fields(outline),
        )

    def _own_columns(self) -> dict[str, NDArray[Any]]:
        return self._in_lines({"row": self.support, "weight": self.weights})

    def _title(self) -> str:
        optimal = self.status is Status.optimal
        what = f"{self.criterion}-optimal design" if optimal else f"Design for {self.criterion}"
        return f"{what} on {len(self.support):,} of {phrases.candidates_text(self.candidate_count)}"

    def _summary(self) -> Summary:
        bound = phrases.bound_text(self.efficiency_bound)
        work = f"{count_of(self.iterations, 'iteration')}, {self.passes:.2f} passes"
        facts = [
            ("status", phrases.outcome(self.status, self.tol)),
            ("efficiency", f"at least {bound}, proven over {self._everything}"),
            *([] if self.runs is None else [("runs", f"{self.runs:,.8g}")]),
            *self._model_facts(),
            ("work", f"{work}, {self.history[-1].seconds:.2f} s"),
        ]
        shown = heaviest(self._by_line(self.weights))
        return self._summarised(self._title(), facts, shown, "of smaller weight")

    def _picture(self) -> DesignPicture:
        numbers = self._sketch[:, 0]
        diagnostics = Diagnostics(
            numbers=numbers,
            scores=self._sketch[:, 1],
            in_support=np.isin(numbers, self.support),
            factor_values=self._sketch[:, 2:],
            bounded=self._dual is not None,
            history=self.history,
            tol=self.tol,
        )
        return DesignPicture(
            title=self._title(),
            records=self._records,
            factors=self._factors,
            amounts=self._by_line(self.weights),
            unit="weight",
            scenery=self._scenery,
            diagnostics=diagnostics,
        )
