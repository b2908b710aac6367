"""How a design's diagnostics are put into words."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fwdesign.reports.phrases import bound_text
from fwdesign.reports.short_names import short_names
from fwdesign.reports.summary import LINE_WIDTH, NAME_WIDTH, Facts
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import count_of, listing

#: A summary shows the aliases of so many coefficients, and so many aliases of each.
MOST_ALIASED, MOST_ALIASES = 30, 4
#: Characters in the name of each.
ALIASED_WIDTH, ALIAS_WIDTH = 24, 34
#: A proven peak this near to the one that was found is the same.
SAME_PEAK = 2e-3

_OPTIMA = {
    "D": "the coefficients' joint precision",
    "A": "their mean variance",
    "I": "the mean variance of a prediction",
}
_ORTHOGONAL = (
    "for D against an orthogonal design, with factors coded to [-1, 1], as other packages quote "
    "it. There may be no such design, so even the optimum can be far below 1"
)
_ORIGINS = {
    "given": "for the coefficients given",
    "guess": "for the coefficients of the guess",
    "usual": "if each regressor moves the response by 2 sigma over its range in {}",
}


def optimum_text(
    criterion: str, is_optimal: bool, bound: float, in_blocks: bool, limited: bool
) -> str:
    """What an efficiency under D, A or I is relative to."""
    rival = "the approximate optimum" if is_optimal else "the best approximate design found"
    conditions = ["in the same blocks"] * in_blocks + ["within the same limits"] * limited
    proven = "" if is_optimal else f". It is proven at least {bound_text(bound)}"
    return f"{' '.join([rival, *conditions])}, for {_OPTIMA[criterion]}{proven}"


def peak_text(
    efficiency: float, bound: float, is_constrained: bool, is_weighted: bool, is_averaged: bool
) -> str:
    """What an efficiency under G is relative to."""
    rival = "the approximate optimum" + " with no blocks or limits" * is_constrained
    text = f"{rival}, for the largest variance of a prediction"
    if is_weighted:
        text += " over that of a run at the same point"
    if is_averaged:
        text += ", on average over the scenarios"
    if bound * (1 + SAME_PEAK) < efficiency:
        text += f". That is from a search, and it is proven at least {bound_text(bound)}"
    return text


def efficiency_facts(
    values: Mapping[str, float], relative_to: Mapping[str, str], orthogonal: float | None
) -> Facts:
    facts = []
    for name, value in values.items():
        lead = "unknown:" if math.isnan(value) else f"{value:.4f} of"
        facts.append((name, f"{lead} {relative_to[name]}"))
    if orthogonal is not None:
        facts.append(("orthogonal", f"{orthogonal:.4f} {_ORTHOGONAL}"))
    return facts


def spread_text(
    mean: float, median: float, least: float, most: float, bound: float, sample: int | None
) -> str:
    text = f"from {least:.4g} to {most:.4g}, with mean {mean:.4g} and median {median:.4g}"
    if sample is not None:
        text += f". The least and the median are those of {sample:,} even points"
    if math.isinf(bound):
        text += ". The largest is from a search, and is not proven"
    elif bound > most * (1 + SAME_PEAK):
        text += f". The largest is from a search, and is proven at most {bound:.4g}"
    return text


def freedom_text(parts: Mapping[str, int | None]) -> str:
    text = f"{parts['model']:,} for the model, "
    if "blocks" in parts:
        text += f"{parts['blocks']:,} for the blocks, "
    if "block_error" in parts:
        between, pure = parts["block_error"], parts["block_pure_error"]
        text += f"{between:,} for error between blocks ({pure:,} of them pure), "
    text += f"and {parts['error']:,} for error" + " within blocks" * ("block_error" in parts)
    if parts["pure_error"] is None or not parts["error"]:
        return text
    return f"{text}: {parts['pure_error']:,} pure, and {parts['lack_of_fit']:,} for lack of fit"


def correlation_text(largest: float, first: str, second: str) -> str:
    if not largest:
        return "none between the estimates, apart from any intercept's"
    return f"at most {abs(largest):.3f} in size, between {first!r} and {second!r}"


def power_text(
    origin: str, sigma: float, alpha: float, is_wald: bool, is_averaged: bool, design: str
) -> str:
    kind, noise = ("Wald", "") if is_wald else ("F", f", with sigma = {sigma:g}")
    average = ", on average over the scenarios" * is_averaged
    return f"of {kind} tests at level {alpha:g}{noise}, {_ORIGINS[origin].format(design)}{average}"


def untestable_text(names: Sequence[str], out_of: int) -> str:
    if len(names) == out_of:
        return "No degrees of freedom are left for error, so there is no test, and no power."
    return (
        f"No degrees of freedom are left to estimate the error of {listing(names)}, so there is no "
        "test, and no power. That takes more blocks, or more runs in each."
    )


def fewest_text(runs: int, blocks: int | None, power: float, names: Sequence[str]) -> str:
    size, options = count_of(runs, "run"), f"--runs {runs}"
    if blocks is not None:
        size, options = f"{size} in {count_of(blocks, 'block')}", f"{options} --blocks {blocks}"
    return (
        f"{size} reach a power of {power:g} for {listing(names, 6)}. "
        f"`fwdesign exact {options}`, on the same problem, gives that design"
    )


def alias_facts(matrix: Floats, names: Sequence[str], omitted: Sequence[str]) -> Facts:
    """What each estimate is expected to be, if the omitted terms are real."""
    biased = np.flatnonzero(np.nan_to_num(matrix).any(axis=1))
    terms = count_of(len(omitted), "omitted column")
    if not len(biased):
        return [("aliases", f"no estimate is biased by the {terms}")]
    largest = np.nanmax(np.abs(matrix))
    lead = f"the {terms} would bias {count_of(len(biased), 'estimate')}, whose expected values are"
    facts = [("aliases", lead)]
    names, omitted = short_names(names, ALIASED_WIDTH), short_names(omitted, ALIAS_WIDTH)
    for row in biased[:MOST_ALIASED]:
        count = int(np.count_nonzero(matrix[row]))
        sizes = (np.abs(matrix[row]) / largest).round(9)  # Ties stay in the formula's order.
        order = np.argsort(-sizes, kind="stable")[: min(count, MOST_ALIASES)]
        parts = [_multiple(matrix[row, k], omitted[k]) for k in order]
        facts.append(("", _in_one_line(names[row], parts, count)))
    if len(biased) > MOST_ALIASED:
        facts.append(("", f"and {count_of(len(biased) - MOST_ALIASED, 'more estimate')}"))
    return facts


def _in_one_line(name: str, parts: Sequence[str], count: int) -> str:
    """With as many of the parts as fit, out of the `count` that there are."""
    for shown in range(len(parts), 0, -1):
        rest = f", and {count - shown:,} more" if count > shown else ""
        line = " ".join([name, *parts[:shown]]) + rest
        if len(line) <= LINE_WIDTH - NAME_WIDTH:
            break
    return line


def _multiple(factor: float, name: str) -> str:
    size = f"{abs(factor):.3g}"
    return f"{'-' if factor < 0 else '+'} {'' if size == '1' else size + '*'}{name}"
