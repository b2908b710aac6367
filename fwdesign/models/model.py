"""The user's description of a model, and what it becomes once it has seen the candidates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fwdesign import options
from fwdesign.candidates.base import Candidates
from fwdesign.candidates.columns import choose_positions
from fwdesign.candidates.matrix import ArrayCandidates
from fwdesign.errors import InputError, listing
from fwdesign.models.weights import FAMILIES, Weighting, as_guess, as_precisions

if TYPE_CHECKING:
    from fwdesign.candidates.table import Encoder, Source
    from fwdesign.models.tables import Run


@dataclass(frozen=True)
class Model:
    model: str | None = None
    columns: Sequence[str | int] | None = None
    coded: bool = False
    missing: str = "refuse"
    precision: Any = None
    family: str | None = None
    guess: Any = None

    def fit(self, opened: "ArrayCandidates | Source", run: "Run") -> "Fitted":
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

        if isinstance(opened, ArrayCandidates) and not (self.model or skip or in_a_column):
            encoder, names = None, opened.choosing(self.columns).names
            precision = self.precision
        else:
            opened = _as_source(opened)
            encoder, precision = self._encoder(opened, run, skip, in_a_column)
            names = encoder.names
        if precision is not None and not in_a_column:
            precision = as_precisions(precision, opened.count)
        weighting = None
        if precision is not None or family is not None:
            weighting = Weighting(
                precision, family, as_guess(self.guess, names) if family else None
            )
        return Fitted(opened, encoder, names, skip, weighting)

    def _encoder(
        self, source: "Source", run: "Run", skip: bool, in_a_column: bool
    ) -> tuple["Encoder", Any]:
        from fwdesign.candidates.plain import PlainEncoder
        from fwdesign.models.tables import Inspector

        names, precision = source.schema.names, self.precision
        inspector = Inspector(source, run)
        if in_a_column:
            precision = names[choose_positions([precision], names, source.label)[0]]
            source.labels |= {precision}
            inspector.refuse_stray_text([precision])
        default = [name for name in names if name not in source.labels]
        if self.columns is not None:
            default = [names[k] for k in choose_positions(self.columns, names, source.label)]
        if self.model is None:
            inspector.refuse_stray_text([name for name in default if name not in source.unusable])
            return PlainEncoder(source, self.columns), precision

        from fwdesign.models.fitting import fit_formula
        from fwdesign.models.mixtures import without_implied_levels

        encoder = fit_formula(self.model, inspector, default, self.coded, skip)
        return without_implied_levels(encoder, inspector, skip), precision


@dataclass(frozen=True, eq=False)
class Fitted:
    """Makes the same regressors of the candidates and of any other rows, such as earlier runs."""

    opened: "ArrayCandidates | Source"
    encoder: "Encoder | None"  # None for an array's columns as they stand
    names: tuple[str, ...]
    skip_missing: bool
    weighting: Weighting | None

    def candidates(self, weighted: bool = True) -> Candidates:
        weighting = self.weighting if weighted else None
        if isinstance(self.opened, ArrayCandidates):
            plain = self.opened.choosing(self.names)
            return plain if weighting is None else weighting.of(plain)

        from fwdesign.candidates.plain import Appended, PlainEncoder
        from fwdesign.candidates.table import TableCandidates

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
        from fwdesign.arrow import is_text
        from fwdesign.candidates.plain import PlainEncoder
        from fwdesign.models.tables import Inspector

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
            Inspector(source, run).refuse_stray_text(numeric)
            for column in () if plain else numeric:
                if is_text(source.schema.field(column).type):
                    raise InputError(
                        f"Column {column!r} of {source.label} holds text, but the candidates have "
                        "numbers there. Write the levels as they do."
                    )
            encoder = PlainEncoder(source, needed) if plain else self.encoder
        return replace(self, opened=source, encoder=encoder, skip_missing=False)


def _as_source(opened: "ArrayCandidates | Source") -> "Source":
    from fwdesign.candidates.frames import ArraySource

    return ArraySource(opened) if isinstance(opened, ArrayCandidates) else opened
