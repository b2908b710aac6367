"""Limits, history and callbacks: everything about a solve that is not mathematics."""

import math
from collections.abc import Callable, Sequence

from fwdesign.history import Record, Status
from fwdesign.kernels.jit import clock
from fwdesign.progress import Progress
from fwdesign.solver.iterate import Iterate

#: Seconds that a pass may run on, after a time limit or Ctrl-C, to bound the design in hand.
GRACE = 1.0


class Stop(Exception):  # noqa: N818  # Stopping early is an outcome, not an error.
    def __init__(self, status: Status) -> None:
        self.status = status


class Monitor:
    """Hears of every step, keeps the latest design, and raises `Stop` when a limit is met."""

    def __init__(
        self,
        progress: Progress,
        max_iter: int | None = None,
        max_time: float | None = None,
        callback: Callable[[Record], object] | None = None,
    ) -> None:
        self.progress = progress
        self.max_iter = math.inf if max_iter is None else max_iter
        self.callback = callback
        self.began = clock()
        self.deadline = self.began + (math.inf if max_time is None else max_time)
        self.grace = GRACE
        self.records: list[Record] = []
        self.latest: Iterate | None = None
        self.iterations = 0
        self.rows_in = 0  # of the pool, and not yet eliminated
        self.steps = [0, 0, 0, 0]  # add, decrease, drop, Newton

    def allowance(self, steps: int) -> int:
        """How many of these steps may be taken now: at least one, or else this raises."""
        self.check_time()
        if self.iterations >= self.max_iter:
            raise Stop(Status.iteration_limit)
        return int(min(steps, self.max_iter - self.iterations))

    def check_time(self) -> None:
        if clock() >= self.deadline:
            raise Stop(Status.time_limit)

    def count(self, iterations: int, steps: Sequence[int] = (0, 0, 0, 0)) -> None:
        self.iterations += iterations
        self.steps = [total + int(more) for total, more in zip(self.steps, steps, strict=True)]

    def note(
        self,
        stage: str,
        iterate: Iterate,
        gap: float,
        rows: int | None = None,
        log_value: float | None = None,
    ) -> None:
        """Give `log_value` if it is known, to spare a factorisation."""
        self.latest = iterate
        value = math.exp(iterate.true_log_value if log_value is None else log_value)
        seconds, size = clock() - self.began, len(iterate.support)
        state = (
            stage,
            value * iterate.problem.new_share,
            float(gap),
            self.rows_in if rows is None else rows,
            size,
        )
        record = Record(self.iterations, seconds, *state, *self.steps)
        self.records.append(record)
        self.progress.show_record(record)
        if self.callback is not None and self.callback(record) is True and stage != "certificate":
            raise Stop(Status.interrupted)

    def observe_pass(self, activity: str, done: int, total: int) -> None:
        self.progress.show_pass(activity, done, total)
        if self.latest is not None and clock() >= self.deadline + self.grace:
            raise Stop(Status.time_limit)

    def wind_down(self, status: Status) -> None:
        """Set the deadline for the pass that bounds a design which was cut short."""
        if status is Status.interrupted:
            self.deadline = clock()
        elif status is Status.time_limit and self.records and self.records[-1].stage != "pass":
            self.deadline = max(self.deadline, clock() - GRACE / 2)

    def lift_deadline(self) -> None:
        """Let what remains, such as fetching the support's own columns, run to its end."""
        self.deadline = math.inf

    def aside(self) -> "Monitor":
        """A monitor for starting and tidying, whose steps use time but are not iterations."""
        return Monitor(self.progress, max_time=self.deadline - clock())
