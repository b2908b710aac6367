"""The user's description of a model, and what it becomes once it has seen the candidates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fwdesign.models.weights import FAMILIES, Weighting, as_guess, as_precisions
from fwdesign.sources.base import Candidates
from fwdesign.sources.columns import choose_positions
from fwdesign.sources.matrix import ArrayCandidates
from fwdesign.support import options
from fwdesign.support.errors import InputError, listing

if TYPE_CHECKING:
    from fwdesign.models.formulas.redundancy import Impossible
    from fwdesign.models.inspection import Inspector, Run
    from fwdesign.sources.table import Encoder, Source

#: Opens some other rows, and says how to run tasks on them.
Opener = Callable[[], tuple["ArrayCandidates | Source", "Run"]]


@dataclass(frozen=True)
class Context:
    """What decides a formula's columns, besides the candidates' values."""

    given: Any  # the candidates as the user gave them, whose type may declare an order of levels
    earlier: Sequence[Opener] = ()  # runs already made
    prior: Any = None


@dataclass(frozen=True)
class Model:
    model: str | None = None
    columns: Sequence[str | int] | None = None
    coded: bool = False
    missing: str = "refuse"
    precision: Any = None
    family: str | None = None
    guess: Any = None

    def fit(self, opened: "ArrayCandidates | Source", run: "Run", context: Context) -> "Fitted":
        if self.model is not None and not isinstance(self.model, str):
            raise InputError(f'model must be a formula such as "a + b", not {self.model!r}.')
        if options.flag("coded", self.coded) and self.model is None:
            raise InputError(
                'Coding applies to the factors of a model. Give one, such as "linear".'
            )
        if self.family is None and self.guess is not None:
            raise InputError(
                "A guess is for a generalised linear model: give a family, "
                f"one of {listing([*FAMILIES])}."
            )
        family = None if self.family is None else options.choice("family", self.family, FAMILIES)
        skip = options.choice("missing", self.missing, ("refuse", "skip")) == "skip"
        in_a_column = isinstance(self.precision, str | int)

        impossible = None
        if isinstance(opened, ArrayCandidates) and not (self.model or skip or in_a_column):
            encoder, names = None, opened.choosing(self.columns).names
            precision = self.precision
        else:
            opened = _as_source(opened)
            inspector = _inspector(opened, run)
            precision = self._precision_column(inspector) if in_a_column else self.precision
            encoder, impossible = self._encoder(inspector, skip, context)
            names = encoder.names
        if precision is not None and not in_a_column:
            precision = as_precisions(precision, opened.count)
        weighting = None
        if precision is not None or family is not None:
            weighting = Weighting(
                precision, family, as_guess(self.guess, names) if family else None
            )
        return Fitted(opened, encoder, names, skip, weighting, impossible)

    def _precision_column(self, inspector: "Inspector") -> str:
        source = inspector.source
        names = source.schema.names
        column: str = names[choose_positions([self.precision], names, source.label)[0]]
        source.labels |= {column}
        inspector.refuse_stray_text([column])
        return column

    def _encoder(
        self, inspector: "Inspector", skip: bool, context: Context
    ) -> tuple["Encoder", "Impossible | None"]:
        from fwdesign.models.plain import PlainEncoder

        source = inspector.source
        names = source.schema.names
        default = [name for name in names if name not in source.labels]
        if self.columns is not None:
            default = [names[k] for k in choose_positions(self.columns, names, source.label)]
        if self.model is None:
            inspector.refuse_stray_text([name for name in default if name not in source.unusable])
            return PlainEncoder(source, self.columns), None

        from fwdesign.models.formulas.fitting import Fitter
        from fwdesign.models.formulas.orders import accidental_orders
        from fwdesign.models.formulas.redundancy import find_impossible, without_implied_levels
        from fwdesign.models.inspection import Earlier

        earlier = Earlier([partial(_open_inspector, opener) for opener in context.earlier])
        fitter = Fitter(inspector, skip, accidental_orders(context.given, source), earlier)
        encoder = fitter.fit(self.model, default, self.coded)
        encoder = without_implied_levels(encoder, inspector, skip)
        impossible = find_impossible(encoder, inspector, skip, earlier)
        if impossible is None:
            return encoder, None
        reduced = impossible.reduced()
        if context.prior is not None and _size(context.prior) != len(reduced.names):
            return encoder, None  # The prior may tell of what no run can.
        return reduced, impossible


@dataclass(frozen=True, eq=False)
class Fitted:
    """Makes the same regressors of the candidates and of any other rows, such as earlier runs."""

    opened: "ArrayCandidates | Source"
    encoder: "Encoder | None"  # None for an array's columns as they stand
    names: tuple[str, ...]
    skip_missing: bool
    weighting: Weighting | None
    impossible: "Impossible | None" = None  # the formula's columns that were left out
    #: Whether other rows get further columns, for their levels that no candidate has.
    allows_retired_levels: bool = False

    def candidates(self, weighted: bool = True) -> Candidates:
        weighting = self.weighting if weighted else None
        if isinstance(self.opened, ArrayCandidates):
            plain = self.opened.choosing(self.names)
            return plain if weighting is None else weighting.of(plain)

        from fwdesign.models.plain import Appended, PlainEncoder
        from fwdesign.sources.table import TableCandidates

        assert self.encoder is not None
        if weighting is None:
            return TableCandidates(self.opened, self.encoder, self.skip_missing)
        encoder = self.encoder
        if isinstance(weighting.precision, str):
            encoder = Appended(encoder, PlainEncoder(self.opened, [weighting.precision]))
        table = TableCandidates(self.opened, encoder, self.skip_missing)
        return weighting.of(table)

    def fingerprint(self) -> bytes:
        """What, besides the input and the regressors' names, decides the regressors."""
        weighting = self.weighting or Weighting(None, None, None)
        ranges = getattr(getattr(self.encoder, "scope", None), "ranges", None)
        parts = self.skip_missing, ranges, weighting.precision, weighting.family, weighting.guess
        return b"".join(
            p.tobytes() if isinstance(p, np.ndarray) else repr(p).encode() for p in parts
        )

    def applied_to(self, other: "ArrayCandidates | Source", run: "Run", weighted: bool) -> "Fitted":
        """The same model on other rows. None of them may be skipped."""
        from fwdesign.models.plain import PlainEncoder
        from fwdesign.support.arrow import is_text

        if weighted and self.weighting and isinstance(self.weighting.precision, np.ndarray):
            raise InputError(
                "their precisions are unknown. Give the runs as row numbers, or the precision as a "
                "column of both tables."
            )
        own, source = self.opened, _as_source(other)
        width = len(own.names if isinstance(own, ArrayCandidates) else own.schema)
        plain = self.encoder is None or isinstance(self.encoder, PlainEncoder)
        needed = self.names if self.encoder is None else self.encoder.columns
        named_alike = set(needed) <= set(source.schema.names)
        if isinstance(other, ArrayCandidates):
            named_alike &= len(other.names) == width

        encoder: Encoder | None
        if (
            plain
            and not named_alike
            and (isinstance(other, ArrayCandidates) or self.encoder is None)
        ):
            encoder = PlainEncoder(source, None)  # One side has no names, so go by position.
            if len(encoder.names) != len(self.names):
                counts = f"{len(encoder.names)} columns, and the candidates have {len(self.names)}"
                raise InputError(f"There are {counts}.")
        else:
            choose_positions(needed, source.schema.names, source.label)
            numeric = needed if plain else sorted(getattr(self.encoder, "quantities", ()))
            inspector = _inspector(source, run)
            inspector.refuse_stray_text(numeric)
            for column in () if plain else numeric:
                if is_text(source.schema.field(column).type):
                    raise InputError(
                        f"Column {column!r} of {source.label} holds text, but the candidates have "
                        "numbers there. Write the levels as they do."
                    )
            if self.impossible is not None:
                self.impossible.refuse_such_rows(inspector)
            encoder = PlainEncoder(source, needed) if plain else self._formula_for(source)
        return replace(self, opened=source, encoder=encoder, skip_missing=False)

    def _formula_for(self, runs: "Source") -> "Encoder":
        from fwdesign.models.formulas.expansion import FormulaEncoder
        from fwdesign.models.formulas.retired import with_nuisance_columns

        assert isinstance(self.encoder, FormulaEncoder)
        has_guess = self.weighting is not None and self.weighting.guess is not None
        if has_guess or not self.allows_retired_levels:  # A guess says nothing of such levels.
            return self.encoder
        return with_nuisance_columns(self.encoder, _as_source(self.opened).schema, runs)


def _size(prior: Any) -> int:
    return len(prior) if hasattr(prior, "__len__") else 0


def _inspector(source: "Source", run: "Run") -> "Inspector":
    from fwdesign.models.inspection import Inspector

    return Inspector(source, run)


def _open_inspector(opener: Opener) -> "Inspector":
    opened, run = opener()
    return _inspector(_as_source(opened), run)


def _as_source(opened: "ArrayCandidates | Source") -> "Source":
    from fwdesign.sources.frames import ArraySource

    return ArraySource(opened) if isinstance(opened, ArrayCandidates) else opened
