"""How a design fares over the scenarios of an uncertain guess. This is plain data."""

from typing import NamedTuple


class ScenarioUse(NamedTuple):
    #: How many scenarios the value and its bound are for.
    used: int
    #: "average" or "worst".
    robust: str
    #: "draws" or "distributions".
    origin: str
    #: The least, median and greatest efficiency against a scenario's own best design.
    least: float
    median: float
    greatest: float
    #: In how many scenarios that was found,
    judged: int
    #: and among how many candidates their best designs were sought. None if among them all.
    among: int | None
    #: For distributions: the scenarios of a finer rule, and the value under it. That is None if
    #: the model is undefined in one of them.
    finer: int | None
    finer_value: float | None
