"""A mean that is the user's own function, such as one that integrates a differential equation."""

import inspect
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.models.nonlinear.encoding import Mean, UndefinedError
from fwdesign.models.scenarios import Scenarios
from fwdesign.sources.faults import LARGEST
from fwdesign.support.arrays import EPS, Floats, Indices
from fwdesign.support.arrow import is_number, to_floats
from fwdesign.support.errors import InputError, listing, unknown
from fwdesign.support.watching import watched

#: The steps that are tried for each parameter, as fractions of its size. Were they multiples of
#: one another, a fine ripple in the mean could pass for a slope.
STEPS = 3.7 ** -np.arange(2.0, 12)
#: Derivatives that are off by more than this fraction of their size are refused,
WORST_ERROR = 1e-2
#: and the user's own must agree with them to this many times their error, or to the second number.
AGREEMENT, CLOSE_ENOUGH = 30, 1e-5
#: Where differences of two orders disagree by more than on most trial rows, and by more than this,
#: a kink or a steep rise is within the step. Then these fractions of it are tried.
SMOOTH_ENOUGH, SHORTER_STEPS = 1e-5, 3.7 ** -np.arange(2.0, 9, 2)

#: Many integrators, such as LSODA, keep their state in one place.
_one_at_a_time = threading.Lock()

Columns = Mapping[str, np.ndarray]


