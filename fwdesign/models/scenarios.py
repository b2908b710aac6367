"""The argument `guess`: one value of the parameters, or many, each with its probability."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwdesign.sources.opening import as_paths
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError, listing
from fwdesign.support.labelled import in_order, row_labels

ROBUST = ("average", "worst")
#: Time and memory grow with their number, and the mean over more would hardly differ.
MOST_SCENARIOS = 20_000
#: The parameters that a message shows of one scenario.
MOST_SHOWN = 8


@dataclass(frozen=True, eq=False)
class Scenarios:
    names: tuple[str, ...]
    values: Floats  # a row for each parameter, and a column for each scenario
    probabilities: Floats
    robust: str = "average"
    #: "guess" if there is only one, and else "draws" or "distributions".
    origin: str = "guess"
    #: For distributions, more scenarios, by which to check these.
    finer: "Scenarios | None" = None
    #: How a message calls a scenario that stands alone.
    label: str = "the guess"
    #: Remarks on how the guess was read.
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.probabilities)

    @property
    def is_worst_case(self) -> bool:
        return self.robust == "worst" and len(self) > 1

    def only(self, k: int) -> "Scenarios":
        return Scenarios(self.names, self.values[:, [k]], np.ones(1), label=self.name_of(k))

    def sample(self, count: int) -> "Scenarios":
        """Of equally likely ones. Some may come twice."""
        rng = np.random.default_rng(0)
        order, marks = rng.permutation(len(self)), (np.arange(count) + 0.5) / count
        chosen = order[np.searchsorted(np.cumsum(self.probabilities[order])[:-1], marks)]
        chances = np.full(count, 1 / count)
        return Scenarios(self.names, self.values[:, chosen], chances, origin="distributions")

    def middle(self) -> "Scenarios":
        """The one that is nearest to their mean."""
        apart = self.values - (self.values @ self.probabilities)[:, None]
        scales = np.maximum(np.abs(apart).max(axis=1, keepdims=True), 1e-300)
        return self.only(int(np.square(apart / scales).sum(axis=0).argmin()))

    def name_of(self, k: int) -> str:
        if len(self) == 1:
            return self.label
        varying = np.flatnonzero(np.ptp(self.values, axis=1) > 0)[:MOST_SHOWN]
        shown = ", ".join(f"{self.names[a]} = {self.values[a, k]:.6g}" for a in varying)
        return f"draw {k} ({shown})" if self.origin == "draws" else f"the scenario {shown}"

    def in_order_of(self, names: Sequence[str]) -> "Scenarios":
        """For a formula's regressors, of which those that are not named are zero."""
        values = in_order(self.values, self.names, names, "the guess")
        finer = self.finer and self.finer.in_order_of(names)
        notes = self.notes
        zero = [name for name, own in zip(names, values, strict=True) if not own.any()]
        if self.origin == "draws" and len(self.names) < len(names):
            notes += (f"In every draw of the guess, these are 0: {listing(zero)}.",)
        return replace(self, names=tuple(names), values=values, finer=finer, notes=notes)

    def fingerprint(self) -> bytes:
        return self.values.tobytes() + (self.probabilities.tobytes() if len(self) > 1 else b"")


def read_guess(given: Any, robust: str) -> tuple[Scenarios, bool]:
    """And whether the parameters have names. If not, they are called by their positions."""
    if hasattr(given, "cov_object"):
        scenarios, is_named = _of_joint_normal(given, robust), False
    elif _is_table(given):
        from fwdesign.models.draws import read_draws

        columns, is_named, notes = read_draws(given, MOST_SCENARIOS)
        scenarios = replace(_of_entries(columns, robust), notes=notes)
    else:
        entries, is_named = _entries(given)
        scenarios = _of_entries(entries, robust)
    if len(scenarios) > MOST_SCENARIOS:
        raise InputError(
            f"The guess has {len(scenarios):,} scenarios, past the limit of {MOST_SCENARIOS:,}. "
            "Give a sample of them."
        )
    if robust == "worst" and scenarios.origin == "guess":
        raise InputError('robust="worst" needs a guess with distributions or a table of draws.')
    return scenarios, is_named


def _is_table(given: Any) -> bool:
    has_fields = getattr(getattr(given, "dtype", None), "names", None)
    return bool(hasattr(type(given), "columns") or has_fields or as_paths(given))


def _entries(given: Any) -> tuple[Mapping[str, Any], bool]:
    if (labels := row_labels(given)) is not None:
        values = given.values() if isinstance(given, Mapping) else given
        return dict(zip(labels, values, strict=True)), True
    if isinstance(given, list | tuple) and given and all(isinstance(e, Mapping) for e in given):
        raise InputError("The guess is a list of dicts. Make it a table: pandas.DataFrame(guess).")
    is_listed = isinstance(given, list | tuple | range) or np.ndim(given) > 0
    if is_listed and not any(np.ndim(each) for each in given):
        return {str(k): each for k, each in enumerate(given)}, False
    try:
        draws = np.asarray(given, np.float64)
    except (TypeError, ValueError):
        draws = np.empty(())
    if draws.ndim != 2:
        raise InputError(
            "guess must be a list of numbers, a dict of numbers or distributions, or a table of "
            f"draws, not {str(given)[:60]!r}."
        )
    return {str(k): column for k, column in enumerate(draws.T)}, False


