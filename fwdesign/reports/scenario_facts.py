"""What a summary says of the scenarios: what is proven, and how the design fares in each."""

from fwdesign.reports.summary import Facts
from fwdesign.support.errors import count_of
from fwdesign.support.scenario_use import ScenarioUse


def scenario_facts(use: ScenarioUse | None, value: float) -> Facts:
    if use is None:
        return []
    aim = "the average" if use.robust == "average" else "the worst case"
    if use.origin == "draws":
        what = count_of(use.used, "draw")
    else:
        what = f"{use.used:,} that stand for the distributions"
    facts = [("scenarios", f"{what}. The value and its bound are for {aim} over these.")]
    if use.finer is not None:
        facts.append(("finer rule", _finer(use, value)))
    if use.judged:
        some = "" if use.judged == use.used else f", in a sample of {use.judged:,} of them"
        among = "" if use.among is None else f" on {use.among:,} of the candidates"
        spread = f"{use.least:.3f} to {use.greatest:.3f}, with a median of {use.median:.3f}"
        facts.append(("in each", f"efficiency {spread}, against its own best design{among}{some}"))
    return facts


def _finer(use: ScenarioUse, value: float) -> str:
    if use.finer_value is None:
        return f"The model is undefined in one of its {use.finer:,} scenarios. Narrow the guess."
    change = f", a change of {use.finer_value / value - 1:+.1e} of itself" if value else ""
    return f"{use.finer:,} scenarios give a value of {use.finer_value:.8g}{change}"
