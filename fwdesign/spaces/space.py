"""A region under a fitted model: the regressors of any of its points."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fwdesign.limits.rows import LimitedRows
from fwdesign.models.plain import FittedTable
from fwdesign.passes.candidates import Candidates, check_cells
from fwdesign.sources.faults import BadCellError
from fwdesign.sources.frames.arrow_source import ArrowSource
from fwdesign.spaces.boxes import Boxes, Expander
from fwdesign.spaces.charges import Charges, Terms
from fwdesign.spaces.parametric import Parametric, is_parametric
from fwdesign.spaces.program import values_at
from fwdesign.spaces.region import Region
from fwdesign.spaces.regressors import plain_outputs, weighted
from fwdesign.spaces.sampling import dive
from fwdesign.spaces.score_bounds import Form, ScoreBounder
from fwdesign.spaces.variables import Coordinates
from fwdesign.spaces.weight_bounds import WeightBounder
from fwdesign.support.arrays import Floats, Indices, Mask, Rows
from fwdesign.support.errors import InputError, UnsupportedError
from fwdesign.support.lazy import lazy

#: The program must give the model's regressors to this fraction of their size, on so many points.
AGREEMENT, AGREEMENT_POINTS = 1e-10, 200
#: Where no box has a bound, a value this many times the usual one shows a pole. A nonlinear mean
#: may only have a limit there, and so needs more.
POLE_GROWTH, NONLINEAR_POLE_GROWTH = 10.0, 1e6

LEAVE_IT_OUT = "Narrow the range, or leave that part out with where= (--where)."


class PointSource(ArrowSource):
    """Some points of a space, as a table."""

    def __init__(self, coordinates: Coordinates, points: Floats) -> None:
        super().__init__(coordinates.table(points), "the grid")
        self.coordinates, self.points, self.labels = coordinates, points, frozenset()

    def place(self, row: int, column: object) -> str:
        where = f"the point {self.coordinates.describe(self.points[row])}"
        return where if column is None else f"{where}, in {column!r}"


class Space:
    def __init__(self, region: Region, fitted: FittedTable, sample: Floats) -> None:
        """`sample` holds points that reach the region's extremes."""
        self.region, self.coordinates, self.fitted = region, region.coordinates, fitted
        self.sample, self.names = sample, fitted.names
        self.builder = builder = region.builder.extended()
        self.layout = self.candidates(sample[:1]).layout
        #: Unless there is this, the outputs are the regressors. Otherwise they are its inputs.
        self.model: Parametric | None = None
        if is_parametric(fitted):
            self.model = Parametric(builder, self.coordinates, fitted, sample)
            self.outputs = self.model.nodes
        else:
            plain = plain_outputs(builder, self.coordinates, fitted.encoder, sample)
            self.outputs = weighted(builder, self.coordinates, plain, fitted.weighting)
        self.program = builder.program(region.margins, self.outputs)
        self._check_program(self.few_points)
        self.charges: Charges | None = None
        self.without_limits = self

    @property
    def few_points(self) -> Floats:
        return self.sample[:: len(self.sample) // AGREEMENT_POINTS + 1]

    @property
    def is_opaque(self) -> bool:
        """Whether the model is a function, of which nothing is known between the points tried."""
        return self.model is not None and self.model.is_opaque

    def remodelled(self, fitted: FittedTable) -> "Space":
        """Under the same limits."""
        other = Space(self.region, fitted, self.sample)
        return other if self.charges is None else other.under(self.charges.terms)

    def under(self, terms: Terms) -> "Space":
        """The same, but its rows carry their traits, and its scores may be charged."""
        other = copy.copy(self)
        for derived in "expander", "bounder":
            vars(other).pop(derived, None)
        other.builder = self.builder.extended()
        other.charges = Charges(self.region, other.builder, terms, self.sample)
        return other

    def unweighted(self) -> "Space":
        if self.fitted.weighting is None:
            return self
        return Space(self.region, replace(self.fitted, weighting=None), self.sample)

    def without_opaque_conditions(self) -> "Space":
        conditions = tuple(clause.condition for clause in self.region.clauses)
        region = Region(replace(self.region.grid, _filters=conditions))
        larger = Space(region, self.fitted, self.sample)
        return larger if self.charges is None else larger.under(self.charges.terms)

    def rows(self, numbers: Indices, points: Floats) -> Rows:
        if self.charges is None:
            return Rows(numbers, self.encode(points))
        return LimitedRows(numbers, self.encode(points), self.charges.traits(points))

    def candidates(self, points: Floats) -> Candidates:
        return replace(self.fitted, source=PointSource(self.coordinates, points)).candidates()

    def encode(self, points: Floats) -> Floats:
        """By the model itself, of which the program is only a copy."""
        parts = [np.empty((0, len(self.names) * self.layout.copies))]
        try:
            for block in self.candidates(points).blocks if len(points) else ():
                for batch in block.batches():  # type: ignore[union-attr]
                    check_cells(batch)
                    parts.append(np.asarray(batch.x, np.float64))
        except BadCellError as error:
            row, column, found = error.args
            name = self._name_of(column) if isinstance(column, int) else column
            raise self._undefined(points[row], name, found) from None
        except InputError as error:
            if "extend beyond" not in str(error):  # formulaic's words
                raise
            raise InputError(
                "The region reaches past the ends of a bs() that was fitted to a sample of it. "
                "State them, as in bs(x, df=5, Boundary_knots=c(0, 1))."
            ) from None
        return np.ascontiguousarray(parts[1] if len(parts) == 2 else np.vstack(parts))

    def regressors(self, points: Floats) -> Floats:
        """By the program, which is quicker and checks nothing."""
        if self.model is not None:
            return self.encode(points)
        return values_at(self.program, points, self.outputs)

    def _name_of(self, column: int) -> str:
        return self.names[column // self.layout.scenarios % len(self.names)]

    def _undefined(self, point: Floats, name: str | None, found: object) -> InputError:
        where = self.coordinates.describe(point, self.fitted.encoder.columns)
        if isinstance(found, str):
            return InputError(f"There is {found} at {where}.")
        what = "undefined" if found != found else "unbounded"
        return InputError(
            f"The model is {what} in the region: {name!r} is {found} at {where}. {LEAVE_IT_OUT}"
        )

    def _check_program(self, points: Floats) -> None:
        x, names = self.encode(points), self.names
        if self.model is not None:
            x, names = self.model.inputs_at(self.coordinates.table(points))
        compiled = values_at(self.program, points, self.outputs[: len(names)])
        agrees = np.abs(compiled - x) <= AGREEMENT * np.abs(x).max(axis=0)
        if not agrees.all():
            name = names[int(agrees.all(axis=0).argmin())]
            raise UnsupportedError(
                f"{name!r} cannot be searched or bounded accurately over a range. Centre its "
                "factors, or give them a few levels."
            )

    @lazy
    def expander(self) -> Expander:
        return self._expander(self.model)

    def _expander(self, model: Parametric | None) -> Expander:
        if self.charges is None:
            return Expander(self.region, self.builder, self.outputs, model=model)
        outputs = [*self.outputs, *self.charges.nodes]
        return Expander(self.region, self.builder, outputs, self.charges.counted, model)

    def bounder_within(self, work: float, form: Form) -> ScoreBounder:
        """The one that will prove most with so much work."""
        if self.model is None or self.model.mean is not None or form.metric is None:
            return self.bounder
        rough = WeightBounder(self._expander(None), self.charges, self.model)
        return rough if rough.boxes_for_taylor * self.bounder.cost > work else self.bounder

    @lazy
    def bounder(self) -> ScoreBounder:
        return ScoreBounder(self.expander, self.charges)

    def refuse_poles(self) -> None:
        """In the model, or under limits in their totals."""
        if self.charges is None:
            if not self.is_opaque and (pole := self._pole(slice(None), self.encode)):
                where = self.coordinates.describe(pole[0], self.fitted.encoder.columns)
                raise InputError(
                    f"The model is unbounded in the region: {self._name_of(pole[1])!r} grows "
                    f"without limit near {where}. {LEAVE_IT_OUT}"
                )
            return
        charges, totals = self.charges, self.charges.limits.totals
        lines = [family.trait for family in totals]
        own = slice(-len(totals), None)
        if totals and (pole := self._pole(own, lambda points: charges.traits(points)[lines].T)):
            where = self.coordinates.describe(
                pole[0], charges.terms.traits.each[lines[pole[1]]].columns
            )
            raise InputError(
                f"{totals[pole[1]].statement.name} grows without limit near {where}. {LEAVE_IT_OUT}"
            )

    def _pole(
        self, outputs: slice, values: Callable[[Floats], Floats]
    ) -> tuple[Floats, int] | None:
        """A point near which no box, however small, bounds one of some outputs, and which."""

        def is_unbounded(boxes: Boxes) -> Mask:
            models, _, empty = self.expander.expand(boxes)
            errors = sum(model.error for model in models[outputs]) + np.zeros((1, boxes.number))
            return ~np.isfinite(errors).all(axis=0) & ~empty

        sample, least_growth = self.sample, POLE_GROWTH
        if self.model is not None:
            sample, least_growth = self.few_points, NONLINEAR_POLE_GROWTH
        usual = np.median(np.abs(values(sample)), axis=0)
        points = dive(self.expander, is_unbounded)
        points = points[self.region.admits(points)]
        if not len(points):
            return None
        if self.model is not None:  # A decay's median may be all but zero.
            usual = np.abs(values(sample)).max(axis=0)
        growth = np.abs(values(points)) / np.maximum(usual, 1e-300)
        row, column = np.unravel_index(growth.argmax(), growth.shape)
        if growth[row, column] > least_growth and self.coordinates.continuous.any():
            return points[row], int(column)
        return None
