"""What a summary says of each limit: how much is used, and what one more unit would gain."""

from collections.abc import Sequence
from itertools import groupby

from fwdesign.reports.summary import Facts
from fwdesign.support.errors import count_of
from fwdesign.support.limit_use import LimitUse

#: The levels of one count that get a line. Those of the highest prices come first.
MOST_LEVELS = 6


def limit_facts(limits: Sequence[LimitUse], most_levels: int = MOST_LEVELS) -> Facts:
    facts = []
    for name, grouped in groupby(limits, key=lambda use: use.limit):
        uses = list(grouped)
        if len(uses) > most_levels:
            uses.sort(key=lambda use: -abs(use.price))
        facts += [("limit", _described(use)) for use in uses[:most_levels]]
        if rest := uses[most_levels:]:
            noun = "more row" if name == "Count()" else "more level"
            least, most = min(use.used for use in rest), max(use.used for use in rest)
            used = " to ".join(dict.fromkeys([f"{least:,.6g}", f"{most:,.6g}"]))
            facts.append(("limit", f"{name} at {count_of(len(rest), noun)}: uses {used} each"))
    return facts


def bounds_text(at_least: float | None, at_most: float | None) -> str:
    if at_least == at_most:
        return f"exactly {at_most:,.10g}"
    if at_least is None:
        return f"at most {at_most:,.10g}"
    return (
        f"at least {at_least:,.10g}" if at_most is None else f"{at_least:,.10g} to {at_most:,.10g}"
    )


def place_text(use: LimitUse) -> str:
    if use.level is None:
        return use.limit
    return f"{use.limit} at {'row ' if use.limit == 'Count()' else ''}{use.level!r}"


def _described(use: LimitUse) -> str:
    text = f"{place_text(use)}: uses {use.used:,.8g} of {bounds_text(use.at_least, use.at_most)}"
    if use.price == 0:
        return f"{text}, and costs nothing"
    return f"{text}; one {'more' if use.price > 0 else 'less'} gains {100 * abs(use.price):.3g}%"