class _Call:
    """A function of some columns and the parameters, which may take arrays or only numbers."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[str], what: str) -> None:
        self.function, self.arguments, self.what = function, arguments, what

    def __call__(self, columns: Columns, scenarios: Scenarios, k: int, values: Floats) -> list[Any]:
        """One answer for all the rows, or one for each."""
        named = dict(zip(scenarios.names, values.tolist(), strict=True))
        named = {name: value for name, value in named.items() if name in self.arguments}
        count = len(next(iter(columns.values())))
        columns = {name: own for name, own in columns.items() if name in self.arguments}
        with _one_at_a_time, np.errstate(all="ignore"):
            try:
                return [self.function(**{c: own.copy() for c, own in columns.items()}, **named)]
            except Exception:  # It is the user's code. Trying each row tells which is at fault.
                rows = [{c: own[i : i + 1] for c, own in columns.items()} for i in range(count)]
                return [
                    self._alone(row, named, i, scenarios.name_of(k)) for i, row in enumerate(rows)
                ]

    def _alone(self, row: Columns, named: Mapping[str, float], position: int, under: str) -> Any:
        try:
            return self.function(**{name: own.tolist()[0] for name, own in row.items()}, **named)
        except Exception:
            pass
        try:
            return self.function(**row, **named)
        except Exception as error:
            raised = f"{type(error).__name__}: {error}"
            raise UndefinedError(
                position, f"an error in {self.what} ({raised}) under {under},"
            ) from None


class FunctionMean(Mean):
    def __init__(
        self,
        function: Callable[..., Any],
        gradient: Callable[..., Any] | None,
        offered: Sequence[str],
        names: Sequence[str],
    ) -> None:
        arguments = _arguments(function, offered, names)
        if unused := [name for name in names if name not in arguments]:
            raise InputError(
                f"The guess has {listing(unused)}, which the model's function does not take. Its "
                "names are the parameters, so leave out any others."
            )
        self.columns = tuple(name for name in arguments if name not in names)
        if not self.columns:
            raise InputError(
                "The model's function takes no column, so all runs are alike. Name its arguments "
                f"after some of {listing(offered)}."
            )
        self.mean, self.gradient = _Call(function, arguments, "the model's function"), None
        if gradient is not None:
            self.gradient = _Call(gradient, _arguments(gradient, self.columns, names), "gradient")
        self.responses = 0  # until the function has been called
        #: For each parameter, the step as a fraction of its size, and the least that its size is.
        self.steps, self.sizes = np.zeros(len(names)), np.zeros(len(names))
        #: On the trial rows: the largest derivative, and the usual roughness as a fraction of it.
        self.largest_slopes, self.usual_roughness = np.zeros(len(names)), np.zeros(len(names))
        self._signature = b""

    def fingerprint(self) -> bytes:
        return self._signature

    def calibrate(self, batch: pa.RecordBatch, scenarios: Scenarios) -> None:
        """Choose the steps on some rows, and find out how accurate the derivatives are."""
        middle, (columns, firsts, _) = scenarios.middle(), _distinct_rows(batch)
        self.sizes = np.maximum(np.abs(middle.values[:, 0]) / 1e3, scenarios.values.std(axis=1))
        self.sizes[self.sizes == 0] = 1.0
        try:
            self._calibrate(columns, len(firsts), middle)
            self._refuse_mixing_rows(columns, len(firsts), middle)
        except UndefinedError as error:
            raise UndefinedError(int(firsts[error.args[0]]), error.args[1]) from None

    def _calibrate(self, columns: Columns, count: int, middle: Scenarios) -> None:
        means = self._means(columns, middle, 0, middle.values[:, 0])
        if not (fine := np.isfinite(means).all(axis=1)).all():
            row = int(fine.argmin())
            raise UndefinedError.among(means[row, :, None], row, middle, 0)
        tried = [self._best_step(columns, middle, a) for a in range(len(self.steps))]
        own = None if self.gradient is None else self._own_gradients(columns, middle, 0)
        self.steps, errors = (np.array([each[k] for each in tried]) for k in (0, 1))
        for a, step in enumerate(self.steps):
            slopes, roughness = self._differences(columns, middle, 0, a, step, means)
            self.largest_slopes[a] = _size(slopes)
            self.usual_roughness[a] = np.quantile(roughness, 0.75) / _size(slopes)
        self._signature = str([f"{value:.5g}" for value in np.abs(means).sum(axis=0)]).encode()
        name, worst = middle.names[int(errors.argmax())], max(float(errors.max()), EPS)
        if own is not None:
            _compare(own, [each[2] for each in tried], errors, middle.names)
            self.notes = ("The derivatives are those of gradient=, which agrees with the mean.",)
        elif worst > WORST_ERROR:
            raise InputError(
                f"The model's function is too rough to be differentiated by {name!r}: the error is "
                f"{min(worst, 1):.0%}. Tighten any solver's tolerances in it, or give gradient=."
            )
        else:
            self.error = worst
            self.notes = (
                f"The derivatives are numerical, with a relative error of about {worst:.0e} on "
                f"{count:,} trial rows. The bound is for them as they were computed.",
            )

    def _refuse_mixing_rows(self, columns: Columns, count: int, middle: Scenarios) -> None:
        """Passes, earlier runs and a design to be judged each show the function other rows."""
        whole, third = self._outputs(columns, middle, 0), max(count // 3, 1)
        allowed = AGREEMENT * self.error + WORST_ERROR
        # An integrator may not take the start of time by itself.
        for first, stop in [(third, count), (0, count - third)][: count - 1]:
            some = {name: own[first:stop] for name, own in columns.items()}
            try:
                apart = np.abs(self._outputs(some, middle, 0) - whole[first:stop])
            except UndefinedError as error:
                raise UndefinedError(first + error.args[0], error.args[1]) from None
            if (apart.max(axis=(0, 1)) > allowed * np.abs(whole).max(axis=(0, 1))).any():
                raise InputError(
                    "The model's function does not depend on each row alone: its answers change "
                    "when it is given fewer rows. If it integrates, start from a fixed time, as in "
                    "odeint(f, y0, np.r_[0, t])[1:], and not from the first that it is given."
                )

    def _best_step(
        self, columns: Columns, middle: Scenarios, a: int
    ) -> tuple[float, float, Floats]:
        """The one whose result is nearest to both its neighbours', how near, and the result."""
        found = []
        for step in STEPS:
            try:
                found.append(self._differences(columns, middle, 0, a, step)[0])
            except UndefinedError:  # The step may have left the function's domain.
                found.append(np.full((len(next(iter(columns.values()))), self.responses), np.nan))
        results = np.array(found)
        sizes, changes = (
            np.abs(each).max(axis=(1, 2)) for each in (results, np.diff(results, axis=0))
        )
        errors = np.maximum(changes[:-1], changes[1:]) / np.maximum(sizes[1:-1], 1e-300)
        if sizes[0] > 0:  # A step that is lost in the function's rounding shows no change at all.
            errors[sizes[1:-1] == 0] = np.inf
        best = int(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).argmin())
        return STEPS[best + 1], float(np.nan_to_num(errors[best], nan=1.0)), results[best + 1]

    def _derivative(
        self, columns: Columns, scenarios: Scenarios, k: int, a: int, means: Floats
    ) -> Floats:
        """The step that suited the trial may be too long at other rows, or in another scenario."""
        slopes, roughness = self._differences(columns, scenarios, k, a, self.steps[a], means)
        # Against small slopes alone, the function's rounding would pass for a kink.
        size = max(_size(slopes), self.largest_slopes[a])
        allowed = max(AGREEMENT * self.usual_roughness[a], SMOOTH_ENOUGH) * size
        is_rough = ~(roughness <= allowed)
        for step in self.steps[a] * SHORTER_STEPS:
            if not is_rough.any():
                break
            nearer, roughness = self._differences(columns, scenarios, k, a, step, means)
            is_better = is_rough & (roughness <= allowed)
            slopes, is_rough = np.where(is_better, nearer, slopes), is_rough & ~is_better
        return slopes

    def _differences(
        self, columns: Columns, scenarios: Scenarios, k: int, a: int, step: float, means: Any = 0.0
    ) -> tuple[Floats, Floats]:
        """Central, of the fourth order. Given the `means`, also how far from smooth they are."""
        values = scenarios.values[:, k]
        move = np.zeros(len(values))
        move[a] = (values[a] + step * max(abs(values[a]), self.sizes[a])) - values[a]
        at = {j: self._means(columns, scenarios, k, values + j * move) for j in (-2, -1, 1, 2)}
        with np.errstate(all="ignore"):
            near, far = at[1] - at[-1], at[2] - at[-2]
            fourth = at[2] + at[-2] - 4 * (at[1] + at[-1]) + 6 * means
            roughness = np.abs(far - 2 * near) + np.abs(fourth)
            return (8 * near - far) / (12 * move[a]), roughness / (12 * move[a])

    def _means(self, columns: Columns, scenarios: Scenarios, k: int, values: Floats) -> Floats:
        means = _as_responses(self.mean(columns, scenarios, k, values), columns, self.responses)
        self.responses = means.shape[1]
        return means

    def _own_gradients(self, columns: Columns, scenarios: Scenarios, k: int) -> Floats:
        assert self.gradient is not None
        names, answers = (
            scenarios.names,
            self.gradient(columns, scenarios, k, scenarios.values[:, k]),
        )
        if not all(isinstance(each, Mapping) and set(each) == set(names) for each in answers):
            raise InputError(f"gradient must return a dict with the keys {listing(names)}.")
        by_name = [[each[name] for each in answers] for name in names]
        return np.stack([_as_responses(own, columns, self.responses) for own in by_name], axis=2)

    def fill(
        self, batch: pa.RecordBatch, scenarios: Scenarios, gradients: Floats, means: Floats | None
    ) -> None:
        columns, firsts, copy_of = _distinct_rows(batch)
        try:
            for k in watched("calling the model's function", range(len(scenarios))):
                outputs = self._outputs(columns, scenarios, k)[copy_of]
                gradients[..., k] = outputs[:, :, 1:]
                if means is not None:
                    means[..., k] = outputs[:, :, 0]
        except UndefinedError as error:
            raise UndefinedError(int(firsts[error.args[0]]), error.args[1]) from None

    def _outputs(self, columns: Columns, scenarios: Scenarios, k: int) -> Floats:
        """By row and response: the mean, and then its derivatives."""
        parts = [self._means(columns, scenarios, k, scenarios.values[:, k])]
        if self.gradient is not None:
            parts.append(self._own_gradients(columns, scenarios, k))
        else:
            parts += [
                self._derivative(columns, scenarios, k, a, parts[0]) for a in range(len(self.steps))
            ]
        outputs = np.dstack(parts)
        if not (fine := (np.abs(outputs) < LARGEST).all(axis=(1, 2))).all():
            raise UndefinedError.among(outputs[fine.argmin()], int(fine.argmin()), scenarios, k)
        return outputs


