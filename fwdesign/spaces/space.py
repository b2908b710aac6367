"""A region under a fitted model: the regressors of any of its points."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fwdesign.limits.rows import LimitedRows
from fwdesign.models.formulas.expansion import FormulaEncoder
from fwdesign.models.plain import FittedTable
from fwdesign.passes.candidates import Candidates, check_cells
from fwdesign.sources.faults import BadCellError
from fwdesign.sources.frames.arrow_source import ArrowSource
from fwdesign.spaces.boxes import Boxes, Expander
from fwdesign.spaces.charges import Charges, Terms
from fwdesign.spaces.program import values_at
from fwdesign.spaces.region import Region
from fwdesign.spaces.regressors import FormulaCompiler, weighted
from fwdesign.spaces.sampling import dive
from fwdesign.spaces.score_bounds import ScoreBounder
from fwdesign.spaces.variables import Coordinates
from fwdesign.support.arrays import Floats, Indices, Mask, Rows
from fwdesign.support.errors import InputError, UnsupportedError
from fwdesign.support.lazy import lazy

#: The program must give the model's regressors to this fraction of their size, on so many points.
AGREEMENT, AGREEMENT_POINTS = 1e-10, 200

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
        encoder = fitted.encoder
        if isinstance(encoder, FormulaEncoder):
            plain = FormulaCompiler(builder, self.coordinates, encoder, sample).outputs()
        else:
            plain = [builder.value(self.coordinates.names.index(name)) for name in encoder.columns]
        self.outputs = weighted(builder, self.coordinates, plain, fitted.weighting)
        self.program = builder.program(region.margins, self.outputs)
        self._check_program(sample[:: len(sample) // AGREEMENT_POINTS + 1])
        self.charges: Charges | None = None
        self.without_limits = self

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
        parts = [np.empty((0, len(self.names)))]
        try:
            for block in self.candidates(points).blocks if len(points) else ():
                for batch in block.batches():  # type: ignore[union-attr]
                    check_cells(batch)
                    parts.append(np.asarray(batch.x, np.float64))
        except BadCellError as error:
            row, column, found = error.args
            name = self.names[column] if isinstance(column, int) else column
            raise self._undefined(points[row], name, found) from None
        except InputError as error:
            if "extend beyond" not in str(error):  # formulaic's words
                raise
            raise InputError(
                "The region reaches past the ends of a bs() that was fitted to a sample of it. "
                "State them, as in bs(x, df=5, Boundary_knots=c(0, 1))."
            ) from None
        return np.ascontiguousarray(np.vstack(parts))

    def regressors(self, points: Floats) -> Floats:
        """By the program, which is quicker and checks nothing."""
        return values_at(self.program, points, self.outputs)

    def _undefined(self, point: Floats, name: str | None, found: object) -> InputError:
        where = self.coordinates.describe(point, self.fitted.encoder.columns)
        if isinstance(found, str):
            return InputError(f"There is {found} at {where}.")
        what = "undefined" if found != found else "unbounded"
        return InputError(
            f"The model is {what} in the region: {name!r} is {found} at {where}. {LEAVE_IT_OUT}"
        )

    def _check_program(self, points: Floats) -> None:
        x = self.encode(points)
        agrees = np.abs(self.regressors(points) - x) <= AGREEMENT * np.abs(x).max(axis=0)
        if not agrees.all():
            name = self.names[int(agrees.all(axis=0).argmin())]
            raise UnsupportedError(
                f"{name!r} cannot be searched or bounded accurately over a range. Centre its "
                "factors, or give them a few levels."
            )

    @lazy
    def expander(self) -> Expander:
        if self.charges is None:
            return Expander(self.region, self.builder, self.outputs)
        outputs = [*self.outputs, *self.charges.nodes]
        return Expander(self.region, self.builder, outputs, self.charges.counted)

    @lazy
    def bounder(self) -> ScoreBounder:
        return ScoreBounder(self.expander, self.charges)

    def refuse_poles(self) -> None:
        """In the model, or under limits in their totals."""
        if self.charges is None:
            if pole := self._pole(slice(None), self.encode):
                where = self.coordinates.describe(pole[0], self.fitted.encoder.columns)
                raise InputError(
                    f"The model is unbounded in the region: {self.names[pole[1]]!r} grows without "
                    f"limit near {where}. {LEAVE_IT_OUT}"
                )
            return
        charges, totals = self.charges, self.charges.limits.totals
        lines = [family.trait for family in totals]
        own = slice(len(self.outputs), None)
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
            return ~np.isfinite(sum(model.error for model in models[outputs])) & ~empty

        usual = np.median(np.abs(values(self.sample)), axis=0)
        points = dive(self.expander, is_unbounded)
        points = points[self.region.admits(points)]
        if not len(points):
            return None
        growth = np.abs(values(points)) / np.maximum(usual, 1e-300)
        row, column = np.unravel_index(growth.argmax(), growth.shape)
        if growth[row, column] > 10 and self.coordinates.continuous.any():
            return points[row], int(column)
        return None
