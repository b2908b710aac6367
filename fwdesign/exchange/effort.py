"""When the search for an exact design stops.

Effort is counted in pairs of a run and a row examined, and never in seconds, so that the seed alone
decides the result. Only a time limit replaces it.
"""

from dataclasses import dataclass, field

from fwdesign.support import tuning


@dataclass
class Effort:
    runs: int
    timed: bool  # whether the search goes on until the monitor stops it
    patience: int = field(default_factory=lambda: tuning.IDLE)  # in idle rounds
    work: int = 0
    work_of_a_pass: int = 0
    rounds: int = 0
    idle_rounds: int = 0  # since the best design was found
    agreeing: int = 0  # fresh starts that have found it too

    @property
    def budget(self) -> float:
        growth = min(max(self.runs / tuning.MANY_RUNS, 1), tuning.MOST_EFFORT_GROWTH)
        return tuning.EFFORT * growth

    @property
    def affords_a_pass(self) -> bool:
        is_cheap = self.work_of_a_pass < 2 * self.budget / tuning.ROUNDS
        return self.rounds == 0 or self.timed or is_cheap

    @property
    def is_convinced(self) -> bool:
        return not self.timed and self.agreeing > tuning.AGREEING

    def is_spent(self, gap: float) -> bool:
        if self.timed:
            return False
        is_idle = self.idle_rounds >= self.patience
        return gap < tuning.CLOSE or self.is_convinced or is_idle or self.work > self.budget

    def end_of_round(self) -> float:
        """The work at which a round that begins now ends. Passes take at most half of a limit."""
        length = self.budget / tuning.ROUNDS
        return self.work + (max(length, self.work_of_a_pass) if self.timed else length)

    def count_round(self, improved: bool) -> None:
        self.rounds += 1
        self.idle_rounds = 0 if improved else self.idle_rounds + 1