def _size(slopes: Floats) -> float:
    return float(np.abs(slopes).max(where=np.isfinite(slopes), initial=1e-300))


def _arguments(
    function: Callable[..., Any], columns: Sequence[str], names: Sequence[str]
) -> list[str]:
    """The columns and parameters that it takes. With **keywords, that is every parameter."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        raise InputError("The model's function must have arguments with names.") from None
    taken: list[str] = []
    for name, each in signature.parameters.items():
        if each.kind is each.VAR_KEYWORD:
            taken += names
        elif name in (*columns, *names) and each.kind is not each.POSITIONAL_ONLY:
            taken.append(name)
        elif each.default is each.empty and each.kind is not each.VAR_POSITIONAL:
            message = unknown("argument", name, [*columns, *names], "the model's function")
            raise InputError(f"{message} Each must be named after a column or a parameter.")
    return list(dict.fromkeys(taken))


def _distinct_rows(batch: pa.RecordBatch) -> tuple[Columns, Indices, Indices]:
    """Ascending, as an integrator wants its times. Also where each is, and which each row is."""
    arrays = [
        each.dictionary_decode() if pa.types.is_dictionary(each.type) else each
        for each in batch.columns
    ]
    ranks = np.column_stack([pc.rank(each, tiebreaker="dense").to_numpy() for each in arrays])
    _, firsts, copy_of = np.unique(ranks, True, True, axis=0)
    columns = {
        name: (to_floats(each) if is_number(each.type) else each.to_numpy(False))[firsts]
        for name, each in zip(batch.schema.names, arrays, strict=True)
    }
    return columns, firsts, copy_of.ravel()


def _as_responses(answers: list[Any], columns: Columns, responses: int) -> Floats:
    """Rows by responses, from one answer for all the rows or one for each."""
    count = len(next(iter(columns.values())))
    try:
        if len(answers) > 1 or count == 1:
            found = np.array([np.hstack([each]).ravel() for each in answers], np.float64)
        elif isinstance(answers[0], list | tuple) and any(np.ndim(each) for each in answers[0]):
            found = np.column_stack([np.broadcast_to(each, count) for each in answers[0]])
        else:
            found = np.asarray(answers[0])
            found = np.full((count, responses or 1), found) if found.ndim == 0 else found
        found = found.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        found = np.empty(())
    found = found[:, None] if found.ndim == 1 else found
    if found.ndim != 2 or len(found) != count or responses not in (0, found.shape[1]):
        shape = f" an array of shape {found.shape}" if found.ndim else f" {str(answers[0])[:40]!r}"
        raise InputError(
            f"The model's function must return a real number for each row, or a list of arrays, "
            f"one for each response. For {count:,} rows it returned{shape}."
        )
    return found


def _compare(own: Floats, numerical: list[Floats], errors: Floats, names: Sequence[str]) -> None:
    for a, (name, found) in enumerate(zip(names, numerical, strict=True)):
        size = max(np.abs(found).max(), np.abs(own[:, :, a]).max(), 1e-300)
        apart = float(np.abs(own[:, :, a] - found).max() / size)
        if apart > max(AGREEMENT * errors[a], CLOSE_ENOUGH):
            raise InputError(
                f"gradient gives a derivative by {name!r} that differs from the mean's by "
                f"{apart:.2%} of its size. Correct it, or leave gradient= out."
            )
