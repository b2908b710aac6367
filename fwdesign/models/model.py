"""The user's description of a model, and the choice of the kind that fits it to a source.

Tables need PyArrow, and formulas pandas and formulaic, so each is imported when it is first met.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fwdesign.models.array_columns import FittedArray
from fwdesign.models.fitted import Context, Fitted
from fwdesign.models.nonlinear.statement import Nonlinear
from fwdesign.models.scenarios import ROBUST, Scenarios, for_regressors, read_guess
from fwdesign.models.weights import (
    FAMILIES,
    Weighting,
    aligned_precisions,
    as_precisions,
    family_named,
)
from fwdesign.passes.runner import Run
from fwdesign.sources.choices import Choices
from fwdesign.sources.columns import choose_positions
from fwdesign.sources.matrix import NOT_A_TABLE
from fwdesign.sources.source import Source
from fwdesign.support import options, tuning
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError, listing

#: A formula's ways of saying "all the columns": a dot, or a bare `linear` or `quadratic`.
_ALL_COLUMNS = re.compile(r"(?<![\w.])\.(?![\w.])|\b(linear|quadratic)\b(?!\s*\()")


@dataclass(frozen=True)
class Model:
    model: str | Nonlinear | None = None
    columns: Sequence[str | int] | None = None
    coded: bool = False
    missing: str = "refuse"
    precision: Any = None
    family: str | None = None
    guess: Any = None
    robust: str = "average"
    group: str | int | None = None
    #: If the candidates are sets of the source's rows, how many each has.
    set_size: int | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any], given: Any) -> Self:
        """From those keywords of a call that describe the model of the candidates `given`."""
        own = {key: value for key, value in keywords.items() if key in cls.__annotations__}
        if "precision" in own:
            own["precision"] = aligned_precisions(own["precision"], given)
        if "robust" in own:
            own["robust"] = options.choice("robust", own["robust"], ROBUST)
        return cls(**own, set_size=given.size if isinstance(given, Choices) else None)

    def fit(self, source: Source, run: Run, context: Context) -> Fitted:
        self._check()
        family = None if self.family is None else family_named(self.family)
        skip = options.choice("missing", self.missing, ("refuse", "skip")) == "skip"
        if self.set_size is not None:
            self._check_for_choices(family)
        if source.rows_each is not None:
            self._check_for_several_rows()
        column, group = _column(self.precision, source), _column(self.group, source)
        if group is not None:
            source.labels |= {group}
        fitted = self._fit_lines(source, run, context, family, skip, column)
        if not self._has_groups:
            return fitted

        from fwdesign.models.groups.choice_sets import fit_choices
        from fwdesign.models.groups.fitted import fit_groups
        from fwdesign.models.inspection import Inspector

        if self.set_size is not None:
            return fit_choices(fitted, Inspector(source, run), self.set_size, context.also_read)
        return fit_groups(fitted, Inspector(source, run), group, context.also_read)

    @property
    def _has_groups(self) -> bool:
        return self.group is not None or self.set_size is not None

    def _fit_lines(
        self,
        source: Source,
        run: Run,
        context: Context,
        family: str | None,
        skip: bool,
        column: str | None,
    ) -> Fitted:
        """`column` holds the precisions, if any does."""
        is_plain = not (self.model or skip or source.filtered) and column is None
        if source.rows_each is not None:
            fitted: Fitted = replace(FittedArray.of(source, self.columns), skip_missing=skip)
        elif source.dtype is not None and is_plain and not self._has_groups:
            fitted = FittedArray.of(source, self.columns)
        else:
            fitted = self._fit_to_table(source, run, context, skip, column)
        if family is not None and fitted.scenarios is None:
            fitted = fitted.under(for_regressors(self.guess, self.robust, fitted.names))
        if fitted.scenarios is not None:
            source.split(tuning.SCENARIO_PART_CASES // len(fitted.scenarios))

        if self.precision is None and family is None:
            return fitted
        precision: str | Floats | None = column
        if column is None and self.precision is not None:
            precision = as_precisions(self.precision, source.count, source.rows_each)
            if precision.ndim == 2 and family == "multinomial":
                raise InputError("A choice set is one answer, so give one precision for each set.")
        weighting = Weighting(
            precision, family, fitted.scenarios, isinstance(self.model, Nonlinear)
        )
        return replace(fitted, weighting=weighting)

    def columns_used(
        self, where: Any, others: Sequence[str], names: Sequence[str]
    ) -> set[str] | None:
        """A guess from the text alone, before the table is opened. None stands for all."""
        if callable(where) or not isinstance(self.columns, list | tuple | None):
            return None
        words = str(self.model or "")
        if isinstance(self.model, Nonlinear):
            words = self.model.words()
        elif self.columns is None and (self.model is None or _ALL_COLUMNS.search(words)):
            return None
        text = " ".join([words, str(where or ""), *others])
        named = *(self.columns or ()), self.precision, self.group
        chosen = [each for each in named if np.isscalar(each)]
        return {
            name
            for k, name in enumerate(names)
            if name in chosen or k in chosen or re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)
        }

    def _check(self) -> None:
        is_nonlinear = isinstance(self.model, Nonlinear)
        if not isinstance(self.model, str | Nonlinear | None):
            hint = " Write Nonlinear(...) around a mean function." * callable(self.model)
            raise InputError(f'model must be a formula such as "a + b", not {self.model!r}.{hint}')
        if options.flag("coded", self.coded) and not isinstance(self.model, str):
            raise InputError(
                "Coding is not supported with a Nonlinear model, whose guess is in your own units."
                if is_nonlinear
                else 'Coding applies to the factors of a model. Give one, such as "linear".'
            )
        if self.family is None and self.guess is not None and not is_nonlinear:
            raise InputError(
                "A guess is for a generalised linear model: give a family, "
                f"one of {listing([*FAMILIES])}. Or write the model as Nonlinear(...), or give it "
                "to --nonlinear."
            )
        if self.robust == "worst" and self.guess is None:
            raise InputError('robust="worst" needs a guess with distributions or a table of draws.')
        if not isinstance(self.group, str | int | None):
            raise InputError(f"group must be the name of one column, not {str(self.group)[:60]}.")

    def _check_for_choices(self, family: str | None) -> None:
        if family != "multinomial":
            raise InputError(
                'Choice sets need family="multinomial" (--family multinomial), and a guess of the '
                "coefficients, which may all be 0."
            )
        for name, value in ("group", self.group), ("precision", self.precision):
            if value is not None:
                raise InputError(f"{name}= (--{name}) is not supported with choice sets.")

    def _check_for_several_rows(self) -> None:
        is_a_column = isinstance(self.precision, str | int)
        used = {
            "model=": self.model,
            "group=": self.group,
            "choices()": self.set_size,
            "A column of precisions": is_a_column or None,
        }
        for option, value in used.items():
            if value is not None:
                raise InputError(f"{option} is not supported here. {NOT_A_TABLE}")

    def _named_guess(self) -> Scenarios:
        found = None if self.guess is None else read_guess(self.guess, self.robust)
        if found is None or not found[1] or not found[0].names:
            raise InputError(
                "A Nonlinear model needs a guess (guess=, --guess) that names its parameters, such "
                'as {"emax": 1, "ed50": 25}, or a table of their draws.'
            )
        return found[0]

    def _fit_to_table(
        self, source: Source, run: Run, context: Context, skip: bool, precision_column: str | None
    ) -> Fitted:
        from fwdesign.models.inspection import Inspector
        from fwdesign.models.plain import fit_plain

        inspector = Inspector(source, run)
        if precision_column is not None:
            source.labels |= {precision_column}
            inspector.refuse_stray_text([precision_column])
        if self.model is None:
            return fit_plain(inspector, self.columns, skip)

        if isinstance(self.model, Nonlinear):
            from fwdesign.models.nonlinear.fitting import fit_nonlinear

            return fit_nonlinear(inspector, self.model, self._named_guess(), self.columns, skip)

        from fwdesign.models.formulas.fitted_formula import fit_formula

        is_choice = self.family == "multinomial"
        return fit_formula(
            inspector, self.model, self.columns, self.coded, skip, context, is_choice
        )


def _column(given: Any, source: Source) -> str | None:
    """The one that an argument names, if it is a name or a position."""
    if not isinstance(given, str | int):
        return None
    return source.names[choose_positions([given], source.names, source.label)[0]]
