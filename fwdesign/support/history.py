"""How a solve went: the record that feeds the history, the progress line and the callback."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple, Self


class Status(StrEnum):
    """Why a solve ended. Only `optimal` means that the tolerance was proven."""

    optimal = "optimal"
    time_limit = "time_limit"
    iteration_limit = "iteration_limit"
    precision_limit = "precision_limit"
    bound_limit = "bound_limit"
    interrupted = "interrupted"


class Record(NamedTuple):
    """The state of a solve at one moment. Counts run from its beginning."""

    iteration: int
    seconds: float
    #: "frank-wolfe", "multiplicative", "gradient" or "newton" after steps; "pass" after reading
    #: the input; "certificate" in the last record.
    stage: str
    value: float
    #: The largest score, less 1, over the rows being worked on. The efficiency among them is
    #: at least 1 / (1 + gap). In the last record it covers every row.
    gap: float
    #: The pool's rows that are not yet eliminated, or the rows that a pass swept.
    rows: int
    support_size: int
    add_steps: int
    decrease_steps: int
    drop_steps: int
    newton_steps: int


class History(tuple[Record, ...]):
    """The records of a solve, oldest first. `pandas.DataFrame(history)` makes a table of them."""

    __slots__ = ()

    def __new__(cls, records: Iterable[Record] = ()) -> Self:
        return super().__new__(cls, records)

    @property
    def add_steps(self) -> int:
        return self[-1].add_steps

    @property
    def decrease_steps(self) -> int:
        return self[-1].decrease_steps

    @property
    def drop_steps(self) -> int:
        return self[-1].drop_steps

    @property
    def newton_steps(self) -> int:
        return self[-1].newton_steps

    def __repr__(self) -> str:
        return (
            f"<History of {len(self)} records: {self.add_steps} add, {self.decrease_steps} "
            f"decrease, {self.drop_steps} drop and {self.newton_steps} Newton steps>"
        )