def _of_entries(entries: Mapping[str, Any], robust: str) -> Scenarios:
    names = tuple(entries)
    uncertain = [name for name in names if _is_distribution(entries[name])]
    numbers = {name: _numbers(name, entries[name]) for name in names if name not in uncertain}
    drawn = [name for name, values in numbers.items() if values.ndim]
    if uncertain and drawn:
        raise InputError(
            f"The guess mixes a distribution, for {uncertain[0]!r}, with draws, for {drawn[0]!r}. "
            "Give draws of both."
        )
    if uncertain:
        return _of_distributions(entries, numbers, robust)
    if len(counts := {len(numbers[name]) for name in drawn}) > 1 or 0 in counts:
        found = ", ".join(f"{len(numbers[name]):,} of {name!r}" for name in drawn[:MOST_SHOWN])
        raise InputError(f"The guess needs as many draws of each parameter, and has {found}.")
    count = max(counts, default=1)
    values = np.reshape([np.broadcast_to(numbers[name], count) for name in names], (-1, count))
    return Scenarios(
        names, values, np.full(count, 1 / count), robust, "draws" if drawn else "guess"
    )


def _is_distribution(given: Any) -> bool:
    return callable(getattr(given, "support", None)) and (
        hasattr(given, "ppf") or hasattr(given, "icdf")
    )


def _numbers(name: str, given: Any) -> Floats:
    whose = f"position {name} of guess" if name.isdigit() else f"the guess of {name!r}"
    if isinstance(given, tuple) and len(given) == 2:
        raise InputError(
            f"There is {given!r} at {whose}, which may mean a range or two draws. Write "
            "scipy.stats.uniform(low, high - low) for a range, and a list for draws."
        )
    try:
        values = np.asarray(given, np.float64)
    except (TypeError, ValueError):
        values = np.empty((0, 0))
    if values.ndim > 1:
        raise InputError(
            f"There is {str(given)[:60]!r} at {whose}, which is not a number, one of SciPy's "
            "distributions, or a list of draws."
        )
    if not np.isfinite(values).all():
        k = int(np.isfinite(values).argmin())
        draw = f", in draw {k}" if values.ndim else ""
        raise InputError(f"There is {values.ravel()[k]} at {whose}{draw}.")
    return values


def _of_distributions(
    entries: Mapping[str, Any], numbers: Mapping[str, Floats], robust: str
) -> Scenarios:
    from fwdesign.models.quadrature import Marginal, rule_for

    names = tuple(entries)
    marginals = [Marginal(name, entries[name]) for name in names if name not in numbers]

    def under(finer: bool) -> Scenarios:
        nodes, weights = rule_for(marginals, robust == "worst", finer)
        rows = dict(zip((each.name for each in marginals), nodes, strict=True))
        values = [
            rows[name] if name in rows else np.full(len(weights), numbers[name]) for name in names
        ]
        return Scenarios(names, np.array(values), weights, robust, "distributions")

    scenarios = under(False)
    spans = [
        f"{name} from {own.min():.4g} to {own.max():.4g}"
        for name, own in zip(names, scenarios.values, strict=True)
        if name not in numbers and not name.isdigit()
    ]
    more = ", and so on" if len(spans) > MOST_SHOWN else ""
    notes = (f"The scenarios have {', '.join(spans[:MOST_SHOWN])}{more}.",) if spans else ()
    return replace(scenarios, finer=under(True), notes=notes)


def _of_joint_normal(given: Any, robust: str) -> Scenarios:
    from scipy import stats

    if robust == "worst":
        raise InputError("A normal guess has no bounds, and so no worst case. Give some draws.")
    variances, axes = np.linalg.eigh(given.cov)
    root = (axes * np.sqrt(np.abs(variances)))[:, variances > 1e-14 * variances[-1]]
    scores = _of_distributions({str(k): stats.norm() for k in range(root.shape[1])}, {}, robust)
    names = tuple(map(str, range(len(root))))

    def moved(rule: Scenarios) -> Scenarios:
        values = given.mean[:, None] + root @ rule.values
        return replace(rule, names=names, values=values, finer=rule.finer and moved(rule.finer))

    return moved(scores)


def for_regressors(given: Any, robust: str, names: Sequence[str]) -> Scenarios:
    """The coefficients of a generalised linear model, in order or by name."""
    scenarios, is_named = (None, False) if given is None else read_guess(given, robust)
    if scenarios is None or not (is_named or len(scenarios.names) == len(names)):
        raise InputError(
            "A generalised linear model needs a guess (guess=, --guess) of each of its "
            f"{len(names)} coefficients: {listing(names, 30)}."
        )
    if is_named:
        return scenarios.in_order_of(names)
    finer = scenarios.finer and replace(scenarios.finer, names=tuple(names))
    return replace(scenarios, names=tuple(names), finer=finer)
